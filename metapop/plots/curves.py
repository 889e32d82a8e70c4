"""Means over time with their error bands, which can grow with a running model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Polygon

from metapop.plots.base.style import add_legend, colour
from metapop.plots.variables import has_one_path, needs_log_scale, tick_values, values_of, variable_named
from metapop.results.intervals import band_of
from metapop.results.labels import role_named, with_role
from metapop.results.summary import error_of
from metapop.scenario import Scenario
from metapop.scenario.base.axes import Axis
from metapop.scenario.internal_observables import rings_of

FIXED_LABEL = "share of subpopulations fixed"


class CurvePanel:
    """A dark band is a mean's 95% interval. A pale one, if asked for, is the subpopulations' spread."""

    def __init__(
        self, axes: Axes, names: Sequence[str], scenario: Scenario, with_spread: bool, beside: bool = True
    ) -> None:
        self.axes, self._names, self._scenario = axes, names, scenario
        self._rings = {axis.name: axis for axis in rings_of(scenario).values() if axis.name in names}
        # A strategy keeps its colour where only some are shown.
        among = scenario.strategies if set(names) <= set(scenario.strategies) else names
        shades = [colour(among.index(name), len(among)) for name in names]
        self._lines = [axes.plot([], [], color=shade, linewidth=1.3, markersize=3)[0] for shade in shades]
        for name, line in zip(names, self._lines, strict=True):
            if values_of(scenario, name) and has_one_path(scenario, name):
                # It switched at some time between two records.
                line.set_drawstyle("steps-mid")
                if len(names) == 1:
                    tick_values(axes, scenario, name)
        kinds = [("se", 0.35), ("sd", 0.1)][: 1 + with_spread]
        self._bands = [
            (name, kind, Polygon(np.empty((0, 2)), color=shade, alpha=alpha, linewidth=0))
            for name, shade in zip(names, shades, strict=True)
            for kind, alpha in kinds
        ]
        for *_, band in self._bands:
            axes.add_patch(band)
        axes.set(xlabel="time", xlim=(0, scenario.run.duration))
        if len(names) > 1:
            has_roles = len({role_named(scenario, name) for name in names}) > 1
            add_legend(axes, self._lines, [with_role(scenario, n) if has_roles else n for n in names], beside)

    @property
    def moving(self) -> list[Artist]:
        return [*(band for *_, band in self._bands), *self._lines]

    def show(self, summary: Mapping[str, Any]) -> tuple[float, float]:
        """Draw the summary, and return the lowest and the highest value drawn."""
        time, edges = np.asarray(summary["time"]), [(axis.low, axis.high) for axis in self._rings.values()]
        for name, line in zip(self._names, self._lines, strict=True):
            data = cut_at_seam(self._rings.get(name), time, summary[f"{name}_mean"])
            # A circular mean may have values between gaps, which no line would show.
            line.set(data=data, marker="o" if len(time) <= 12 else "." if name in self._rings else "")
        for name, kind, band in self._bands:
            half = self._half_width(summary, name, kind)
            outline = _outline(*cut_at_seam(self._rings.get(name), time, summary[f"{name}_mean"], half))
            if variable := variable_named(self._scenario, name):
                outline[:, 1] = outline[:, 1].clip(variable.low, variable.high)
            band.set_xy(outline)
            edges += [(outline[:, 1].min(), outline[:, 1].max())] if len(outline) else []
        return (float(np.min(edges)), float(np.max(edges))) if edges else (0.0, 0.0)

    def fit(self, summary: Mapping[str, Any]) -> None:
        """Draw a whole run, on an axis that holds it."""
        ends = self.show(summary)
        if on_a_log_scale := self.log_ends(summary):
            self.axes.set_yscale("log")
        self.axes.update_datalim([(0, value) for value in on_a_log_scale or ends])
        self.axes.autoscale(axis="y")

    def log_ends(self, summary: Mapping[str, Any]) -> tuple[float, float] | None:
        """Return the lowest and the highest mean of a lone variable, if it needs a log scale."""
        means = summary[f"{self._names[0]}_mean"]
        if len(self._names) > 1 or not needs_log_scale(self._scenario, self._names[0], means):
            return None
        return float(np.nanmin(means)), float(np.nanmax(means))

    def _half_width(self, summary: Mapping[str, Any], name: str, kind: str) -> np.ndarray:
        """Return the spread, or else half a simulation's 95% interval or a solver's estimated error."""
        if kind == "sd":
            return np.nan_to_num(summary.get(f"{name}_sd", 0))
        widening = band_of(self._scenario) if f"{name}_se" in summary else 1
        return np.nan_to_num(error_of(summary, name)) * widening


def cut_at_seam(ring: Axis | None, along: Any, mean: Any, *others: Any) -> list[np.ndarray]:
    """Return a curve's columns, with a gap wherever it crosses the seam of a `ring`."""
    columns = [np.asarray(column, float) for column in np.broadcast_arrays(along, mean, *others)]
    longest = (ring.high - ring.low) / 2 if ring else np.inf
    crossings = 1 + np.flatnonzero(np.abs(np.diff(columns[1])) > longest)
    return [np.insert(column, crossings, np.nan) for column in columns]


def _outline(time: np.ndarray, mean: np.ndarray, half: np.ndarray) -> np.ndarray:
    """Return the outline of a band, which has no width across a gap."""
    is_drawn = np.pad(~np.isnan(mean), 1, constant_values=True)
    starts, ends = is_drawn[1:-1] & ~is_drawn[:-2], is_drawn[1:-1] & ~is_drawn[2:]
    kept = np.column_stack([starts, is_drawn[1:-1], ends]).ravel()
    time, mean, half = time.repeat(3)[kept], mean.repeat(3)[kept], np.outer(half, [0, 1, 0]).ravel()[kept]
    return np.column_stack([np.append(time, time[::-1]), np.append(mean - half, (mean + half)[::-1])])
