"""Chooses the steps, and estimates their error."""
