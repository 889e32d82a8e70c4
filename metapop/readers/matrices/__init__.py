"""The payoff matrix from a table."""
