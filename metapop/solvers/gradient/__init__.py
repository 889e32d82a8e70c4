"""The gradient of selection of a finite subpopulation, its roots, and the stationary distribution."""
