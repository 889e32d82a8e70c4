"""A scenario as plain keys and values: their schema, spelling, names and overrides."""
