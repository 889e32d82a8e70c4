"""The sizes of error that are promised and aimed for. Importing them loads no engine."""

# Of a quantity's spread; and of its scale, where it has no spread.
PROMISE, WITHOUT_SPREAD = 0.01, 2e-3
# Of the scale: on a network, no less is promised however small the spread.
OF_EVEN_PATCHES = 1e-4
# Of the scale, and of the spread. A thousandth is a third of a standard error of 100,000 subpopulations.
AIMS = {"heun": (2e-5, 1e-3), "euler": (5e-4, 5e-3)}
