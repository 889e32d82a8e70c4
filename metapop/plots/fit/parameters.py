"""The estimates: their profile likelihoods, and those of each site side by side."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.markers import CARETLEFT, CARETRIGHT
from matplotlib.ticker import MaxNLocator

from metapop.plots.base.style import colour, ink, plain, short_name
from metapop.plots.fit.layout import add_colour_key, first_panels, wrapped

# Half the 95% point of χ² with one degree of freedom.
_PLAIN_CUTOFF = 1.92
_MOST_PROFILED, _MOST_NAMED = 12, 40


def profiles_figure(profiles: pd.DataFrame, estimates: pd.DataFrame) -> Figure:
    """Draw each parameter's profile, with a curve for each site if it has its own."""
    sites = [site for site in profiles["site"].unique() if site]
    caption = "Points: computed. Bars: 95% intervals, which end at the dashed cutoff."
    if _is_widened(profiles["cutoff"]):
        caption += f" Dotted: {_PLAIN_CUTOFF}, the cutoff before widening."
    if np.isinf(profiles["drop"]).any():
        caption += " ▲: a likelihood of 0."
    if len(sites) > _MOST_PROFILED:
        caption += f" The first {_MOST_PROFILED} of {len(sites):,} sites."
    sites = sites[:_MOST_PROFILED]
    shades = {"": colour(1, 2)} | {site: colour(k, len(sites)) for k, site in enumerate(sites)}
    points = profiles[profiles["site"].isin(shades)].merge(estimates, on=["parameter", "site"])
    names = list(points["parameter"].unique())
    figure, places = first_panels("Profile likelihoods", names, caption, 3.1 if len(sites) > 8 else 2.6)
    for name, axes in places.items():
        _draw_profiles(axes, points[points["parameter"] == name], shades)
        axes.set(xlabel=wrapped(name), ylabel="drop in log-likelihood")
    if own := [name for name in points.loc[points["site"] != "", "parameter"] if name in places]:
        add_colour_key(places[own[0]], {site: colour(k, len(sites)) for k, site in enumerate(sites)}, figure)
    return figure


def sites_figure(estimates: pd.DataFrame) -> Figure:
    """Draw a forest plot of the parameters that each site has of its own. There must be one."""
    own = estimates[estimates["site"] != ""]
    count = own["site"].nunique()
    is_named = count <= _MOST_NAMED
    caption = "Bars: 95% intervals. Arrows: they go on past the edge, perhaps without end."
    height = max(2.6, 0.18 * count + 0.8) if is_named else 3.6
    figure, places = first_panels("Estimates by site", list(own["parameter"].unique()), caption, height)
    for name, axes in places.items():
        rows = own[own["parameter"] == name]
        rows = rows if is_named else rows.sort_values("estimate", ascending=False)
        levels = np.arange(len(rows))
        ends = rows[["estimate", "low", "high"]].to_numpy(float)
        # One site that says next to nothing must not squeeze all the others.
        first, last = np.quantile(ends[:, 0], [0.1, 0.9], method="nearest")
        finite = ends[np.isfinite(ends)]
        room = 10 * max(last - first, np.median(np.abs(finite - np.median(finite)))) or np.inf
        _limit(axes, finite[(first - room <= finite) & (finite <= last + room)])
        _draw_intervals(axes, rows, levels, colour(1, 2), np.clip(40 / np.sqrt(len(rows)), 1.5, 5))
        axes.set(xlabel=wrapped(name), ylim=(len(rows) * 1.02 - 0.5, -0.5 - 0.02 * len(rows)))
        if is_named:
            axes.set_yticks(levels, [plain(short_name(site)) for site in rows["site"]], fontsize=9)
        else:
            axes.set(yticks=[], ylabel=f"{len(rows):,} sites, sorted by estimate")
    return figure


def _is_widened(cutoffs: pd.Series) -> bool:
    return not np.allclose(cutoffs, _PLAIN_CUTOFF, rtol=0.02)


def _limit(axes: Axes, values: Any) -> None:
    """Fix the x range around the values, as an arrow needs an edge to stand at."""
    low, high = np.min(values), np.max(values)
    if axes.get_xscale() == "log":
        axes.set_xlim(low / 1.5, high * 1.5)
    else:
        margin = 0.07 * (high - low or abs(high) or 1)
        axes.set_xlim(low - margin, high + margin)
        axes.locator_params("x", nbins=4)
        axes.ticklabel_format(axis="x", scilimits=(-4, 5), useOffset=False)


