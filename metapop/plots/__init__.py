"""Plots of a Result. Each takes matplotlib axes as `ax`, or makes them, and returns them."""

from metapop.plots.gradient import plot_gradient
from metapop.plots.patches.single import plot_f_st, plot_patch_means, plot_patches, plot_space_time
from metapop.plots.plane import plot_plane
from metapop.plots.portrait.figure import plot_portrait
from metapop.plots.single import (
    plot_composition,
    plot_density,
    plot_distribution,
    plot_first_passage,
    plot_fixed,
    plot_joint,
    plot_marginal,
    plot_mean_frequency,
    plot_means,
    plot_occupancy,
    plot_simplex,
    plot_trajectories,
)
from metapop.plots.sweep import plot_sweep

__all__ = [
    "plot_composition",
    "plot_density",
    "plot_distribution",
    "plot_f_st",
    "plot_first_passage",
    "plot_fixed",
    "plot_gradient",
    "plot_joint",
    "plot_marginal",
    "plot_mean_frequency",
    "plot_means",
    "plot_occupancy",
    "plot_patch_means",
    "plot_patches",
    "plot_plane",
    "plot_portrait",
    "plot_simplex",
    "plot_space_time",
    "plot_sweep",
    "plot_trajectories",
]
