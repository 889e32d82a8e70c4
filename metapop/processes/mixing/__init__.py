"""[mixing]: exchange between the subpopulations of a cell, or along links."""
