"""The plots, as they follow the model and the user's choice of view."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import solara
from mesa.visualization.utils import update_counter

from metapop.app.board import Board
from metapop.app.drawings.screen import Screen
from metapop.app.drawings.view import View
from metapop.app.scene import scene_of
from metapop.app.session import PageModel

Handler = Callable[[Any], None]


@solara.component_vue("stage.vue")
def _Stage(
    scene: dict[str, Any], refusal: str, event_look: Handler, event_measure: Handler, event_point: Handler
) -> None:
    pass


@solara.component
def Stage(model: PageModel, refusal: str, on_start: Callable[[np.ndarray], None]) -> None:
    """Show the plots. Each scenario has a view of its own."""
    board = solara.use_memo(Board, [])
    views, set_views = solara.use_state({})
    screen, set_screen = solara.use_state(None)
    view = views.get(model.spec.source, View())

    def draw() -> tuple[int, dict[str, Any]]:
        return model.steps, scene_of(model, view, screen, board)

    latest = solara.use_memo(lambda: [*draw()], [model, view, screen])
    _, set_count = solara.use_state(0)

    def follow_model() -> Callable[[], None]:
        # Drawn by the thread that stepped, outside Solara's rendering. Play then waits for each picture,
        # where otherwise it could outrun a render until Solara gave up.
        def on_step(_: object = None) -> None:
            latest[:] = draw()
            set_count(lambda count: count + 1)

        unsubscribe = update_counter.subscribe(on_step)
        # Another thread may have stepped since the scene was drawn, with no one listening.
        if model.steps != latest[0]:
            on_step()
        return unsubscribe

    def point(place: list[float]) -> None:
        if (x := board.state_at(*place)) is not None:
            on_start(x)

    solara.use_effect(follow_model, [model, view, screen])
    _Stage(
        scene=latest[1],
        refusal=refusal,
        event_look=lambda changes: set_views(views | {model.spec.source: replace(view, **changes)}),
        event_measure=lambda sizes: set_screen(Screen.measured(**sizes)),
        event_point=point,
    )
