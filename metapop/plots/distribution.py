"""How a strategy's frequency is spread over the subpopulations, through time."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Normalize
from matplotlib.patheffects import withStroke

from metapop.plots.base.style import ink, share_colours, tick_frequencies
from metapop.plots.captions import frequency_label
from metapop.plots.maps import least_shown, share_scale
from metapop.results.recording import Recording
from metapop.scenario import Scenario

_MOST_TIMES = 1024


def draw_over_time(axes: Axes, scenario: Scenario, shares: xr.DataArray, **style: Any) -> QuadMesh:
    """Draw a strategy's `marginal`. A cell reaches halfway to the neighbouring times."""
    shares = shares[np.unique(np.linspace(0, len(shares) - 1, _MOST_TIMES).round().astype(int))]
    times = shares["time"].to_numpy()
    edges = np.concatenate([times[:1], (times[:-1] + times[1:]) / 2, times[-1:]])
    bins = shares[shares.dims[1]].attrs["edges"]
    axes.set(xlabel="time", ylabel=frequency_label(scenario, str(shares.dims[1])))
    axes.spines[:].set_visible(True)
    tick_frequencies(axes.yaxis, bins)
    if bins[0] < 0:
        # Else the frame hides those in which a strategy has fixed.
        axes.set_ylim(bins[0] - 0.015, bins[-1] + 0.015)
    return axes.pcolormesh(edges, bins, shares.to_numpy().T, rasterized=True, **style)


def draw_distribution(axes: Axes, result: Recording, name: str, scale: Normalize | None = None) -> QuadMesh:
    """Draw a strategy's distribution over time, with the mean as a red line."""
    shares, scenario = result.marginal(name), result.scenario
    scale = scale or share_scale(scenario.run.pooled_agents)
    mesh = draw_over_time(
        axes, scenario, shares.where(shares >= least_shown(scenario)), cmap=share_colours(), norm=scale
    )
    means = result.summary[f"{name}_mean"]
    (line,) = axes.plot(
        result.summary["time"], means, color="#E8112D", linewidth=1, scalex=False, scaley=False
    )
    line.set_path_effects([withStroke(linewidth=2.2, foreground=ink(0))])
    return mesh
