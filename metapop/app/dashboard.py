"""The plots, and what goes with them: the time, messages, the choice of view, and downloads."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import solara
from mesa.visualization.utils import update_counter

from metapop.app.board import Board, Picture
from metapop.app.session import PageModel
from metapop.app.view import View, curve_choices
from metapop.results.summary import with_error
from metapop.wording import percent

_WIDEST = 2**20


@solara.component
def Dashboard(model: PageModel, refusal: str) -> None:
    view, set_view = solara.use_state(View())
    with solara.Div(classes=["dashboard"]):
        Toolbar(model, view, set_view)
        if refusal:
            solara.Error(f"{refusal}\nThe plots are still those of the last valid setting.", dense=True)
        Plots(model, view)


@solara.component
def Toolbar(model: PageModel, view: View, set_view: Callable[[View], None]) -> None:
    spec = model.spec
    can_widen = any(axis.boundary == "open" for axis in spec.axes) and view.widening < _WIDEST
    with solara.Div(classes=["toolbar"]):
        solara.Select(
            "Strategy",
            list(spec.strategies),
            view.strategy_in(spec),
            lambda name: set_view(replace(view, strategy=name)),
            dense=True,
        )
        solara.Select(
            "Curves",
            list(curve_choices(spec)),
            view.curves_in(spec),
            lambda name: set_view(replace(view, curves=name)),
            dense=True,
        )
        for label, widening, allowed in (
            ("Widen", 2 * view.widening, can_widen),
            ("Narrow", view.widening // 2, view.widening > 1),
        ):
            solara.Button(
                label,
                lambda n=widening: set_view(replace(view, widening=n)),
                disabled=not allowed,
                small=True,
            )
        with solara.FileDownload(model.scenario_download, model.download_name):
            solara.Button("Scenario", icon_name="mdi-download", small=True)
        with solara.FileDownload(model.summary_csv, f"{spec.name}_summary.csv", mime_type="text/csv"):
            solara.Button("Summary", icon_name="mdi-download", small=True)


class Shown(NamedTuple):
    status: str
    failure: str
    pictures: list[Picture]
    warnings: list[str]


def _shown(model: PageModel, view: View, board: Board) -> Shown:
    spec, strategy = model.spec, view.strategy_in(model.spec)
    with model.lock:
        if model.failure:
            # A failed step leaves the subpopulations at no one time, so only what was tallied is shown.
            board = Board(spec, replace(view, widening=1))
        pictures, summary, warnings = board.pictures(model), model.summary, model.warnings
    status = [
        f"t = {summary['time']:.4g} of {spec.run.duration:g}",
        f"{strategy} {with_error(summary[f'{strategy}_mean'], summary[f'{strategy}_se'])}",
        f"{percent(summary['outside'])} outside space.range",
    ]
    return Shown("  ·  ".join(status), model.failure, pictures, warnings)


@solara.component
def Plots(model: PageModel, view: View) -> None:
    board = solara.use_memo(lambda: Board(model.spec, view), [Board.key(model.spec, view)])
    latest = solara.use_memo(lambda: [_shown(model, view, board)], [model, view])
    _, set_count = solara.use_state(0)

    def follow_model() -> Callable[[], None]:
        # Drawn by the thread that stepped, outside Solara's rendering. Play then waits for each picture,
        # where otherwise it could outrun a render until Solara gave up.
        def on_step(count: int) -> None:
            latest[0] = _shown(model, view, board)
            set_count(count)

        return update_counter.subscribe(on_step)

    solara.use_effect(follow_model, [model, view])
    shown = latest[0]
    solara.Text(shown.status, classes=["status"])
    if shown.failure:
        solara.Error(shown.failure, dense=True).key("failure")
    with solara.Div(classes=["board"]).key("board"):
        for picture in shown.pictures:
            with solara.Div(classes=[f"plot-{picture.name}", f"span-{picture.columns}"]).key(picture.name):
                solara.Image(picture.jpeg, format="jpeg")
    solara.Text("\n".join(f"Warning: {text}" for text in shown.warnings), classes=["warnings"]).key(
        "warnings"
    )
