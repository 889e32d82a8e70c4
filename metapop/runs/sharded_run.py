"""A run of any size as one shard after another, here or on a cluster, saved as they come.

Positions count through all replicates, and a shard is a part of one, or a batch of whole ones.
"""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from metapop.accuracy.plan import MOST_CHOSEN_STEPS, make_plan
from metapop.engine.checks.refusals import CoarseSteps, refuse_by_counts
from metapop.engine.size import shard_size, shards_at_once
from metapop.engine.sums.per_replicate import Replicates
from metapop.engine.sums.per_run import Shard, Totals
from metapop.errors import MetapopError, RunError
from metapop.model.notes import notes_of_run
from metapop.model.shard_model import OnPause, ShardModel, run_shard
from metapop.model.timeline import Snapshot
from metapop.runs.checkpoints import Checkpoints
from metapop.runs.cluster import Cluster
from metapop.runs.replicate_batches import naming_replicate, replicate_alone, replicates_in_batch, run_batch
from metapop.runs.stopping import is_complete, tolerance_notes
from metapop.runs.track_store import TrackStore
from metapop.scenario import Scenario
from metapop.scenario.workload import agents_to_run, distinct_replicates
from metapop.vector.memory import BLOCK
from metapop.vector.threads import available_cores, side_by_side
from metapop.wording import by_weight

_FEWEST_FOR_AN_ERROR = 2 * BLOCK
_FEWEST_ON_A_CLUSTER = 8 * BLOCK
_SHARDS_PER_WORKER = 4
_MOST_RESTARTS = 3
_SECONDS_BETWEEN_SAVES, _SECONDS_BEFORE_A_SNAPSHOT = 0.3, 1.5


class Outcome(NamedTuple):
    # With the size and the steps that it came to.
    scenario: Scenario
    totals: Totals
    tracks: TrackStore
    # None for a run of one.
    replicates: Replicates | None
    # The "warnings" and the "remarks".
    notes: dict[str, list[str]]


