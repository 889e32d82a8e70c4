"""[population]: subpopulations of N individuals, whose births take the place of the replicator equation."""
