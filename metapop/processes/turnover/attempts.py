"""Turnover within a window of time, in which nothing else happens.

Each subpopulation's clock runs at its total rate, and when it rings, that one attempts a replacement. All
attempts of a window read the state at its start. So one that an earlier one could have changed does not go
ahead: if its actor was replaced it is withdrawn, and otherwise it waits for the next window. No hazard and no
event is lost by that. A share of order h comes late by a time of order h, which keeps the order 2.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from metapop.engine.blocks import flags
from metapop.engine.blocks import job as code
from metapop.engine.blocks.columns import list_marked
from metapop.engine.blocks.draws import draw_event, event_stream
from metapop.engine.blocks.first_fault import call_for_flags, note_flagged
from metapop.engine.blocks.job import Job, Scratch
from metapop.engine.blocks.layout import layout_of
from metapop.engine.interaction.cells import blocks_per_chunk
from metapop.engine.interaction.simplices import Simplices, simplices_of
from metapop.engine.steps.parts import Workspace
from metapop.scenario.base.entries import is_zero
from metapop.scenario.base.terms import COLONISATION, EXTINCTION, Resampling
from metapop.vector.compiler import inlined, outlined, unsigned_range
from metapop.vector.instructions import fma
from metapop.vector.lanes import Lanes, Rows
from metapop.vector.loops import emitter
from metapop.vector.memory import BLOCK, aligned_zeros
from metapop.vector.primitives import fill, prefetch, primitive, store_bits

TURNOVER_STREAM = event_stream(2)
# A clock can ring only once in a window, so it falls behind where a window holds more hazard than this.
_MOST_HAZARD = 1.0
# Beyond this, it takes a trial to know that the steps will do.
_SAFE_HAZARD = 0.1


class Attempt(IntEnum):
    """The entries of its row. The frequencies of its source follow."""

    TIME = 0
    CAUSE = 1  # as in an event
    ACTOR = 2  # the position of the one whose clock rang
    PARTNER = 3  # at first the uniform variable that picks it, and then its position
    NUMBER = 4  # among the actor's attempts
    HAZARD = 5  # what was put on the actor's clock for the next


TIME, CAUSE, ACTOR, PARTNER, NUMBER, HAZARD = map(int, Attempt)
ATTEMPT_SIZE = len(Attempt)
LAST, COMING = range(2)
# For an attempt's ID, seed and number, and its three draws.
SPARE_ROWS = 6


class TimeWindow(NamedTuple):
    start: float
    end: float
    # The t of the rates.
    moment: float


class Setup(NamedTuple):
    """What the kernels of turnover read, in cells and along links alike."""

    # Rows of the state: how often it was replaced, how often its clock rang, and the hazard until it does.
    replacements: int
    tries: int
    clock: int
    # The first of `SPARE_ROWS` of the work table.
    spare: int
    # The address of the kernel of the rates, and the kind of its faults.
    rates: int
    fault: int
    # Of each role, or 0 for an exact copy.
    founders: float
    roles: Simplices
    rates_use_x: bool


def setup_of(space: Workspace, term: Resampling, rates: int, fault: int) -> Setup:
    at = layout_of(space.program)
    return Setup(
        replacements=at.counters + space.scenario.space.nodes[term.counter].index,
        tries=at.turnover_tries,
        clock=at.turnover_clock,
        spare=at.turnover_spare,
        rates=rates,
        fault=fault,
        founders=float(term.founders or 0),
        roles=simplices_of(space.scenario),
        rates_use_x=any("x" in rate.node.uses for rate in term.rates),
    )


class Attempts(NamedTuple):
    setup: Setup
    chunk: int
    # So many in a row form a metapopulation.
    together: int
    ids: np.ndarray
    # With no cells and no extinction, a partner is known at once, and nothing of it is needed.
    pairs_at_once: bool
    # Two tables, which swap after each window. One has the last window's attempts, which are being made.
    # The other has those of the coming one: the new, and from the row `size` on, those that have waited.
    tables: np.ndarray
    # The indices of those two, by `LAST` and `COMING`.
    turns: np.ndarray
    # The first and the end row of those that have waited, and then of each block's new ones.
    spans: np.ndarray
    # By row of the coming table: the positions of source and target.
    pairs: np.ndarray
    # The rows that go ahead, in the order of the blocks that they change, and each block's part of that.
    granted: np.ndarray
    granted_spans: np.ndarray
    # Scratch, by position: three bits, and one more than the row of the earliest attempt to replace it.
    marks: np.ndarray
    first_hits: np.ndarray
    # Scratch, by metapopulation: how many wait. They are at most as many as its members.
    waiting: np.ndarray


def new_attempts(space: Workspace, term: Resampling, rates: int, fault: int) -> Attempts:
    job = space.job
    size, blocks = job.size, len(job.state)
    spans = np.zeros((1 + blocks, 2), np.int64)
    spans[0] = size
    return Attempts(
        setup=setup_of(space, term, rates, fault),
        chunk=blocks_per_chunk(blocks),
        together=space.together,
        ids=space.ids.astype(float),
        pairs_at_once=not term.cell and is_zero(term.extinction),
        tables=aligned_zeros(2, 2 * size, ATTEMPT_SIZE + job.layout.strategies),
        turns=np.arange(2, dtype=np.int64),
        spans=spans,
        pairs=np.zeros((2 * size, 2), np.uint32),
        granted=np.zeros(2 * size + 1, np.uint32),
        granted_spans=np.zeros((blocks, 2), np.int64),
        marks=np.zeros((size // 64 + 1, 3), np.uint64),
        first_hits=np.zeros(size, np.uint32),
        waiting=np.zeros(-(-size // space.together), np.int64),
    )


def _places_of_granted(attempts: Attempts) -> np.ndarray:
    return np.concatenate([np.arange(*ends) for ends in attempts.granted_spans])


def snapshot_of(attempts: Attempts) -> dict[str, np.ndarray]:
    return {
        "granted": attempts.tables[attempts.turns[LAST]][attempts.granted[_places_of_granted(attempts)]],
        "granted_spans": attempts.granted_spans,
        "waiting": attempts.tables[attempts.turns[COMING]][slice(*attempts.spans[0])],
    }


def restore(attempts: Attempts, saved: dict[str, np.ndarray]) -> None:
    attempts.granted_spans[:], count = saved["granted_spans"], len(saved["granted"])
    attempts.granted[_places_of_granted(attempts)] = np.arange(count)
    attempts.tables[attempts.turns[LAST]][:count] = saved["granted"]
    _keep_waiting(attempts, saved["waiting"])


def _keep_waiting(attempts: Attempts, rows: np.ndarray) -> None:
    attempts.spans[0, 1] = attempts.spans[0, 0] + len(rows)
    attempts.tables[attempts.turns[COMING]][slice(*attempts.spans[0])] = rows


def withdraw_after(job: Job, attempts: Attempts, time: float) -> None:
    """Withdraw the attempts after this time, up to which the granted ones were made."""
    open_ones = snapshot_of(attempts)
    waiting = open_ones["waiting"]
    withdrawn = np.vstack([open_ones["granted"], waiting[waiting[:, TIME] > time]])
    blocks, columns = np.divmod(withdrawn[:, ACTOR].astype(int), BLOCK)
    np.subtract.at(job.state[:, attempts.setup.clock], (blocks, columns), withdrawn[:, HAZARD])
    _keep_waiting(attempts, waiting[waiting[:, TIME] <= time])
    attempts.granted_spans[:] = 0


@primitive(width=16)
def _run_clocks(count: ir.Value, clock: Rows, rate: Rows, length: ir.Value, marks: Rows) -> None:
    """Set a bit for each that has run out."""
    with emitter().each_vector(count):
        clock[0] = left = fma(-rate[0], Lanes.of(length), clock[0])
        store_bits((rate[0] > 0.0) & (left < 0.0), marks)


@outlined
def take_rates(
    job: Job, scratch: Scratch, kernel: int, fault: int, state: np.ndarray, count: int, moment: float
) -> None:
    """Leave the total rate in the work table's row `event`, and that of colonisation in the next."""
    at, work = job.layout, scratch.work
    if job.uses_time:
        fill(count, work[at.time], moment)
    if call_for_flags(job, kernel, count, state, work, work):
        fill(count, work[at.time], moment)
        note_flagged(at, scratch.fault, fault, flags.NOT_FINITE, state, state, work, count)


