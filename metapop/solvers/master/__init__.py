"""The master equation of finite subpopulations: the chance of each count of individuals, over time."""
