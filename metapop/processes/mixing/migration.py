"""Mixing among finite subpopulations: some individuals leave, and as many come from elsewhere."""

from collections.abc import Iterator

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
from metapop.engine.interaction.simplices import Simplices
from metapop.engine.steps.parts import Workspace
from metapop.vector.compiler import Numbers, inlined, unsigned_range
from metapop.vector.memory import BLOCK
from metapop.vector.primitives import copy, fill, subtract

MIGRATION_STREAM = event_stream(6)


def span_of(space: Workspace, step: int, is_after: bool, is_whole: bool) -> tuple[float, float]:
    """Return the times of the mixing before or after a step. With `is_whole`, it all comes before."""
    start, end = space.times[step : step + 2]
    middle = end if is_whole else (start + end) / 2
    return (middle, end) if is_after else (start, middle)


def turns_of(job: Job, part: int, parts_of_a_step: int) -> Iterator[tuple[int, float]]:
    """Yield the number of each draw in a part of a step, and its share of that part.

    A step of several intervals makes the draws that their own steps would, so that a trial's two runs have
    the same migrants. With fixed means, the law is that of one draw.
    """
    turns = range(part * job.intervals_per_step, (part + 1) * job.intervals_per_step)
    lengths = [job.times[turn // parts_of_a_step + 1] - job.times[turn // parts_of_a_step] for turn in turns]
    return zip(turns, (length / sum(lengths) for length in lengths), strict=True)


def migrate(job: Job, scratch: Scratch, means: Means, thread: int, block: int, numbers: Numbers) -> None:
    """Mix a block. The numbers are the shares that stay and leave, and the draw's number."""
    binomials, cells = scratch.binomials[0], means.cells.slots[block * BLOCK : (block + 1) * BLOCK]
    fill(len(cells), binomials[MISS], numbers[0])
    fill(len(cells), binomials[HIT], numbers[1])
    for strategy in range(job.layout.strategies):
        for k in unsigned_range(0, len(cells)):
            scratch.cut_state[strategy, k] = means.values[cells[k], strategy]
    exchange(job, scratch, means.roles, block, numbers[2])


@inlined
def exchange(job: Job, scratch: Scratch, roles: Simplices, block: int, turn: float) -> None:
    """Each leaves with the binomials' chance, and newcomers are in proportion to the rows of `cut_state`."""
    at, binomials, state = job.layout, scratch.binomials[0], job.state[block]
    count, d = min(BLOCK, job.size - block * BLOCK), at.strategies
    staying, coming, vacant = scratch.due_state, scratch.cut_state, scratch.work[at.event]
    _address(job, binomials, state, count, turn)
    for role in range(len(roles.sizes)):
        first, end, size = roles.edges[role], roles.edges[role + 1], roles.sizes[role]
        for strategy in range(first, end):
            for k in unsigned_range(0, count):
                binomials[TRIALS, k] = staying[strategy, k] = np.floor(state[strategy, k] * size + 0.5)
            draw_binomials(scratch, count, MIGRATION_STREAM, strategy)
            subtract(count, staying[strategy], binomials[DRAWN])
    # Only once all have left, since these draws overwrite the chance of that.
    for role in range(len(roles.sizes)):
        first, end, size = roles.edges[role], roles.edges[role + 1], roles.sizes[role]
        fill(count, vacant, size)
        for strategy in range(first, end):
            subtract(count, vacant, staying[strategy])
        draw_multinomials(
            scratch, count, MIGRATION_STREAM, d + first, vacant, coming[first:end], scratch.work[:d]
        )
        for strategy in range(first, end):
            for k in unsigned_range(0, count):
                state[strategy, k] = (staying[strategy, k] + coming[strategy, k]) / size


@inlined
def _address(job: Job, binomials: np.ndarray, state: np.ndarray, count: int, turn: float) -> None:
    copy(count, binomials[ID], state[job.layout.identity])
    copy(count, binomials[SEED], state[job.layout.seed])
    fill(count, binomials[INDEX], turn)


@inlined
def exchange_of_two(job: Job, scratch: Scratch, block: int, turn: float, size: float) -> None:
    """Do the same for two strategies, with two variables in place of three: those replaced by the other.

    In cells it makes the screening of sweeps noisier, so only networks use it.
    """
    binomials, state, count = scratch.binomials[0], job.state[block], min(BLOCK, job.size - block * BLOCK)
    coming, counts, change = scratch.cut_state, scratch.due_state[0], scratch.due_state[1]
    _address(job, binomials, state, count, turn)
    for k in unsigned_range(0, count):
        hit, miss, first, second = binomials[HIT, k], binomials[MISS, k], coming[0, k], coming[1, k]
        counts[k] = binomials[TRIALS, k] = np.floor(state[0, k] * size + 0.5)
        binomials[HIT, k], binomials[MISS, k] = hit * second, hit * first + miss * (first + second)
        coming[0, k], coming[1, k] = hit * first, hit * second + miss * (first + second)
    draw_binomials(scratch, count, MIGRATION_STREAM, 0)
    for k in unsigned_range(0, count):
        change[k], binomials[TRIALS, k] = binomials[DRAWN, k], size - counts[k]
    copy(count, binomials[HIT], coming[0])
    copy(count, binomials[MISS], coming[1])
    draw_binomials(scratch, count, MIGRATION_STREAM, 1)
    for k in unsigned_range(0, count):
        total = counts[k] - change[k] + binomials[DRAWN, k]
        state[0, k], state[1, k] = total / size, (size - total) / size
