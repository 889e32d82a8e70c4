"""Making a sweep's runs, here or on a cluster, and saving them as they come. Small ones go in batches."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from metapop.engine.batch import Member, batch_key
from metapop.engine.size import check_size, held_in_shards, runs_per_batch
from metapop.errors import ScenarioError
from metapop.progress import reach, stage
from metapop.results.sweep_table import gap_columns
from metapop.runs.checkpoints import Checkpoints
from metapop.runs.cluster import Cluster
from metapop.runs.sharded_run import ShardedRun
from metapop.scenario import Scenario
from metapop.scenario.workload import distinct_agents, distinct_replicates
from metapop.studies.sweep_grid import Grid
from metapop.studies.sweep_points import Point
from metapop.studies.sweep_rows import Row, Run, Runs, failure, frames_read, row_alone, rows_of_batch
from metapop.studies.sweep_steps import SweepSteps
from metapop.studies.sweep_store import RowStore
from metapop.vector.threads import available_cores

# On a cluster a smaller run is one task, and a larger one is spread in shards.
_MOST_AGENTS_PER_TASK = 2**20
# Of all subpopulations of a batch, which is not saved midway.
_MOST_STEPS = 3e8
# So many points at most wait for their batches to fill.
_MOST_WAITING = 512


class Lone(NamedTuple):
    numbers: list[int]
    scenario: Scenario


def run_points(
    grid: Grid,
    points: np.ndarray,
    seed: int,
    threads: int | None,
    cluster: Cluster | None,
    checkpoints: Checkpoints,
) -> pd.DataFrame:
    """Make all runs of these points. Return their rows by the number of the run, without `Grid.labels`."""
    store, threads = RowStore(len(grid), checkpoints), threads or available_cores()
    runs = len(points) * grid.replicates

    def here(task: Runs | Lone) -> None:
        if isinstance(task, Runs):
            store.add(task.numbers, rows_of_batch(task, threads))
        else:
            part = checkpoints.part(f"run_{task.numbers[0]}")
            run = ShardedRun(task.scenario, threads, cluster, part, lambda share: reach(store.count + share))
            store.add(task.numbers, [row_alone(run)])
            part.drop("totals")
        reach(store.count)

    def for_the_cluster(tasks: Iterator[Runs | Lone]) -> Iterator[Runs | Lone]:
        for task in tasks:
            if isinstance(task, Runs) or _is_one_task(task.scenario, runs):
                yield task
            else:
                here(task)

    if not store.is_done.reshape(grid.points, -1)[points].all():
        steps = SweepSteps(grid, points, threads, cluster)
        tasks = _Tasks(grid, grid.seeds(seed), steps, store).of(points)
        try:
            with stage("", runs, "runs", done=store.count):
                if cluster:
                    for task, rows in cluster.map(_on_worker, None, for_the_cluster(tasks), in_order=False):
                        store.add(task.numbers, rows)
                        reach(store.count)
                for task in tasks:
                    here(task)
        except BaseException:
            with suppress(OSError):
                store.save()
            raise
    return _with_gaps(grid, store.table())


@dataclass
class _Tasks:
    """Sorts the runs that are left into batches. A run's result does not depend on which it is in."""

    grid: Grid
    seeds: np.ndarray
    steps: SweepSteps
    store: RowStore
    _waiting: dict[Hashable, Runs] = field(default_factory=dict)
    # The runs that a batch has room for, by its key.
    _room: dict[Hashable, int] = field(default_factory=dict)

    def of(self, points: np.ndarray) -> Iterator[Runs | Lone]:
        each = self.grid.replicates
        for count, point in enumerate(map(int, points), 1):
            if numbers := [k for k in range(point * each, (point + 1) * each) if not self.store.is_done[k]]:
                try:
                    read = self.steps.read(point, self.seeds.item(numbers[0]))
                except ScenarioError as error:
                    self.store.add(numbers, [failure(error)] * len(numbers))
                else:
                    yield from self._of_point(point, read, numbers)
            if count % _MOST_WAITING == 0 or count == len(points):
                waiting, self._waiting, self._room = self._waiting, {}, {}
                yield from waiting.values()

    def _of_point(self, point: int, read: Point, numbers: list[int]) -> Iterator[Runs | Lone]:
        scenario, program, constants, model = read
        # One that is varied may have been text.
        seeds: Any = [scenario.run.seed] if "run.seed" in self.grid.values else self.seeds[numbers].tolist()
        is_whole = distinct_replicates(model) == 1 and not scenario.run.tolerance
        if is_whole and (planned := self.steps.for_a_batch(point, read)):
            stepping, bound, limits = planned
            # Maps are read by address, and they and tables may be too large to keep many.
            is_apart = bool(scenario.fields or scenario.initial.table) or not self.steps.by_lane
            times = scenario.run.duration, scenario.record.times
            key = program, batch_key(model), times, stepping, bound is None, point if is_apart else -1
            room = self._room.get(key) or self._room.setdefault(key, _room(scenario, stepping.steps))
            if room > 1:
                varied = () if is_apart else self.steps.varied_slots(read)
                for number, seed in zip(numbers, seeds, strict=True):
                    batch = self._waiting.setdefault(key, Runs([], stepping, varied))
                    batch.runs.append(Run(number, Member(scenario, seed, constants, bound), limits, model))
                    if len(batch.runs) == room or (is_apart and number == numbers[-1]):
                        yield self._waiting.pop(key)
                return
        scenario = self.steps.with_steps(point, scenario)
        yield from (Lone([k], scenario.with_run(seed=seed)) for k, seed in zip(numbers, seeds, strict=True))


def _room(scenario: Scenario, steps: int) -> int:
    try:
        check_size(scenario, *held_in_shards(scenario))
    except ScenarioError:
        return 1
    by_work = int(_MOST_STEPS / (steps * distinct_agents(scenario)))
    return max(1, min(by_work, runs_per_batch(scenario, frames_read(scenario))))


def _is_one_task(scenario: Scenario, runs: int) -> bool:
    """Replicates that interact cannot be cut, so either they or the runs are spread: whichever are more."""
    run = scenario.run
    return run.pooled_agents <= _MOST_AGENTS_PER_TASK or bool(scenario.interaction and run.replicates <= runs)


def _on_worker(_: None, task: Runs | Lone) -> list[Row]:
    return rows_of_batch(task, 1) if isinstance(task, Runs) else [row_alone(ShardedRun(task.scenario, 1))]


def _with_gaps(grid: Grid, table: pd.DataFrame) -> pd.DataFrame:
    """Add the `gap_columns` of the points whose runs have no errors."""
    if grid.replicates == 1 or "mutations_se" not in table:
        return table
    without, gaps = table[(table["error"] == "") & table["mutations_se"].isna()], {}
    for point, rows in without.groupby(without.index // grid.replicates):
        if len(rows) > 1:
            gaps[point] = gap_columns(grid.scenario_of(int(point)), rows.to_dict("records"))
    by_run = pd.DataFrame.from_dict(gaps, orient="index").reindex(without.index // grid.replicates)
    return table.join(by_run.set_axis(without.index)) if gaps else table
