"""Who meets whom, and the steps of subpopulations that affect each other."""
