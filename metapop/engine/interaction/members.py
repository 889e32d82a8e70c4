"""Who is in each cell, so that one of them can be picked. It is a counting sort, chunk by chunk."""

from typing import NamedTuple

import numpy as np

from metapop.engine.blocks.job import Job, Scratch
from metapop.engine.interaction.cells import UNLISTED, Cells, blocks_of, ends_a_chunk, list_cells, locate
from metapop.vector.compiler import Numbers, inlined, outlined, unsigned_range
from metapop.vector.memory import BLOCK


class Members(NamedTuple):
    cells: Cells
    # By thread: the entry of each subpopulation of its chunk.
    entry_of_position: np.ndarray
    # Each chunk's positions in the order of its entries, and where in the chunk each entry's run ends.
    in_chunks: np.ndarray
    ends_in_chunks: np.ndarray
    # All positions in the order of their cells. By slot: where its run ends, and how long it is.
    positions: np.ndarray
    runs: np.ndarray
    # The slots in use, after how many they are.
    used: np.ndarray


def new_members(cells: Cells) -> Members:
    return Members(
        cells,
        entry_of_position=np.zeros((len(cells.entry_of_slot), cells.chunk * BLOCK), np.uint16),
        in_chunks=np.zeros(cells.size, np.uint32),
        ends_in_chunks=np.zeros(cells.size, np.uint32),
        positions=np.zeros(cells.size, np.uint32),
        runs=np.zeros((cells.slots_in_box + cells.size, 2), np.uint32),
        used=np.zeros(1 + cells.size, np.uint32),
    )


def sort_stage(job: Job, scratch: Scratch, members: Members, thread: int, block: int, _: Numbers) -> None:
    locate(members.cells, job.state, block)
    sort_block(members, thread, block)


@outlined
def sort_block(members: Members, thread: int, block: int) -> None:
    cells = members.cells
    chunk, offset = block // cells.chunk, block % cells.chunk * BLOCK
    first, before = chunk * cells.chunk * BLOCK, cells.listed[chunk] * (offset > 0)
    if not list_cells(cells, thread, block, cells.slots[block * BLOCK : (block + 1) * BLOCK], cells.size):
        return
    ends, of_column = members.ends_in_chunks[first:], cells.entry_of_column[thread]
    of_position, count = members.entry_of_position[thread], min(BLOCK, cells.size - block * BLOCK)
    for entry in unsigned_range(before, cells.listed[chunk]):
        ends[entry] = 0
    for k in unsigned_range(0, count):
        of_position[np.uint64(offset) + k] = of_column[k]
        ends[of_column[k]] += np.uint32(1)
    if not ends_a_chunk(cells, block):
        return
    start, in_order = np.uint32(0), members.in_chunks[first:]
    for entry in unsigned_range(0, cells.listed[chunk]):
        ends[entry], start = start, start + ends[entry]
    for k in unsigned_range(0, offset + count):
        place = ends[of_position[k]]
        in_order[place], ends[of_position[k]] = np.uint64(first) + k, place + np.uint32(1)


def join_chunks(members: Members) -> None:
    """Join the chunks' lists. One thread does so, once all blocks are sorted and all have slots."""
    cells, runs, used, count = members.cells, members.runs, members.used[1:], 0
    for k in unsigned_range(0, members.used[0]):
        runs[used[k], 1] = 0
    for chunk in range(len(cells.listed)):
        if cells.listed[chunk] == UNLISTED:
            for block in blocks_of(cells, chunk):
                sort_block(members, np.int64(0), block)
        first, start = chunk * cells.chunk * BLOCK, np.uint32(0)
        for entry in unsigned_range(first, first + cells.listed[chunk]):
            slot, end = cells.entries[entry], members.ends_in_chunks[entry]
            if not runs[slot, 1]:
                used[count], count = slot, count + 1
            runs[slot, 1], start = runs[slot, 1] + (end - start), end
    members.used[0], place = count, np.uint32(0)
    for k in unsigned_range(0, count):
        runs[used[k], 0], place = place, place + runs[used[k], 1]
    for chunk in range(len(cells.listed)):
        first, start = chunk * cells.chunk * BLOCK, np.uint32(0)
        for entry in unsigned_range(first, first + cells.listed[chunk]):
            slot, end = cells.entries[entry], members.ends_in_chunks[entry]
            source, target = members.in_chunks[first + start :], members.positions[runs[slot, 0] :]
            for k in unsigned_range(0, end - start):
                target[k] = source[k]
            runs[slot, 0], start = runs[slot, 0] + (end - start), end


@inlined
def one_beside(members: Members, position: int, chance: float) -> np.int64:
    """Return the member of its cell that a uniform variable picks."""
    slot = members.cells.slots[np.uint64(position)]
    end, count = np.int64(members.runs[slot, 0]), np.int64(members.runs[slot, 1])
    return np.int64(members.positions[np.uint64(end - count + np.int64(chance * count))])
