"""The sums of each run in a batch. They have the same bits as those of that run alone."""

from typing import NamedTuple

import numpy as np

from metapop.engine.sums.per_block import add_up
from metapop.vector.compiler import unsigned_range
from metapop.vector.memory import BLOCK


class MemberSums(NamedTuple):
    # The subpopulations of one run, and the row of the first axis.
    size: int
    first_axis: int
    # By (frame of a call, quantity, subpopulation), and by subpopulation.
    values: np.ndarray
    ids: np.ndarray
    # By (run, axis): the low and the high end of space.range.
    windows: np.ndarray
    # Scratch, for `add_up`.
    turns: np.ndarray
    of_block: np.ndarray
    # By (sum, quantity, frame, block), with the blocks that each run would have alone, one run after another.
    moments: np.ndarray
    # By (frame, run): how many are beyond space.range.
    outside: np.ndarray


def tally_members(sums: MemberSums, first_frame: int, frames: int) -> bool:
    """Add up the frames of one call. Return False if a value may be too large."""
    size, sound, pieces, out = sums.size, True, (sums.size + BLOCK - 1) // BLOCK, sums.of_block
    for slot in range(frames):
        values, frame = sums.values[slot], first_frame + slot
        for quantity in range(len(values)):
            for run in range(len(sums.windows)):
                for piece in range(pieces):
                    first, count = run * size + piece * BLOCK, min(BLOCK, size - piece * BLOCK)
                    sound &= add_up(values[quantity, first:], count, sums.ids[first], sums.turns, out)
                    for kind in range(4):
                        sums.moments[kind, quantity, frame, run * pieces + piece] = out[kind]
        for run in range(len(sums.windows)):
            windows, outside = sums.windows[run], 0
            for k in unsigned_range(run * size, (run + (len(windows) > 0)) * size):
                is_inside = True
                for axis in range(len(windows)):
                    y = values[sums.first_axis + axis, k]
                    is_inside &= (y >= windows[axis, 0]) & (y <= windows[axis, 1])
                outside += not is_inside
            sums.outside[frame, run] = outside
    return sound
