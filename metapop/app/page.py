"""The page: settings at the side, Mesa's buttons above, and the plots in the rest."""

import itertools
import threading
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import solara
import solara.lab

from metapop.app import server
from metapop.app.downloads import Download, scenario_download, summary_download
from metapop.app.form import form_of
from metapop.app.session import PageModel, Session
from metapop.app.stage import Handler, Stage
from metapop.app.transport import SPEEDS, Renewal, Transport
from metapop.errors import MetapopError
from metapop.scenario import load_scenario

_STYLE = files("metapop.app").joinpath("page.css").read_text(encoding="utf-8")
_NUMBERS = itertools.count()


@solara.component_vue("header.vue")
def _Header(
    title: str,
    scenario: dict[str, Any] | None,
    summary: dict[str, Any] | None,
    with_settings: bool,
    is_busy: bool,
    event_toggle_settings: Handler,
    event_want_scenario: Handler,
    event_want_summary: Handler,
) -> None:
    pass


@solara.component_vue("settings.vue")
def _Settings(
    form: dict[str, Any], revision: int, event_choose: Handler, event_enter: Handler, event_undo: Handler
) -> None:
    pass


@solara.component_vue("speed.vue")
def _Speed(speeds: list[str], speed: str, event_pick: Handler) -> None:
    pass


@solara.component
def Layout(children: list[Any]) -> None:
    """Replace Solara's layout, which has a drawer of 400 pixels or more. Solara looks for this name."""
    solara.Div(children=children)


@solara.component
def Page() -> None:
    # Made in here, so that each tab has its own.
    session = solara.use_memo(lambda: Session(server.start or load_scenario("drift_mutation")), [])
    model = solara.use_memo(lambda: solara.reactive(PageModel(session)), [])
    one_at_a_time = solara.use_memo(threading.Lock, [])
    edits, set_edits = solara.use_state(0)
    renewal, set_renewal = solara.use_state(Renewal())
    speed, set_speed = solara.use_state("normal")
    with_settings, set_with_settings = solara.use_state(True)

    def restart() -> None:
        with one_at_a_time:
            if session.is_ahead and (new := session.new_model()):
                old, model.value = model.value, new
                if not old.running:
                    # An edit plays on, as it does before the end. Another scenario waits.
                    set_renewal(lambda last: Renewal(last.number + 1, new.spec.source == old.spec.source))

    def then_restart(edit: Callable[[Any], None]) -> Handler:
        def handler(value: Any) -> None:
            edit(value)
            set_edits(lambda count: count + 1)

        return handler

    def enter(typed: dict[str, Any]) -> None:
        session.enter(typed["key"], {int(box): text for box, text in typed["texts"].items()})

    restarting = solara.lab.use_task(restart, dependencies=[edits])
    scenario, summary = use_download(scenario_download), use_download(summary_download)
    spec = model.value.spec
    solara.Style(_STYLE)
    solara.Title(f"metapop: {spec.name}")
    with solara.Div(classes=["page", *["without-settings"] * (not with_settings)]):
        _Header(
            title=spec.description or spec.name,
            scenario=scenario.value,
            summary=summary.value,
            with_settings=with_settings,
            is_busy=restarting.pending or session.is_ahead,
            event_toggle_settings=lambda _: set_with_settings(not with_settings),
            event_want_scenario=lambda _: scenario(session.base, session.changes),
            event_want_summary=lambda _: summary(model.value),
        )
        _Settings(
            form=form_of(session),
            revision=edits,
            event_choose=then_restart(session.choose),
            event_enter=then_restart(enter),
            event_undo=then_restart(lambda _: session.undo_edits()),
        )
        with solara.Div(classes=["controls"]):
            Transport(model, session, speed, renewal)
            _Speed(speeds=list(SPEEDS), speed=speed, event_pick=set_speed)
        # Solara would keep an unforeseen error to itself, and the edit would seem to have been taken.
        crash = f"These settings could not be run: {restarting.exception!r}" * restarting.error
        Stage(model.value, crash or session.refusal, then_restart(session.start_at))


def use_download(make: Callable[..., Download]) -> Any:
    """Return a task for header.vue. Solara's FileDownload needs a file's name before the file is made."""

    def hand_over(*arguments: Any) -> dict[str, Any]:
        try:
            file = make(*arguments)._asdict()
        except (MetapopError, MemoryError) as error:
            file = {"refusal": str(error) or "Out of memory"}
        # The browser acts on a change, and the same file may be wanted twice.
        return file | {"number": next(_NUMBERS)}

    return solara.lab.use_task(hand_over, dependencies=None)
