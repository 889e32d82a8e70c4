"""Questions that take many runs or solves."""
