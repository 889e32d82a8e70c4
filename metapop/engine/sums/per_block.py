"""One block's part of a frame: moments, counts per cell, and the tracked subpopulations."""

import numpy as np

from metapop.engine.blocks import job as code
from metapop.engine.blocks.first_fault import note_fault
from metapop.engine.blocks.job import LARGEST_VALUE, Job, Scratch
from metapop.vector.compiler import inlined, unsigned_range
from metapop.vector.memory import BLOCK
from metapop.vector.primitives import SUM_TURNS, call, copy, fill, shifted_extremes, shifted_sums

# The extremes take another pass, and matter only where a few subpopulations make a run's spread. So beyond
# these IDs they are sought only where fewer than so many make a block's sums. Its first value and its mean
# stand in elsewhere.
_SMALL_RUN, _FEW = 8192, 32
# Up to so many are quicker to add without vectors.
_ONE_BY_ONE = 16


def tally(job: Job, scratch: Scratch, block: int, count: int, time: float, slot: int) -> bool:
    """Return False on a fault."""
    at, state, work = job.layout, job.state[block], scratch.work
    if job.uses_time:
        fill(count, work[at.time], time)
    if job.with_summary:
        call(job.kernels.observe, count, job.constants, state, work, scratch.grids[slot])
    else:
        call(job.kernels.observe, count, job.constants, state, work)

    moments, sound = job.moments[slot, block], True
    for quantity in range(len(moments)):
        values = state[quantity] if quantity < at.variables else work[at.observable + quantity - at.variables]
        if job.is_batch:
            copy(count, job.snapshots[slot, quantity, block * BLOCK :], values)
            continue
        if job.patch_rows[quantity] >= 0:
            out = job.patches[slot, job.patch_rows[quantity], block * BLOCK :]
            for k in unsigned_range(0, count):
                out[k] = values[k]
        if quantity < job.snapshots.shape[1]:
            for k in unsigned_range(job.tracked_starts[block], job.tracked_starts[block + 1]):
                job.snapshots[slot, quantity, k] = values[job.tracked[k]]
        first_id, turns = state[at.identity, 0], work[at.normals]
        if job.with_summary and not add_up(values, count, first_id, turns, moments[quantity]):
            fill(count, work[at.time], time)
            for k in unsigned_range(0, count):
                if not abs(values[k]) < LARGEST_VALUE:
                    note_fault(at, scratch.fault, code.BAD_TALLY, state, state, work, k)
                    sound = False
    return sound


@inlined
def add_up(values: np.ndarray, count: int, first_id: float, turns: np.ndarray, out: np.ndarray) -> bool:
    """Write one entry of `Job.moments`. Return False if a value may be too large. `turns` are scratch."""
    # Sums about a member keep a small spread around a large mean, and a spread of 0 exactly.
    first, has_scrambles = values[0], len(out) > 4
    offset = squares = below = above = 0.0
    if count <= _ONE_BY_ONE and not has_scrambles:
        for k in unsigned_range(1, count):
            gap = first - values[k]
            offset, squares, below, above = (
                offset + gap,
                squares + gap * gap,
                max(below, gap),
                min(above, gap),
            )
    else:
        offset, squares = shifted_sums(count, values, first, turns)
        below, above = max(offset / count, 0.0), min(offset / count, 0.0)
        if has_scrambles or first_id <= _SMALL_RUN or offset * offset < _FEW * squares:
            below, above = shifted_extremes(count, values, first)
    out[0], out[1] = first - offset / count, max(squares - offset * offset / count, 0.0)
    out[2], out[3] = first - below, first - above
    for scramble in range(SUM_TURNS * has_scrambles):
        members = (count + SUM_TURNS - 1 - scramble) // SUM_TURNS
        out[4 + scramble] = members * (offset / count) - turns[scramble]
    return squares + first * first < LARGEST_VALUE * LARGEST_VALUE
