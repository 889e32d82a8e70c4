"""[game]: the strategies, and what they earn."""
