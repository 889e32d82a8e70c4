"""The steps of each point of a sweep, and how its runs can go into a batch."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from metapop.accuracy.hidden_hazard import rates_using
from metapop.accuracy.range_check import Verdict, checked_ranges, kind_of, shared_steps, verdict_on
from metapop.accuracy.screening import Limits, changes_of
from metapop.accuracy.setup import Setup, is_low, needs_pilots, proven_bound, set_up
from metapop.dynamics.jumps import Bound
from metapop.engine.batch import Member, differing_slots
from metapop.engine.checks.error_messages import Fault
from metapop.engine.time_grid import TimeGrid
from metapop.errors import ScenarioError
from metapop.formulas.features import switch_times
from metapop.progress import stage
from metapop.runs.cluster import Cluster
from metapop.scenario import Scenario
from metapop.scenario.workload import has_exact_steps, is_adaptive
from metapop.studies.sweep_grid import Grid
from metapop.studies.sweep_points import Point, Substitution

# Fewer points are not worth compiling kernels that read their numbers by lane.
_FEWEST_FOR_LANES = 32
_OF_SAMPLING = ("run.seed",)


class Stepping(NamedTuple):
    """All that a batch needs of a plan."""

    steps: int
    in_substeps: bool
    switches: tuple[float, ...]
    warnings: tuple[str, ...]

    def grid(self, scenario: Scenario) -> TimeGrid:
        grid = Setup(scenario, np.array(self.switches), None, None).grid(self.steps, scenario.record.times)
        return replace(grid, fineness=self.steps * self.in_substeps)


class Planned(NamedTuple):
    stepping: Stepping
    bound: Bound | None
    # What `screening` is to hold it against, unless it has had its own plan.
    limits: Limits | None = None


class SweepSteps:
    def __init__(self, grid: Grid, points: np.ndarray, threads: int, cluster: Cluster | None) -> None:
        self._grid, self._threads, self._cluster = grid, threads, cluster
        self._scenario_of = lru_cache(maxsize=32)(grid.scenario_of)
        self._in_substeps = lru_cache(maxsize=1024)(self._in_substeps_anew)
        self._limits = lru_cache(maxsize=1024)(self._limits_anew)
        self._substitution = lru_cache(maxsize=32)(self._substitution_anew)
        self.by_lane = len(points) >= _FEWEST_FOR_LANES
        # By kind: the constants of one representative, and the slots in which others differ from it.
        self._varied: dict[Hashable, tuple[np.ndarray, set[int]]] = {}
        numbers = {
            key: _are_numbers(values) for key, values in grid.values.items() if key not in _OF_SAMPLING
        }

        def places_of(some: np.ndarray) -> np.ndarray:
            columns = grid.columns(some)
            return np.array([columns[key] for key in numbers if numbers[key]], float).reshape(-1, len(some))

        labels = {key: list(map(repr, grid.columns(points)[key])) for key in numbers if not numbers[key]}
        groups = pd.DataFrame(labels).groupby(list(labels)).indices.values() if labels else [slice(None)]
        with stage("choosing the steps"):
            self._ranges = list(checked_ranges((points[some] for some in groups), places_of, self._judge))
        own = [one.verdict.steps for one in self._ranges]
        self._steps = own if grid.independent else shared_steps(self._ranges)
        self._range_of = np.zeros(grid.points, np.int32)
        for k, one in enumerate(self._ranges):
            self._range_of[one.points] = k

    def _judge(self, points: list[int]) -> dict[int, Verdict]:
        def valid() -> Iterator[tuple[int, Scenario]]:
            for point in points:
                with suppress(ScenarioError):
                    self.varied_slots(Point.of(scenario := self._scenario_of(point)))
                    yield point, scenario

        verdicts = dict.fromkeys(points, Verdict())
        found = (
            self._cluster.map(_verdict, 1, valid(), in_order=False)
            if self._cluster
            else ((task, _verdict(self._threads, task)) for task in valid())
        )
        for (point, _), verdict in found:
            verdicts[point] = verdict
        return verdicts

    def read(self, point: int, seed: Any) -> Point:
        """Raise a ScenarioError if it is not valid. Its scenario may have any seed, unless that is varied."""
        substitution = self._substitution(int(self._range_of[point]))
        found = substitution and substitution.at(self._grid.settings(point))
        return found or Point.of(self._grid.scenario_of(point, seed))

    def _substitution_anew(self, index: int) -> Substitution | None:
        points, representatives = self._ranges[index]
        if len(points) == len(representatives):
            return None
        return Substitution.between([(self._grid.settings(k), self._scenario_of(k)) for k in representatives])

    def varied_slots(self, point: Point) -> set[int]:
        """Return those that differ among the points so far. The first few tell, so it compiles only once."""
        first, slots = self._varied.setdefault(point.program.key, (point.constants, set()))
        slots.update(differing_slots(np.array([first, point.constants])))
        return slots

    def with_steps(self, point: int, scenario: Scenario) -> Scenario:
        """Return its scenario for a run alone, which makes its own plan."""
        steps = self._steps[self._range_of[point]]
        return scenario if is_adaptive(scenario) else scenario.with_least_steps(steps)

    def for_a_batch(self, number: int, point: Point) -> Planned | None:
        """Return the steps and the bound that it would have alone, or None if that takes its own plan."""
        index = int(self._range_of[number])
        if not (planned := self._planned(index, point)):
            return None
        if number in self._ranges[index].representatives or has_exact_steps(point.model):
            return planned
        limits = self._limits(index)
        return None if limits is None else planned._replace(limits=limits)

    def _planned(self, index: int, point: Point) -> Planned | None:
        (scenario, program, constants, model), known = point, self._ranges[index]
        verdict, steps = known.verdict, self._steps[index]
        if not steps or verdict.kind != kind_of(model, program) or rates_using(model, "t"):
            return None
        if (verdict.warnings and steps > verdict.steps) or (in_substeps := self._in_substeps(index)) is None:
            return None
        bound = proven_bound(model, program, constants)
        if not needs_pilots(model, bound):
            bound = bound if is_low(model, bound) else None
        elif any(one.was_bound_chosen for one in known.representatives.values()):
            bound = bound if verdict.has_global_bound else None
        else:
            return None
        formulas = () if has_exact_steps(model) else scenario.terms.formulas()
        switches = switch_times((f for f in formulas if "t" in f.node.uses), model.run.duration)
        return Planned(Stepping(steps, in_substeps, tuple(switches.tolist()), verdict.warnings), bound)

    def _in_substeps_anew(self, index: int) -> bool | None:
        """Return whether a range takes its shared steps in substeps, or None if its points differ in that."""
        steps, found = self._steps[index], set()
        for point, verdict in self._ranges[index].representatives.items():
            is_known = verdict.steps == steps
            found.add(
                verdict.in_substeps if is_known else set_up(self._scenario_of(point)).in_substeps(steps)
            )
        return found.pop() if len(found) == 1 else None

    def _limits_anew(self, index: int) -> Limits | None:
        """Return None if one of the range's representatives fails."""
        found, verdicts = [], self._ranges[index].representatives
        for scenario in map(self._scenario_of, verdicts):
            if not (planned := self._planned(index, point := Point.of(scenario))):
                return None
            member = Member(scenario, 0, point.constants, planned.bound)
            try:
                found.append(changes_of([member], planned.stepping.grid(scenario), 1).seen[0])
            except (ScenarioError, Fault):
                return None
        ends = np.reshape([verdict.extent for verdict in verdicts.values()], (len(verdicts), -1, 2))
        return Limits(
            np.max(found, axis=0), np.stack([ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)], 1)
        )


def _verdict(threads: int, task: tuple[int, Scenario]) -> Verdict:
    return verdict_on(task[1], threads)


def _are_numbers(values: np.ndarray) -> bool:
    return values.dtype != object or all(type(value) in (int, float) for value in values)
