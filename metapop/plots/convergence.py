"""Error against the ensemble's size, and against the steps."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metapop.plots.base.figure_layout import titled_figure
from metapop.plots.base.style import add_legend, colour
from metapop.plots.captions import mirror_caption, mirrored_strategies
from metapop.results.intervals import BAND, widened
from metapop.results.labels import with_role
from metapop.scenario import Scenario

_GUIDE: dict[str, Any] = {"color": "#777777", "linestyle": "--", "linewidth": 1}
_MOST_OTHERS = 8


def size_figure(scenario: Scenario, sizes: pd.DataFrame, repeats: int) -> Figure:
    caption = (
        f"L¹ distance of the densities of n and 2n subpopulations at T/2. Bars: 95%, from {repeats} repeats."
    )
    figure = titled_figure(scenario, 10, 4.2, caption)
    distance, order = figure.subplots(1, 2)
    n, errors, band = sizes["agents"], sizes["e_n"], widened(BAND, repeats - 1)
    distance.errorbar(n, errors, band * sizes["e_n_se"], fmt="o-", color=colour(1, 2), markersize=4)
    distance.plot(n, errors.iloc[-1] * (n / n.iloc[-1]) ** -0.5, label="order ½", **_GUIDE)
    distance.set(xscale="log", yscale="log" if errors.all() else "linear", xlabel="n", ylabel="$e_n$")
    distance.legend(frameon=False)
    order.errorbar(n, sizes["order"], band * sizes["order_se"], fmt="o-", color=colour(1, 2), markersize=4)
    order.axhline(0.5, **_GUIDE)
    order.set(xlim=distance.get_xlim(), xscale="log", xlabel="n", ylabel="order: $\\log_2(e_n / e_{2n})$")
    return figure


def step_figure(scenario: Scenario, steps: pd.DataFrame, order: int, freedom: float) -> Figure:
    caption = "The change at T when the steps are doubled, on the same noise. ▽: at most."
    figure = titled_figure(scenario, 8.5, 4.8, caption + mirror_caption(scenario))
    axes, lines = figure.add_subplot(), []
    is_mirrored = steps["quantity"].isin(mirrored_strategies(scenario))
    steps = steps[~is_mirrored & (steps["change"].abs() + steps["change_se"] > 0)]
    names = list(steps["quantity"].unique()[: len(scenario.strategies) + _MOST_OTHERS])
    for k, name in enumerate(names):
        rows, shade = steps[steps["quantity"] == name], colour(k, len(names))
        size, half = rows["change"].abs(), widened(BAND, freedom) * rows["change_se"]
        seen = size > 1.2 * half
        lines.append(
            axes.errorbar(rows["steps"][seen], size[seen], half[seen], fmt="o-", color=shade, markersize=4)[0]
        )
        axes.plot(rows["steps"][~seen], (size + half)[~seen], "v", color=shade, fillstyle="none")
    if names:
        counts = np.unique(steps["steps"])
        lines += axes.plot(counts, 2 * steps["change"].abs().max() * (counts / counts[0]) ** -order, **_GUIDE)
        add_legend(axes, lines, [*(with_role(scenario, name) for name in names), f"order {order}"])
        axes.set(xscale="log", yscale="log")
        axes.set_xticks(counts, [f"{count:,}" for count in counts], minor=False)
        axes.set_xticks([], minor=True)
    axes.set(xlabel="steps", ylabel="change")
    return figure
