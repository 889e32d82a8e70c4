"""The patches of a network: at present, and through time."""

from collections.abc import Mapping
from typing import Any

from matplotlib.artist import Artist

from metapop.app.drawings.curves import Curves, Lines
from metapop.app.drawings.drawing import Drawing, Moment
from metapop.app.drawings.view import View
from metapop.plots.patches.graph import patch_label
from metapop.plots.patches.history import F_ST, SpaceTimePanel, curve_names, f_st_columns, patch_columns
from metapop.plots.patches.layout import network_of
from metapop.plots.patches.panel import patch_panel
from metapop.results.labels import with_role
from metapop.scenario import Scenario


class Patches(Drawing):
    @staticmethod
    def needs(scenario: Scenario, view: View) -> tuple[object, ...]:
        return scenario.network, scenario.axes

    def _set_up(self, name: str, scenario: Scenario, view: View) -> list[Artist]:
        self._panel = patch_panel(self.axes, scenario, self._slot.is_main, view.role_in(scenario))
        # The status has the time.
        self.axes.title.set_visible(False)
        if self._slot.is_main:
            self._panel.add_key()
        return self._panel.moving

    @property
    def remark(self) -> str:
        return self._panel.caption

    def _show(self, moment: Moment) -> None:
        self._panel.show(moment.frame)


class SpaceTime(Drawing):
    @staticmethod
    def needs(scenario: Scenario, view: View) -> tuple[object, ...]:
        return scenario.network, scenario.axes, scenario.run.duration

    def _set_up(self, name: str, scenario: Scenario, view: View) -> list[Artist]:
        self._panel = SpaceTimePanel(self.axes, scenario, view.role_in(scenario))
        # The page's heading has the role.
        self.axes.title.set_visible(False)
        if self._slot.is_main:
            self._panel.add_key()
        return [self._panel.image]

    @property
    def remark(self) -> str:
        return self._panel.caption

    def _show(self, moment: Moment) -> None:
        self._panel.show(moment.by_patch())


class PatchCurves(Curves):
    needs = staticmethod(SpaceTime.needs)

    def _lines(self, name: str, scenario: Scenario, view: View) -> Lines:
        self._strategy, patches = view.strategy_in(scenario), network_of(scenario).names
        label = f"frequency of {with_role(scenario, self._strategy)}"
        return Lines(curve_names(len(patches)), label, (0.0, 1.0), [*map(patch_label, patches)])

    def _columns(self, moment: Moment) -> Mapping[str, Any]:
        return patch_columns(moment.by_patch(), self._strategy, range(moment.scenario.run.agents))


class Differentiation(Curves):
    def _lines(self, name: str, scenario: Scenario, view: View) -> Lines:
        return Lines([F_ST], F_ST, None)

    def _columns(self, moment: Moment) -> Mapping[str, Any]:
        return f_st_columns(moment.summary)
