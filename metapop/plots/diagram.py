"""Rest points along an axis or over a parameter: the bifurcation diagram."""

from collections.abc import Sequence
from itertools import compress, zip_longest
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
_SHORT = {"Hopf": "Hopf", "fold": "fold", "pitchfork": "pitchfork", "exchange of stability": "exchange"}
# A variable's panel: the parts of the range that vote on its window, how far that may reach beyond most of
# them, and the ratio of values that needs a logarithmic scale.
_STRETCHES, _BEYOND, _FOR_LOGARITHMS = 50, 2, 300


def bifurcation_diagram(
    scenario: Scenario,
    subject: str,
    points: pd.DataFrame,
    changes: np.ndarray,
    free: Sequence[str] = (),
    names: Sequence[str] = (),
) -> Figure:
    """Draw the branches of `points`, whose first column is the axis. The changes may have `names`."""
    table = plainly_headed(points, state := [*scenario.strategies, *free])
    table["ess"] &= not free
    labels = [f"{round(place, 9) + 0:.4g}" for place in changes]
    labels = [f"{_SHORT.get(name, '')}\n{label}".strip() for label, name in zip_longest(labels, names)]
    caption = f"The {subject}." + " Grey lines mark the changes." * bool(len(changes))
    figure, places = panels(scenario, [*free_strategies(scenario), *free], caption)
    entries: dict[str, Any] = {}
    # The values of a whole number, with nothing between them.
    are_apart = not (table["place"] % 1).any()
    for name, axes in places.items():
        if name in free:
            _scale_to(axes, table.set_index("place")[state.index(name)])
        else:
            axes.set_ylim(-0.03, 1.03)
        for _, rows in table.groupby("branch"):
            entries |= _draw_branch(axes, rows, state.index(name), are_apart)
        across = axes.get_xaxis_transform()
        axes.vlines(changes, 0, 1, transform=across, color="#bbbbbb", linewidth=0.8, zorder=1)
        label = plain(name) if name in free else frequency_label(scenario, name)
        axes.set(xlabel=plain(points.columns[0]), ylabel=label)
        axes.margins(x=0.03 * are_apart)
        if are_apart:
            axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        elif 0 < len(changes) <= _MOST_LABELS:
            is_clear = np.diff(changes, prepend=-np.inf) > 0.13 * np.ptp(table["place"])
            top = axes.secondary_xaxis("top")
            top.set_xticks(changes[is_clear], list(compress(labels, is_clear)), fontsize="small")
            top.spines["top"].set_visible(False)
    order = sorted(
        entries, key=lambda label: ("set" in label.split(), [*_CLASSES].index(label.split(" set")[0]))
    )
    handles = [entries[label] for label in order]
    figure.legend(handles, order, loc="outside lower center", ncols=min(4, len(order)), frameon=False)
    return figure


def _scale_to(axes: Axes, values: pd.Series) -> None:
    """Show a variable's values, by place, but for the ends of branches that run off to infinity."""
    values = values[np.isfinite(values)]
    # Places crowd near a change, so each stretch of the range gets one voice.
    stretches = pd.cut(values.index, _STRETCHES)
    top, bottom = (values.groupby(stretches, observed=True).agg(end) for end in ("max", "min"))
    low, high = bottom.quantile(0.1), top.quantile(0.9)
    reach = _BEYOND * (high - low) or np.inf
    low, high = max(bottom.min(), low - reach), min(top.max(), high + reach)
    least = values[values > 0].groupby(stretches[values > 0], observed=True).min().median()
    if low >= 0 and high > _FOR_LOGARITHMS * least:
        axes.set_yscale("symlog", linthresh=(linear := 10 ** np.floor(np.log10(least / 10))))
        axes.set_ylim(low / 2 or -linear / 5, 2 * high)
    else:
        margin = 0.03 * (high - low or abs(high) or 1)
        axes.set_ylim(low - margin, high + margin)


def _draw_branch(axes: Axes, rows: pd.DataFrame, column: int, are_apart: bool) -> dict[str, Any]:
    """Draw one branch, and return its entry in the legend."""
    low, high = axes.get_ylim()
    first, ends = rows.iloc[0], rows.groupby("place")[column].agg(["min", "max"])
    ends = ends.clip(low - (high - low), high + 9 * (high - low))
    kind = first["stability"] + ", an ESS" * bool(first["ess"] and first["stability"] == "stable")
    style = _CLASSES[kind]
    if not first["isolated"] and (ends["max"] - ends["min"]).max() > 0.005 * (high - low):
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
