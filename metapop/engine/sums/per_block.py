"""One block's part of a frame: moments, counts per cell, and the tracked subpopulations."""

from metapop.engine.blocks import job as code
from metapop.engine.blocks.first_fault import note_fault
from metapop.engine.blocks.job import LARGEST_VALUE, Job, Scratch
from metapop.vector.compiler import unsigned_range
from metapop.vector.primitives import SUM_TURNS, call, fill, shifted_extremes, shifted_sums

# The extremes take another pass, and matter only where a few subpopulations make a run's spread. So beyond
# these IDs they are sought only where fewer than so many make a block's sums. Its first value and its mean
# stand in elsewhere.
_SMALL_RUN, _FEW = 8192, 32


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
    wants_extremes = moments.shape[1] > 4 or state[at.identity, 0] <= _SMALL_RUN
    for quantity in range(len(moments)):
        values = state[quantity] if quantity < at.variables else work[at.observable + quantity - at.variables]
        if quantity < job.snapshots.shape[1]:
            for k in unsigned_range(job.tracked_starts[block], job.tracked_starts[block + 1]):
                job.snapshots[slot, quantity, k] = values[job.tracked[k]]
        if not job.with_summary:
            continue
        # Sums about a member keep a small spread around a large mean, and a spread of 0 exactly.
        offset, squares = shifted_sums(count, values, values[0], work[at.normals])
        moments[quantity, 0] = values[0] - offset / count
        moments[quantity, 1] = max(squares - offset * offset / count, 0.0)
        below, above = max(offset / count, 0.0), min(offset / count, 0.0)
        if wants_extremes or offset * offset < _FEW * squares:
            below, above = shifted_extremes(count, values, values[0])
        moments[quantity, 2], moments[quantity, 3] = values[0] - below, values[0] - above
        if moments.shape[1] > 4:
            for scramble in range(SUM_TURNS):
                members = (count + SUM_TURNS - 1 - scramble) // SUM_TURNS
                moments[quantity, 4 + scramble] = members * (offset / count) - work[at.normals, scramble]
        if not squares + values[0] * values[0] < LARGEST_VALUE * LARGEST_VALUE:
            fill(count, work[at.time], time)
            for k in unsigned_range(0, count):
                if not abs(values[k]) < LARGEST_VALUE:
                    note_fault(at, scratch.fault, code.BAD_TALLY, state, state, work, k)
                    sound = False
    return sound
