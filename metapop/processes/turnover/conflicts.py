"""Conflict resolution: which attempts of a window go ahead, in time that is linear in their number.

Threads pair them up, and then one thread settles those that meet.
"""

import numpy as np

from metapop.engine.blocks.job import Job
from metapop.engine.interaction.members import Members, one_beside
from metapop.engine.interaction.work_stealing import NO_BLOCK, Share, next_block
from metapop.processes.turnover.attempts import (
    ACTOR,
    ATTEMPT_SIZE,
    CAUSE,
    COMING,
    HAZARD,
    LAST,
    NUMBER,
    PARTNER,
    TIME,
    Attempts,
)
from metapop.scenario.base.terms import COLONISATION
from metapop.vector.compiler import inlined, unsigned_range
from metapop.vector.memory import BLOCK
from metapop.vector.primitives import prefetch

_SOURCE, _TARGET = range(2)
# The columns of `Attempts.marks`.
_IS_SOURCE, _IS_TARGET, _IS_TARGET_TWICE = range(3)
# In place of the source of an attempt that does not go ahead.
_HELD_BACK = np.uint32(2**32 - 1)
_BLOCK, _ONE, _WORD = np.uint64(BLOCK), np.uint64(1), np.uint64(64)


def pair_up_anywhere(job: Job, attempts: Attempts, share: Share) -> None:
    _pair_up_share(job, attempts, None, share)


def pair_up_in_cells(job: Job, attempts: Attempts, members: Members, share: Share) -> None:
    _pair_up_share(job, attempts, members, share)


@inlined
def _pair_up_share(job: Job, attempts: Attempts, members: Members | None, share: Share) -> None:
    """Call this once all threads have ended their pass."""
    block = next_block(share, NO_BLOCK)
    while block != NO_BLOCK:
        pair_up(job, attempts, members, block)
        _fetch_sources(job, attempts, attempts.spans[1 + block], False)
        block = next_block(share, block)


@inlined
def pair_up(job: Job, attempts: Attempts, members: Members | None, block: int) -> None:
    table = attempts.tables[attempts.turns[COMING]]
    together, span = attempts.together, attempts.spans[1 + block]
    for k in unsigned_range(span[0], span[1]):
        actor, chance = np.int64(table[k, ACTOR]), table[k, PARTNER]
        if members is None:
            partner = (actor - actor % together if together < job.size else 0) + np.int64(chance * together)
        else:
            partner = one_beside(members, actor, chance)
        table[k, PARTNER] = partner
    _note_pairs(attempts, span)


@inlined
def _note_pairs(attempts: Attempts, span: np.ndarray) -> None:
    table = attempts.tables[attempts.turns[COMING]]
    for k in unsigned_range(span[0], span[1]):
        colonises = table[k, CAUSE] == COLONISATION
        attempts.pairs[k, _SOURCE] = np.int64(table[k, ACTOR if colonises else PARTNER])
        attempts.pairs[k, _TARGET] = np.int64(table[k, PARTNER if colonises else ACTOR])


