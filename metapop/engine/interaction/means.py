"""Each cell's mean frequencies, and mixing with them.

The sums are floats, so that a tiny frequency keeps its relative accuracy.
"""

from typing import NamedTuple

import numpy as np

from metapop.dynamics.mixing import mixed, part_of, shares
from metapop.engine.interaction.cells import (
    UNLISTED,
    Cells,
    blocks_of,
    list_cells,
    number_outsiders,
)
from metapop.engine.job import Job, Scratch
from metapop.vector.compiler import inlined, outlined, unsigned_range
from metapop.vector.memory import BLOCK, WIDEST_VECTOR
from metapop.vector.primitives import add_pair, gather_pairs, prefetch

# With fewer subpopulations than this to each cell that it meets, a chunk's own sums would save nothing.
_FEWEST_PER_ENTRY = 4
# Few cells each have several sums that take turns, since additions to one must wait for each other.
_FEW, _COPIES = 128, 4
_SLOTS_PER_LINE = 16
_mixed = inlined(mixed)


class Means(NamedTuple):
    cells: Cells
    # By (entry of a chunk, strategy).
    sums: np.ndarray
    # By (slot, strategy).
    values: np.ndarray
    is_used: np.ndarray
    # The slots in use, after how many they are.
    used: np.ndarray
    # By thread, for a block that has few cells. The sums are 0 between uses.
    few_slots: np.ndarray
    few_sums: np.ndarray


def new_means(cells: Cells) -> Means:
    slots, d = cells.slots_in_box + cells.size, cells.strategies
    threads = len(cells.entry_of_column)
    return Means(
        cells,
        sums=np.zeros((cells.size, d)),
        values=np.zeros((slots, d)),
        is_used=np.zeros(slots, bool),
        used=np.zeros(1 + cells.size, np.uint32),
        few_slots=np.zeros((threads, _FEW), np.uint32),
        few_sums=np.zeros((threads, _FEW * _COPIES, d)),
    )


def snapshot_of(means: Means) -> dict[str, np.ndarray]:
    used = means.used[: 1 + means.used[0]]
    return {"slots": means.cells.slots, "used": used, "means": means.values[used[1:]]}


def restore(means: Means, saved: dict[str, np.ndarray]) -> None:
    used = saved["used"]
    means.cells.slots[:], means.used[: len(used)] = saved["slots"], used
    means.values[used[1:]] = saved["means"]


