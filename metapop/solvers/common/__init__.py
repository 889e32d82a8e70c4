"""What all solvers share: the start, nodes, intervals of time, and a solution with its errors."""
