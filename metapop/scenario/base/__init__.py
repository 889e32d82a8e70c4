"""What sections and processes are written with: keys, the reader, the state space and the terms."""
