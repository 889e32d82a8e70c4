"""Estimates of a scenario's parameters from data, with their intervals."""
