"""Shared random variables. The engine runs their path apart, and all subpopulations are given its values.

That path has the same steps, and its own jumps at their exact times. A subpopulation's step holds the value
of its start or of its end, by the Thue-Morse sequence. Any two steps then make one of Strang's splitting, and
uneven ones have no lasting bias either.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from metapop.accuracy.setup import proven_bound
from metapop.dynamics.lowering import split_scenario
from metapop.engine.blocks import job as code
from metapop.engine.blocks.job import Job, Scratch
from metapop.engine.ensemble import Ensemble
from metapop.engine.steps.parts import Action, Between, Coupling, Workspace, stage_of
from metapop.engine.time_grid import TimeGrid
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.expression import ZERO, Formula
from metapop.scenario import Scenario
from metapop.scenario.base.generator import Terms
from metapop.scenario.base.roles import Role
from metapop.scenario.base.terms import Game, Sharing
from metapop.scenario.starts.uniforms import chances_of_variable
from metapop.vector.compiler import Numbers
from metapop.vector.frozen import Frozen
from metapop.vector.memory import BLOCK
from metapop.vector.primitives import call

# So many numbers of the paths are held at once.
_MOST_HELD = 2**18
# No subpopulation has an ID so high, so none has the random numbers of a shared path.
_FIRST_ID = 2**41


@dataclass(frozen=True)
class SharingPart(Between):
    def start(self, space: Workspace) -> Coupling:
        return SharedPaths(space)


@lru_cache(maxsize=4)
def _alone(scenario: Scenario) -> Scenario:
    """Return the scenario in which only the shared variables change. They keep their places in y."""
    (sharing,), zero = scenario.terms.each(Sharing), Formula("game.fitness", "0", ZERO)
    roles = (Role(role.key, role.own, role.own, (), (zero,) * len(role.own)) for role in scenario.game.roles)
    return replace(
        scenario,
        processes=scenario.processes[:1],
        terms=Terms((Game(tuple(roles)), *sharing.terms)),
        run=replace(scenario.run, steps=1),
        record=replace(scenario.record, passage=None),
        observables={},
        columns={},
        network=None,
    )


class _Paths(Ensemble):
    """One column for each metapopulation, recorded after every step."""

    def __init__(self, space: Workspace) -> None:
        job, scenario, firsts = (
            space.job,
            _alone(space.scenario),
            np.arange(0, space.job.size, space.together),
        )
        self._firsts = job.state[firsts // BLOCK, :, firsts % BLOCK].T
        self._labels = space.ids[firsts] if space.is_trial else np.ones(len(firsts), int)
        self._seeds = self._firsts[job.layout.seed].copy()
        grid = TimeGrid(
            job.times, space.times.copy(), np.arange(len(space.times)), job.intervals_per_step, job.fineness
        )
        bound = proven_bound(scenario, *split_scenario(scenario))
        bound = bound if bound and bound.total < np.inf else None
        ids, everyone = self._labels + _FIRST_ID, np.arange(len(firsts))
        super().__init__(scenario, 0, ids, everyone, grid, bound, with_summary=False)

    def _place_own_rows(self, sobol: bool) -> None:
        space, seeds = self.scenario.space, self._seeds
        rows = self._firsts[: len(space.state_names)].copy()
        for k, variable in enumerate(space.variables):
            if variable.is_shared:
                chances = chances_of_variable(k, seeds.view(np.int64), self._labels)
                rows[space.axis_rows.stop + k] = variable.start_at(Evaluator(t=0.0), chances)
        self.set_all(0, rows)
        self.set_all(self._job.layout.seed, seeds[None])


class Held(NamedTuple):
    # By (step, row of the state, metapopulation), and the rows that are shared.
    values: np.ndarray
    rows: np.ndarray
    together: int


def hand_out(job: Job, scratch: Scratch, own: Held, thread: int, block: int, numbers: Numbers) -> None:
    count, state = min(BLOCK, job.size - block * BLOCK), job.state[block]
    for row in own.rows:
        values = own.values[int(numbers[0]), row]
        which, place = divmod(block * BLOCK, own.together)
        for k in range(count):
            state[row, k] = values[which]
            place += 1
            if place == own.together:
                which, place = which + 1, 0
    if job.kernels.carry:
        call(job.kernels.carry, count, job.constants, state, scratch.work)


class SharedPaths(Coupling):
    """It keeps nothing that a snapshot needs, since the paths follow from the seeds."""

    def __init__(self, space: Workspace) -> None:
        self._space, self._paths, state = space, _Paths(space), space.scenario.space
        rows = [state.names.index(variable.name) for variable in state.variables if variable.is_shared]
        shape = max(rows) + 1, self._paths.size
        self._values = np.empty((min(len(space.times), max(1, _MOST_HELD // math.prod(shape))), *shape))
        self._hand_out = stage_of(hand_out, Frozen(Held(self._values, np.array(rows), space.together)))
        self._steps = range(0)

    def _follow(self, step: int, threads: int) -> None:
        self._steps, paths = range(step, min(step + len(self._values), len(self._space.times))), self._paths
        missed = paths.counts[code.ABOVE_BOUND]
        paths.follow(self._values[: len(self._steps)], step)
        self._space.scratches[0].fields.counts[code.ABOVE_BOUND] += paths.counts[code.ABOVE_BOUND] - missed

    def refresh(self, step: int) -> Iterator[Action]:
        if step not in self._steps:
            yield partial(self._follow, step)
        yield self._hand_out(step - self._steps.start)

    def before(self, step: int, follows_after: bool) -> Iterator[Action]:
        return self.refresh(step + 1) if step.bit_count() % 2 else iter(())

    def after(self, step: int) -> Iterator[Action]:
        return iter(()) if step.bit_count() % 2 else self.refresh(step + 1)

    def while_settled(self, first_step: int, end_step: int) -> Iterator[Action]:
        return self.refresh(end_step)
