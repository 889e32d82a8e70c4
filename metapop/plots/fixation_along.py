"""Chances of fixation, and long-run shares, along an axis."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from metapop.plots.base.figure_layout import panels
from metapop.plots.base.style import add_legend, colour, ink, plain, short_name
from metapop.scenario import Scenario

_MOST_RESIDENTS = 8
# How far below 1/N the scale goes.
_DECADES = 3


def along_figure(
    scenario: Scenario, setting: str, axis: str, pairs: pd.DataFrame, long_run: pd.DataFrame
) -> Figure:
    """Draw a panel per resident; two share one, and many have none. The tables begin with the place."""
    assert scenario.population
    d, neutral = len(scenario.strategies), 1 / scenario.population.size
    names, places = [short_name(name) for name in scenario.strategies], long_run.iloc[::d, 0].to_numpy()
    # By (place, invader, resident).
    chances = np.full((len(places), d, d), np.nan)
    chances[:, ~np.eye(d, dtype=bool)] = 10 ** pairs["log10_probability"].to_numpy().reshape(len(places), -1)
    groups = [[0, 1]] if d == 2 else [[k] for k in range(d)] * (d <= _MOST_RESIDENTS)
    lowest = max(neutral / 10**_DECADES, np.nanmin(chances, initial=neutral)) / 1.5
    highest = np.nanmax(chances, initial=neutral) * 1.5
    caption = f"{setting}." + " Dashed: the neutral 1/N." * bool(groups)
    caption += " Smaller chances are in the table." * bool(groups and (chances < lowest).any())
    figure, made = panels(scenario, [str(k) for k in range(len(groups) + 1)], caption, width=4.2, height=3)
    *invaded, last = made.values()
    for axes, residents in zip(invaded, groups, strict=True):
        axes.set(yscale="log", ylim=(lowest, highest), ylabel="chance of fixation")
        axes.axhline(neutral, color=ink(0.6), linestyle="--", linewidth=1)
        for resident in residents:
            _draw_lines(axes, places, chances[:, :, resident].clip(lowest / 1e6))
        axes.set_title(plain(f"one invader among {'the other' if d == 2 else names[residents[0]]}"))
    _draw_lines(last, places, long_run["share"].to_numpy().reshape(-1, d))
    last.set(ylim=(-0.03, 1.03), ylabel="long-run share", title="when mutations are rare")
    for axes in made.values():
        axes.set(xlabel=plain(axis), xlim=(places[0], places[-1]))
    figure.set_figwidth(figure.get_figwidth() + (math.ceil(d / 16) - 1) * 1.3)
    top_right = max(made.values(), key=lambda axes: (axes.get_position().x1, axes.get_position().y1))
    add_legend(top_right, [Line2D([], [], color=colour(k, d), linewidth=2) for k in range(d)], names)
    return figure


def _draw_lines(axes: Axes, places: np.ndarray, values: np.ndarray) -> None:
    """`values` is by (place, strategy). Few places are marked, since nothing is known between them."""
    marker = "o" * (len(places) < 30)
    for k, line in enumerate(values.T):
        axes.plot(places, line, color=colour(k, len(values.T)), linewidth=2, marker=marker, markersize=4)
