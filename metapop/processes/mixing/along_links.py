"""Mixing on a network: dx_i/dt = m Σ w_ji (x_j − x_i), or the same for each individual.

As in a cell, the frequencies that are recorded keep what would be left of a change made evenly through the
step. The next step does not start from those, but from the exact solution between the steps' middles.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from metapop.dynamics.migration import Rates, only_mixes_between_generations
from metapop.dynamics.replicator import SMALLEST_FREQUENCY
from metapop.engine.blocks.binomials import HIT, MISS
from metapop.engine.blocks.job import Job, Scratch
from metapop.engine.interaction.link_sums import FIRST_RESULT, SECOND_RESULT, SOURCE
from metapop.engine.interaction.links import MOST_PATCHES_OF_A_MATRIX, Inflow
from metapop.engine.interaction.simplices import Simplices, simplices_of
from metapop.engine.steps.parts import Action, Arrays, Coupling, Workspace, stage_of
from metapop.errors import Mistake, scenario_error
from metapop.processes.mixing.migration import exchange, exchange_of_two, span_of, turns_of
from metapop.scenario.base.network import Network
from metapop.vector.compiler import Numbers, inlined, unsigned_range
from metapop.vector.elementary import exp_of_negative
from metapop.vector.frozen import Frozen
from metapop.vector.lanes import Lanes, Rows
from metapop.vector.loops import emitter
from metapop.vector.memory import BLOCK
from metapop.vector.primitives import fill, primitive

# Less than this does not arrive in a patch that has none. A front's tail is then never held at the floor,
# from where it would grow too early.
_LEAST_ARRIVAL = 1e20 * SMALLEST_FREQUENCY
# Links times the turns that the fastest patch needs. That is some hours.
_MOST_WORK = 1e13
# As a share of the duration: the step in which a generation is born.
_INSTANT = 1e-11


class Flows(NamedTuple):
    # As in an `Inflow`.
    tables: np.ndarray
    renewal: np.ndarray
    roles: Simplices


class _AlongLinks(Coupling):
    def __init__(self, space: Workspace, network: Network) -> None:
        self._space, self._network, self._rates = space, network, Rates(space.scenario)
        self._inflow = Inflow(space, network, self._rates.is_steady)
        self._own = Frozen(Flows(self._inflow.tables, self._inflow.renewal, simplices_of(space.scenario)))
        self._give = stage_of(give, self._own)()
        self.is_active = space.scenario.terms.relaxation is not None
        self._set_rates(space.times[:2])

    def _set_rates(self, times: np.ndarray) -> None:
        scenario, network = self._space.scenario, self._network
        self._inflow.set_rates(self._rates.over(times))
        work = self._inflow.fastest * scenario.run.duration * len(network.incoming)
        if work > _MOST_WORK and network.size > MOST_PATCHES_OF_A_MATRIX:
            fault = f"renews a patch {self._inflow.fastest * scenario.run.duration:.2g} times in the run"
            remedy = f"lower it, or take at most {MOST_PATCHES_OF_A_MATRIX:,} patches, which allow any rate"
            message = f"{fault}, which would take too long on {network.size:,} patches; {remedy}"
            raise scenario_error(scenario.source, [Mistake("mixing.rate", message)])

    def _solve(self, times: np.ndarray, is_averaged: bool, result: int, threads: int) -> None:
        if not self._rates.is_steady:
            self._set_rates(times)
        self._inflow.solve(times[-1] - times[0], is_averaged, result, threads)


class Infinite(_AlongLinks):
    def __init__(self, space: Workspace, network: Network) -> None:
        super().__init__(space, network)
        self._take, self._frames = stage_of(take, self._own), set(space.job.frame_steps.tolist())
        # Whether the first result has the frequencies in the middle of the coming step.
        self._is_ahead = False

    def before(self, step: int, follows_after: bool) -> Iterator[Action]:
        if not self._is_ahead:
            start, end = self._space.times[step : step + 2]
            yield self._give
            yield partial(self._solve, np.array([start, (start + end) / 2]), False, FIRST_RESULT)
        yield self._take(FIRST_RESULT)

    def after(self, step: int) -> Iterator[Action]:
        start, end, *later = self._space.times[step : step + 3]
        yield self._give
        if later:
            yield partial(
                self._solve, np.array([(start + end) / 2, end, (end + later[0]) / 2]), False, FIRST_RESULT
            )
        self._is_ahead = bool(later)
        if step + 1 in self._frames:
            yield partial(self._solve, np.array([start, end]), True, SECOND_RESULT)
            yield self._take(SECOND_RESULT)

    def withdraw(self, step: int) -> Iterator[Action]:
        self._is_ahead = False
        return iter(())

    def snapshot(self) -> Arrays:
        return {"ahead": self._inflow.tables[FIRST_RESULT]} if self._is_ahead else {}

    def restore(self, saved: Arrays) -> Iterator[Action]:
        self._is_ahead = "ahead" in saved
        self._inflow.tables[FIRST_RESULT] = saved.get("ahead", 0)
        return iter(())


def give(job: Job, scratch: Scratch, own: Flows, thread: int, block: int, _: Numbers) -> None:
    for strategy in range(job.layout.strategies):
        x, out = job.state[block, strategy], own.tables[SOURCE, strategy * job.size + block * BLOCK :]
        for k in unsigned_range(0, min(BLOCK, job.size - block * BLOCK)):
            out[k] = x[k]


def take(job: Job, scratch: Scratch, own: Flows, thread: int, block: int, numbers: Numbers) -> None:
    """Take the frequencies from the table `numbers[0]`. A division keeps a pure patch at exactly 1."""
    table, sums = own.tables[int(numbers[0]), block * BLOCK :], scratch.due_state[0]
    count = min(BLOCK, job.size - block * BLOCK)
    for role in range(len(own.roles.sizes)):
        first, end = own.roles.edges[role], own.roles.edges[role + 1]
        fill(count, sums, 0.0)
        for strategy in range(first, end):
            new = table[strategy * job.size :]
            for k in unsigned_range(0, count):
                sums[k] += new[k]
        for strategy in range(first, end):
            x, new = job.state[block, strategy], table[strategy * job.size :]
            for k in unsigned_range(0, count):
                mixed = new[k] / sums[k]
                x[k] = max(mixed, SMALLEST_FREQUENCY) if (x[k] > 0) | (mixed >= _LEAST_ARRIVAL) else 0.0


class InDraws(_AlongLinks):
    """Finite patches exchange all migrants of a part of a step at once, so that each one's mean is exact."""

    def __init__(self, space: Workspace, network: Network) -> None:
        super().__init__(space, network)
        self._migrate = stage_of(migrate_along_links, self._own)
        self._is_whole = only_mixes_between_generations(space.scenario)

    def before(self, step: int, follows_after: bool) -> Iterator[Action]:
        return self._part(step, is_after=False)

    def after(self, step: int) -> Iterator[Action]:
        return self._part(step, is_after=True)

    def _part(self, step: int, is_after: bool) -> Iterator[Action]:
        start, end = span_of(self._space, step, is_after, self._is_whole)
        if end - start <= _INSTANT * self._space.times[-1]:
            return
        yield self._give
        yield partial(self._solve, np.array([start, end]), False, FIRST_RESULT)
        hazard, parts = self._inflow.fastest * (end - start), 1 if self._is_whole else 2
        for turn, share in turns_of(self._space.job, parts * step + is_after, parts):
            yield self._migrate(hazard, share, turn, self._inflow.scale)


