"""Which cell each subpopulation is in.

Threads take whole chunks of blocks, and list the cells that each chunk meets. One thread then joins the lists
in order. The chunks depend on the size alone, so what is summed this way does not depend on the threads.
"""

import math
from typing import NamedTuple

import numpy as np

from metapop.engine.blocks.job import Job
from metapop.scenario import Scenario
from metapop.scenario.base.cells import CELL_NUDGE, Widths, cells_across
from metapop.vector.compiler import inlined, outlined, unsigned_range
from metapop.vector.memory import BLOCK
from metapop.vector.primitives import bits_of, prefetch

_NO_SLOT = np.uint32(2**32 - 1)
_LOW, _PER_WIDTH, _LAST, _BOX_START, _BOX_SIZE = range(5)
_FEWEST_CHUNKS, _MOST_BLOCKS_PER_CHUNK = 32, 16
_AHEAD = 16
# In place of a chunk's number of entries.
UNLISTED = -1


class Cells(NamedTuple):
    """An occupied cell has a slot: by its place in a box around the window, or else from a hash table."""

    size: int
    strategies: int
    # So many in a row form a metapopulation, with its own cells. Trials and batches have several.
    together: int
    # A row per axis, with the five entries named above.
    axes: np.ndarray
    slots_in_box: int
    # By subpopulation. A hash of the cell is needed only outside the box.
    slots: np.ndarray
    hashes: np.ndarray
    # By block: whether some still lack a slot.
    has_outsiders: np.ndarray
    # One more than the position of a cell's first subpopulation, and the places that are filled.
    table: np.ndarray
    filled: np.ndarray
    # In blocks.
    chunk: int
    # Each chunk's slots, from its first position on, and how many they are.
    entries: np.ndarray
    listed: np.ndarray
    # By thread. For its chunk: one more than each slot's entry. For its block: each subpopulation's entry.
    entry_of_slot: np.ndarray
    entry_of_column: np.ndarray


