"""Mixing among finite subpopulations: some individuals leave, and as many come from the cell's mean."""

import numpy as np

from metapop.engine.blocks.binomials import (
    DRAWN,
    HIT,
    ID,
    INDEX,
    MISS,
    SEED,
    TRIALS,
    draw_binomials,
    draw_multinomials,
)
from metapop.engine.blocks.draws import event_stream
from metapop.engine.blocks.job import Job, Scratch
from metapop.engine.interaction.means import Means
from metapop.vector.compiler import Numbers, unsigned_range
from metapop.vector.memory import BLOCK
from metapop.vector.primitives import add, copy, fill, subtract

MIGRATION_STREAM = event_stream(6)


def migrate(job: Job, scratch: Scratch, means: Means, thread: int, block: int, numbers: Numbers) -> None:
    """Mix a block. The numbers are the shares that stay and leave, the draw's number, and the size."""
    slots, size = means.cells.slots, numbers[3]
    at, binomials, state, cells = job.layout, scratch.binomials[0], job.state[block], slots[block * BLOCK :]
    count, d = min(BLOCK, len(cells)), at.strategies
    staying, coming, vacant = scratch.due_state, scratch.cut_state, scratch.work[at.event]
    copy(count, binomials[ID], state[at.identity])
    copy(count, binomials[SEED], state[at.seed])
    fill(count, binomials[INDEX], numbers[2])
    fill(count, binomials[MISS], numbers[0])
    fill(count, binomials[HIT], numbers[1])
    fill(count, vacant, 0.0)
    for strategy in range(d):
        for k in unsigned_range(0, count):
            binomials[TRIALS, k] = staying[strategy, k] = np.floor(state[strategy, k] * size + 0.5)
            coming[strategy, k] = means.values[cells[k], strategy]
        draw_binomials(scratch, count, MIGRATION_STREAM, strategy)
        subtract(count, staying[strategy], binomials[DRAWN])
        add(count, vacant, binomials[DRAWN])
    draw_multinomials(scratch, count, MIGRATION_STREAM, d, vacant, coming[:d], scratch.work[:d])
    for strategy in range(d):
        for k in unsigned_range(0, count):
            state[strategy, k] = (staying[strategy, k] + coming[strategy, k]) / size
