"""Small runs of one size and one time grid, as one ensemble. Each gives the bits that it would alone."""

import math
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from metapop.dynamics.jumps import Bound
from metapop.dynamics.lowering import split_scenario
from metapop.dynamics.program import Program
from metapop.engine.checks.error_messages import Fault
from metapop.engine.ensemble import Ensemble, as_held
from metapop.engine.sums.per_member import MemberSums, tally_members
from metapop.engine.sums.per_patch import PatchSums, patch_quantities
from metapop.engine.time_grid import TimeGrid
from metapop.scenario import Scenario
from metapop.scenario.base.terms import Interaction, Mutant
from metapop.scenario.grids import grids_of
from metapop.scenario.starts.mutant import with_mutants
from metapop.scenario.workload import changes_between_events, distinct_agents, may_settle
from metapop.vector.frozen import Frozen
from metapop.vector.linking import callable_driver, learn_type
from metapop.vector.memory import BLOCK
from metapop.vector.primitives import SUM_TURNS


class Member(NamedTuple):
    """One run. The constants are those of `split_scenario`."""

    scenario: Scenario
    seed: int
    constants: np.ndarray
    bound: Bound | None


def switches_of(scenario: Scenario) -> Hashable:
    """Return what the drivers leave out or take in, beyond what the program says."""
    motion, terms = scenario.motion, scenario.terms
    flags = (
        scenario.is_random,
        motion.is_random,
        motion.happens,
        terms.has_jumps,
        terms.jumps.negative_fitness,
    )
    interactions = tuple(term.happens for term in terms.each(Interaction))
    return flags, interactions, bool(scenario.population) and changes_between_events(scenario)


def batch_key(scenario: Scenario) -> Hashable:
    """Return what the members of a batch must share, beside the program, the steps and the kind of bound."""
    of_interaction: Hashable = None
    if terms := scenario.terms.each(Interaction):
        sizes = scenario.population and scenario.population.sizes
        shared = scenario.axes, scenario.network, sizes, may_settle(scenario)
        of_interaction = *(term.outside_slots for term in terms), *shared
    recorded = scenario.quantity_names, grids_of(scenario)
    return switches_of(scenario), scenario.run.agents, scenario.run.sampling, recorded, of_interaction


class Recorded(NamedTuple):
    # As in a `Shard`.
    blocks: np.ndarray
    outside: np.ndarray
    # Of all together, by frame.
    histograms: np.ndarray
    patches: PatchSums | None


class Batch(Ensemble):
    """Its Fault does not say which member failed, or why: that takes the run alone.

    The slots `varied` are read by lane even if the members agree in them, which can save compiling.
    Each member has so many `agents`, by default those of its scenario.
    """

    _is_batch = True

    def __init__(
        self,
        members: Sequence[Member],
        grid: TimeGrid,
        threads: int = 1,
        varied: Collection[int] = (),
        agents: int = 0,
    ) -> None:
        first = members[0]
        self._members, self._each = members, agents or distinct_agents(first.scenario)
        self._table = np.array([member.constants for member in members])
        self._varied = sorted({*varied, *differing_slots(self._table)})
        self._ids = [member.scenario.initial.fair_ids(member.seed, self._each) for member in members]
        ids, none = np.concatenate(self._ids), np.arange(0)
        super().__init__(
            first.scenario, first.seed, ids, none, grid, first.bound, threads, together=self._each
        )

    def _lowered(self) -> tuple[Program, np.ndarray]:
        program, constants = split_scenario(self.scenario)
        return replace(program, varied=tuple(self._varied)) if self._varied else program, constants

    def _place_own_rows(self, sobol: bool) -> None:
        members, parts = self._members, []
        for _, alike in groupby(zip(members, self._ids, strict=True), lambda pair: _start_of(pair[0])):
            some, ids = zip(*alike, strict=True)
            scenario, seeds = some[0].scenario, [member.seed for member in some]
            if not scenario.initial.is_random:
                starts = np.tile(scenario.initial.starts(0, ids[0]), len(ids))
            else:
                starts = np.hstack(list(map(scenario.initial.starts, seeds, ids)))
            firsts = np.ones(len(seeds), int)
            parts.append(with_mutants(scenario, as_held(scenario, starts, seeds, ids), seeds, firsts))
        self.set_all(0, np.hstack(parts))
        at, bounds = self._job.layout, [member.bound for member in members]
        rows = [
            np.array([member.seed for member in members], np.int64).view(float),
            *self._table.T[self._varied],
        ]
        rows += [*np.array([[b.total, *b.ceilings] for b in bounds if b]).T[: at.noise - at.own_bound]]
        self.set_all(at.seed, np.repeat(rows, self._each, axis=1))

    def _explained(self, fault: np.ndarray) -> Exception:
        return Fault(f"{self.scenario.source}: one of {len(self._members):,} runs failed")

    def finish(self, by_patch: bool = False) -> Recorded:
        """Run to the end, and return all frames of the grid. Only replicates are pooled `by_patch`."""
        job, runs, frames = self._job, len(self._members), len(self.grid.frame_times)
        windows = np.array([member.scenario.windows for member in self._members], float)
        sums = MemberSums(
            self._each,
            job.layout.strategies,
            job.snapshots,
            self.ids.astype(float),
            windows.reshape(runs, len(self.scenario.axes), 2),
            turns=np.zeros(SUM_TURNS),
            of_block=np.zeros(4),
            moments=np.empty((4, job.moments.shape[2], frames, runs * math.ceil(self._each / BLOCK))),
            outside=np.empty((frames, runs), np.int64),
        )
        learn_type(sums)
        frozen, histograms, frame = Frozen(sums), np.empty((frames, self.histograms.size), np.int64), 0
        rows = [
            self.scenario.quantity_names.index(name) for name in patch_quantities(self.scenario) * by_patch
        ]
        pooled = np.empty((2, frames, len(rows), self._each))
        while frame < frames:
            count, threads = self._record(frame, frames)
            self._take_histograms(histograms[frame : frame + count], threads)
            if not callable_driver(tally_members)(frozen, frame, count):
                raise self._explained(np.zeros(0))
            if rows:
                values = job.snapshots[:count, rows, : self.size].reshape(count, len(rows), runs, -1)
                pooled[:, frame : frame + count] = PatchSums.of(values)[1:]
            frame += count
        patches = PatchSums(runs, *pooled) if rows else None
        return Recorded(sums.moments.transpose(2, 3, 1, 0), sums.outside, histograms, patches)

    @property
    def negative_times(self) -> np.ndarray:
        """Return each member's part of that count."""
        rows = self._job.state[:, self._job.layout.negative_time, :BLOCK].view(np.int64)
        return rows.ravel()[: self.size].reshape(-1, self._each).sum(axis=1)


def _start_of(member: Member) -> Hashable:
    population = member.scenario.population
    return id(member.scenario.initial), population and population.sizes, member.scenario.terms.one(Mutant)


def differing_slots(constants: np.ndarray) -> list[int]:
    """Compare the bits of rows of constants, since they may hold NaN or a signed 0."""
    bits = constants.view(np.int64)
    return np.flatnonzero((bits != bits[0]).any(axis=0)).tolist()
