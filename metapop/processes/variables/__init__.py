"""[variables.NAME]: further numbers that a subpopulation carries."""