@inlined
def _fetch_sources(job: Job, attempts: Attempts, span: np.ndarray, have_waited: bool) -> None:
    """Copy the frequencies of the sources. A new attempt comes with those of its actor."""
    table = attempts.tables[attempts.turns[COMING]]
    for k in unsigned_range(span[0], span[1]):
        if have_waited or table[k, CAUSE] != COLONISATION:
            source = np.uint64(attempts.pairs[k, _SOURCE])
            for strategy in range(job.layout.strategies):
                table[k, ATTEMPT_SIZE + strategy] = job.state[source // _BLOCK, strategy, source % _BLOCK]


def resolve_conflicts(job: Job, attempts: Attempts) -> None:
    _note_pairs(attempts, attempts.spans[0])
    _fetch_sources(job, attempts, attempts.spans[0], True)
    waiting = _settle(job, attempts, attempts.granted[: _list_conflicts(attempts, attempts.granted)])
    _sort_by_block(attempts)
    attempts.spans[0, 1] = job.size + waiting
    attempts.turns[LAST], attempts.turns[COMING] = attempts.turns[COMING], attempts.turns[LAST]


@inlined
def _list_conflicts(attempts: Attempts, rows: np.ndarray) -> np.uint64:
    """List those that may meet another, using a few bits for each subpopulation, which stay in cache."""
    pairs, marks, spans, found = attempts.pairs, attempts.marks, attempts.spans, np.uint64(0)
    for span in range(len(spans)):
        prefetch(pairs[spans[min(span + 2, len(spans) - 1), 0] :])
        for k in unsigned_range(spans[span, 0], spans[span, 1]):
            source, target = np.uint64(pairs[k, _SOURCE]), np.uint64(pairs[k, _TARGET])
            word, bit = target // _WORD, _ONE << target % _WORD
            marks[word, _IS_TARGET_TWICE] |= marks[word, _IS_TARGET] & bit
            marks[word, _IS_TARGET] |= bit
            marks[source // _WORD, _IS_SOURCE] |= _ONE << source % _WORD
    for span in range(len(spans)):
        for k in unsigned_range(spans[span, 0], spans[span, 1]):
            source, target = np.uint64(pairs[k, _SOURCE]), np.uint64(pairs[k, _TARGET])
            at_target = marks[target // _WORD, _IS_TARGET_TWICE] | marks[target // _WORD, _IS_SOURCE]
            at_source, rows[found] = marks[source // _WORD, _IS_TARGET], k
            found += (at_target >> target % _WORD | at_source >> source % _WORD) & _ONE
    for word in unsigned_range(0, len(marks)):
        marks[word, _IS_SOURCE] = marks[word, _IS_TARGET] = marks[word, _IS_TARGET_TWICE] = 0
    return found


@inlined
def _settle(job: Job, attempts: Attempts, in_conflict: np.ndarray) -> int:
    """Return how many wait. They go to the other table, whose attempts have all been made."""
    table, pairs, hits = attempts.tables[attempts.turns[COMING]], attempts.pairs, attempts.first_hits
    later, waiting = attempts.tables[attempts.turns[LAST]][job.size :], 0
    for k in in_conflict:
        prefetch(table[k])
        prefetch(hits[pairs[k, _TARGET] :])
        prefetch(hits[pairs[k, _SOURCE] :])
    for k in in_conflict:
        first = np.uint64(hits[pairs[k, _TARGET]])
        if not first or table[k, TIME] < table[first - _ONE, TIME]:
            hits[pairs[k, _TARGET]] = k + _ONE
    for k in in_conflict:
        is_target_taken, first = hits[pairs[k, _TARGET]] != k + _ONE, np.uint64(hits[pairs[k, _SOURCE]])
        is_source_changed = first != 0 and table[first - _ONE, TIME] < table[k, TIME]
        if not (is_target_taken or is_source_changed):
            continue
        pairs[k, _SOURCE] = _HELD_BACK
        is_actor_hit = is_source_changed if table[k, CAUSE] == COLONISATION else is_target_taken
        group = np.int64(pairs[k, _TARGET]) // attempts.together
        if (k >= job.size or not is_actor_hit) and attempts.waiting[group] < attempts.together:
            attempts.waiting[group] += 1
            for entry in range(ATTEMPT_SIZE):
                later[waiting, entry] = table[k, entry]
            waiting += 1
            continue
        actor = np.uint64(table[k, ACTOR])
        state, column = job.state[actor // _BLOCK], actor % _BLOCK
        state[attempts.setup.clock, column] -= table[k, HAZARD]
        # Its next attempt has the same draws, which keeps the two runs of a trial together.
        state[attempts.setup.tries, column] -= state[attempts.setup.tries, column] == table[k, NUMBER]
    for k in in_conflict:
        hits[pairs[k, _TARGET]] = 0
    for group in unsigned_range(0, len(attempts.waiting)):
        attempts.waiting[group] = 0
    return waiting


@inlined
def _sort_by_block(attempts: Attempts) -> None:
    pairs, spans, homes, end = attempts.pairs, attempts.spans, attempts.granted_spans, 0
    for block in range(len(homes)):
        homes[block, 1] = 0
    for span in range(len(spans)):
        for k in unsigned_range(spans[span, 0], spans[span, 1]):
            homes[np.uint64(pairs[k, _TARGET]) // _BLOCK, 1] += pairs[k, _SOURCE] != _HELD_BACK
    for block in range(len(homes)):
        homes[block, 0], homes[block, 1], end = end, end, end + homes[block, 1]
    for span in range(len(spans)):
        for k in unsigned_range(spans[span, 0], spans[span, 1]):
            if pairs[k, _SOURCE] != _HELD_BACK:
                home = np.uint64(pairs[k, _TARGET]) // _BLOCK
                attempts.granted[np.uint64(homes[home, 1])] = k
                homes[home, 1] += 1
