"""The page: Mesa's SolaraViz for the controls, with this model's settings and plots."""

from collections.abc import Callable
from importlib.resources import files

import solara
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
    busy, set_busy = solara.use_state(False)
    restarts, set_restarts = solara.use_state(0)

    def restart_with(make: Callable[[], PageModel | None]) -> None:
        set_busy(True)
        try:
            if new := make():
                # Mesa's buttons stay disabled once a run has ended, so they are made anew.
                set_restarts(restarts + (not model.value.running))
                model.value = new
        finally:
            set_busy(False)

    solara.Style(_STYLE)
    spec = model.value.spec
    solara.Title(f"metapop: {spec.name}")
    with solara.Div():
        controls = SolaraViz(
            model, model_params={"session": session}, name=spec.description or spec.name, play_interval=1
        )
        controls.key(f"controls {restarts}")
        with solara.Sidebar():
            Settings(
                list(session.choices),
                session.choice,
                session.base,
                dict(session.changes),
                lambda choice: restart_with(lambda: session.choose(choice)),
                lambda changes: restart_with(lambda: session.change(changes)),
            )
        solara.ProgressLinear(busy)
        Dashboard(model.value, session.refusal)
