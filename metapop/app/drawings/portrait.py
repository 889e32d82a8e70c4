"""The phase portrait, with the run's path on it."""

import numpy as np
from matplotlib.artist import Artist

from metapop.app.drawings.drawing import Drawing, Moment, shortened
from metapop.app.drawings.view import View
from metapop.plots.base.style import plain
from metapop.plots.portrait import PortraitPanel
from metapop.scenario import Scenario

_LONGEST_NAME = 9
# In heights of a letter.
_NARROWEST_WITH_WORDS = 13


class Portrait(Drawing):
    takes_clicks = True
    # Of four strategies. Side by side, the faces and the tetrahedron would each be small.
    _part = "faces"

    @staticmethod
    def needs(scenario: Scenario, view: View) -> tuple[object, ...]:
        game = [
            (role.dynamics, role.against, [formula.node for formula in role.formulas()])
            for role in scenario.terms.infinite_game.roles
        ]
        maps = [field.digest for field in scenario.fields.values()]
        return *game, *maps, view.place_in(scenario)

    def _set_up(self, name: str, scenario: Scenario, view: View) -> list[Artist]:
        self._panel = PortraitPanel(
            self.axes, scenario, view.place_in(scenario), compact=not self._slot.is_main, view=self._part
        )
        # The main plot has sliders that say where it is.
        self.axes.title.set_visible(not self._slot.is_main)
        return self._panel.moving

    def _strip(self) -> None:
        """Also shorten the names at the corners, which would leave no room for the simplex."""
        super()._strip()
        letters = self._slot.width / self._slot.letter
        for name in self.axes.texts:
            name.set_text(plain(shortened(name.get_text().replace(r"\$", "$"), _LONGEST_NAME)))
        if letters < _NARROWEST_WITH_WORDS:
            for words in (self.axes.title, *self.axes.texts):
                words.set_visible(False)

    def _show(self, moment: Moment) -> None:
        cloud = moment.frame.tracked[: len(moment.scenario.strategies)]
        self._panel.show(moment.path, cloud if moment.scenario.has_spread else None)

    def _state_at(self, pixel: np.ndarray) -> np.ndarray | None:
        return self._panel.frequencies_at(*self.axes.transData.inverted().transform(pixel))


class Tetrahedron(Portrait):
    # A click has no depth.
    takes_clicks = False
    _part = "tetrahedron"


class Cube(Portrait):
    takes_clicks = False

    def _strip(self) -> None:
        """Its words are the labels of its axes."""
        super()._strip()
        for words in self.axes.texts:
            words.set_visible(False)