def _draw_intervals(axes: Axes, rows: pd.DataFrame, levels: np.ndarray, shade: Any, size: float) -> None:
    left, right = axes.get_xlim()
    low, high = (rows[end].clip(left, right).to_numpy(float) for end in ("low", "high"))
    look = {"color": shade, "markersize": size, "linestyle": "none", "markeredgewidth": 0}
    axes.hlines(levels, low, high, color=shade, linewidth=size / 4, alpha=0.6)
    axes.plot(rows["estimate"], levels, marker="o", **look)
    for ends, edge, arrow in ((low, left, CARETLEFT), (high, right, CARETRIGHT)):
        look["markersize"] = max(5, 1.4 * size)
        axes.plot(ends[ends == edge], levels[ends == edge], marker=arrow, **look)


def _draw_profiles(axes: Axes, points: pd.DataFrame, shades: dict[str, Any]) -> None:
    top = 2 * points["cutoff"].max()
    ends = points[["estimate", "low", "high"]].to_numpy(float)
    ends = ends[np.isfinite(ends)]
    is_log = points["value"].min() > 0 and 0 < 100 * ends.min() < ends.max()
    axes.set_xscale("log" if is_log else "linear")
    sites = dict(list(points.sort_values("value").groupby("site")))
    curves = {site: _smooth(rows, is_log) for site, rows in sites.items()}
    _limit(axes, np.concatenate([_range_of(sites[site], *curves[site], is_log) for site in sites]))
    step, is_alike = top / max(16, 2.5 * len(sites)), points["cutoff"].nunique() == 1
    for k, site in enumerate((site for site in shades if site in sites), 1):
        rows, shade, size = sites[site], shades[site], 4 if len(sites) < 5 else 3
        axes.plot(*curves[site], color=shade, linewidth=size / 3)
        axes.plot(rows["value"], rows["drop"], "o", color=shade, markersize=size)
        walls = rows.loc[rows["drop"] == np.inf, "value"]
        axes.plot(walls, np.full(len(walls), top), "^", color=shade, markersize=size + 1)
        _draw_intervals(axes, rows[:1], np.array([-k * step]), shade, size + 1)
        if k == 1 or not is_alike:
            cutoff = rows["cutoff"].iloc[0]
            axes.axhline(cutoff, color=ink(0.7) if is_alike else shade, linestyle="--", linewidth=0.8)
    if _is_widened(points["cutoff"]):
        axes.axhline(_PLAIN_CUTOFF, color=ink(0.4), linestyle=":", linewidth=0.8)
    axes.set_yticks([tick for tick in MaxNLocator(6, steps=[1, 2, 5]).tick_values(0, top) if tick <= top])
    axes.set_ylim(-(len(sites) + 1) * step, 1.04 * top)


def _smooth(rows: pd.DataFrame, is_log: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return values and drops, by interpolating the drop's signed root, which is straight for a parabola."""
    from scipy.interpolate import PchipInterpolator

    rows = rows[np.isfinite(rows["drop"])].drop_duplicates("value")
    values, drops = rows["value"].to_numpy(float), rows["drop"].to_numpy(float).clip(0)
    if len(rows) < 2:
        return values, drops
    roots = np.sign(values - rows["estimate"].iloc[0]) * np.sqrt(drops)
    knots = np.log(values) if is_log else values
    # As many in each gap, since the gaps may differ by orders of magnitude.
    fine = np.interp(np.arange(40 * len(knots) - 39) / 40, np.arange(len(knots)), knots)
    return np.exp(fine) if is_log else fine, PchipInterpolator(knots, roots)(fine) ** 2


def _range_of(rows: pd.DataFrame, values: np.ndarray, drops: np.ndarray, is_log: bool) -> np.ndarray:
    """Return the values to keep in view: the interval, and the curve near it up to twice the cutoff."""
    estimate, low, high, cutoff = rows[["estimate", "low", "high", "cutoff"]].iloc[0]
    ends = np.array([end for end in (estimate, low, high) if np.isfinite(end)])
    shown = np.concatenate([values[drops <= 2 * cutoff], rows.loc[rows["drop"] == np.inf, "value"]])
    if not is_log:
        # Without an end to go by, the nearest points give the scale.
        gaps = np.unique(np.abs(rows["value"] - estimate))
        reach = 4 * (np.ptp(ends) or gaps[:3].max())
        shown = shown.clip(estimate - reach, estimate + reach)
    return np.concatenate([ends, shown])
