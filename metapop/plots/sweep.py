"""A sweep's means: curves over one key, or a heat map over two."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from metapop.plots.figure_layout import new_axes, panels, rendered
from metapop.plots.style import colour, colour_scale, plain
from metapop.results.sweep_table import by_point, quantities, ring_of, varied_keys
from metapop.scenario import Scenario

_MOST_TICKS = 12


def plot_sweep(table: pd.DataFrame, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A quantity's mean at the end: a curve with 95% bars over one key, or a heat map over two.

    A key with one value in `table` does not count, so select rows to see a part of a larger sweep.
    """
    from scipy.special import stdtrit

    name = name or next(iter(quantities(table)), "")
    points, axes = by_point(table, name), new_axes(ax)
    keys = [key for key in varied_keys(table) if table[key].nunique() > 1] or varied_keys(table)[:1]
    if not 1 <= len(keys) <= 2:
        raise ValueError(f"{len(keys)} keys vary in this table; select rows in which one or two do")
    is_numeric = [pd.api.types.is_numeric_dtype(points[key]) for key in keys]
    if len(keys) == 1:
        points = points.sort_values(keys) if is_numeric[0] else points
        places = points[keys[0]] if is_numeric[0] else [plain(str(value)) for value in points[keys[0]]]
        half = points["se"] * stdtrit(points["freedom"].clip(1, 1e6), 0.975)
        # A line would cross the whole plot at a seam.
        style = "o-" if is_numeric[0] and f"{name}_low" not in table else "o"
        axes.errorbar(places, points["mean"], half, fmt=style, color=colour(1, 2), markersize=4, capsize=2)
        if is_numeric[0] and _is_geometric(points[keys[0]].to_numpy()):
            axes.set_xscale("log")
        axes.set(xlabel=plain(keys[0]), ylabel=plain(name))
        return axes

    labels = [
        np.sort(points[key].unique()) if numeric else points[key].unique()
        for key, numeric in zip(keys, is_numeric, strict=True)
    ]
    grid = points.pivot(index=keys[1], columns=keys[0], values="mean").reindex(
        index=labels[1], columns=labels[0]
    )
    # A cell per value, however the values are spaced. A failed run leaves its cell blank.
    axes.figure.colorbar(
        axes.pcolormesh(grid.to_numpy(float), **colour_scale(ring_of(table, name), "viridis")), ax=axes
    )
    for axis, values, numeric in zip((axes.xaxis, axes.yaxis), labels, is_numeric, strict=True):
        picks = np.arange(0, len(values), -(-len(values) // (_MOST_TICKS // (1 + (axis is axes.xaxis)))))
        axis.set_ticks(picks + 0.5, [f"{values[k]:.4g}" if numeric else plain(str(values[k])) for k in picks])
    axes.set(xlabel=plain(keys[0]), ylabel=plain(keys[1]), title=plain(name))
    return axes


def _is_geometric(values: np.ndarray) -> bool:
    return (
        len(values) > 2
        and values[0] > 0
        and values[-1] > 50 * values[0]
        and np.median(values) < values[-1] / 5
    )


def sweep_files(scenario: Scenario, table: pd.DataFrame) -> dict[str, bytes]:
    return rendered(_figures(scenario, table))


def _figures(scenario: Scenario, table: pd.DataFrame) -> Iterator[tuple[str, Figure]]:
    keys = [key for key in varied_keys(table) if table[key].nunique() > 1]
    mirrored = scenario.strategies[1] if len(scenario.strategies) == 2 else None
    names = [
        n for n in quantities(table) if n != mirrored and (n != "mutations" or table["mutations_mean"].any())
    ]
    if not keys or not names:
        return
    caption = "Means at the end of each run." + " Bars: 95%." * (len(keys) == 1)
    for key in keys[2:]:
        caption += f" At {key} = {table[key].iloc[0]}."
        table = table[table[key] == table[key].iloc[0]]
    figure, places = panels(scenario, names, caption, width=4.2)
    for name, axes in places.items():
        plot_sweep(table, name, ax=axes)
    yield "sweep", figure
