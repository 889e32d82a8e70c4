"""The data against the fitted curves, and the residuals."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure

from metapop.plots.base.figure_layout import panels
from metapop.plots.base.style import axis_label, colour, ink, plain
from metapop.plots.captions import free_strategies, mirror_caption
from metapop.plots.fit.layout import add_colour_key, first_panels, wrapped
from metapop.scenario import Scenario

# More would hide each other, and the data.
_MOST_BANDS, _MOST_JOINED = 8, 40


def fitted_figure(
    scenario: Scenario,
    samples: pd.DataFrame,
    curves: pd.DataFrame,
    along: str,
    label: str,
    note: str,
    variable: str = "",
    scale: str = "linear",
) -> Figure:
    """Draw the observed frequencies or one variable as points, and the fit as curves with their bands."""
    names, is_dated = (variable,) if variable else free_strategies(scenario), _is_dated(samples)
    shades = _shades(scenario, names)
    samples, curves = _shown(samples, names), _shown(curves, names)
    note = note and f"{note.rstrip('. ')}."
    if len(scenario.game.roles) > 1 and not variable:
        note += f" Frequencies are within each role.{mirror_caption(scenario)}"
    if samples["size"].nunique() > 1:
        note += " Larger points are larger samples."
    if (curves.groupby("panel")["site"].nunique() > _MOST_BANDS).any():
        note += f" No bands where a panel has more than {_MOST_BANDS} curves."
    figure, places = first_panels(label, list(samples["panel"].unique()), note.strip())
    # A few huge samples must not shrink all the others to nothing.
    weights = (samples["size"] / samples["size"].where(samples["size"] > 0).quantile(0.9)).clip(0, 3)
    samples = samples.assign(area=0.15 + 0.85 * weights.fillna(1))
    crowd = samples["panel"].value_counts()[list(places)].max()
    for panel, axes in places.items():
        seen, fitted = (rows[rows["panel"] == panel] for rows in (samples, curves))
        for name, shade in shades.items():
            rows = seen[seen["strategy"] == name]
            axes.scatter(rows["along"], rows["observed"], color=shade, **_dots(crowd, rows["area"]))
            _draw_curves(axes, fitted[fitted["strategy"] == name], shade)
        # Panels share their scale, unless that would flatten this one.
        is_flattened = (
            scale == "linear" and 5 * seen["observed"].abs().max() < samples["observed"].abs().max()
        )
        axes.set_yscale(scale)
        _limit(axes, *((seen["observed"], fitted) if is_flattened else (samples["observed"], curves)))
        _label_along(axes, along, is_dated)
        axes.set(title=wrapped(panel), ylabel=axis_label(variable or _frequency_of(names)))
    if len(names) > 1:
        add_colour_key(figure.axes[0], shades, figure)
    return figure


def residuals_figure(scenario: Scenario, samples: pd.DataFrame, along: str, label: str) -> Figure:
    """Draw the residuals along the data, against the fitted frequency, and against normal quantiles."""
    from scipy.special import ndtri

    names, is_dated = free_strategies(scenario), _is_dated(samples)
    variables = tuple(variable.name for variable in scenario.space.variables)
    samples = _shown(samples[np.isfinite(samples["residual"])], names := names + variables)
    # A role that was never observed has none.
    names = tuple(name for name in names if (samples["strategy"] == name).any()) or names
    shades, frequencies = _shades(scenario, names), tuple(name for name in names if name not in variables)
    runs = samples.groupby(["panel", "site", "strategy"]).size()
    is_joined = len(runs) <= _MOST_JOINED and 1 < runs.max() <= 200
    caption = "Standardised residuals. If the model holds, about 95% lie within ±2."
    caption += " Lines join the samples of a site." * int(is_joined)
    figure, places = panels(label, ["along", "fitted", "normal"], caption)
    first, second, third = places.values()
    for name, shade in shades.items():
        rows = samples[samples["strategy"] == name]
        look = {"color": shade, **_dots(len(samples), 0.7)}
        first.scatter(rows["along"], rows["residual"], **look)
        if name not in variables or not frequencies:
            second.scatter(rows["predicted"], rows["residual"], **look)
        # The few points in the tails are what a quantile plot is for, so they stay large.
        quantiles = ndtri((np.arange(len(rows)) + 0.5) / len(rows))
        look.update(s=14, alpha=0.75)
        third.scatter(quantiles, np.sort(rows["residual"]), **look)
        if is_joined:
            lines = _by_site(rows, ["along", "residual"])
            first.add_collection(LineCollection(lines, color=shade, alpha=0.25, linewidth=0.7))
    for axes in (first, second):
        for level in (-2, 0, 2):
            axes.axhline(level, color=ink(0.6), linewidth=0.8, linestyle="--" if level else "-")
        axes.sharey(third)
    third.axline((0, 0), slope=1, color=ink(0.6), linewidth=0.8)
    reach = 1.08 * np.abs(samples["residual"].to_numpy()).max(initial=2.5)
    _label_along(first, along, is_dated)
    first.set(ylabel="residual", ylim=(-reach, reach))
    second.set(xlabel=wrapped(f"fitted {_frequency_of(frequencies) if frequencies else ' or '.join(names)}"))
    second.locator_params("x", nbins=5)
    third.set(xlabel="normal quantile")
    if len(names) > 1:
        add_colour_key(third, shades, figure)
    return figure


def _shades(scenario: Scenario, names: tuple[str, ...]) -> dict[str, Any]:
    every, d = [*scenario.strategies, *(v.name for v in scenario.space.variables)], len(scenario.strategies)
    return {name: colour(k := every.index(name), d if k < d else len(every)) for name in names}


def _is_dated(rows: pd.DataFrame) -> bool:
    return pd.api.types.is_datetime64_any_dtype(rows["along"])


def _shown(rows: pd.DataFrame, names: tuple[str, ...]) -> pd.DataFrame:
    """Return these strategies' rows, with dates as matplotlib's numbers, which collections need."""
    rows = rows[rows["strategy"].isin(names)]
    return rows.assign(along=date2num(rows["along"].to_numpy())) if _is_dated(rows) else rows


def _frequency_of(names: tuple[str, ...]) -> str:
    return "frequency" if len(names) > 1 else f"frequency of {names[0]}"


def _dots(crowd: int, areas: Any) -> dict[str, Any]:
    """Return options for scatter. The more points share a panel, the smaller and fainter they are."""
    size, alpha = np.clip(500 / np.sqrt(crowd + 1), 2, 36), np.clip(25 / np.sqrt(crowd + 1), 0.2, 0.75)
    return {"s": size * areas, "alpha": alpha, "linewidths": 0, "rasterized": crowd > 2000}


def _by_site(rows: pd.DataFrame, columns: list[str]) -> list[np.ndarray]:
    rows = rows.sort_values("along", kind="stable")
    values = rows[columns].to_numpy(float)
    return [values[picks] for picks in rows.groupby(["panel", "site"]).indices.values()]


def _draw_curves(axes: Axes, rows: pd.DataFrame, shade: Any) -> None:
    curves = _by_site(rows, ["along", "predicted", "low", "high"])
    is_few = len(curves) <= _MOST_BANDS
    # Darker than the points, so that a curve shows in a cloud of them.
    dark = tuple(0.7 * to_rgb(shade)[k] + 0.3 * ink()[k] for k in range(3))
    look: dict[str, Any] = {"color": dark, "linewidth": 1.5, "zorder": 3}
    if not is_few:
        look |= {"linewidth": 0.6, "zorder": 0.5, "alpha": np.clip(20 / len(curves), 0.01, 0.6)}
    axes.add_collection(LineCollection([c[:, :2] for c in curves], **look))
    if is_few:
        known = [c[np.isfinite(c).all(axis=1)] for c in curves]
        bands = [np.vstack([c[:, [0, 2]], c[::-1, [0, 3]]]) for c in known]
        alpha = 0.25 / np.sqrt(max(1, len(bands)))
        axes.add_collection(PolyCollection(bands, color=shade, alpha=alpha, linewidth=0, zorder=0))
    # A curve of one point has no line and no band to show.
    if lone := [c[0] for c in curves if len(c) == 1]:
        place, middle, low, high = np.transpose(lone)
        axes.plot(place, middle, "_", color=dark)
        axes.vlines(place, low, high, color=shade, alpha=0.25, linewidth=3, zorder=0)


def _limit(axes: Axes, observed: pd.Series, curves: pd.DataFrame) -> None:
    """Follow the points and the curves. A wide band is cut, since it would flatten them."""
    if is_log := axes.get_yscale() == "log":
        observed, curves = (
            np.log(observed),
            np.log(curves[["predicted", "low", "high"]].clip(lower=observed.min() / 100)),
        )
    values = pd.concat([observed, curves["predicted"]]).dropna()
    low, high = (values.min(), values.max()) if len(values) else (0, 1)
    span = high - low if high - low > 1e-9 else 0.1
    low = np.clip(np.fmin(low, curves["low"].min()), low - span / 2, low)
    high = np.clip(np.fmax(high, curves["high"].max()), high, high + span / 2)
    ends = np.array([low - span / 20, high + span / 20])
    axes.set_ylim(*(np.exp(ends) if is_log else ends))


def _label_along(axes: Axes, along: str, is_dated: bool) -> None:
    axes.set_xlabel(plain(along))
    if is_dated:
        # Times of day have wider labels than days, months and years.
        most = 8 if np.ptp(axes.get_xlim()) > 1 else 7
        axes.xaxis.set_major_locator(ticks := AutoDateLocator(minticks=3, maxticks=most))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(ticks))
    else:
        axes.locator_params("x", nbins=6)
