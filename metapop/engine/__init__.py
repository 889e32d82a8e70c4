"""Takes blocks of subpopulations through time, and tallies them. Nothing here knows Mesa."""