def blocks_per_chunk(blocks: int) -> int:
    return max(1, min(_MOST_BLOCKS_PER_CHUNK, blocks // _FEWEST_CHUNKS))


def new_cells(scenario: Scenario, widths: Widths, job: Job, together: int, threads: int) -> Cells:
    size, d, blocks = job.size, len(scenario.strategies), len(job.state)
    widths = widths or (math.inf,) * len(scenario.axes)
    axes = _axes(scenario, widths, most_cells=max(4096, 4 * size // d) * together // size)
    in_box, chunk = int(axes[:, _BOX_SIZE].prod()) * math.ceil(size / together), blocks_per_chunk(blocks)
    return Cells(
        size,
        d,
        together,
        axes,
        in_box,
        slots=np.zeros(size, np.uint32),
        hashes=np.zeros(size, np.uint64),
        has_outsiders=np.zeros(blocks, bool),
        table=np.zeros(2 << size.bit_length(), np.uint32),
        filled=np.zeros(size, np.uint64),
        chunk=chunk,
        entries=np.zeros(size, np.uint32),
        listed=np.zeros(math.ceil(blocks / chunk), np.int64),
        entry_of_slot=np.zeros((threads, in_box + size), np.uint16),
        entry_of_column=np.zeros((threads, BLOCK), np.uint16),
    )


def _axes(scenario: Scenario, widths: tuple[float, ...], most_cells: int) -> np.ndarray:
    rows, longest = [], max(1, int(most_cells ** (1 / max(len(widths), 1))))
    for axis, width in zip(scenario.axes, widths, strict=True):
        count, is_open = cells_across(axis, width), axis.boundary == "open"
        # Where one cell is to hold all, the box has only that one, so that any other shows an outsider.
        in_box = longest if is_open and count > 1 else min(longest, count)
        # Those that rest on the upper wall belong to the last cell.
        rows.append((axis.low, 1 / width, math.inf if is_open else count - 1, (count - in_box) // 2, in_box))
    return np.array(rows, float).reshape(-1, _BOX_SIZE + 1)


@inlined
def _cell(y: float, low: float, per_width: float, last: float) -> float:
    return min(np.floor((y - low) * per_width + CELL_NUDGE), last)


@inlined
def locate(cells: Cells, state: np.ndarray, block: int) -> None:
    """Give a slot to those in the box, and a hash to the others."""
    slots, are_several = cells.slots[block * BLOCK : (block + 1) * BLOCK], cells.together < cells.size
    if are_several:
        _number_metapopulations(cells, slots, block)
    for axis in range(len(cells.axes)):
        row, y, is_begun = cells.axes[axis], state[block, cells.strategies + axis], are_several or axis > 0
        low, per_width, last = row[_LOW], row[_PER_WIDTH], row[_LAST]
        start, size = row[_BOX_START], row[_BOX_SIZE]
        for k in unsigned_range(0, len(slots)):
            place, before = _cell(y[k], low, per_width, last) - start, slots[k] if is_begun else np.uint32(0)
            in_box = (place >= 0) & (place < size) & (before != _NO_SLOT)
            slots[k] = np.uint32(np.int32(before * size + place)) if in_box else _NO_SLOT
    outside = np.uint32(0)
    for k in unsigned_range(0, len(slots)):
        outside = max(outside, slots[k])
    cells.has_outsiders[block] = outside == _NO_SLOT
    if outside == _NO_SLOT:
        hashes = cells.hashes[block * BLOCK : (block + 1) * BLOCK]
        _number_metapopulations(cells, hashes, block)
        _hash_cells(cells, state[block], hashes)


@inlined
def _number_metapopulations(cells: Cells, numbers: np.ndarray, block: int) -> None:
    first = 0
    while first < len(numbers):
        number = (block * BLOCK + first) // cells.together
        end = min(len(numbers), (number + 1) * cells.together - block * BLOCK)
        for k in unsigned_range(first, end):
            numbers[k] = number
        first = end


@inlined
def _hash_cells(cells: Cells, state: np.ndarray, hashes: np.ndarray) -> None:
    for axis in range(len(cells.axes)):
        row, y = cells.axes[axis], state[cells.strategies + axis]
        low, per_width, last = row[_LOW], row[_PER_WIDTH], row[_LAST]
        for k in unsigned_range(0, len(hashes)):
            bits = bits_of(_cell(y[k], low, per_width, last) + 0.0)
            code = (hashes[k] ^ bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
            hashes[k] = code ^ (code >> np.uint64(32))


@inlined
def _cell_of(cells: Cells, state: np.ndarray, position: int, axis: int) -> float:
    row, y = cells.axes[axis], state[position // BLOCK, cells.strategies + axis, position % BLOCK]
    return _cell(y, row[_LOW], row[_PER_WIDTH], row[_LAST])


@inlined
def _place_in_table(cells: Cells, state: np.ndarray, position: int) -> np.uint64:
    """Return the place of this subpopulation's cell, or the free one where it belongs."""
    code, mask = cells.hashes[np.uint64(position)], np.uint64(len(cells.table) - 1)
    place = code & mask
    while cells.table[place] != 0:
        first = np.int64(cells.table[place]) - 1
        if cells.hashes[np.uint64(first)] == code:
            differences = int(
                cells.together < cells.size and first // cells.together != position // cells.together
            )
            for axis in range(len(cells.axes)):
                differences += _cell_of(cells, state, first, axis) != _cell_of(cells, state, position, axis)
            if differences == 0:
                break
        place = (place + np.uint64(1)) & mask
    return place


@inlined
def _look_ahead(cells: Cells, state: np.ndarray, position: int) -> None:
    """Ask for a later one's place in the table, and for what a nearer one's place leads to."""
    mask, last = np.uint64(len(cells.table) - 1), cells.size - 1
    prefetch(cells.table[cells.hashes[min(position + 2 * _AHEAD, last)] & mask :])
    entry = cells.table[cells.hashes[min(position + _AHEAD, last)] & mask]
    first = np.uint64(entry - np.uint32(entry > 0))
    prefetch(cells.hashes[first:])
    prefetch(cells.slots[first:])
    for axis in range(len(cells.axes)):
        prefetch(state[first // np.uint64(BLOCK), cells.strategies + axis, first % np.uint64(BLOCK) :])


def number_outsiders(job: Job, cells: Cells) -> None:
    """Give slots to the cells outside the box. One thread does so, once all are located."""
    hashed, state = 0, job.state
    for block in range(len(state)):
        slots = cells.slots[block * BLOCK : (block + 1) * BLOCK]
        for k in unsigned_range(0, len(slots) * cells.has_outsiders[block]):
            position = block * BLOCK + int(np.int64(k))
            if cells.slots[min(position + _AHEAD, cells.size - 1)] == _NO_SLOT:
                _look_ahead(cells, state, position)
            if slots[k] == _NO_SLOT:
                place = _place_in_table(cells, state, position)
                if not cells.table[place]:
                    cells.table[place], cells.filled[hashed] = position + 1, place
                    slots[k] = cells.slots_in_box + hashed
                    hashed += 1
                slots[k] = cells.slots[cells.table[place] - 1]
        cells.has_outsiders[block] = False
    for k in unsigned_range(0, hashed):
        cells.table[cells.filled[k]] = 0


@outlined
def list_cells(cells: Cells, thread: int, block: int, slots: np.ndarray, most: int) -> bool:
    """Add a block's slots to its chunk's list. False if that is given up, for outsiders or over `most`."""
    chunk = block // cells.chunk
    count = cells.listed[chunk] if block % cells.chunk else 0
    if count == UNLISTED:
        return False
    entries = cells.entries[chunk * cells.chunk * BLOCK :]
    of_slot, of_column = cells.entry_of_slot[thread], cells.entry_of_column[thread]
    for k in unsigned_range(0, 0 if cells.has_outsiders[block] else len(slots)):
        entry = of_slot[slots[k]]
        if not entry:
            entries[count] = slots[k]
            count += 1
            of_slot[slots[k]] = entry = np.uint16(count)
        of_column[k] = entry - np.uint16(1)
    is_listed = count <= most and not cells.has_outsiders[block]
    if ends_a_chunk(cells, block) or not is_listed:
        for k in unsigned_range(0, count):
            of_slot[entries[k]] = 0
    cells.listed[chunk] = count if is_listed else UNLISTED
    return is_listed


@inlined
def ends_a_chunk(cells: Cells, block: int) -> bool:
    return (block + 1) % cells.chunk == 0 or (block + 1) * BLOCK >= cells.size


@inlined
def blocks_of(cells: Cells, chunk: int) -> range:
    return range(chunk * cells.chunk, min((chunk + 1) * cells.chunk, len(cells.has_outsiders)))
