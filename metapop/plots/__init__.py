"""Figures of a Result."""

from metapop.plots.figures import write_figures

__all__ = ["write_figures"]
