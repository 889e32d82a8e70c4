"""Compiled kernels over arrays: random numbers, flow, mutation and tallies. Nothing here knows Mesa."""
