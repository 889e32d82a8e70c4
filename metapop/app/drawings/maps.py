"""The grids: densities, maps and the simplex."""

import numpy as np
from matplotlib.artist import Artist

from metapop.app.drawings.drawing import Drawing, Moment
from metapop.app.drawings.view import View
from metapop.plots.captions import stable_curve_caption
from metapop.plots.maps import MapPanel
from metapop.scenario import Scenario
from metapop.scenario.grids import density_of


class Map(Drawing):
    @staticmethod
    def needs(scenario: Scenario, view: View) -> tuple[object, ...]:
        maps = [field.digest for field in scenario.fields.values()]
        cells = scenario.record.x_bins, scenario.record.x_ranges, scenario.record.y_bins
        return scenario.axes, scenario.run.agents, *cells, *maps

    def _set_up(self, name: str, scenario: Scenario, view: View) -> list[Artist]:
        strategy, self._is_wide = view.strategy_in(scenario), view.widening > 1
        grids = {"density": density_of(scenario, strategy), "mean-frequency": (f"mean_{strategy}", False)}
        grids["role-simplex"] = f"simplex_{scenario.space.roles[view.role_in(scenario)]}", False
        grid, mirrored = grids.get(name, (name, False))
        self._panel = MapPanel(
            self.axes,
            scenario,
            grid,
            view.windows(scenario),
            mirrored=mirrored,
            with_tracked=name != "mean-frequency" and self._slot.has_labels,
            is_whole=self._is_wide,
        )
        # The status has the time and the share outside space.range, so only a wider view needs its title.
        self.axes.title.set_visible(self._slot.is_main and self._is_wide)
        if self._slot.is_main:
            self._panel.add_colour_bar()
        return self._panel.moving

    @property
    def remark(self) -> str:
        curve = stable_curve_caption(self._panel.scenario) * self._panel.shows_curve
        field = f" Greys and contours: {self._panel.field}." * bool(self._panel.field)
        return curve + field + " Dashed: space.range." * self._is_wide

    def _show(self, moment: Moment) -> None:
        self._panel.scenario = moment.scenario
        self._panel.show(moment.frame)


class Simplex(Map):
    takes_clicks = True

    def _state_at(self, pixel: np.ndarray) -> np.ndarray | None:
        second, first = self._panel.mesh.get_transform().inverted().transform(pixel)
        x = np.array([first, second, 1 - first - second])
        return x if x.min() >= 0 else None


class Joint(Map):
    takes_clicks = True

    def _state_at(self, pixel: np.ndarray) -> np.ndarray | None:
        if not self.axes.bbox.contains(*pixel):
            return None
        across, up = self.axes.transData.inverted().transform(pixel).clip(0, 1)
        return np.array([across, 1 - across, up, 1 - up])
