"""Mesa's SolaraViz, which steps the model: its three buttons, and a speed in place of its two intervals."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import solara
from mesa.visualization import SolaraViz
from mesa.visualization.utils import update_counter
from solara.components.applayout import sidebar_portal

from metapop.app.session import Session

# Milliseconds of rest after each picture, and recorded times from one picture to the next.
# Those are odd, since Mesa's hidden slider would round them up.
SPEEDS = {"slow": (150, 1), "normal": (10, 1), "fast": (1, 5), "fastest": (1, 15)}

_PLAY = "▶"
_HINT = f"Reset goes back to the start, {_PLAY} plays and pauses, and Step goes to the next picture"


class Renewal(NamedTuple):
    """Mesa's buttons stay disabled once a run has ended, so the next run gets new ones."""

    number: int = 0
    plays: bool = False


@solara.component
def Transport(model: solara.Reactive, session: Session, speed: str, renewal: Renewal) -> None:
    # A new key alone goes unnoticed inside a container, which compares only its children's arguments.
    _Buttons(model, session, speed, renewal.plays).key(str(renewal.number))


@solara.component
def _Buttons(model: solara.Reactive, session: Session, speed: str, plays: bool) -> None:
    # SolaraViz sends its controls to a sidebar. They come here, and page.css keeps only the buttons.
    controls = sidebar_portal.use_portal()
    rest, steps = SPEEDS[speed]
    with solara.Div(classes=["transport"], attributes={"title": _HINT}):
        shown = solara.Div(children=controls)
        with solara.Div(style="display: none"):
            # From 3.5.4, Mesa passes on an object only inside a dict.
            for_reset = {"session": {"of_tab": session}}
            SolaraViz(model, model_params=for_reset, play_interval=1, render_interval=steps)

    def play() -> None:
        # SolaraViz has no other way to start playing.
        if plays:
            for button in _labelled(solara.get_widget(shown), _PLAY):
                button.click()

    solara.use_effect(play, [bool(controls)])
    # After each picture. Mesa would rest before a step, and still take that step after a Reset.
    solara.use_effect(lambda: update_counter.subscribe(lambda _: time.sleep(rest / 1000)), [rest])


def _labelled(widget: Any, label: str) -> Iterator[Any]:
    for child in getattr(widget, "children", ()):
        yield from [widget] if child == label else _labelled(child, label)
