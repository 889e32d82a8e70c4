"""Sites with nothing random, as lanes: of the adaptive integrator, or of arrays that go by generations."""

from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache

import numpy as np

from metapop.dynamics.lowering import Slots
from metapop.dynamics.system import WHOLE_TIME_SLACK
from metapop.errors import MetapopError, RunError
from metapop.fitting.design import Design
from metapop.fitting.models import Deterministic
from metapop.fitting.unknowns import Values
from metapop.fitting.variants import Variants
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.expression import NEAREST
from metapop.ode.flow import flow_of
from metapop.ode.paths import ONE_PATH, Paths
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.parametric import Parametric
from metapop.scenario.workload import may_spiral_into_a_tie

# Far closer than a run's, since slopes are taken from differences.
_ACCURACY = ONE_PATH._replace(tolerance=1e-8)
# Wild trials are given up soon, and sooner where best responses may switch ever faster.
_FREE_ATTEMPTS, _FREE_IN_A_SPIRAL = 2e4, 250
_MOST_NUMBERS = 2**21


class _Lanes:
    def __init__(self, scenario: Scenario, design: Design) -> None:
        self._rows, self._free = design.rows_in(scenario), design.free_columns
        if design.is_free:
            even = [1 / len(own) for own in scenario.space.spans for _ in own]
            scenario = load_scenario(scenario, {"initial.x": even})
        self.parametric, self._slots, self._spans = Parametric(scenario), Slots(), scenario.space.spans
        self._paths, self._may_spiral = None, may_spiral_into_a_tie(scenario)
        if scenario.terms.has_generations:
            self._offspring = self._slots.selection(scenario.game).offspring
        else:
            flow, constants = flow_of(scenario, self._slots), np.array(self._slots.values)
            attempts = _FREE_IN_A_SPIRAL if self._may_spiral else _FREE_ATTEMPTS
            # Implicit steps and strides are right only at their ends, so each time must be a stop.
            self._paths = lru_cache(maxsize=8)(
                lambda times: Paths(flow, constants, np.union1d(scenario.record.times, times), attempts)
            )

    def follow(
        self,
        values: Mapping[str, np.ndarray],
        free: np.ndarray | None,
        times: np.ndarray,
        ends: np.ndarray,
        holds_ties: bool,
    ) -> np.ndarray:
        """Return the states by (time, name, lane), and NaN for a lane that fails before its end."""
        d = self._spans[-1].stop
        parameters, starts, are_sound = self.parametric.at(
            values, len(ends), None if free is None else free.T[:d]
        )
        if free is not None:
            starts[self._rows[self._free]] = free.T
        varied = self._slots.varied(parameters, len(ends))
        if not self._paths:
            return np.where(are_sound, self._by_generations(starts, times, varied)[:, self._rows], np.nan)
        starts = np.where(are_sound, starts, 0.5)
        found = self._paths(tuple(times.tolist())).follow(starts, times, _ACCURACY, varied)
        found.states[times == 0, : len(starts)] = starts
        has_failed = found.failures < ends
        if self._may_spiral and holds_ties:
            has_failed &= found.attempts <= _FREE_IN_A_SPIRAL
            # Where on its last lap a path stops is noise, which would give false slopes.
            is_held = times[:, None, None] > found.failures
            np.copyto(x := found.states[:, :d], np.maximum(x.round(2), 1e-3), where=is_held)
        elif self._may_spiral:
            # Strides circle a tie, which is too rough for slopes.
            has_failed |= found.slides > 0
        found.states[..., ~are_sound | has_failed] = np.nan
        return found.states[:, self._rows]

    @np.errstate(all="ignore")
    def _by_generations(self, starts: np.ndarray, times: np.ndarray, varied: np.ndarray) -> np.ndarray:
        """The engine would need the scenario read for each lane, and would stop all for the fault of one."""
        slots = dict(enumerate(self._slots.values)) | dict(zip(self._slots.sources, varied, strict=True))
        found, state, d, done = np.empty((len(times), *starts.shape)), starts, self._spans[-1].stop, 0
        for frame, last in enumerate(np.floor(times + WHOLE_TIME_SLACK * times[-1]).astype(int).tolist()):
            for generation in range(done + 1, last + 1):
                parents, state = Evaluator(x=state[:d], y=state[d:], t=generation, slots=slots), state.copy()
                for own, offspring in zip(self._spans, self._offspring, strict=True):
                    weights = np.array(parents.each(offspring))
                    state[own.start : own.stop] = weights / weights.sum(axis=0)
            found[frame], done = state, last
        return found


