"""Each cell's mean frequencies.

The sums are floats, so that a tiny frequency keeps its relative accuracy.
"""

from typing import NamedTuple

import numpy as np

from metapop.engine.blocks.job import Job, Scratch
from metapop.engine.interaction.cells import UNLISTED, Cells, list_cells, locate
from metapop.engine.interaction.simplices import Simplices
from metapop.vector.compiler import Numbers, inlined, unsigned_range
from metapop.vector.memory import BLOCK, WIDEST_VECTOR
from metapop.vector.primitives import add_pair, gather_pairs, prefetch

# With fewer subpopulations than this to each cell that it meets, a chunk's own sums would save nothing.
_FEWEST_PER_ENTRY = 4
# Few cells each have several sums that take turns, since additions to one must wait for each other.
_FEW, _COPIES = 128, 4
_SLOTS_PER_LINE = 16
# Where cells are many, each belongs to one of several threads. All of those read every slot.
_MOST_OWNERS, _FEWEST_PER_OWNER, _SLOTS_OWNED_TOGETHER = 8, 25_000, 1024
# Memory is asked for this many slots before it is needed.
_AHEAD = np.uint64(32)


class Means(NamedTuple):
    cells: Cells
    roles: Simplices
    # By (entry of a chunk, strategy).
    sums: np.ndarray
    # By (slot, strategy).
    values: np.ndarray
    is_used: np.ndarray
    # By owner: the slots in use, after how many they are.
    used: np.ndarray
    # By thread, for a block that has few cells. The sums are 0 between uses.
    few_slots: np.ndarray
    few_sums: np.ndarray


def new_means(cells: Cells, roles: Simplices) -> Means:
    slots, d = cells.slots_in_box + cells.size, cells.strategies
    threads = len(cells.entry_of_column)
    return Means(
        cells,
        roles,
        sums=np.zeros((cells.size, d)),
        values=np.zeros((slots, d)),
        is_used=np.zeros(slots, bool),
        used=np.zeros((min(threads, _MOST_OWNERS), 2 + cells.size), np.uint32),
        few_slots=np.zeros((threads, _FEW), np.uint32),
        few_sums=np.zeros((threads, _FEW * _COPIES, d)),
    )


