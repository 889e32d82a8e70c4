"""A view of space that widens by itself as the subpopulations leave it."""

import weakref
from dataclasses import replace

from metapop.app.drawings.view import WIDEST, View
from metapop.app.session import PageModel
from metapop.results.frame import Frame
from metapop.results.summary import can_leave

_MOST_OUTSIDE = 0.1


class Follower:
    """Within a run it never narrows, so that the picture does not jump to and fro."""

    def __init__(self) -> None:
        self._run: weakref.ref[PageModel] | None = None
        self._widening = 1

    def look(self, model: PageModel, view: View) -> tuple[View, Frame]:
        """The view with the widening that is due, and what it sees."""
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
