"""The patches through time: a row of them as a picture, a few as curves, and their F_ST."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.image import PcolorImage

from metapop.plots.base.fonts import lend_fonts
from metapop.plots.base.style import plain
from metapop.plots.patches.colours import Mix, colours_caption
from metapop.plots.patches.layout import Cells
from metapop.scenario import Scenario

F_ST = "F_ST"
F_ST_MEANING = "F_ST is 0 where all patches have the same mix, and 1 where each has one strategy."


class SpaceTimePanel:
    """Each recorded time is a stripe, which reaches halfway to the next."""

    def __init__(self, axes: Axes, scenario: Scenario, role: int = 0) -> None:
        self.axes, self._mix, self._cells = axes, Mix(scenario, role), Cells(scenario, row=True)
        (window,) = self._cells.windows
        self._edges = np.linspace(*window, self._cells.shape[0] + 1)
        self.image = PcolorImage(axes, extent=(*window, 0, scenario.run.duration))
        axes.add_image(self.image)
        axes.set(xlabel=plain(self._cells.labels[0]), ylabel="time", title=plain(self._mix.role))
        axes.set(xlim=window, ylim=(0, scenario.run.duration))
        self.caption = colours_caption(scenario) + self._cells.caption
        lend_fonts(axes)

    def add_key(self) -> None:
        self._mix.add_key(self.axes)

    def show(self, by_patch: xr.Dataset) -> None:
        x = np.array([self._cells.means(by_patch[f"{name}_mean"].to_numpy()) for name in self._mix.names])
        time = by_patch["time"].to_numpy()
        edges = np.concatenate([time[:1], (time[1:] + time[:-1]) / 2, time[-1:]])
        self.image.set_data(self._edges, edges, self._mix.colours(x))


def patch_columns(by_patch: xr.Dataset, name: str, patches: Sequence[int]) -> dict[str, Any]:
    """Return what a CurvePanel shows of the patches at these positions, under their `curve_names`."""
    return {"time": by_patch["time"].to_numpy()} | {
        f"{curve}_{kind}": by_patch[f"{name}_{kind}"].to_numpy()[:, patch]
        for curve, patch in zip(curve_names(len(patches)), patches, strict=True)
        for kind in ("mean", "se")
    }


def curve_names(count: int) -> list[str]:
    """Return names that nothing else has. A patch's own may be a strategy's too."""
    return [f"patch {k}" for k in range(count)]


def f_st_columns(summary: Mapping[str, Any]) -> dict[str, Any]:
    return {"time": summary["time"], f"{F_ST}_mean": summary[F_ST], f"{F_ST}_se": summary[f"{F_ST}_se"]}
