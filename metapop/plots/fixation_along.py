"""Chances of fixation, and long-run shares, along an axis."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from metapop.analysis.fixation.pure_states import PureStates
from metapop.plots.base.figure_layout import panels
from metapop.plots.base.style import add_legend, colour, ink, plain
from metapop.plots.invasions import short_names
from metapop.scenario import Scenario

_MOST_RESIDENTS, _MOST_NAMED = 8, 64
# How far below 1/N the scale goes.
_DECADES = 3


def along_figure(
    scenario: Scenario, setting: str, axis: str, pairs: pd.DataFrame, long_run: pd.DataFrame
) -> Figure:
    """Draw a panel per resident; two share one, and many have none. The tables begin with the place."""
    assert scenario.population
    states, sizes = PureStates(scenario.space), scenario.population.sizes
    d, neutrals = len(states), [1 / size for size in set(sizes)]
    names, places = short_names(states), long_run.iloc[::d, 0].to_numpy()
    # By (place, state after, state before).
    chances, logs = np.full((len(places), d, d), np.nan), pairs["log10_probability"].to_numpy()
    chances[:, states.afters, states.befores] = 10 ** logs.reshape(len(places), -1)
    groups = [[0, 1]] if d == 2 else [[k] for k in range(d)] * (d <= _MOST_RESIDENTS)
    lowest = max(min(neutrals) / 10**_DECADES, np.nanmin(chances, initial=min(neutrals))) / 1.5
    highest = np.nanmax(chances, initial=max(neutrals)) * 1.5
    caption = f"{setting}." + " Dashed: the neutral 1/N." * bool(groups)
    caption += " A chance has the colour of where it leads." * bool(groups and len(sizes) > 1)
    caption += " Smaller chances are in the table." * bool(groups and (chances < lowest).any())
    figure, made = panels(scenario, [str(k) for k in range(len(groups) + 1)], caption, width=4.2, height=3)
    *invaded, last = made.values()
    for axes, residents in zip(invaded, groups, strict=True):
        axes.set(yscale="log", ylim=(lowest, highest), ylabel="chance of fixation")
        for neutral in neutrals:
            axes.axhline(neutral, color=ink(0.6), linestyle="--", linewidth=1)
        for resident in residents:
            _draw_lines(axes, places, chances[:, :, resident].clip(lowest / 1e6))
        axes.set_title(plain(f"one invader among {'the other' if d == 2 else names[residents[0]]}"))
    _draw_lines(last, places, shares := long_run["share"].to_numpy().reshape(-1, d))
    last.set(ylim=(-0.03, 1.03), ylabel="long-run share", title="when mutations are rare")
    for axes in made.values():
        axes.set(xlabel=plain(axis), xlim=(places[0], places[-1]))
    # Of very many states, only those that reach the greatest shares are named.
    named = np.sort(np.argsort(-np.nan_to_num(shares).max(axis=0))[:_MOST_NAMED]).tolist()
    figure.set_figwidth(figure.get_figwidth() + (math.ceil(len(named) / 16) - 1) * 1.3 * len(sizes))
    top_right = max(made.values(), key=lambda axes: (axes.get_position().x1, axes.get_position().y1))
    lines = [Line2D([], [], color=colour(k, d), linewidth=2) for k in named]
    add_legend(top_right, lines, [names[k] for k in named])
    return figure


def _draw_lines(axes: Axes, places: np.ndarray, values: np.ndarray) -> None:
    """`values` is by (place, state). Few places are marked, since nothing is known between them."""
    marker = "o" * (len(places) < 30)
    for k, line in enumerate(values.T):
        axes.plot(places, line, color=colour(k, len(values.T)), linewidth=2, marker=marker, markersize=4)
