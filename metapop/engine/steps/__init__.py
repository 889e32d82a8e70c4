"""One block's way through its steps: the kernels of the flow and the jumps, and their drivers."""
