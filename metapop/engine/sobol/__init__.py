"""Sobol points in place of the random numbers that matter most to a path."""
