"""A sweep's means: curves over one key, or a heat map over two."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from metapop.plots.base.figure_layout import new_axes, panels
from metapop.plots.base.fonts import lend_fonts
from metapop.plots.base.style import add_legend, colour, colour_scale, ink, plain
from metapop.plots.captions import mirror_caption, mirrored_strategies
from metapop.plots.curves import FIXED_LABEL
from metapop.plots.variables import needs_log_scale
from metapop.results.labels import with_role
from metapop.results.sweep_table import (
    COUNTS,
    FOUNDERS,
    PROCESS,
    SIZE,
    by_point,
    fixed_quantities,
    noise_of,
    quantities,
    reported_quantities,
    ring_of,
    varied_keys,
)
from metapop.scenario import Scenario
from metapop.scenario.base.axes import Axis
from metapop.scenario.base.terms import PROCESS_NAMES

_MOST_TICKS, _MOST_FIGURES = 12, 6
# More do not fit side by side under a panel.
_MOST_LETTERS = 36
# Up to this many, each value has room for its own tick.
_FEW_FOUNDERS = 20
# The half width of the colour scale of a map that is only noise, in standard errors.
_FLAT = 12
# Of the cells of a heat map. A triangle fills half.
_LEAST_FILLED = 0.3


class _Curve(NamedTuple):
    # Rows of `by_point`.
    points: pd.DataFrame
    shade: Any
    label: str = ""


def plot_sweep(table: pd.DataFrame, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot a quantity's mean at the end: a curve with 95% bars over one key, or a heat map over two.

    Points that form no grid are coloured dots. Of two keys, population.process gives a curve for each.
    A key with one value in `table` does not count, so select rows to see a part of a larger sweep.
    """
    name = name or next(iter(quantities(table)), "")
    return _draw_quantity(ax, table, name, name)


def _draw_quantity(ax: Axes | None, table: pd.DataFrame, name: str, label: str, is_log: bool = False) -> Axes:
    points, axes = by_point(table, name), new_axes(ax)
    keys = [key for key in varied_keys(table) if table[key].nunique() > 1] or varied_keys(table)[:1]
    if not 1 <= len(keys) <= 2:
        raise ValueError(f"{len(keys)} keys vary in this table; select rows in which one or two do")
    if is_log and (len(keys) == 1 or PROCESS in keys):
        axes.set_yscale("log")
    if len(keys) == 1:
        return _draw_curves(axes, keys[0], [_Curve(points, colour(1, 2))], label, f"{name}_low" in table)
    if PROCESS in keys:
        keys.remove(PROCESS)
        curves = [
            _Curve(rows, colour(k + 2, 5), PROCESS_NAMES.get(str(process), str(process)))
            for k, (process, rows) in enumerate(points.groupby(PROCESS, sort=False))
        ]
        return _draw_curves(axes, keys[0], curves, label, f"{name}_low" in table)

    ring = ring_of(table, name)
    remark, limits = _flat_map(points, ring)
    axes.set(xlabel=plain(keys[0]), ylabel=plain(keys[1]), title=plain(f"{label}\n{remark}".strip()))
    draw = _draw_dots if _is_scattered(table, keys) else _draw_cells
    colours = draw(
        axes, points, keys, ({"norm": "log"} if is_log else limits) | colour_scale(ring, "viridis")
    )
    axes.figure.colorbar(colours, ax=axes, format=None if is_log else ScalarFormatter(useOffset=False))
    lend_fonts(axes)
    return axes


def _is_scattered(table: pd.DataFrame, keys: list[str]) -> bool:
    """Return whether the points are too few of all combinations of their values to be shown as a grid."""
    combinations = math.prod(table[key].nunique() for key in keys)
    return len(table[keys].drop_duplicates()) < combinations * (_LEAST_FILLED if len(keys) == 2 else 1)


def _places(values: pd.Series) -> pd.Series:
    return values if pd.api.types.is_numeric_dtype(values) else values.astype(str).map(plain)


def _dots(points: pd.DataFrame) -> dict[str, Any]:
    return {"s": np.clip(2e4 / len(points), 1, 25), "linewidths": 0, "rasterized": True}


def _draw_dots(axes: Axes, points: pd.DataFrame, keys: list[str], colours: dict[str, Any]) -> ScalarMappable:
    across, up = (_places(points[key]) for key in keys)
    return axes.scatter(across, up, c=points["mean"], **_dots(points), **colours)


