"""The mathematics of a step, one process a file. The same code runs on NumPy arrays and as vector code."""
