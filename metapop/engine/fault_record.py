"""Reading the kernels' flags, and writing down where a run cannot go on. `faults` explains the record."""

import numpy as np
from numba.extending import register_jitable

from metapop.engine import job as code
from metapop.engine.compiler import inlined, unsigned_range
from metapop.engine.flags import FIELD
from metapop.engine.layout import Layout


@register_jitable(_nrt=False)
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
    fault[code.FAULT_STEP] = state[at.mutations, column] if kind == code.BAD_TALLY else work[at.step, column]
    for row in range(at.variables):
        fault[code.FAULT_STATE + row] = variables[row, column]
    for channel in range(at.channels):
        fault[code.FAULT_STATE + at.variables + channel] = work[at.increment + channel, column]


@register_jitable(_nrt=False)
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
    row = work[at.flags].view(np.int64)
    for column in range(count):
        if flagged(row[column], flag):
            note_fault(at, fault, kind, state, variables, work, column)


@inlined
def sum_of_flags(at: Layout, work: np.ndarray, count: int) -> int:
    row, total = work[at.flags].view(np.int64), 0
    for column in unsigned_range(0, count):
        total += row[column]
    return total


@inlined
def flagged(total: int, flag: int) -> int:
    return (total >> flag) & FIELD