def _draw_cells(axes: Axes, points: pd.DataFrame, keys: list[str], colours: dict[str, Any]) -> ScalarMappable:
    is_numeric = [pd.api.types.is_numeric_dtype(points[key]) for key in keys]
    labels = [
        np.sort(points[key].unique()) if numeric else points[key].unique()
        for key, numeric in zip(keys, is_numeric, strict=True)
    ]
    grid = points.pivot(index=keys[1], columns=keys[0], values="mean")
    grid = grid.reindex(index=labels[1], columns=labels[0])
    # A cell per value, however the values are spaced. Many at even gaps get a plain axis.
    are_even = [
        numeric and len(values) > _MOST_TICKS and np.allclose(np.diff(values), values[1] - values[0], atol=0)
        for values, numeric in zip(labels, is_numeric, strict=True)
    ]
    centres = [
        values if even else np.arange(len(values)) + 0.5
        for values, even in zip(labels, are_even, strict=True)
    ]
    # A failed run leaves its cell blank.
    mesh = axes.pcolormesh(centres[0], centres[1], grid.to_numpy(float), shading="nearest", **colours)
    for axis, values, numeric, even in zip(
        (axes.xaxis, axes.yaxis), labels, is_numeric, are_even, strict=True
    ):
        picks = np.arange(0, len(values), -(-len(values) // (_MOST_TICKS // (1 + (axis is axes.xaxis)))))
        if not even:
            axis.set_ticks(picks + 0.5, _tick_texts([values[k] for k in picks], numeric))
    return mesh


def _draw_curves(axes: Axes, key: str, curves: list[_Curve], label: str, is_ring: bool = False) -> Axes:
    from scipy.special import stdtrit

    values, lines = curves[0].points[key], []
    is_numeric = pd.api.types.is_numeric_dtype(values)
    place_of_infinity = _set_scale(axes, key, np.sort(values.to_numpy(float))) if is_numeric else None
    for points, shade, _ in curves:
        points = points.sort_values(key) if is_numeric else points
        places = _places(points[key])
        half = points["se"] * stdtrit(points["freedom"].clip(1, 1e6), 0.975)
        look: dict[str, Any] = {"color": shade, "markersize": 4, "capsize": 2}
        near = (places != np.inf).to_numpy()
        # A line would cross the whole plot at a seam.
        style = "o-" if is_numeric and not is_ring else "o"
        lines.append(axes.errorbar(places[near], points["mean"][near], half[near], fmt=style, **look)[0])
        if place_of_infinity and not near.all():
            # All processes have the one replicator equation there.
            look |= {"color": ink()} if len(curves) > 1 else {}
            axes.errorbar(place_of_infinity, points["mean"][~near], half[~near], fmt="D", **look)
    if len(curves) > 1:
        add_legend(axes, lines, [curve.label for curve in curves], beside=False)
    if not is_numeric and values.nunique() * values.astype(str).str.len().max() > _MOST_LETTERS:
        axes.tick_params(axis="x", labelrotation=90)
    axes.set(xlabel=plain(key), ylabel=plain(label))
    lend_fonts(axes)
    return axes


def _set_scale(axes: Axes, key: str, values: np.ndarray) -> float | None:
    """Scale the x axis for ascending values. If inf is among them, return a place apart for it."""
    finite = values[np.isfinite(values)]
    has_infinity = values[-1] == np.inf
    # What a size does goes by its order of magnitude.
    is_positive = len(finite) and finite[0] > 0
    is_size = key in COUNTS and is_positive and (has_infinity or finite[-1] >= 10 * finite[0])
    is_geometric = len(finite) > 2 and finite[-1] > 50 * finite[0] and np.median(finite) < finite[-1] / 5
    if is_size or (is_positive and is_geometric):
        axes.set_xscale("log")
    if not (has_infinity and key in COUNTS):
        return None
    if not is_size:
        axes.set_xticks([1], ["∞"])
        return 1
    gap = max(2.0, finite[-1] / finite[0]) ** 0.2
    powers = 10.0 ** np.arange(10)
    ticks = powers[(finite[0] <= powers) & (powers <= finite[-1])]
    ticks = ticks if len(ticks) > 1 else np.unique(finite[[0, -1]])
    ticks = ticks[:: 1 + len(ticks) // 6]
    if key == FOUNDERS and len(finite) < _MOST_TICKS and finite[-1] <= _FEW_FOUNDERS:
        ticks = finite
    texts = [f"{tick:.0f}" if tick < 1e4 else f"{tick:.3g}" for tick in ticks]
    axes.set_xticks([*ticks, gap * finite[-1]], [*texts, "∞"])
    axes.set_xticks([], minor=True)
    axes.set_xlim(finite[0] / gap**0.3, gap**1.4 * finite[-1])
    axes.axvline(gap**0.5 * finite[-1], color=ink(0.4), linestyle=":", linewidth=0.8)
    return gap * finite[-1]


def _tick_texts(values: list[Any], are_numbers: bool) -> list[str]:
    """Give numbers as many digits as tell them apart."""
    for digits in range(4, 18) if are_numbers else ():
        if len(set(texts := [f"{value:.{digits}g}" for value in values])) == len(values):
            return texts
    return [plain(str(value)) for value in values]


def _flat_map(points: pd.DataFrame, ring: Axis | None) -> tuple[str, dict[str, Any]]:
    """If a heat map's differences mean nothing, return a remark, and colour limits that hide them."""
    means = points["mean"].dropna()
    if len(means) < 2:
        return "", {}
    centre, span = means.mean(), means.max() - means.min()
    # Where nothing is random, the noise is that of the steps.
    if span <= (1e-11 if points["se"].any() else 1e-6) * abs(centre):
        remark = "no differences above numerical noise" if span else "the same everywhere"
        half = 0.1 * abs(centre) or 0.1
    elif points["se"].isna().all():
        return "noise unknown; add replicates", {}
    elif noise := noise_of(points, ring):
        remark, half = f"differences are within the noise (± {noise:.2g})", max(_FLAT * noise, span)
    else:
        return "", {}
    low = centre - half if means.min() < 0 else max(0.0, centre - half)
    return remark, {"vmin": low, "vmax": centre + half}


def sweep_figures(scenario: Scenario, table: pd.DataFrame) -> Iterator[tuple[str, Figure]]:
    keys = [key for key in varied_keys(table) if table[key].nunique() > 1]
    mirrored = mirrored_strategies(scenario)
    names = [name for name in reported_quantities(scenario, table) if name not in mirrored]
    if not keys or not names:
        return
    is_exact = table[[f"{name}_se" for name in names]].dropna(how="all").eq(0).to_numpy()
    if is_exact.size and is_exact.all():
        caption = "At the end of each run."
    else:
        caption = "Means at the end of each run." + " Bars: 95%." * (len(keys) == 1 or PROCESS in keys[:2])
    caption += mirror_caption(scenario)
    is_plain = scenario.game.is_plain and not any(key.endswith((".dynamics", ".mutator")) for key in keys)
    meanings = COUNTS if is_plain else COUNTS | {SIZE: "At size ∞: the equation of game.dynamics."}
    caption += "".join(f" {meanings[key]}" for key in keys if key in COUNTS and (table[key] == np.inf).any())
    if len(keys) > 2 and _is_scattered(table, keys):
        yield from (
            (f"sweep_{k + 1}", _against_each_key(scenario, table, keys, name, caption))
            for k, name in enumerate(names[:_MOST_FIGURES])
        )
        return
    for key in keys[2:]:
        caption += f" At {key} = {table[key].iloc[0]}."
        table = table[table[key] == table[key].iloc[0]]
    fixed = fixed_quantities(scenario, table)
    # Over one key they share a panel, which takes the place of the first.
    together = [name for name in names if name in fixed] * (len(keys) == 1)
    names = [name for name in names if name not in together[1:]]
    figure, places = panels(scenario, names, caption, width=4.2)
    for name, axes in places.items():
        if name in together:
            curves = [
                _Curve(by_point(table, share), colour(k, len(fixed)), with_role(scenario, strategy))
                for k, (share, strategy) in enumerate(fixed.items())
            ]
            _draw_curves(axes, keys[0], curves, FIXED_LABEL)
        else:
            is_log = needs_log_scale(scenario, name, np.sort(by_point(table, name)["mean"]))
            _draw_quantity(axes, table, name, with_role(scenario, name), is_log)
        # Where all replicates have fixed, a bar would reach far past what a share can be.
        if axes.lines and name in (*scenario.strategies, *fixed):
            axes.set_ylim(*np.clip(axes.get_ylim(), -0.05, 1.05))
    yield "sweep", figure


def _against_each_key(
    scenario: Scenario, table: pd.DataFrame, keys: list[str], name: str, caption: str
) -> Figure:
    points = by_point(table, name)
    figure, places = panels(
        scenario, keys, f"{caption} A dot for each point, whatever its other keys.", width=4.2
    )
    for key, axes in places.items():
        axes.scatter(_places(points[key]), points["mean"], color=colour(1, 2), **_dots(points))
        axes.set(xlabel=plain(key), ylabel=plain(with_role(scenario, name)))
    return figure
