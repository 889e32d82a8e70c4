"""A file per section of a scenario: its keys, and the checked value that is built from them."""
