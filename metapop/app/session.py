"""One tab's scenario, its settings, and the model that it steps. Nothing here knows Solara."""

import gc
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from metapop.app import server
from metapop.app.entries import after_typing, without_idle
from metapop.app.start import frequency_keys, short_frequencies, with_position
from metapop.errors import MetapopError, Mistake, scenario_error
from metapop.formulas.arithmetic import constant_value
from metapop.model import MetapopModel
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.rereading import formula_in
from metapop.scenario.seeds import seed_of
from metapop.scenario.shipped import shipped_scenarios
from metapop.scenario.workload import updates_of

# Some tens of seconds, in which the tab would not answer.
_MOST_UPDATES_PER_PICTURE = 5e9


class Session:
    def __init__(self, start: Scenario) -> None:
        shipped = shipped_scenarios()
        is_shipped = start.name in shipped and start.folder == shipped[start.name].parent
        self.choice = start.name if is_shipped else f"{start.name} (your file)"
        self.choices: dict[str, Scenario | str] = {self.choice: start}
        self.choices |= {name: str(path) for name, path in shipped.items() if name != self.choice}
        # The file and the edits to it, which may be invalid; and the last scenario that was not.
        self.base = self.scenario = _seeded(start)
        self.changes: dict[str, Any] = {}
        self.refusal = ""
        self._tried, self._running = (self.base, self.changes), self.base
        self._last_valid: dict[Scenario, dict[str, Any]] = {}
        self._left: dict[str, tuple[Scenario, dict[str, Any]]] = {}

    @property
    def is_ahead(self) -> bool:
        """Return whether there are settings that no model has been tried with."""
        return self._tried[0] is not self.base or self._tried[1] is not self.changes

    def choose(self, choice: str) -> None:
        """Switch to another scenario. Each keeps its edits."""
        self._left[self.choice] = self.base, self.changes
        self.base, self.changes = self._left.get(choice) or (_seeded(load_scenario(self.choices[choice])), {})
        self.choice = choice

    def enter(self, key: str, texts: Mapping[int, str]) -> None:
        """Apply what was typed. `texts` are by the number of their box in the entry."""
        self.changes = after_typing(self.base, self.changes, key, texts)

    def start_at(self, state: np.ndarray) -> None:
        """Start all from these frequencies, and from any axes and variables that follow and are not NaN."""
        for key, own in zip(frequency_keys(self.base), self.base.space.spans, strict=True):
            self.enter(key, dict(enumerate(map(str, short_frequencies(state[own])))))
        for name, value in zip(
            self.base.space.coordinate_names, state[len(self.base.strategies) :], strict=False
        ):
            if np.isnan(value):
                continue
            if name in self.base.axis_names:
                initial = with_position(
                    self.base, self.changes.get("initial", self.base.document["initial"]), name, float(value)
                )
                self.changes = self.changes | {"initial": initial}
            else:
                self.enter(f"variables.{name}.start", {0: str(value)})

    def undo_edits(self) -> None:
        self.changes = {}

    def new_model(self) -> "PageModel | None":
        """Make a model with the present settings. If they are invalid, return None; `refusal` says why.

        If the running model is then another scenario's, this one's last valid settings are taken.
        """
        self._tried = base, changes = self.base, self.changes
        model, self.refusal = self._model_with(base, changes)
        if not model and base is not self._running:
            model, _ = self._model_with(base, self._last_valid.get(base, {}))
        return model

    def _model_with(self, base: Scenario, changes: dict[str, Any]) -> "tuple[PageModel | None, str]":
        try:
            model = PageModel(self, edited(base, changes))
        except (MetapopError, MemoryError) as error:
            return None, str(error) or "Out of memory; use fewer subpopulations"
        self.scenario, self._running, self._last_valid[base] = model.spec, base, changes
        return model, ""


def _seeded(scenario: Scenario) -> Scenario:
    """Fix the seed, so that Reset repeats a run, and an edit changes nothing but itself."""
    return scenario if scenario.run.seed is not None else scenario.with_run(seed=seed_of(scenario) % 10**9)


def edited(base: Scenario, changes: dict[str, Any]) -> Scenario:
    """Return the scenario as the page plays it."""
    changed = _changed(base, without_idle(base, changes))
    # A few more digits in the size are soon typed, and a step cannot be interrupted.
    usual, work = (s.run.agents * updates_of(s) / (len(s.record.times) - 1) for s in (base, changed))
    if work > max(usual, _MOST_UPDATES_PER_PICTURE):
        assert changed.population
        revises = any(role.revises for role in changed.game.roles)
        key = "run.duration" if changed.population.has_generations and not revises else "population.size"
        remedy = "lower it, or use fewer subpopulations"
        remedy += ", or the Wright-Fisher process" * (key == "population.size" and not revises)
        message = f"one picture would take {work:.0e} updates, which is too slow for the page; {remedy}"
        raise scenario_error(changed.source, [Mistake(key, message)])
    return changed


def _changed(base: Scenario, changes: dict[str, Any]) -> Scenario:
    """Apply the changes. A list of times to record is cut short with the run, since it has no box."""
    times = base.document.get("record", {}).get("times")
    if times is None or not changes:
        return load_scenario(base, changes)
    timeless = load_scenario(base, changes | {"record.times": 0})

    def is_too_late(time: Any) -> bool:
        node = formula_in(timeless, "record.times", str(time)).node
        return node.is_constant and constant_value(node) > timeless.run.duration

    kept = [time for time in (times if isinstance(times, list) else [times]) if not is_too_late(time)]
    return load_scenario(base, changes | {"record.times": kept or 0})


class PageModel(MetapopModel):
    """The model as Mesa's controls drive it: from several threads, and made anew by Reset."""

    def __init__(self, session: Session | dict[str, Session], changed: Scenario | None = None) -> None:
        """Reset passes only the session, in a dict."""
        session = session["of_tab"] if isinstance(session, dict) else session
        # A Mesa model is a cycle, which only a collection frees.
        gc.collect()
        self.lock = threading.RLock()
        self.failure = ""
        super().__init__(changed or session.scenario)

    def step(self) -> None:
        with self.lock:
            if server.stopping.is_set():
                self.running = False
            elif not self.failure:
                try:
                    super().step()
                except MetapopError as error:
                    self.failure = str(error)
