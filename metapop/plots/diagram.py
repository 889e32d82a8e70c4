"""Rest points along an axis."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from metapop.plots.figure_layout import panels, rendered
from metapop.plots.style import colour, plain
from metapop.scenario import Scenario
from metapop.theory.equilibria import free_heading

_CLASSES: dict[str, dict[str, Any]] = {
    "stable": {"color": colour(1, 4), "linewidth": 2.6, "zorder": 3},
    "unstable": {"color": colour(0, 4), "linestyle": "--", "zorder": 4},
    "saddle": {"color": colour(3, 4), "linestyle": "-.", "zorder": 2},
    "neutral": {"color": colour(2, 4), "linestyle": ":", "linewidth": 2.6, "zorder": 3},
}


def diagram_files(
    scenario: Scenario, title: str, points: pd.DataFrame, changes: np.ndarray
) -> dict[str, bytes]:
    """The first column of `points` is the axis."""
    return rendered(_diagram(scenario, title, points, changes))


def _diagram(
    scenario: Scenario, title: str, points: pd.DataFrame, changes: np.ndarray
) -> Iterator[tuple[str, Figure]]:
    axis, strategies = points.columns[0], scenario.strategies
    stability, branch = (free_heading(scenario, name) for name in ("stability", "branch"))
    caption = "Grey lines mark the changes." * bool(len(changes))
    figure, places = panels(title, strategies[:1] if len(strategies) == 2 else strategies, caption)
    for name, axes in places.items():
        for _, rows in points.groupby(branch):
            axes.plot(rows[axis], rows[name], **_CLASSES[rows[stability].iloc[0]])
        axes.vlines(changes, 0, 1, color="#bbbbbb", linewidth=0.8, zorder=1)
        axes.set(xlabel=plain(axis), ylabel=plain(f"frequency of {name}"), ylim=(-0.03, 1.03))
        axes.margins(x=0)
    shown = [kind for kind in _CLASSES if (points[stability] == kind).any()]
    lines = [Line2D([], [], **_CLASSES[kind]) for kind in shown]
    figure.legend(lines, shown, loc="outside lower center", ncols=len(shown), frameon=False)
    yield "equilibria", figure
