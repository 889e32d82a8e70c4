"""The Mesa model that schedules an ensemble of subpopulations."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import mesa
import numpy as np

from metapop.engine.sums.per_run import Totals
from metapop.errors import MetapopWarning
from metapop.model import mesa_versions
from metapop.model.agent import Subpopulation
from metapop.model.collector import CountedCollect, EnsembleCollector, Reporters
from metapop.model.grid import SpaceGrid
from metapop.model.grid_keeper import GridKeeper
from metapop.model.kept_space import KeptSpace
from metapop.model.notes import notes_of_one_replicate
from metapop.model.patches import space_of_patches
from metapop.model.timeline import Timeline
from metapop.results.frame import Frame, Windows
from metapop.results.paths import Paths
from metapop.results.summary import summary_columns
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.document.short_keys import keywords_as_overrides
from metapop.scenario.loading import ScenarioLike
from metapop.scenario.seeds import seed_of
from metapop.storage.assembly import assemble_result
from metapop.storage.result import Result
from metapop.vector.threads import available_cores
from metapop.wording import by_weight

Constructor = TypeVar("Constructor", bound=Callable[..., None])

_NO_SCENARIO = (
    'MetapopModel needs a scenario: a file, a dict, or a name such as "drift"; '
    'for the Reset button of SolaraViz, put "scenario" in model_params'
)


def _then_recording_start(constructor: Constructor) -> Constructor:
    """Have the outermost constructor record the start, so that reporters see all that a subclass sets up."""

    @wraps(constructor)
    def construct(model: "MetapopModel", *arguments: Any, **keywords: Any) -> None:
        constructor(model, *arguments, **keywords)
        if type(model).__init__ is construct:
            model._complete_draft()

    return cast(Constructor, construct)


class MetapopModel(mesa.Model):
    """An ensemble of subpopulations. Each `step()` goes to the next recorded time, and collects it.

    `scenario` is what `load_scenario` takes. Other keywords change it: a parameter by its name, `agents`,
    `seed`, or any dotted key. `rng`, Mesa's name for a seed, replaces the scenario's.

    The scenario is `model.spec` and the time is `model.t`, since Mesa reserves `scenario` and `time`.
    """

    spec: Scenario
    steps: int
    threads: int

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "__init__" in vars(cls):
            cls.__init__ = _then_recording_start(cls.__init__)  # type: ignore[method-assign]

    @_then_recording_start
    def __init__(
        self,
        scenario: ScenarioLike | None = None,
        *,
        overrides: Mapping[str, Any] | None = None,
        threads: int | None = None,
        rng: Any = None,
        model_reporters: Reporters | None = None,
        agent_reporters: Reporters | None = None,
        agenttype_reporters: Mapping[type, Reporters] | None = None,
        tables: Mapping[str, list[str]] | None = None,
        **kwargs: Any,  # Mesa 3.3's SolaraViz knows them by this name alone.
    ) -> None:
        started = time.perf_counter()
        if threads is not None and threads < 1:
            raise ValueError(f"threads is {threads}; give 1 or more, or None for all cores")
        if scenario is None:
            raise TypeError(_NO_SCENARIO)
        self.spec = _scenario_with(scenario, overrides or {}, rng, kwargs)
        self.seed = seed_of(self.spec)
        self.threads = threads or available_cores()

        self._timeline = timeline = self._new_timeline()
        self.plan = timeline.plan
        self._subpopulations: list[Subpopulation] | None = None
        self._next_own_id = int(timeline.ids[-1]) + 1
        self._has_events, self._steps_added = False, 0
        # What Mesa finds under this name, it runs as the step.
        self.step = self._whole_step  # type: ignore[method-assign]
        super().__init__(**mesa_versions.seeding(self.seed))
        self._collector = EnsembleCollector(
            timeline, model_reporters, agent_reporters, agenttype_reporters, tables
        )
        self.datacollector: Any = getattr(self, "datacollector", self._collector)
        self._seconds = {"prepare": time.perf_counter() - started, "simulate": 0.0}
        self._record(is_draft=True)

    def _new_timeline(self) -> Timeline:
        for note in notes_of_one_replicate(self.spec):
            warnings.warn(note, MetapopWarning, stacklevel=4)
        return Timeline(self.spec, self.seed, self.threads)

    def step(self) -> None:
        if self.frame < self.frames:
            started, is_extended = time.perf_counter(), type(self).step is not MetapopModel.step
            with self._stopping_on_failure():
                self._complete_draft()
                self._timeline.advance()
                self._record(is_draft=is_extended)
            self._seconds["simulate"] += time.perf_counter() - started
        if self.frame == self.frames:
            self.running = False

    def _whole_step(self, *arguments: Any, **keywords: Any) -> None:
        """Run `step` with all that a subclass adds, and then collect each row that the subclass has not."""
        if self.frame == self.frames and not self.running:
            return
        self.steps, self._steps_added = self.steps - self._steps_added, 0
        # A dataclass gets its constructor too late for that to record the start.
        self._complete_draft()
        collector = self.datacollector
        collect = None if collector is self._collector else CountedCollect.of(collector)
        calls = collect and collect.calls
        type(self).step(self, *arguments, **keywords)
        with self._stopping_on_failure():
            if self._collector.is_draft:
                self._record(is_draft=False)
            if collect and collect.calls == calls:
                collect(self)
        if mesa_versions.BATCH_ENDS_EARLY and not self.running:
            # Taken back above, if a model that has stopped itself is made to go on.
            steps = mesa_versions.steps_for_last_row(self.steps, collector) if collect else self.frame + 1
            self.steps, self._steps_added = steps, steps - self.steps

    def _record(self, is_draft: bool) -> None:
        (self._collector.draft if is_draft else self._collector.collect)(self)

    def _complete_draft(self) -> None:
        """Complete the row of the start, or one that is left from a step that goes on twice or failed."""
        if self._collector.is_draft:
            self._collector.complete_draft(self)

    @contextmanager
    def _stopping_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            # Mesa 3.5 ignores step() after an exception, and would loop for ever.
            self.running = False
            raise

    def run_model(self, progress: Callable[[float], None] | None = None) -> None:
        """Step to the end. `progress` is told each recorded time as it is reached."""
        try:
            while self.running:
                self._timeline.may_look_ahead = not self._is_watched()
                self.step()
                if progress:
                    progress(self.t)
        finally:
            self._timeline.may_look_ahead = False

    def _is_watched(self) -> bool:
        """Return whether anybody could notice if the kernels ran several frames ahead of `step`."""
        return (
            type(self) is not MetapopModel
            or self.datacollector is not self._collector
            or self._collector.has_own_reporters
            or self._subpopulations is not None
            or self._has_events
            or bool(getattr(self, "subscribers", None))
        )

    # Mesa 3.5 does not say whether it has events. A method that wrapped these would hold on to the
    # event's function, and so defeat Mesa's check that something else does.

    @property
    def schedule_event(self) -> Callable[..., Any]:
        self._has_events = True
        return super().schedule_event

    @property
    def schedule_recurring(self) -> Callable[..., Any]:
        self._has_events = True
        return super().schedule_recurring

    @property
    def frame(self) -> int:
        """The number of recorded times before the present one."""
        return self._timeline.frame

    @property
    def frames(self) -> int:
        """The number of steps from the start to the end."""
        return self._timeline.frames

    @property
    def t(self) -> float:
        return self.spec.record.times[self.frame]

    @property
    def x(self) -> np.ndarray:
        """A read-only copy of all frequencies, one row per subpopulation. It makes no agent objects."""
        return self._states()[:, : len(self.spec.strategies)]

    @property
    def y(self) -> np.ndarray:
        """A read-only copy of all positions, one row per subpopulation."""
        return self._states()[:, self.spec.space.axis_rows]

    def _states(self) -> np.ndarray:
        states = self._timeline.columns().T
        # A change in place would not reach the subpopulations; this makes it an error.
        states.flags.writeable = False
        return states

    @property
    def summary(self) -> dict[str, float]:
        """The present row of the summary."""
        return dict(zip(summary_columns(self.spec), self._timeline.summary_row(), strict=True))

    @property
    def density(self) -> np.ndarray:
        """The present share of all subpopulations in each cell, by (first strategy, first axis)."""
        return self._timeline.tally.density

    @property
    def warnings(self) -> list[str]:
        return by_weight(self._timeline.notes())["warnings"]

    def present_frame(self, windows: Windows | None = None) -> Frame:
        """All present grids, over space.range or over other windows."""
        return self._timeline.present_frame(windows)

    def result(self) -> Result:
        """All that has been recorded so far."""
        unfinished = [f"the run has only reached t = {self.t:g} of {self.spec.run.duration:g}"]
        # Not from attributes, since a subclass may use a name such as `seed` for its own ends.
        timeline, shard = self._timeline, self._timeline.shard()
        return assemble_result(
            timeline.scenario.as_run(timeline.seed, timeline.plan.steps, replicates=1),
            Totals.of(shard),
            Paths.of(self.spec, shard.tracks),
            None,
            timeline.for_errors,
            **by_weight(timeline.notes() + unfinished * (self.frame < self.frames)),
            set_by_hand=timeline.was_set,
            threads=self.threads,
            timings=dict(self._seconds),
        )

    # Agent objects, and the grid, are made when they are first asked for.

    @property
    def agents(self) -> Any:
        self._made_agents()
        return super().agents

    @property
    def agents_by_type(self) -> Any:
        self._made_agents()
        return super().agents_by_type

    @property
    def agent_types(self) -> list[type]:
        self._made_agents()
        return super().agent_types

    @property
    def tracked_agents(self) -> list[Subpopulation]:
        """The subpopulations whose trajectories are recorded."""
        agents = self._made_agents()
        return [agents[position] for position in self._timeline.tracked]

    @cached_property
    def grid(self) -> KeptSpace:
        """The cells of space.range, or the patches of a network, with their subpopulations and layers."""
        return self._own_grid

    @cached_property
    def _own_grid(self) -> KeptSpace:
        """It has the cells of the patches, even where a subclass calls something else `grid`."""
        spec, random = self.spec, self.random
        grid = space_of_patches(spec, spec.network, random) if spec.network else SpaceGrid.over(spec, random)
        self._timeline.watchers.append(GridKeeper(grid, self._timeline, self._made_agents()))
        return grid

    def register_agent(self, agent: mesa.Agent) -> None:
        """A subpopulation has its ID from the scenario. The user's own agents follow them, also in order."""
        if isinstance(agent, Subpopulation):
            unique_id = agent.unique_id
        else:
            self._made_agents()
            unique_id, self._next_own_id = self._next_own_id, self._next_own_id + 1
        # Mesa 3.3 has given the agent an ID by now, and later versions take the counter's.
        agent.unique_id = self.agent_id_counter = unique_id
        super().register_agent(agent)

    def _made_agents(self) -> list[Subpopulation]:
        if self._subpopulations is None:
            self._timeline.require_each()
            # Filled one by one, since whoever observes a new agent may ask for the others.
            self._subpopulations = []
            for position in range(self._timeline.size):
                self._subpopulations.append(Subpopulation(self, position, self._timeline))
        return self._subpopulations


def _scenario_with(
    scenario: ScenarioLike, overrides: Mapping[str, Any], rng: Any, keywords: Mapping[str, Any]
) -> Scenario:
    """Load the scenario, with the model's keywords as changes to it."""
    changes = {**overrides, **keywords_as_overrides(keywords)}
    if rng is not None:
        if keywords.get("seed") is not None and not np.array_equal(keywords["seed"], rng):
            message = f"run.seed: is given as seed = {keywords['seed']} and as rng, which wins; give only one"
            warnings.warn(message, MetapopWarning, stacklevel=4)
        # Text comes from an input field of SolaraViz.
        is_seed = isinstance(rng, int | np.integer | str)
        changes["run.seed"] = rng if is_seed else int(np.random.default_rng(rng).integers(2**48))
    return load_scenario(scenario, changes)