class OnPaths(Deterministic):
    # Whether a path that is given up near a tie of best responses stays there, which will do for a search.
    holds_ties = True

    def __init__(self, design: Design, variants: Variants, threads: int) -> None:
        super().__init__(design, variants, threads)
        self._lanes: Callable[[Scenario], _Lanes] = lru_cache(maxsize=4)(lambda s: _Lanes(s, design))
        self._usual: dict[str, float] = {}

    def on(self, design: Design) -> "OnPaths":
        other = super().on(design)
        other._lanes, other._usual, other.holds_ties = self._lanes, self._usual, self.holds_ties
        return other

    @cached_property
    def _batches(self) -> list[np.ndarray]:
        return list(self.design.in_batches(np.arange(self.design.sites)))

    def _by_lane(self, values: Values) -> dict[str, float]:
        """Return the parameters that lanes may differ in, each with a value to read the scenario with."""
        if not self._usual:
            first = {name: float(rows[0, 0]) for name, rows in values.parameters.items()}
            scenario = self.variants.at(first)
            # A map of classes has the parameters' values in its tables.
            has_tables = any(
                NEAREST in f.node.uses for f in (*scenario.terms.formulas(), *scenario.parameters.values())
            )
            free = self._lanes(scenario).parametric.free
            free = free & set(self.variants.position_names.values()) if has_tables else free
            self._usual.update({name: value for name, value in first.items() if name in free})
        return self._usual

    def states(self, values: Values) -> np.ndarray:
        design = self.design
        found = np.empty((values.trials, len(design.ages), len(design.names)))
        for batch in self._batches:
            size = values.trials * (design.edges[batch[-1] + 1] - design.edges[batch[0]])
            for some in np.array_split(batch, min(len(batch), 1 + size // _MOST_NUMBERS)):
                sites, visits = slice(some[0], some[-1] + 1), slice(*design.edges[[some[0], some[-1] + 1]])
                times, frames = np.unique(design.ages[visits], return_inverse=True)
                x = self._at_times(values.at(np.s_[:, sites]), times, design.ages[design.edges[some + 1] - 1])
                found[:, visits] = x[frames, :, :, design.site_of[visits] - some[0]].transpose(2, 0, 1)
        if self.fault is None and np.isnan(found).any():
            fault = "a path meets a formula that is not finite, or changes too fast to follow"
            if keys := [f"{role.key}.baseline" for role in design.scenario.game.roles if role.reads_baseline]:
                fault += f", or has a fitness too low for its rule; for that, raise {' or '.join(keys)}"
            self.fault = RunError(fault)
        return found

    def _at_times(self, values: Values, times: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return the states by (time, name, trial, site). The sites have these last times."""
        by_lane, d = self._by_lane(values), len(self.design.names)
        found = np.empty((len(times), d, values.trials * len(ends)))
        for setting, places in self.settings(values, [k for k in values.parameters if k not in by_lane]):
            own, some = values.at(np.divmod(places, len(ends))), places if setting else slice(None)
            try:
                lanes = self._lanes(self.variants.at({**by_lane, **setting}))
                varied = {name: own.parameters[name] for name in by_lane}
                found[..., some] = lanes.follow(
                    varied, own.starts, times, ends[places % len(ends)], self.holds_ties
                )
            except MetapopError as fault:
                found[..., some], self.fault = np.nan, fault
        return found.reshape(len(times), d, values.trials, -1)
