"""Paths with no noise and no jumps, each in adaptive steps of its own."""