def spells(job: Job, rate: float, step: int, is_after: bool, is_finite: bool) -> np.ndarray:
    """The mixing before the step with this number, or after it. Rows of: a number, and the two `shares`."""
    intervals = job.intervals_per_step
    parts = shares(rate, job.times[(step + 1) * intervals] - job.times[step * intervals], is_after)
    if not is_finite:
        return np.array([(0, *parts)])
    # A step of several intervals makes the draws that their own steps would, so that a trial's two runs
    # have the same migrants. With fixed means, the law is that of one draw.
    turns = range((2 * step + is_after) * intervals, (2 * step + is_after + 1) * intervals)
    lengths = [job.times[turn // 2 + 1] - job.times[turn // 2] for turn in turns]
    rows = zip(turns, lengths, strict=True)
    return np.array([(turn, *part_of(*parts, length / sum(lengths))) for turn, length in rows])


@inlined
def _add(sums: np.ndarray, places: np.ndarray, state: np.ndarray, count: int) -> None:
    d = sums.shape[1]
    for first in unsigned_range(0, d // 2):
        a, b = np.uint64(2 * first), np.uint64(2 * first + 1)
        for k in unsigned_range(0, count):
            add_pair(sums, np.uint64(places[k]) * np.uint64(d) + a, state[a, k], state[b, k])
    for last in unsigned_range(d - d % 2, d):
        for k in unsigned_range(0, count):
            sums[places[k], last] += state[last, k]


@outlined
def add_block(means: Means, scratch: Scratch, state: np.ndarray, thread: int, block: int) -> None:
    cells, chunk = means.cells, block // means.cells.chunk
    sums, before = means.sums[chunk * cells.chunk * BLOCK :], cells.listed[chunk] * (block % cells.chunk > 0)
    slots, rows = cells.slots[block * BLOCK : (block + 1) * BLOCK], state[block]
    count = 0 if before == UNLISTED else _condense(means, slots, rows, thread, scratch.due_state)
    if count:
        slots, rows = means.few_slots[thread, :count], scratch.due_state
    if list_cells(cells, thread, block, slots, cells.chunk * BLOCK // _FEWEST_PER_ENTRY):
        for entry in unsigned_range(before, cells.listed[chunk]):
            for strategy in unsigned_range(0, cells.strategies):
                sums[entry, strategy] = 0.0
        _add(sums, cells.entry_of_column[thread], rows, len(slots))


@inlined
def _condense(means: Means, slots: np.ndarray, state: np.ndarray, thread: int, out: np.ndarray) -> int:
    """If a block's slots lie close together, add it up by itself, to a column per cell. Returns how many."""
    low, high = slots[0], slots[0]
    for k in unsigned_range(0, len(slots)):
        low, high = min(low, slots[k]), max(high, slots[k])
    if high - low >= _FEW:
        return 0
    places, sums, count = means.cells.entry_of_column[thread], means.few_sums[thread], 0
    for k in unsigned_range(0, len(slots)):
        places[k] = np.uint64(slots[k] - low) * np.uint64(_COPIES) + k % np.uint64(_COPIES)
    _add(sums, places, state, len(slots))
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


@inlined
def _take_into_use(means: Means, slots: np.ndarray) -> None:
    count = means.used[0]
    for k in unsigned_range(0, len(slots)):
        if not means.is_used[slots[k]]:
            count += np.uint32(1)
            means.is_used[slots[k]], means.used[count] = True, slots[k]
            for strategy in unsigned_range(0, means.cells.strategies):
                means.values[slots[k], strategy] = 0.0
    means.used[0] = count


def pool(means: Means, state: np.ndarray) -> None:
    """On one thread, once all blocks are added."""
    cells, values, d = means.cells, means.values, means.cells.strategies
    number_outsiders(cells, state)
    means.used[0] = 0
    for chunk in range(len(cells.listed)):
        if cells.listed[chunk] == UNLISTED:
            for block in blocks_of(cells, chunk):
                slots = cells.slots[block * BLOCK : (block + 1) * BLOCK]
                _take_into_use(means, slots)
                _add(values, slots, state[block], len(slots))
            continue
        first = chunk * cells.chunk * BLOCK
        slots, sums = cells.entries[first : first + cells.listed[chunk]], means.sums[first:]
        _take_into_use(means, slots)
        for entry in unsigned_range(0, len(slots)):
            for strategy in unsigned_range(0, d):
                values[slots[entry], strategy] += sums[entry, strategy]
    for k in unsigned_range(1, 1 + means.used[0]):
        slot, total = means.used[k], 0.0
        means.is_used[slot] = False
        for strategy in unsigned_range(0, d):
            total += values[slot, strategy]
        for strategy in unsigned_range(0, d):
            values[slot, strategy] /= total


@inlined
def fetch_means(means: Means, scratch: Scratch, block: int) -> None:
    """Once for both spells between two steps. A tally leaves these rows alone."""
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


@inlined
def relax(means: Means, scratch: Scratch, state: np.ndarray, count: int, spell: np.ndarray) -> None:
    kept, exchanged = spell[1], spell[2]
    for strategy in unsigned_range(0, means.cells.strategies):
        x, mean = state[strategy], scratch.due_state[strategy]
        for k in unsigned_range(0, count):
            x[k] = _mixed(x[k], mean[k], kept, exchanged)
