"""What was recorded, as tables and grids, and its analysis."""
