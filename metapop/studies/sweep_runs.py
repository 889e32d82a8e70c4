"""Making a sweep's runs, here or on a cluster, and saving each as it comes."""

import json
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from metapop.accuracy.plan import PLANS_KEPT, make_plan
from metapop.engine.checks.error_messages import Fault
from metapop.engine.size import check_size, held_in_shards
from metapop.errors import ScenarioError
from metapop.progress import advance, reach, stage
from metapop.results.intervals import freedom_of
from metapop.results.sweep_table import gap_columns, ring_columns
from metapop.runs.checkpoints import Checkpoints
from metapop.runs.cluster import Cluster
from metapop.runs.sharded_run import ShardedRun
from metapop.scenario import Scenario
from metapop.storage.assembly import summary_table
from metapop.studies.sweep_grid import Grid

Row = dict[str, Any]
# Points share their steps only if none then takes more than this many times its own.
_MOST_EXTRA_STEPS = 8
# On a cluster a smaller run is one task, and a larger one is spread in shards.
_MOST_AGENTS_PER_TASK = 2**20


class Run(NamedTuple):
    number: int
    point: int
    seed: int


def run_points(
    grid: Grid,
    points: np.ndarray,
    seed: int,
    threads: int | None,
    cluster: Cluster | None,
    checkpoints: Checkpoints,
) -> pd.DataFrame:
    """Make all runs of these points. Return their rows by the number of the run, without `Grid.labels`."""
    seeds, rows, each = grid.seeds(seed), {}, grid.replicates
    runs = [
        Run(k, point, seeds.item(k))
        for point in points.tolist()
        for k in range(point * each, (point + 1) * each)
    ]
    for run in runs:
        if saved := checkpoints.load(f"run_{run.number}"):
            rows[run.number] = json.loads(saved["row"].item())

    def keep(run: Run, row: Row) -> None:
        rows[run.number] = row
        checkpoints.save(f"run_{run.number}", {"row": json.dumps(row)})
        reach(len(rows))

    def report(share: float) -> None:
        reach(len(rows) + share)

    steps = _shared_steps(grid, points, cluster) if len(rows) < len(runs) else {}

    def tasks() -> Iterator[tuple[Run, Scenario]]:
        """Yield the runs for the cluster, and make the others on the way."""
        for run in (run for run in runs if run.number not in rows):
            try:
                spec = grid.scenario_of(run.point, run.seed)
            except ScenarioError as error:
                keep(run, _failure(error))
                continue
            spec = spec.with_least_steps(steps[run.point]) if run.point in steps else spec
            if cluster and _is_one_task(spec, len(runs)):
                yield run, spec
            else:
                part = checkpoints.part(f"run_{run.number}")
                keep(run, _row(ShardedRun(spec, threads, cluster, part, report)))
                part.drop("totals")

    with stage("", len(runs), "runs", done=len(rows)):
        for (run, _), row in _each(cluster, _row_on_worker, tasks()):
            keep(run, row)
    for first in runs[:: grid.replicates]:
        finished = [row for k in range(grid.replicates) if not (row := rows[first.number + k])["error"]]
        if len(finished) > 1 and math.isnan(finished[0]["mutations_se"]):
            gaps = gap_columns(grid.scenario_of(first.point), finished)
            for row in finished:
                row |= gaps
    return pd.DataFrame([rows[run.number] for run in runs], index=[run.number for run in runs])


def _is_one_task(scenario: Scenario, runs: int) -> bool:
    """Replicates that interact cannot be cut, so either they or the runs are spread: whichever are more."""
    run = scenario.run
    return run.pooled_agents <= _MOST_AGENTS_PER_TASK or bool(scenario.interaction and run.replicates <= runs)


def _each(
    cluster: Cluster | None, function: Callable[[None, Any], Any], items: Iterable[Any]
) -> Iterable[tuple[Any, Any]]:
    if cluster:
        return cluster.map(function, None, items, in_order=False)
    return ((item, function(None, item)) for item in items)


def _shared_steps(grid: Grid, points: np.ndarray, cluster: Cluster | None) -> dict[int, int]:
    """Return the steps by point. Noise is addressed by the step, so only equal steps have it in common."""
    if grid.independent or len(grid) == grid.replicates:
        return {}

    def unsettled() -> Iterator[tuple[int, Scenario]]:
        for point in points.tolist():
            try:
                spec = grid.scenario_of(point)
            except ScenarioError:
                continue
            if not spec.run.steps:
                yield point, spec

    needed: dict[int, int] = {}
    with stage("choosing the steps", len(points), "points"):
        for (point, _), steps in _each(cluster, _own_steps, unsettled()):
            needed |= {point: steps} if steps else {}
            advance()
    shared, most = {}, 0
    for point in sorted(needed, key=needed.__getitem__, reverse=True):
        most = most if 0 < most <= _MOST_EXTRA_STEPS * needed[point] else needed[point]
        shared[point] = most
    if cluster or 2 * len(needed) > PLANS_KEPT:
        return shared
    # The others keep the plan that was just made, and are not checked again.
    return {point: steps for point, steps in shared.items() if steps != needed[point]}


def _own_steps(_: None, task: tuple[int, Scenario]) -> int | None:
    try:
        return make_plan(task[1]).steps
    except (ScenarioError, Fault):
        return None


def _row_on_worker(_: None, task: tuple[Run, Scenario]) -> Row:
    return _row(ShardedRun(task[1], threads=1))


def _row(run: ShardedRun) -> Row:
    try:
        check_size(run.scenario, *held_in_shards(run.scenario))
        as_run, totals, _, replicates, notes = run.finish()
    except (ScenarioError, Fault) as error:
        return _failure(error)
    how = {
        "agents": as_run.run.agents,
        "steps": totals.steps,
        "replicates": as_run.run.replicates,
        "freedom": freedom_of(as_run),
        **{kind: "\n".join(texts) for kind, texts in notes.items()},
        "error": "",
    }
    return summary_table(as_run, totals, replicates).iloc[-1].to_dict() | ring_columns(run.scenario) | how


def _failure(error: Exception) -> Row:
    return {"warnings": "", "remarks": "", "error": str(error)}
