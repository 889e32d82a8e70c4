"""The model without chance, as ordinary differential equations: one path from each start."""
