"""Whole runs, and what they cost."""
