"""Reading the kernels' flags, and writing down where a run cannot go on. `error_messages` explains it."""

import numpy as np

from metapop.engine.blocks import job as code
from metapop.engine.blocks.flags import FIELD
from metapop.engine.blocks.layout import Layout
from metapop.vector.compiler import inlined, outlined, unsigned_range
from metapop.vector.primitives import as_integers, call, fill


@outlined
def note_fault(
    at: Layout,
    fault: np.ndarray,
    kind: int,
    state: np.ndarray,
    variables: np.ndarray,
    work: np.ndarray,
    column: int,
) -> None:
    """Keep the earliest fault, whichever block or thread meets it. x and y are read from `variables`."""
    time, identity = work[at.time, column], state[at.identity, column]
    earlier = time < fault[code.FAULT_TIME] or (
        time == fault[code.FAULT_TIME] and identity < fault[code.FAULT_ID]
    )
    if fault[code.FAULT_KIND] and not earlier:
        return
    fault[code.FAULT_KIND], fault[code.FAULT_ID], fault[code.FAULT_TIME] = kind, identity, time
    fault[code.FAULT_STEP] = work[at.step, column]
    for row in range(at.variables):
        fault[code.FAULT_STATE + row] = variables[row, column]
    for channel in range(at.channels):
        fault[code.FAULT_STATE + at.variables + channel] = work[at.increment + channel, column]
    for row in range(at.counters, at.candidates):
        fault[len(fault) - at.candidates + row] = state[row, column]


@outlined
def note_flagged(
    at: Layout,
    fault: np.ndarray,
    kind: int,
    flag: int,
    state: np.ndarray,
    variables: np.ndarray,
    work: np.ndarray,
    count: int,
) -> None:
    row = as_integers(work[at.flags])
    for column in range(count):
        if flagged(row[column], flag):
            note_fault(at, fault, kind, state, variables, work, column)


@inlined
def call_for_flags(
    job: code.Job, kernel: int, count: int, state: np.ndarray, work: np.ndarray, noise: np.ndarray
) -> int:
    """Run a kernel, and add up its flags. It writes none for a sound vector, and marks the row if it does."""
    row, total = as_integers(work[job.layout.flags]), 0
    fill(row[-1], row, 0.0)
    row[-1] = 0
    call(kernel, count, job.constants, state, work, noise)
    # From here on, the mark says how much there is to clear.
    row[-1] *= count
    for column in unsigned_range(0, row[-1]):
        total += row[column]
    return total


@inlined
def flagged(total: int, flag: int) -> int:
    return (total >> flag) & FIELD
