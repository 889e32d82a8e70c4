"""The Mesa model that schedules an ensemble of subpopulations."""

import secrets
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import mesa
import numpy as np

from metapop.accuracy.plan import make_plan
from metapop.engine.checks.warning_messages import run_warnings
from metapop.engine.ensemble import Ensemble
from metapop.engine.size import check_size
from metapop.engine.sums.per_frame import Tally
from metapop.engine.sums.per_run import Shard, Totals, Tracks
from metapop.model.agent import Subpopulation
from metapop.model.collector import EnsembleCollector, row_of
from metapop.model.mesa_versions import caller_drops_last_step, release_model
from metapop.results.paths import Paths
from metapop.results.summary import run_notes, summary_columns
from metapop.scenario import load_scenario
from metapop.scenario.loading import ScenarioLike
from metapop.storage.assembly import assemble_result
from metapop.storage.result import Result
from metapop.vector.threads import available_cores


class MetapopModel(mesa.Model):
    """An ensemble of subpopulations. Each `step()` goes to the next recorded time, and collects it.

    `scenario` is what `load_scenario` takes. Other keywords change it: a parameter by its name, `agents`,
    `seed`, or any dotted key. `rng`, Mesa's name for a seed, replaces the scenario's.

    The scenario is `model.spec` and the time is `model.t`, since Mesa reserves `scenario` and `time`.
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        *,
        overrides: Mapping[str, Any] | None = None,
        threads: int | None = None,
        rng: Any = None,
        model_reporters: Mapping[str, Any] | None = None,
        agent_reporters: Mapping[str, Any] | None = None,
        tables: Mapping[str, list[str]] | None = None,
        _shard: range | None = None,
        **settings: Any,
    ) -> None:
        started = time.perf_counter()
        if threads is not None and threads < 1:
            raise ValueError(f"threads is {threads}; give 1 or more, or None for all cores")
        changes = {**(overrides or {}), **{_dotted(name): value for name, value in settings.items()}}
        if rng is not None:
            changes["run.seed"] = rng if isinstance(rng, int | np.integer) else _seed_from(rng)
        self.spec = spec = load_scenario(scenario, changes)
        self.seed = secrets.randbits(48) if spec.run.seed is None else spec.run.seed
        self.threads = threads or available_cores()
        self._subpopulations: list[Subpopulation] = []
        self._has_made_agents = False
        super().__init__(rng=self.seed)

        # A run in shards makes one model for each range of positions.
        agents = len(_shard) if _shard else spec.run.agents
        check_size(spec, agents, 0 if _shard else spec.record.tracked)
        self.plan = make_plan(spec)
        ids = spec.initial.fair_ids(self.seed, spec.run.agents, _shard)
        self._tracked = np.flatnonzero(spec.initial.in_sample(self.seed, spec.record.tracked, ids))
        grid = self.plan.grid(spec)
        self._ensemble = Ensemble(spec, self.seed, ids, self._tracked, grid, self.plan.bound, self.threads)

        self.frame = 0
        self._present: Tally | None = None
        self._ahead: deque[Tally] = deque()
        self._may_look_ahead = False
        self._was_set = False
        self._idle_steps = int(caller_drops_last_step())
        self.datacollector = self._collector = EnsembleCollector(
            spec, ids[self._tracked], model_reporters or {}, agent_reporters or {}, tables, bool(_shard)
        )
        self._seconds = {"prepare": time.perf_counter() - started, "simulate": 0.0}
        self.datacollector.collect(self)

    def step(self) -> None:
        if self.frame == self.frames:
            self.running = False
            return
        started = time.perf_counter()
        # Until this step has gone well: Mesa 3.5 ignores step() after an exception, and would loop for ever.
        self.running = False
        if not self._ahead:
            last = self.frames if self._may_look_ahead else self.frame + 1
            self._ahead.extend(self._ensemble.tallies(self.frame + 1, last + 1))
        self.frame, self._present = self.frame + 1, self._ahead.popleft()
        self._collector.collect(self)
        if self.datacollector is not self._collector:
            self.datacollector.collect(self)
        self.running = self.frame < self.frames + self._idle_steps
        self._seconds["simulate"] += time.perf_counter() - started

    def run_model(self, progress: Callable[[float], None] | None = None) -> None:
        """Step to the end. `progress` is told each recorded time as it is reached."""
        # The kernels may run several frames ahead of `step`, but only if nobody could notice.
        self._may_look_ahead = (
            type(self) is MetapopModel
            and self.datacollector is self._collector
            and not (self._collector.has_own_reporters or self._has_made_agents)
        )
        try:
            while self.running:
                self.step()
                if progress:
                    progress(self.t)
        finally:
            self._may_look_ahead = False

    @property
    def frames(self) -> int:
        """The number of steps from the start to the end."""
        return len(self.spec.record.times) - 1

    @property
    def t(self) -> float:
        return self.spec.record.times[self.frame]

    @property
    def x(self) -> np.ndarray:
        """A copy of all frequencies, one row per subpopulation. It makes no agent objects."""
        return self._columns()[: len(self.spec.strategies)].T

    @property
    def y(self) -> np.ndarray:
        """A copy of all positions, one row per subpopulation."""
        return self._columns()[len(self.spec.strategies) : -1].T

    @property
    def summary(self) -> dict[str, float]:
        """The present row of the summary."""
        return dict(zip(summary_columns(self.spec), row_of(self.spec, self._tally), strict=True))

    @property
    def density(self) -> np.ndarray:
        """The present share of all subpopulations in each cell, by (first strategy, first axis)."""
        return self._tally.density

    @property
    def warnings(self) -> list[str]:
        notes = [*run_notes(self.spec), *self.plan.warnings]
        notes += run_warnings(self._ensemble.counts, self._ensemble.size * self._ensemble.steps_taken)
        if self._was_set:
            notes.append("x or y was set during the run, so its scenario alone does not reproduce it")
        return notes

    def result(self) -> Result:
        """All that has been recorded so far."""
        unfinished = [f"the run has only reached t = {self.t:g} of {self.spec.run.duration:g}"]
        shard = self._recorded()
        return assemble_result(
            self.spec.as_run(self.seed, self.plan.steps),
            Totals.of(shard),
            Paths.of(self.spec, shard.tracks),
            warnings=self.warnings + unfinished * (self.frame < self.frames),
            set_by_hand=self._was_set,
            threads=self.threads,
            timings=dict(self._seconds),
        )

    def _recorded(self) -> Shard:
        ensemble, tallies = self._ensemble, self._collector.tallies.values()
        blocks, histograms, tracked = (
            np.array([getattr(tally, name) for tally in tallies])
            for name in ("blocks", "histogram", "tracked")
        )
        events = ensemble.events
        tracks = Tracks(ensemble.ids[self._tracked], tracked, events[events[:, 1] <= self.t])
        progress = ensemble.counts, ensemble.steps_taken
        return Shard(
            ensemble.size, blocks, histograms, tracks, *progress, self.plan.steps, self.plan.warnings
        )

    # Agent objects are made when they are first asked for.

    @property
    def agents(self) -> Any:
        self._make_agents()
        return super().agents

    @property
    def agents_by_type(self) -> Any:
        self._make_agents()
        return super().agents_by_type

    @property
    def agent_types(self) -> list[type]:
        self._make_agents()
        return super().agent_types

    @property
    def tracked_agents(self) -> list[Subpopulation]:
        """The subpopulations whose trajectories are recorded."""
        self._make_agents()
        return [self._subpopulations[position] for position in self._tracked]

    def _make_agents(self) -> None:
        if not self._has_made_agents:
            self._require_present()
            self._has_made_agents = True
            self._subpopulations = [Subpopulation(self, position) for position in range(self._ensemble.size)]
            release_model(self)

    def _columns(self) -> np.ndarray:
        self._require_present()
        return self._ensemble.columns()

    def _require_present(self) -> None:
        if self._ahead:
            raise RuntimeError(
                "run_model() has stepped the subpopulations past model.t; use step() to watch them"
            )

    @property
    def _tally(self) -> Tally:
        if self._present is None:
            (self._present,) = self._ensemble.tallies(self.frame, self.frame + 1)
        return self._present

    def _set(self, position: int, first_row: int, values: np.ndarray) -> None:
        self._ensemble.set(position, first_row, values)
        self._present, self._was_set = None, True


def _dotted(name: str) -> str:
    if "." in name:
        return name
    return f"run.{name}" if name in ("agents", "seed") else f"parameters.{name}"


def _seed_from(rng: Any) -> int:
    return int(np.random.default_rng(rng).integers(2**48))
