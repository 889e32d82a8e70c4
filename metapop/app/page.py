"""The page: Mesa's SolaraViz for the controls, with this model's settings and plots."""

import threading
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import solara
import solara.lab
from mesa.visualization import SolaraViz

from metapop.app import server
from metapop.app.controls import Settings
from metapop.app.dashboard import Dashboard
from metapop.app.session import PageModel, Session
from metapop.scenario import load_scenario

_STYLE = files("metapop.app").joinpath("page.css").read_text(encoding="utf-8")


@solara.component
def Page() -> None:
    # Made in here, so that each tab has its own.
    session = solara.use_memo(lambda: Session(server.start or load_scenario("drift_mutation")), [])
    model = solara.use_memo(lambda: solara.reactive(PageModel(session)), [])
    one_at_a_time = solara.use_memo(threading.Lock, [])
    edits, set_edits = solara.use_state(0)
    with_controls, set_with_controls = solara.use_state(True)

    def restart() -> None:
        with one_at_a_time:
            if edits and (new := session.new_model()):
                # Mesa's buttons stay disabled once a run has ended, unless they are taken away and put back.
                set_with_controls(model.value.running)
                model.value = new
                set_with_controls(True)

    def then_restart(edit: Callable[[Any], None]) -> Callable[[Any], None]:
        def handler(value: Any) -> None:
            edit(value)
            set_edits(lambda count: count + 1)

        return handler

    restarting = solara.lab.use_task(restart, dependencies=[edits])
    spec = model.value.spec
    solara.Style(_STYLE)
    solara.Title(f"metapop: {spec.name}")
    with solara.Div():
        with solara.Sidebar():
            Settings(
                list(session.choices),
                session.choice,
                session.base,
                session.changes,
                then_restart(session.choose),
                then_restart(session.change),
            )
        with solara.Div(classes=["mesa"]):
            if with_controls:
                title = spec.description or spec.name
                SolaraViz(model, model_params={"session": session}, name=title, play_interval=1)
        solara.ProgressLinear(restarting.pending)
        Dashboard(model.value, session.refusal)
