"""A small compiler from Python functions to vector code. It knows nothing of games."""
