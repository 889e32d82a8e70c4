"""Patches as dots, with their links and names."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection

from metapop.plots.base.style import ink, plain, short_name
from metapop.plots.landscape import scale_caption
from metapop.plots.patches.layout import dot_places, has_positions, network_of
from metapop.scenario import Scenario
from metapop.scenario.base.network import Network

# One that goes both ways counts twice.
_MOST_LINKS = 8000
_MOST_NAMED = 24
# The diameter of a dot, as a share of the longer side.
_SMALLEST, _LARGEST = 0.022, 0.13
_HEADS: dict[str, Any] = {"headwidth": 4, "headlength": 5, "headaxislength": 4, "pivot": "mid", "zorder": 2.2}
_HEADS |= {"angles": "xy", "units": "inches", "scale_units": "inches"}


def patch_label(name: object) -> str:
    return short_name(" ".join(str(name).split()))


def draw_graph(axes: Axes, scenario: Scenario, with_names: bool) -> tuple[EllipseCollection, str]:
    """Draw all but the colours of the dots. Return the dots, and sentences for the caption."""
    from scipy.spatial import KDTree

    network, places = network_of(scenario), dot_places(scenario)
    middle, spans = (places.max(axis=0) + places.min(axis=0)) / 2, np.ptp(places, axis=0)
    caption = scale_caption(((0, spans[0]), (0, spans[1]))) if has_positions(scenario) and spans.all() else ""
    # To the units of the first axis.
    stretch = np.array([1, spans[0] / spans[1] if caption else 1])
    side = (spans * stretch).max() or 1.0
    nearest = np.median(KDTree(places * stretch).query(places * stretch, [2])[0])
    diameter = np.clip(0.7 * nearest, _SMALLEST * side, _LARGEST * side)
    with_names &= network.size <= _MOST_NAMED
    room = (np.maximum(spans * stretch, 0.3 * side) + diameter + (0.04 + 0.14 * with_names) * side) / stretch
    (left, bottom), (right, top) = middle - room / 2, middle + room / 2
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect=stretch[1])
    if has_positions(scenario):
        axes.set(xlabel=plain(scenario.axis_names[0]), ylabel=plain(scenario.axis_names[1]))
    else:
        # A faint frame tells one panel's unlinked parts from the next panel.
        axes.set(xticks=[], yticks=[])
        axes.spines[:].set(visible=True, color=ink(0.15))
    caption += _draw_links(axes, network, places, stretch)
    dots = EllipseCollection(
        diameter, diameter, 0, units="x", offsets=places, offset_transform=axes.transData
    )
    # Outlines would hide the colours of dots that overlap.
    dots.set(edgecolor=ink(0.7), linewidth=0.6 * (nearest > 1.3 * _SMALLEST * side), zorder=3)
    axes.add_collection(dots, autolim=False)
    paper = {"facecolor": ink(0), "alpha": 0.7, "linewidth": 0, "pad": 0.5}
    for name, (across, up) in zip(network.names, places, strict=True) if with_names else ():
        # Outwards, where there are fewer links.
        is_above = up > middle[1] + 0.01 * room[1]
        up += (0.62 if is_above else -0.62) * diameter / stretch[1]
        text = axes.text(across, up, plain(patch_label(name)), fontsize="small", bbox=paper, zorder=2.5)
        text.set(horizontalalignment="center", verticalalignment="bottom" if is_above else "top")
    return dots, caption


def _draw_links(axes: Axes, network: Network, places: np.ndarray, stretch: np.ndarray) -> str:
    links = network.incoming
    if not 0 < len(links) <= _MOST_LINKS:
        return " The links are too many to draw." * bool(len(links))
    kept = network.is_directed | (links.others < links.owners)
    starts, ends, weights = places[links.others[kept]], places[links.owners[kept]], links.weights[kept]
    # One-way links bend to their right, so that the way back does not hide them.
    bend = 0.1 * network.is_directed * ((ends - starts) * stretch)[:, ::-1] * (1, -1) / stretch
    along = np.linspace(0, 1, 13 if network.is_directed else 2)[:, None, None]
    curves = (starts + along * (ends - starts) + 4 * along * (1 - along) * bend).swapaxes(0, 1)
    widest, varies = np.clip(14 / len(links) ** 0.5, 0.5, 3.5), bool(len(weights) and np.ptp(weights))
    widths = np.maximum(0.3, 1.3 * widest * weights / weights.max()) if varies else 0.3 + widest / 3
    axes.add_collection(LineCollection(list(curves), linewidths=widths, colors=[ink(0.4)]), autolim=False)
    if network.is_directed:
        ways = ends - starts
        ways /= np.maximum(np.hypot(*ways.T), 1e-300)[:, None]
        # Heads alone, in the middle, where no dot hides them.
        width = 0.008 + 0.007 * widest
        axes.quiver(*curves[:, 6].T, *ways.T, width=width, scale=0.2 / width, color=ink(0.6), **_HEADS)
    return " Wider links have more weight." * varies