@primitive()
def _chances(count: ir.Value, hazards: Rows, factor: ir.Value, hits: Rows, misses: Rows) -> None:
    with emitter().each_vector(count):
        misses[0] = kept = exp_of_negative(-hazards[0] * Lanes.of(factor))
        hits[0] = 1.0 - kept


def migrate_along_links(
    job: Job, scratch: Scratch, own: Flows, thread: int, block: int, numbers: Numbers
) -> None:
    """The numbers are the highest hazard, this draw's share of it, its turn, and the scale."""
    count, rates, binomials = min(BLOCK, job.size - block * BLOCK), scratch.due_state[0], scratch.binomials[0]
    _repeat(own.renewal, block * BLOCK, count, rates)
    _chances(count, rates, numbers[0], binomials[HIT], binomials[MISS])
    scale = numbers[3]
    for strategy in range(job.layout.strategies):
        first, coming = strategy * job.size + block * BLOCK, scratch.cut_state[strategy]
        before, after = own.tables[SOURCE, first:], own.tables[FIRST_RESULT, first:]
        for k in unsigned_range(0, count):
            coming[k] = max(scale * after[k] - binomials[MISS, k] * before[k], 0.0)
    if numbers[1] < 1:
        _chances(count, rates, numbers[0] * numbers[1], binomials[HIT], binomials[MISS])
    if job.layout.strategies == 2:
        exchange_of_two(job, scratch, block, numbers[2], own.roles.sizes[0])
    else:
        exchange(job, scratch, own.roles, block, numbers[2])


@inlined
def _repeat(by_patch: np.ndarray, first: int, count: int, out: np.ndarray) -> None:
    done, patch = 0, first % len(by_patch)
    while done < count:
        some, source, target = min(count - done, len(by_patch) - patch), by_patch[patch:], out[done:]
        for k in unsigned_range(0, some):
            target[k] = source[k]
        done, patch = done + some, 0
