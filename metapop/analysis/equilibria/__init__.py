"""Selection alone: its rest points, what kind each is, how they change, and its orbits."""
