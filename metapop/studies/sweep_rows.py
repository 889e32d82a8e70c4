"""The rows of a sweep's runs: of one alone, or of a batch."""

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

from metapop.accuracy.screening import Limits, need_own_plans
from metapop.engine.batch import Batch, Member
from metapop.engine.blocks import job as code
from metapop.engine.checks.error_messages import Fault
from metapop.engine.checks.refusals import refuse_by_counts
from metapop.engine.checks.warning_messages import has_more_to_say
from metapop.engine.size import check_size, held_in_shards
from metapop.engine.sums.per_frame import Moments
from metapop.errors import ScenarioError
from metapop.model.notes import notes_of_run
from metapop.results.intervals import freedom_of
from metapop.results.summary import summary_columns, summary_row
from metapop.results.sweep_table import ring_columns
from metapop.runs.sharded_run import ShardedRun
from metapop.scenario import Scenario
from metapop.scenario.workload import distinct_agents
from metapop.storage.assembly import summary_table
from metapop.studies.sweep_steps import Stepping
from metapop.wording import by_weight

Row = dict[str, Any]
# A batch that has some trouble is cut into so many.
_PIECES = 8


class Run(NamedTuple):
    number: int
    member: Member
    # As in `Planned`, and in a `Point`.
    limits: Limits | None
    model: Scenario


class Runs(NamedTuple):
    """A batch."""

    runs: list[Run]
    stepping: Stepping
    varied: Collection[int]

    @property
    def numbers(self) -> list[int]:
        return [run.number for run in self.runs]


def row_alone(run: ShardedRun) -> Row:
    try:
        check_size(run.scenario, *held_in_shards(run.scenario))
        as_run, totals, _, replicates, notes = run.finish()
    except (ScenarioError, Fault) as error:
        return failure(error)
    last = summary_table(as_run, totals, replicates).iloc[-1].to_dict()
    return last | _how(as_run, totals.steps, notes)


def failure(error: Exception) -> Row:
    return {"warnings": "", "remarks": "", "error": str(error)}


def _how(scenario: Scenario, steps: int, notes: dict[str, list[str]]) -> Row:
    return ring_columns(scenario) | {
        "agents": scenario.run.agents,
        "steps": steps or math.nan,
        "replicates": scenario.run.replicates,
        "freedom": freedom_of(scenario),
        **{kind: "\n".join(texts) for kind, texts in notes.items()},
        "error": "",
    }


def frames_read(scenario: Scenario) -> int:
    """Return how many of the last frames a row needs. The warning about a map's edge reads all."""
    return len(scenario.record.times) if scenario.fields else 1


def rows_of_batch(batch: Runs, threads: int) -> list[Row]:
    """Where one fails or has a warning of its own, cut the batch, down to the run alone that words it."""
    runs = batch.runs
    with suppress(ScenarioError, Fault):
        suspects = _suspects(batch, threads)
        kept = [run for run in runs if run.member.scenario not in suspects]
        rows = _rows_together(kept, batch, threads) if kept else []
        if len(rows) == len(kept):
            others = iter(rows)
            return [
                _row_of_member(member, batch.stepping, threads)
                if member.scenario in suspects
                else next(others)
                for _, member, *_ in runs
            ]
    if len(runs) == 1:
        return [_row_of_member(runs[0].member, batch.stepping, threads)]
    size = math.ceil(len(runs) / _PIECES)
    pieces = (batch._replace(runs=runs[first : first + size]) for first in range(0, len(runs), size))
    return [row for piece in pieces for row in rows_of_batch(piece, threads)]


def _suspects(batch: Runs, threads: int) -> set[Scenario]:
    """Return the points that need plans of their own."""
    points = {member.scenario: (member, limits) for _, member, limits, _ in batch.runs if limits is not None}
    if not points:
        return set()
    members, limits = zip(*points.values(), strict=True)
    grid, steps = batch.stepping.grid(members[0].scenario), batch.stepping.steps
    return set(compress(points, need_own_plans(members, limits, grid, steps, threads, batch.varied)))


def _row_of_member(member: Member, stepping: Stepping, threads: int) -> Row:
    scenario = member.scenario.with_run(seed=member.seed).with_least_steps(stepping.steps)
    return row_alone(ShardedRun(scenario, threads))


def _rows_together(kept: list[Run], runs: Runs, threads: int) -> list[Row]:
    """Return none if the kernels counted something that matters, and it is not known of which run."""
    members, stepping, first = [run.member for run in kept], runs.stepping, kept[0].member.scenario
    grid, read = stepping.grid(first), slice(-frames_read(first), None)
    grid = replace(grid, frame_times=grid.frame_times[read], frame_steps=grid.frame_steps[read])
    batch, agents = Batch(members, grid, threads, runs.varied), first.run.agents
    blocks, outside, *_ = batch.finish()
    # Where nothing is random, one stands for all.
    copies = agents / distinct_agents(first)
    counts = batch.counts * copies
    if len(members) > 1 and has_more_to_say(counts, agents):
        return []
    # Each run at each frame takes the place of a frame.
    moments = Moments.of(agents, blocks.reshape(len(blocks) * len(members), -1, *blocks.shape[2:]))
    means, last = moments.means.reshape(len(blocks), len(members), -1), slice(-len(members), None)
    found = means[-1].tolist(), moments.spreads[last].tolist(), (outside[-1] * copies / agents).tolist()
    columns, time, rows = summary_columns(first), float(grid.frame_times[-1]), []
    each = zip(members, batch.negative_times * copies, *found, moments.draws()[last], strict=True)
    for k, (member, counts[code.NEGATIVE_TIME], *statistics) in enumerate(each):
        # Only with interaction do the errors depend on the numbers of the dynamics.
        scenario, model = member.scenario, member.scenario if first.interaction else kept[k].model
        try:
            refuse_by_counts(scenario, counts, agents, stepping.steps)
        except Fault:
            rows.append(_row_of_member(member, stepping, threads))
            continue
        notes = notes_of_run(scenario, stepping.warnings, counts, agents, batch.steps_taken, means[:, k])
        row = dict(zip(columns, summary_row(model, time, agents, *statistics), strict=True))
        rows.append(row | _how(model, stepping.steps, by_weight(notes)))
    return rows