@dataclass
class ShardedRun:
    """`scenario` has its seed. `report` is told the share of the work that is done."""

    scenario: Scenario
    threads: int | None = None
    cluster: Cluster | None = None
    checkpoints: Checkpoints = field(default_factory=Checkpoints)
    report: Callable[[float], object] = lambda share: None
    # The number of subpopulations added up, and by its start, the worth in them of each shard under way.
    _added: int = field(default=0, init=False)
    _under_way: dict[int, float] = field(default_factory=dict, init=False)
    # The starts of shards that may have a snapshot.
    _with_snapshots: list[int] = field(default_factory=list, init=False)

    def finish(self) -> Outcome:
        """Run to the end. Start again with more steps if the chosen ones prove too coarse."""
        run = self
        for _ in range(_MOST_RESTARTS):
            try:
                return run._attempt()
            except CoarseSteps as error:
                if (steps := 4 * error.steps) > MOST_CHOSEN_STEPS:
                    raise
            finer = self.scenario.with_least_steps(steps)
            run = replace(self, scenario=finer, checkpoints=self.checkpoints.part(f"steps_{steps}"))
        return run._attempt()

    def _attempt(self) -> Outcome:
        scenario = self.scenario
        tracks, saved = TrackStore(scenario, self.checkpoints), self.checkpoints.load("totals")
        totals = Totals.from_arrays(saved) if saved and tracks.restore(saved) else None
        replicates = Replicates(scenario) if distinct_replicates(scenario) > 1 else None
        if saved and totals and replicates:
            replicates.restore(saved)
        if not (totals and is_complete(scenario, totals, replicates)):
            totals = self._add_shards(totals, tracks, replicates)
        return self._outcome(totals, tracks, replicates)

    def _add_shards(self, totals: Totals | None, tracks: TrackStore, replicates: Replicates | None) -> Totals:
        scenario, self._added = self.scenario, totals.size if totals else 0
        tracks.check_room(self._added)
        try:
            with closing(self._shards(self._added)) as shards:
                for shard in shards:
                    if totals and shard.steps != totals.steps:
                        raise RunError(
                            f"{scenario.source}: run.steps: two machines chose differently; set it"
                        )
                    if self._added < scenario.run.agents:
                        tracks.add(self._added, shard.tracks)
                    totals = totals.plus(shard) if totals else Totals.of(shard)
                    if replicates:
                        replicates.add(shard)
                    del shard
                    self._under_way.pop(self._added, None)
                    self._added, is_last = totals.size, is_complete(scenario, totals, replicates)
                    refuse_by_counts(scenario, totals.counts, agents_to_run(scenario), totals.steps)
                    if self.checkpoints.is_due(
                        "totals", _SECONDS_BEFORE_A_SNAPSHOT if is_last else _SECONDS_BETWEEN_SAVES
                    ):
                        self._save(totals, tracks, replicates)
                    self._report()
                    if is_last:
                        break
        except BaseException:
            with suppress(OSError):
                # Ctrl-C may have come while a shard was being added.
                if totals and totals.size == self._added:
                    self._save(totals, tracks, replicates)
            raise
        assert totals
        return totals

    def _outcome(self, totals: Totals, tracks: TrackStore, replicates: Replicates | None) -> Outcome:
        scenario, run = self.scenario, self.scenario.run
        assert run.seed is not None
        refuse_by_counts(scenario, totals.counts, totals.size, totals.steps)
        count = replicates.count if replicates else run.replicates
        as_run = scenario.as_run(run.seed, totals.steps, min(totals.size, run.agents), count)
        notes = notes_of_run(
            scenario, totals.warnings, totals.counts, totals.size, totals.steps_taken, totals.moments.means
        )
        notes += tolerance_notes(scenario, totals, replicates)
        return Outcome(as_run, totals, tracks, replicates if count > 1 else None, by_weight(notes))

    def _save(self, totals: Totals, tracks: TrackStore, replicates: Replicates | None) -> None:
        own = replicates.to_arrays() if replicates else {}
        self.checkpoints.save("totals", totals.to_arrays() | tracks.to_arrays(totals.size) | own)
        while self._with_snapshots and self._with_snapshots[0] < totals.size:
            self.checkpoints.drop(_snapshot_name(self._with_snapshots.pop(0)))

    def _report(self) -> None:
        done = self._added + sum(self._under_way.copy().values())
        self.report(done / agents_to_run(self.scenario))

    def _ranges(self, first: int) -> Iterator[range]:
        scenario, agents = self.scenario, self.scenario.run.agents
        untracked, tracked = shard_size(scenario), shard_size(scenario, is_tracked=True)
        total = agents_to_run(scenario)
        spread: float = total
        if self.cluster and scenario.has_spread:
            spread /= _SHARDS_PER_WORKER * max(2, self.cluster.threads)
        while first < total:
            may_be_tracked = first < (agents if scenario.initial.table else scenario.record.tracked)
            size = tracked if may_be_tracked else untracked
            # With a tolerance the edges are where a run may end, so they must not depend on the machines.
            wanted = (
                max(_FEWEST_FOR_AN_ERROR, first / 4)
                if scenario.run.tolerance and total == agents
                else max(_FEWEST_ON_A_CLUSTER, spread)
            )
            size = size if scenario.interaction else min(size, BLOCK * math.ceil(wanted / BLOCK))
            end = min(first + size, (first // agents + 1) * agents)
            if total > agents and (count := replicates_in_batch(scenario, first // agents)) > 1:
                end = first + count * agents
            yield range(first, end)
            first = end

    def _shards(self, first: int) -> Generator[Shard, None, None]:
        self._report()
        ranges, threads = self._ranges(first), self.threads or available_cores()
        if self.cluster:
            with closing(self.cluster.map(_run, self.scenario, ranges, in_order=True)) as done:
                yield from (shard for _, shard in done)
        elif (at_once := shards_at_once(self.scenario, threads)) > 1:
            make_plan(self.scenario, threads)
            calls = (self._prepared_shard(positions, threads // at_once) for positions in ranges)
            yield from side_by_side(calls, at_once, on_wait=self._report)
        else:
            for positions in ranges:
                yield _run(self.scenario, positions, threads, *self._saving(positions, self._report))

    def _prepared_shard(self, positions: range, threads: int) -> Callable[[], Shard]:
        """Make the model on the caller's thread, so that nothing is compiled twice, and return its run."""
        if len(positions) > self.scenario.run.agents:
            return partial(_run, self.scenario, positions, threads)
        try:
            with naming_replicate(self.scenario, index := positions.start // self.scenario.run.agents):
                model = ShardModel(*_in_replicate(self.scenario, positions), threads)
        except MetapopError as error:
            # In its turn, so that the outcome does not depend on the number of threads.
            return partial(_fail, error)
        finish = naming_replicate(self.scenario, index)(model.finish)
        return partial(finish, *self._saving(positions, lambda: None))

    def _saving(self, positions: range, report: Callable[[], None]) -> tuple[OnPause, Snapshot | None]:
        """Return a callback that saves a slow shard on the way, and what was saved of that shard before."""
        name, ends = _snapshot_name(positions.start), np.array([positions.start, positions.stop])
        saved, clock = self.checkpoints.load(name), self.checkpoints.anew()
        if self.checkpoints.folder:
            self._with_snapshots.append(positions.start)

        def on_pause(share: float, snapshot: Callable[[], Snapshot]) -> None:
            self._under_way[positions.start] = share * len(positions)
            report()
            if clock.is_due(name, _SECONDS_BEFORE_A_SNAPSHOT) and share:
                clock.save(name, snapshot() | {"ends": ends})

        return on_pause, saved if saved and np.array_equal(saved["ends"], ends) else None


def _fail(error: Exception) -> Shard:
    raise error


def _snapshot_name(start: int) -> str:
    return f"shard_{start}" if start else "shard"


def _in_replicate(scenario: Scenario, positions: range) -> tuple[Scenario, range]:
    """Return the scenario of the replicate that has these positions, and the same positions within it."""
    index, first = divmod(positions.start, scenario.run.agents)
    return replicate_alone(scenario, index), range(first, first + len(positions))


def _run(
    scenario: Scenario,
    positions: range,
    threads: int = 1,
    on_pause: OnPause | None = None,
    saved: Snapshot | None = None,
) -> Shard:
    index, count = positions.start // scenario.run.agents, len(positions) // scenario.run.agents
    if count > 1:
        return run_batch(scenario, range(index, index + count), threads)
    with naming_replicate(scenario, index):
        return run_shard(*_in_replicate(scenario, positions), threads, on_pause, saved)
