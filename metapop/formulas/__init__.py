"""Text to a graph, and its meaning on numbers, arrays and intervals."""
