"""The phase plane, with the run's orbit or its subpopulations on it."""

import numpy as np
from matplotlib.artist import Artist

from metapop.app.drawings.drawing import Drawing, Moment
from metapop.app.drawings.portrait import Portrait
from metapop.app.drawings.view import View
from metapop.plots.plane.panel import PlanePanel
from metapop.plots.plane.paths import Run, has_orbit, orbit_of, run_of, window_of
from metapop.plots.plane.plane import Plane, Window
from metapop.plots.portrait.panel import add_legend
from metapop.scenario import Scenario

# In heights of a letter.
_NARROWEST_WITH_LEGEND = 40


class PhasePlane(Drawing):
    takes_clicks = True

    @staticmethod
    def needs(scenario: Scenario, view: View) -> tuple[object, ...]:
        motion = [drift.node for drift in scenario.unshared.motion.drift]
        ranges = [(axis.low, axis.high, axis.boundary) for axis in scenario.space.coordinates]
        return *Portrait.needs(scenario, view), *motion, *ranges, view.place_in(scenario, "plane")

    def _set_up(self, name: str, scenario: Scenario, view: View) -> list[Artist]:
        self._plane = Plane(scenario, view.place_in(scenario, name))
        self._scenario = scenario
        return self._draw(self._window(scenario))

    def _window(self, scenario: Scenario, run: Run | None = None, spare: float = 0.15) -> Window:
        return window_of([self._plane], run or run_of(scenario), spare)

    def _draw(self, window: Window) -> list[Artist]:
        slot = self._slot
        self._panel = PlanePanel(self.axes, self._plane, window, 1.0 if slot.is_main else 0.55)
        # The main plot has controls that say where it is.
        self.axes.title.set_visible(not slot.is_main)
        if slot.is_main and slot.width > _NARROWEST_WITH_LEGEND * slot.letter:
            add_legend(
                self.axes, self._panel.entries, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small"
            )
        return self._panel.moving

    def _show(self, moment: Moment) -> None:
        scenario, run, old = moment.scenario, _so_far(moment), self._panel.window
        window = old if scenario is self._scenario else self._window(scenario)
        if not has_orbit(scenario):
            # Where it will go is not known, so the window grows with it, and leaves room to spare.
            whole = run._replace(paths=run.cloud[..., None]) if run.cloud.size else run
            tight, wide = (self._window(scenario, whole, spare) for spare in (0, 0.6))
            if tight.low < window.low or tight.high > window.high:
                low = min(wide.low, window.low)
                window = Window(low, max(wide.high, window.high), wide.is_log and low > 0)
        self._scenario = scenario
        if window != old:
            self.axes.clear()
            self._bind(self._draw(window))
        self._panel.show(run)

    def _state_at(self, pixel: np.ndarray) -> np.ndarray | None:
        if not (point := self._panel.point_at(*self.axes.transData.inverted().transform(pixel))):
            return None
        state = np.full(len(self._scenario.state_names), np.nan)
        state[[0, 1, 2 + self._plane.index]] = point[0], 1 - point[0], point[1]
        return state


def _so_far(moment: Moment) -> Run:
    """Return the path of a single subpopulation, or else the tracked ones at present."""
    scenario, tracked = moment.scenario, moment.frame.tracked[: len(moment.scenario.state_names)]
    if has_orbit(scenario):
        times, states = orbit_of(scenario)
        return Run(states[:, None, times <= moment.frame.time], tracked[:, :0], "")
    means = np.array([moment.summary[f"{name}_mean"] for name in scenario.state_names])[:, None]
    if scenario.has_spread and scenario.run.agents > 1:
        return Run(means[:, :0], tracked, "")
    return Run(means, tracked[:, :0], "", is_dense=False)
