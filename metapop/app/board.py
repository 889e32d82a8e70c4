"""The plots of one tab, as images: one large, and the others small."""

import io
import weakref
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from metapop.app.drawings import DRAWINGS
from metapop.app.drawings.drawing import Drawing, Moment
from metapop.app.drawings.screen import Screen, Slot, page_style
from metapop.app.drawings.view import WIDEST, View
from metapop.app.session import PageModel
from metapop.app.subjects import Subject, main_and_others
from metapop.errors import MetapopError
from metapop.results.frame import Frame
from metapop.results.summary import can_leave
from metapop.scenario import Scenario

_MOST_OUTSIDE = 0.1


class Picture(NamedTuple):
    jpeg: bytes
    # To go after its caption.
    remark: str = ""
    # Why there is no image.
    fault: str = ""


class Follower:
    """A view of space that widens as the subpopulations leave it. It never narrows in a run, lest it jump."""

    def __init__(self) -> None:
        self._run: weakref.ref[PageModel] | None = None
        self._widening = 1

    def look(self, model: PageModel, view: View) -> tuple[View, Frame]:
        """Return the view with the widening that is due, and what it sees."""
        if self._run is None or self._run() is not model:
            self._run, self._widening = weakref.ref(model), 1
        # A failed step leaves the subpopulations at no one time, so only what was tallied is shown.
        if model.failure or not can_leave(model.spec):
            return replace(view, widening=1), model.present_frame()
        if not view.follows:
            return view, view.frame(model)
        while True:
            view = replace(view, widening=self._widening)
            frame = view.frame(model)
            if frame.outside <= _MOST_OUTSIDE or self._widening >= WIDEST:
                return view, frame
            self._widening *= 2


class Board:
    def __init__(self) -> None:
        # By subject and whether it is the main one: what it was made for, and it or why it could not be.
        self._kept: dict[tuple[str, bool], tuple[object, Drawing | str]] = {}
        self._main: Drawing | str = ""
        self._follower = Follower()
        # Of the latest pictures.
        self.widening = 1

    def pictures(self, model: PageModel, view: View, screen: Screen) -> list[Picture]:
        """Draw the plots, in the order of `main_and_others`."""
        scenario = model.spec
        with model.lock, page_style(screen.is_dark):
            view, frame = self._follower.look(model, view)
            self.widening = view.widening
            summary = model.datacollector.model_vars
            usual = Moment(scenario, model.present_frame(), summary, cache(lambda: model.result().by_patch))
            wide = Moment(scenario, frame, summary)
            pictures = []
            for place, subject in enumerate(main_and_others(scenario, view)):
                widens = "widening" in subject.options
                drawing = self._drawing(
                    subject,
                    scenario,
                    view if widens else replace(view, widening=1),
                    screen.small if place else screen.main,
                    screen.is_dark,
                )
                pictures.append(_picture(drawing, wide if widens else usual))
                if not place:
                    self._main = drawing
        return pictures

    def state_at(self, across: float, up: float) -> np.ndarray | None:
        """Return the start under a click at these shares of the main picture's width and height."""
        return None if isinstance(self._main, str) else self._main.state_at(across, up)

    def _drawing(
        self, subject: Subject, scenario: Scenario, view: View, slot: Slot, is_dark: bool
    ) -> Drawing | str:
        kind, key = DRAWINGS[subject.name], (subject.name, slot.is_main)
        options = [getattr(view, option) for option in subject.options]
        names = scenario.space.roles, scenario.space.simplices
        needs = slot, is_dark, names, scenario.has_spread, options, kind.needs(scenario, view)
        if key not in self._kept or self._kept[key][0] != needs:
            try:
                self._kept[key] = needs, kind(subject.name, scenario, view, slot)
            except MetapopError as error:
                self._kept[key] = needs, str(error)
        return self._kept[key][1]


def _picture(drawing: Drawing | str, moment: Moment) -> Picture:
    if isinstance(drawing, str):
        return Picture(b"", fault=drawing)
    # Five times quicker to write than PNG, and at this quality hard to tell from it.
    drawing.picture(moment).save(file := io.BytesIO(), "JPEG", quality=93, subsampling=0)
    return Picture(file.getvalue(), drawing.remark)
