"""A plot that is fitted to its slot, and ready to show one moment after another."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.ticker import MaxNLocator
from PIL import Image

from metapop.app.drawings.screen import Slot
from metapop.app.drawings.view import View
from metapop.plots.base.fonts import lend_fonts
from metapop.plots.flipbook import Flipbook
from metapop.results.frame import Frame
from metapop.scenario import Scenario


class Moment(NamedTuple):
    scenario: Scenario
    frame: Frame
    # The columns of the summary so far.
    summary: Mapping[str, Any]
    # On a network, each patch so far. It is put together only for a plot that asks.
    by_patch: Callable[[], xr.Dataset] = xr.Dataset

    @property
    def path(self) -> np.ndarray:
        """Return the mean frequencies, by (strategy, time)."""
        return np.array([self.summary[f"{name}_mean"] for name in self.scenario.strategies])


class Drawing:
    """It holds no model, so it serves again after Reset, and after any edit that leaves `needs` as it is."""

    takes_clicks = False

    def __init__(self, name: str, scenario: Scenario, view: View, slot: Slot) -> None:
        self._figure = slot.figure()
        self.axes, self._slot = self._figure.add_subplot(), slot
        self._bind(self._set_up(name, scenario, view))

    def _bind(self, moving: list[Artist]) -> None:
        """Finish a new backdrop."""
        self._book = Flipbook(self._figure, moving)
        if not self._slot.has_labels:
            self._strip()
        lend_fonts(self._figure)

    @staticmethod
    def needs(scenario: Scenario, view: View) -> tuple[object, ...]:
        """Return what its backdrop depends on, besides the names, `has_spread` and its options."""
        return ()

    @property
    def remark(self) -> str:
        """Return sentences for the caption, on what only some plots of its kind show."""
        return ""

    def _set_up(self, name: str, scenario: Scenario, view: View) -> list[Artist]:
        """Draw the backdrop, and return the artists that move."""
        raise NotImplementedError

    def _show(self, moment: Moment) -> None:
        raise NotImplementedError

    def _state_at(self, pixel: np.ndarray) -> np.ndarray | None:
        return None

    def _strip(self) -> None:
        self.axes.set(xlabel="", ylabel="")
        self.axes.tick_params(length=2, pad=1.5, labelsize="small")
        for axis in (self.axes.xaxis, self.axes.yaxis):
            if isinstance(locator := axis.get_major_locator(), MaxNLocator):
                locator.set_params(nbins=3)

    def picture(self, moment: Moment) -> Image.Image:
        self._show(moment)
        return self._book.picture()

    def state_at(self, across: float, up: float) -> np.ndarray | None:
        """Return the frequencies at these shares of the picture's width and height, or None.

        Axes and variables may follow, with NaN for those that the picture does not show.
        """
        return self._state_at(self.axes.figure.transFigure.transform((across, up)))


def shortened(name: str, letters: int) -> str:
    """Cut a name in the middle, since names often differ only at their ends."""
    return name if len(name) <= letters else f"{name[: letters // 2]}…{name[-((letters - 1) // 2) :]}"
