"""The phase plane: the first of two strategies against one variable or axis."""

from metapop.plots.plane.figure import plane_figure, plot_plane
from metapop.plots.plane.plane import Plane, has_plane

__all__ = ["Plane", "has_plane", "plane_figure", "plot_plane"]
