"""A Result, and the folder it is saved in."""
