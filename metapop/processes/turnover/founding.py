"""Making the replacements that were granted in a block: copies, or samples of founders."""

import numpy as np

from metapop.engine.blocks.binomials import ID, INDEX, SEED, draw_multinomials
from metapop.engine.blocks.columns import gather, scatter
from metapop.engine.blocks.draws import event_stream
from metapop.engine.blocks.event_log import note_event
from metapop.engine.blocks.job import Job, Scratch
from metapop.engine.interaction.simplices import Simplices
from metapop.processes.turnover.attempts import (
    ACTOR,
    ATTEMPT_SIZE,
    CAUSE,
    LAST,
    NUMBER,
    PARTNER,
    TIME,
    Attempts,
    TimeWindow,
    take_rates,
)
from metapop.scenario.base.terms import COLONISATION
from metapop.vector.compiler import Numbers, inlined, outlined, unsigned_range
from metapop.vector.memory import BLOCK
from metapop.vector.primitives import copy, fill, prefetch

FOUNDER_STREAM = event_stream(3)
# As a share of a window.
_SOON = 1e-6


def found_copies(
    job: Job, scratch: Scratch, attempts: Attempts, thread: int, block: int, numbers: Numbers
) -> None:
    _found(job, scratch, attempts, None, block, numbers)


def found_samples(
    job: Job, scratch: Scratch, attempts: Attempts, thread: int, block: int, numbers: Numbers
) -> None:
    _found(job, scratch, attempts, attempts.setup.founders, block, numbers)


@inlined
def _found(
    job: Job, scratch: Scratch, attempts: Attempts, founders: float | None, block: int, numbers: np.ndarray
) -> None:
    """Replace, given a TimeWindow and the time in it up to which to go. None compiles no sampling."""
    window, until = TimeWindow(numbers[0], numbers[1], numbers[2]), numbers[3]
    at, state, new = job.layout, job.state[block], scratch.cut_state
    table, rows = attempts.tables[attempts.turns[LAST]], scratch.columns[0]
    columns, binomials, times = scratch.due, scratch.binomials[0], scratch.work[attempts.setup.spare]
    count = _take_until(attempts, block, until, rows)
    if not count:
        return
    has_tracked = job.with_summary and job.tracked_starts[block] < job.tracked_starts[block + 1]
    for k in unsigned_range(0, count):
        row = table[rows[k]]
        actor, partner, colonises = np.int64(row[ACTOR]), np.int64(row[PARTNER]), row[CAUSE] == COLONISATION
        columns[k] = column = (partner if colonises else actor) - block * BLOCK
        times[k] = min(until, _time_within(window, row[TIME]))
        if founders is not None:
            binomials[ID, k], binomials[INDEX, k] = attempts.ids[actor], row[NUMBER]
            binomials[SEED, k] = state[at.seed, column]
        for strategy in unsigned_range(0, at.strategies):
            new[strategy, k] = row[np.uint64(ATTEMPT_SIZE) + strategy]
        if has_tracked and job.is_tracked[block, column]:
            source = attempts.ids[actor if colonises else partner]
            note_event(scratch.event_buffer, state[at.identity, column], times[k], row[CAUSE], source, 0.0)
    for k in unsigned_range(0, count):
        state[attempts.setup.replacements, columns[k]] += 1.0
    if founders is not None:
        sample(job, scratch, count, founders, attempts.setup.roles)
    if attempts.setup.rates_use_x:
        _correct_clocks(job, scratch, attempts, state, count, window)
    for strategy in range(at.strategies):
        scatter(state[strategy], new[strategy], columns, count)


@inlined
def _take_until(attempts: Attempts, block: int, until: float, rows: np.ndarray) -> int:
    """Move a block's granted rows up to this time to `rows`, and return how many."""
    table, granted, spans = attempts.tables[attempts.turns[LAST]], attempts.granted, attempts.granted_spans
    left, count = spans[block, 0], 0
    # With no branch, which would go wrong every other time.
    for k in unsigned_range(left, spans[block, 1]):
        granted[np.uint64(left)] = rows[np.uint64(count)] = row = granted[k]
        is_later = table[row, TIME] > until
        left, count = left + is_later, count + (not is_later)
    spans[block, 1] = left
    if until == np.inf and block + 1 < len(spans):
        for k in unsigned_range(spans[block + 1, 0], spans[block + 1, 1]):
            prefetch(table[granted[k]])
    return count


@inlined
def _time_within(window: TimeWindow, time: float) -> float:
    """Put late ones just after any frame at the window's start, keeping their order."""
    length = window.end - window.start
    delay = _SOON * length * length / (length + abs(window.start - time))
    return max(time, window.start + delay, window.start * (1 + 2.0**-51))


@outlined
def sample(job: Job, scratch: Scratch, count: int, founders: float, roles: Simplices) -> None:
    """Draw each role's founders from the frequencies in `cut_state`, and then any individuals from those."""
    d, x, sums = job.layout.strategies, scratch.cut_state, scratch.work
    for role in range(len(roles.sizes)):
        first, end, individuals = roles.edges[role], roles.edges[role + 1], roles.sizes[role]
        for turn in range(1 + (individuals > 0)):
            size = individuals if turn else founders
            fill(count, sums[0], size)
            draw_multinomials(scratch, count, FOUNDER_STREAM, turn * d + first, sums[0], x[first:end], sums)
            for strategy in range(first, end):
                for k in unsigned_range(0, count):
                    x[strategy, k] /= size


@inlined
def _correct_clocks(
    job: Job, scratch: Scratch, attempts: Attempts, state: np.ndarray, count: int, window: TimeWindow
) -> None:
    """Correct the clocks, which were run to the window's end at the old rates."""
    at, columns, rates = job.layout, scratch.due, scratch.work[job.layout.event]
    new, old, times, before = (
        scratch.cut_state,
        scratch.due_state,
        scratch.work[attempts.setup.spare],
        scratch.work[attempts.setup.spare + 1],
    )
    for row in range(at.noise):
        if row < at.stepped or row >= at.varied:
            gather(old[row], state[row], columns, count)
            if row >= at.strategies:
                copy(count, new[row], old[row])
    fill(count, new[at.identity], state[at.identity, 0])
    # The old rates were found sound when the clocks were run.
    take_rates(job, scratch, attempts.setup.rates, attempts.setup.fault, old, count, window.moment)
    copy(count, before, rates)
    take_rates(job, scratch, attempts.setup.rates, attempts.setup.fault, new, count, window.moment)
    for k in unsigned_range(0, count):
        state[attempts.setup.clock, columns[k]] += (window.end - times[k]) * (before[k] - rates[k])