@inlined
def _add(sums: np.ndarray, places: np.ndarray, state: np.ndarray, count: int, own: np.ndarray | None) -> None:
    """Add the first `count` columns, or those that `own` lists."""
    d = sums.shape[1]
    for first in unsigned_range(0, d // 2):
        a, b = np.uint64(2 * first), np.uint64(2 * first + 1)
        for n in unsigned_range(0, count):
            k = n if own is None else own[n]
            add_pair(sums, np.uint64(places[k]) * np.uint64(d) + a, state[a, k], state[b, k])
    for last in unsigned_range(d - d % 2, d):
        for n in unsigned_range(0, count):
            k = n if own is None else own[n]
            sums[places[k], last] += state[last, k]


def add_stage(job: Job, scratch: Scratch, means: Means, thread: int, block: int, have_moved: Numbers) -> None:
    cells, chunk, state = means.cells, block // means.cells.chunk, job.state
    if have_moved[0]:
        locate(cells, state, block)
    if cells.together <= BLOCK:
        # `pool` then adds them one by one, so that the sums are the same wherever in a batch they stand.
        cells.listed[chunk] = UNLISTED
        return
    sums, before = means.sums[chunk * cells.chunk * BLOCK :], cells.listed[chunk] * (block % cells.chunk > 0)
    slots, rows = cells.slots[block * BLOCK : (block + 1) * BLOCK], state[block]
    count = 0 if before == UNLISTED else _condense(means, slots, rows, thread, scratch.due_state)
    if count:
        slots, rows = means.few_slots[thread, :count], scratch.due_state
    if list_cells(cells, thread, block, slots, cells.chunk * BLOCK // _FEWEST_PER_ENTRY):
        for entry in unsigned_range(before, cells.listed[chunk]):
            for strategy in unsigned_range(0, cells.strategies):
                sums[entry, strategy] = 0.0
        _add(sums, cells.entry_of_column[thread], rows, len(slots), None)


@inlined
def _condense(means: Means, slots: np.ndarray, state: np.ndarray, thread: int, out: np.ndarray) -> int:
    """If a block's slots lie close together, sum it to a column per cell, and return how many they are."""
    low, high = slots[0], slots[0]
    for k in unsigned_range(0, len(slots)):
        low, high = min(low, slots[k]), max(high, slots[k])
    if high - low >= _FEW:
        return 0
    places, sums, count = means.cells.entry_of_column[thread], means.few_sums[thread], 0
    for k in unsigned_range(0, len(slots)):
        places[k] = np.uint64(slots[k] - low) * np.uint64(_COPIES) + k % np.uint64(_COPIES)
    _add(sums, places, state, len(slots), None)
    for cell in range(high - low + 1):
        whole = 0.0
        for strategy in range(sums.shape[1]):
            total = 0.0
            for copy in unsigned_range(cell * _COPIES, (cell + 1) * _COPIES):
                total, sums[copy, strategy] = total + sums[copy, strategy], 0.0
            out[strategy, count], whole = total, whole + total
        means.few_slots[thread, count] = low + cell
        count += whole > 0
    return count


def owners_for(means: Means, threads: int) -> int:
    """Return how many threads are to `pool`: a power of 2."""
    cells = means.cells
    additions = np.where(cells.listed == UNLISTED, cells.chunk * BLOCK, cells.listed).sum()
    most = max(1, min(threads, len(means.used), int(additions) // _FEWEST_PER_OWNER))
    return 1 << most.bit_length() - 1


def pool(job: Job, scratch: Scratch, means: Means, owner: int, owners: int) -> None:
    """Form the means, once all blocks are added and all have slots. Owners add in the order of the chunks."""
    cells, used = means.cells, means.used[owner]
    for chunk in range(len(cells.listed)):
        first, is_listed = chunk * cells.chunk * BLOCK, cells.listed[chunk] != UNLISTED
        end = first + cells.listed[chunk] if is_listed else min(first + cells.chunk * BLOCK, cells.size)
        for start in range(first, end, BLOCK):
            slots = (cells.entries if is_listed else cells.slots)[start : min(start + BLOCK, end)]
            own = scratch.due[: _list_own(slots, owner, owners, scratch.due)]
            if is_listed:
                _add_to_means(means, used, slots, own, means.sums[start:].T)
            else:
                _add_to_means(means, used, slots, own, job.state[start // BLOCK])
    for role in range(len(means.roles.sizes)):
        _normalise(means, used, means.roles.edges[role], means.roles.edges[role + 1])


@inlined
def _normalise(means: Means, used: np.ndarray, first: int, end: int) -> None:
    values = means.values
    for k in unsigned_range(1, 1 + used[0]):
        prefetch(values[used[min(k + _AHEAD, np.uint64(used[0]))]])
        slot, total = used[k], 0.0
        means.is_used[slot] = False
        for strategy in unsigned_range(first, end):
            total += values[slot, strategy]
        for strategy in unsigned_range(first, end):
            values[slot, strategy] /= total


@inlined
def _list_own(slots: np.ndarray, owner: int, owners: int, places: np.ndarray) -> np.uint64:
    count = np.uint64(0)
    for k in unsigned_range(0, len(slots)):
        places[count] = k
        count += np.uint64(np.int64(slots[k]) // _SLOTS_OWNED_TOGETHER & (owners - 1) == owner)
    return count


@inlined
def _add_to_means(
    means: Means, used: np.ndarray, slots: np.ndarray, own: np.ndarray, terms: np.ndarray
) -> None:
    values, before = means.values, np.uint64(used[0])
    count = before
    # With no branch on whether a slot is new, which no processor could foresee.
    for k in own:
        slot = used[count + np.uint64(1)] = slots[k]
        count += np.uint64(not means.is_used[slot])
        means.is_used[slot] = True
        prefetch(values[slot])
    used[0] = count
    for strategy in unsigned_range(0, values.shape[1]):
        for slot in used[1:][before:count]:
            values[slot, strategy] = 0.0
    _add(values, slots, terms, len(own), own)


@inlined
def fetch_means(means: Means, scratch: Scratch, block: int) -> None:
    """Put each column's means in the first rows of `scratch.due_state`, which a tally leaves alone."""
    slots, values = means.cells.slots[block * BLOCK : (block + 1) * BLOCK], means.values
    rows, d = scratch.due_state, values.shape[1]
    whole = len(slots) - len(slots) % WIDEST_VECTOR if d > 1 else 0
    for pair in range((d + 1) // 2 if whole else 0):
        first = min(2 * pair, d - 2)
        gather_pairs(whole, values[0, first:], d, slots, rows[first:])
    for k in unsigned_range(whole, len(slots)):
        for strategy in unsigned_range(0, d):
            rows[strategy, k] = values[slots[k], strategy]
    for position in range((block + 1) * BLOCK, min((block + 2) * BLOCK, means.cells.size), _SLOTS_PER_LINE):
        prefetch(means.cells.slots[position:])
