"""The steps for many points of a sweep, from the plans of a few.

A range of points takes the most steps of its representatives: its ends, its corners and its middle. Unless
those agree in kind it is halved, down to single points, which have their own plans. `screening` then
looks at the points in between.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from metapop.accuracy.gentleness import are_gentle, numbers_of_shapes
from metapop.accuracy.hidden_hazard import rates_using
from metapop.accuracy.plan import make_plan
from metapop.accuracy.setup import Setup, needs_pilots, proven_bound
from metapop.dynamics.lowering import split_scenario
from metapop.dynamics.program import Program
from metapop.engine.batch import switches_of
from metapop.engine.checks.error_messages import Fault
from metapop.errors import ScenarioError
from metapop.scenario import Scenario
from metapop.scenario.workload import has_exact_steps, is_adaptive

# Points share their steps only if none then takes more than this many times its own.
_MOST_EXTRA_STEPS = 8
_MOST_KEYS_FOR_CORNERS = 4


class Verdict(NamedTuple):
    """What a sweep keeps of a plan. Unlike a plan, it is small and can be sent."""

    # 0 if the plan failed, or if the method has no fixed steps.
    steps: int = 0
    are_given: bool = False
    kind: Hashable = None
    has_global_bound: bool = False
    # Whether pilot paths chose between that and local bounds.
    was_bound_chosen: bool = False
    in_substeps: bool = False
    warnings: tuple[str, ...] = ()
    # Whether it may stand for other points.
    is_regular: bool = False
    # By (coordinate, end): as far as its window or its pilot paths reach.
    extent: tuple[tuple[float, float], ...] = ()
    # Where its features are, and the parts of its start. If that varies, they may meet at inner points alone.
    places: bytes = b""


class Range(NamedTuple):
    points: np.ndarray
    # By point.
    representatives: dict[int, Verdict]

    @property
    def verdict(self) -> Verdict:
        return max(self.representatives.values(), key=lambda verdict: verdict.steps)


def kind_of(scenario: Scenario, program: Program) -> Hashable:
    """Return what the points of a range must have in common."""
    return program.key, switches_of(scenario), scenario.run.steps


def verdict_on(scenario: Scenario, threads: int = 1) -> Verdict:
    if is_adaptive(scenario):
        return Verdict()
    try:
        plan = make_plan(scenario, threads)
    except (ScenarioError, Fault):
        return Verdict()
    in_substeps = plan.setup.in_substeps(plan.steps)
    # What is rough or brief need not change gradually from point to point.
    is_regular = not (plan.warnings or in_substeps or rates_using(scenario, "t"))
    (program, constants), extent = split_scenario(scenario), _extent(plan.setup)
    if is_regular and not has_exact_steps(scenario):
        is_regular = are_gentle(program, constants[None], np.reshape(extent, (1, -1, 2)), plan.steps).item()
    was_chosen = needs_pilots(scenario, proven_bound(scenario, program, constants))
    how = kind_of(scenario, program), plan.bound is not None, was_chosen, in_substeps
    places = b"" if has_exact_steps(scenario) else numbers_of_shapes(program, constants)
    if (pilots := plan.setup.pilots) is not None and len(scenario.initial.components) > 1:
        places += pilots[0].tobytes()
    return Verdict(plan.steps, bool(scenario.run.steps), *how, plan.warnings, is_regular, extent, places)


def _extent(setup: Setup) -> tuple[tuple[float, float], ...]:
    space, pilots = setup.scenario.space, setup.pilots
    seen = [
        [*axis.window, *([] if pilots is None else [pilots[:, k].min(), pilots[:, k].max()])]
        for k, axis in enumerate(space.coordinates, len(space.strategies))
    ]
    return tuple((min(values), max(values)) for values in seen)


def checked_ranges(
    groups: Iterable[np.ndarray],
    places_of: Callable[[np.ndarray], np.ndarray],
    judge: Callable[[list[int]], dict[int, Verdict]],
) -> Iterator[Range]:
    """Part groups of points into ranges.

    `places_of` gives the numbers of some points by (key, point), and `judge` their verdicts.
    """
    verdicts, unsettled = dict[int, Verdict](), list(groups)
    while unsettled:
        chosen = [points[_representatives(_ranks(places_of(points)))].tolist() for points in unsettled]
        verdicts |= judge([point for some in chosen for point in some if point not in verdicts])
        halves: list[np.ndarray] = []
        for points, some in zip(unsettled, chosen, strict=True):
            if len(some) == len(points):
                yield from (Range(np.array([point]), {point: verdicts[point]}) for point in some)
            elif _agree(found := {point: verdicts[point] for point in some}):
                yield Range(points, found)
            else:
                halves += _halves(points, _ranks(places_of(points)))
        unsettled = halves


def _ranks(places: np.ndarray) -> np.ndarray:
    """Number each key's distinct values, so that even and geometric spacing are alike."""
    return np.array([np.unique(row, return_inverse=True)[1] for row in places]).reshape(places.shape)


def _representatives(ranks: np.ndarray) -> np.ndarray:
    """Return their indices: all, if they would be a large part of all."""
    ranks = ranks[ranks.any(axis=1)]
    (keys, count), shares = ranks.shape, ranks / ranks.max(axis=1, keepdims=True)
    corners = product((0, 1), repeat=keys) if keys <= _MOST_KEYS_FOR_CORNERS else [[0] * keys, [1] * keys]
    targets = np.array([*corners, [0.5] * keys])
    nearest = [((shares - target[:, None]) ** 2).sum(axis=0).argmin() for target in targets]
    found = np.unique([*nearest, *ranks.argmin(axis=1), *ranks.argmax(axis=1)])
    return found if not keys or count > 2 * len(found) else np.arange(count)


def _agree(found: dict[int, Verdict]) -> bool:
    verdicts = found.values()
    kinds = {(one.kind, one.has_global_bound, one.places) for one in verdicts}
    steps = [one.steps for one in verdicts]
    are_regular = all(one.is_regular for one in verdicts)
    return are_regular and len(kinds) == 1 and max(steps) <= _MOST_EXTRA_STEPS * min(steps)


def _halves(points: np.ndarray, ranks: np.ndarray) -> list[np.ndarray]:
    """Cut across the key with the most values. Points that are all the same are cut in their order."""
    row = ranks[ranks.max(axis=1).argmax()] if ranks.any() else np.arange(len(points))
    is_low = row <= row.max() // 2
    return [points[is_low], points[~is_low]]


def shared_steps(ranges: list[Range]) -> list[int]:
    """Return the steps of each. Noise is addressed by the step, so only equal steps have it in common."""
    shared, most = [one.verdict.steps for one in ranges], 0
    for k in sorted(range(len(ranges)), key=shared.__getitem__, reverse=True):
        if shared[k] and not ranges[k].verdict.are_given:
            fewest = min(verdict.steps for verdict in ranges[k].representatives.values())
            shared[k] = most = most if 0 < most <= _MOST_EXTRA_STEPS * fewest else shared[k]
    return shared