@inlined
def start_clocks(job: Job, scratch: Scratch, attempts: Attempts, state: np.ndarray, count: int) -> None:
    at, rows = job.layout, scratch.work[attempts.setup.spare :]
    draw_event(count, TURNOVER_STREAM, state[at.identity], state[attempts.setup.tries], rows[0], rows[1:])
    for k in unsigned_range(0, count):
        state[attempts.setup.clock, k] = rows[2, k]


@inlined
def attempt(job: Job, scratch: Scratch, attempts: Attempts, block: int, window: TimeWindow) -> None:
    """Run a block's clocks, and list the attempts of those that ring. A backward window gives hazard back."""
    count = min(BLOCK, job.size - block * BLOCK)
    at, state, work, columns = job.layout, job.state[block], scratch.work, scratch.due
    clock, rates, length = state[attempts.setup.clock], work[at.event], window.end - window.start
    take_rates(job, scratch, attempts.setup.rates, attempts.setup.fault, state, count, window.moment)
    _run_clocks(count, clock, rates, length, scratch.due_bits)
    due = list_marked(scratch.due_bits, count, columns) if length > 0 else 0
    first = block * BLOCK if block % attempts.chunk == 0 else attempts.spans[block, 1]
    table = attempts.tables[attempts.turns[COMING]][first:]
    for k in unsigned_range(0, due):
        prefetch(state[attempts.setup.tries, columns[k] :])
        prefetch(state[at.identity, columns[k] :])
        prefetch(state[at.seed, columns[k] :])
    for k in unsigned_range(0, due):
        row, column = table[k], columns[k]
        row[TIME], row[ACTOR] = window.end + clock[column] / rates[column], block * BLOCK + np.int64(column)
        for strategy in range(at.strategies):
            row[ATTEMPT_SIZE + strategy] = state[strategy, column]
        scratch.counts[code.BUSY_STEPS] += rates[column] * length > _SAFE_HAZARD
        scratch.counts[code.CROWDED_STEPS] += rates[column] * length > _MOST_HAZARD
    ids, seeds = work[attempts.setup.spare], work[attempts.setup.spare + 1]
    numbers, drawn = work[attempts.setup.spare + 2], work[attempts.setup.spare + 3 :]
    for k in unsigned_range(0, due):
        ids[k], seeds[k] = state[at.identity, columns[k]], state[at.seed, columns[k]]
        numbers[k] = state[attempts.setup.tries, columns[k]] = state[attempts.setup.tries, columns[k]] + 1.0
    draw_event(due, TURNOVER_STREAM, ids, numbers, drawn[0], drawn[1:])
    for k in unsigned_range(0, due):
        row, column = table[k], columns[k]
        row[CAUSE] = COLONISATION if drawn[1, k] * rates[column] < work[at.event + 1, column] else EXTINCTION
        row[PARTNER], row[NUMBER], row[HAZARD] = drawn[0, k], numbers[k], drawn[2, k]
        clock[column] += drawn[2, k]
    attempts.spans[1 + block, 0], attempts.spans[1 + block, 1] = first, first + due
    scratch.counts[code.ATTEMPTS] += due
