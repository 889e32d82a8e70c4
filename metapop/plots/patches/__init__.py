"""The patches of a network: for the figures, the animation and the page alike."""
