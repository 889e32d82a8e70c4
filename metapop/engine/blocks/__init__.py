"""The tables of a block of subpopulations, and the tools with which compiled code works on them."""
