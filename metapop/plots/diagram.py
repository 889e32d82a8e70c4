"""Rest points along an axis or over a parameter: the bifurcation diagram."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from metapop.plots.base.figure_layout import panels
from metapop.plots.base.style import colour, plain
from metapop.plots.captions import free_strategies, frequency_label
from metapop.results.rest_tables import plainly_headed
from metapop.scenario import Scenario

_CLASSES: dict[str, dict[str, Any]] = {
    "stable, an ESS": {"color": colour(1, 8), "linewidth": 2.8, "zorder": 3},
    "stable": {"color": colour(5, 8), "linewidth": 2.8, "zorder": 3},
    "unstable": {"color": colour(0, 8), "linestyle": "--", "zorder": 4},
    "saddle": {"color": colour(3, 8), "linestyle": "-.", "zorder": 2},
    "neutral": {"color": colour(2, 8), "linestyle": ":", "linewidth": 2.6, "zorder": 3},
    "undetermined": {"color": "#888888", "linewidth": 1.2, "zorder": 2},
}
_MOST_LABELS = 8


def bifurcation_diagram(
    scenario: Scenario, subject: str, points: pd.DataFrame, changes: np.ndarray
) -> Figure:
    """Draw the branches of `points`, whose first column is the axis."""
    table = plainly_headed(points, scenario.strategies)
    caption = f"The {subject}." + " Grey lines mark the changes." * bool(len(changes))
    figure, places = panels(scenario, free_strategies(scenario), caption)
    entries: dict[str, Any] = {}
    # The values of a whole number, with nothing between them.
    are_apart = not (table["place"] % 1).any()
    for name, axes in places.items():
        for _, rows in table.groupby("branch"):
            entries |= _draw_branch(axes, rows, scenario.strategies.index(name), are_apart)
        axes.vlines(changes, -1, 2, color="#bbbbbb", linewidth=0.8, zorder=1)
        axes.set(xlabel=plain(points.columns[0]), ylabel=frequency_label(scenario, name), ylim=(-0.03, 1.03))
        axes.margins(x=0.03 * are_apart)
        if are_apart:
            axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        elif 0 < len(changes) <= _MOST_LABELS:
            marked = changes[np.diff(changes, prepend=-np.inf) > 0.13 * np.ptp(table["place"])]
            top = axes.secondary_xaxis("top")
            top.set_xticks(marked, [f"{round(place, 9) + 0:.4g}" for place in marked], fontsize="small")
            top.spines["top"].set_visible(False)
    order = sorted(
        entries, key=lambda label: ("set" in label.split(), [*_CLASSES].index(label.split(" set")[0]))
    )
    handles = [entries[label] for label in order]
    figure.legend(handles, order, loc="outside lower center", ncols=min(4, len(order)), frameon=False)
    return figure


def _draw_branch(axes: Axes, rows: pd.DataFrame, strategy: int, are_apart: bool) -> dict[str, Any]:
    """Draw one branch, and return its entry in the legend."""
    first, ends = rows.iloc[0], rows.groupby("place")[strategy].agg(["min", "max"])
    kind = first["stability"] + ", an ESS" * bool(first["ess"] and first["stability"] == "stable")
    style = _CLASSES[kind]
    if not first["isolated"] and (ends["max"] - ends["min"]).max() > 0.005:
        shade = {"color": style["color"], "alpha": 0.2}
        if are_apart:
            axes.vlines(ends.index, ends["min"], ends["max"], linewidth=5, **shade)
        else:
            axes.fill_between(ends.index, ends["min"], ends["max"], linewidth=0, **shade)
        return {f"{kind} set": Patch(linewidth=0, **shade)}
    if are_apart or len(ends) == 1:
        style = style | {"marker": "o", "markersize": 4.5, "linewidth": 0.8}
    axes.plot(ends.index, ends["min"], **style)
    return {kind: Line2D([], [], **style)}
