"""Means over time with their error bands, which can grow with a running model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Polygon

from metapop.plots.style import add_legend, colour
from metapop.results.summary import error_of

# Half the width of a 95% interval, in standard errors.
BAND = 1.96


def error_band(summary: Mapping[str, Any], name: str) -> np.ndarray:
    """Half the width of a simulation's 95% interval, or a solver's estimated error."""
    return np.nan_to_num(error_of(summary, name)) * (BAND if f"{name}_se" in summary else 1)


class CurvePanel:
    """A dark band is a mean's 95% interval. A pale one, if asked for, is the subpopulations' spread."""

    def __init__(
        self, axes: Axes, names: Sequence[str], duration: float, with_spread: bool, beside: bool = True
    ) -> None:
        self.axes, self._names = axes, names
        shades = [colour(k, len(names)) for k in range(len(names))]
        self._lines = [axes.plot([], [], color=shade, linewidth=1.3, markersize=3)[0] for shade in shades]
        kinds = [("se", 0.35), ("sd", 0.1)][: 1 + with_spread]
        self._bands = [
            (name, kind, Polygon(np.empty((0, 2)), color=shade, alpha=alpha, linewidth=0))
            for name, shade in zip(names, shades, strict=True)
            for kind, alpha in kinds
        ]
        for *_, band in self._bands:
            axes.add_patch(band)
        axes.set(xlabel="time", xlim=(0, duration))
        if len(names) > 1:
            add_legend(axes, self._lines, names, beside)

    @property
    def moving(self) -> list[Artist]:
        return [*(band for *_, band in self._bands), *self._lines]

    def show(self, summary: Mapping[str, Any]) -> tuple[float, float]:
        """Returns the lowest and the highest value drawn."""
        time, edges = np.asarray(summary["time"]), []
        for name, line in zip(self._names, self._lines, strict=True):
            line.set(data=(time, summary[f"{name}_mean"]), marker="o" if len(time) <= 12 else "")
        for name, kind, band in self._bands:
            mean = np.asarray(summary[f"{name}_mean"])
            half = error_band(summary, name) if kind == "se" else np.nan_to_num(summary.get(f"{name}_sd", 0))
            edges.append(np.append(mean - half, (mean + half)[::-1]))
            band.set_xy(np.column_stack([np.append(time, time[::-1]), edges[-1]]))
        return float(np.min(edges)), float(np.max(edges))
