"""[network]: its keys, its built-in shapes, and its tables."""
