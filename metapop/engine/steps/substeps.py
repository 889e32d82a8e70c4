"""Substeps, for the subpopulations of a block that meet rough coefficients.

All take their first substep where they are. Those with time left are then copied to a table of their own,
and take further ones together until each has reached the end. A Brownian bridge shares out the noise.
"""

import numpy as np

from metapop.engine.blocks import job as code
from metapop.engine.blocks.columns import copy_column
from metapop.engine.blocks.draws import SUBSTEP_CHANNEL, bridge, draw_noise
from metapop.engine.blocks.job import Job, Scratch
from metapop.engine.blocks.layout import NOISE_STEPS, Layout
from metapop.vector.compiler import inlined, unsigned_range
from metapop.vector.primitives import call, copy, fill

_SHORTEST = 2.0**-40


def choose_substeps(
    job: Job,
    scratch: Scratch,
    state: np.ndarray,
    count: int,
    noise: int,
    step: int,
    length: float,
    substep: int,
) -> None:
    """Set the length and the noise of each one's next substep, and what is then left of both."""
    at, work = job.layout, scratch.work
    fill(count, work[at.step], length * (_SHORTEST if substep < job.free_substeps else 1 / job.free_substeps))
    if substep == 0:
        fill(count, work[at.rest_step], length)
    call(job.kernels.shorten, count, job.constants, state, work)

    cut = 0
    for k in unsigned_range(0, count):
        cut += work[at.rest_step, k] > 0
    scratch.counts[code.EXTRA_SUBSTEPS] += cut
    for channel in range(at.channels if job.noisy and (cut or substep) else 0):
        if substep == 0:
            copy(count, work[at.rest_increment + channel], state[noise + channel])
        if channel % NOISE_STEPS == 0:
            address = SUBSTEP_CHANNEL + (substep * (at.channels + NOISE_STEPS) + channel) // NOISE_STEPS
            ids, unit_spreads = state[at.identity], (1.0, 1.0, 1.0, 1.0)
            draw_noise(count, address, ids, step, unit_spreads, work[at.normals :], 1)
        normals, left = work[at.normals + channel % NOISE_STEPS], work[at.rest_increment + channel]
        bridge(count, normals, work[at.step], work[at.rest_step], state[noise + channel], left)


def keep_unfinished(job: Job, scratch: Scratch, block: int, count: int, end: float, substep: int) -> int:
    """Move those with time left to the front of `scratch.cut_state`, and the others home. Return how many."""
    at, state, cut, work, homes = job.layout, job.state[block], scratch.cut_state, scratch.work, scratch.homes
    end_of_rest = at.rest_increment + at.channels
    if substep == 0:
        left = 0
        for k in range(count):
            if work[at.rest_step, k] > 0:
                _move(at, cut, left, state, k)
                copy_column(work, left, work, k, at.rest_step, end_of_rest)
                homes[left] = k
                left += 1
    else:
        left = count
        for k in range(count - 1, -1, -1):
            if not work[at.rest_step, k] > 0:
                left -= 1
                _move(at, state, homes[k], cut, k)
                _move(at, cut, k, cut, left)
                copy_column(work, k, work, left, at.rest_step, end_of_rest)
                homes[k] = homes[left]
    for k in range(left):
        work[at.time, k] = end - work[at.rest_step, k]
    return left


@inlined
def _move(at: Layout, target: np.ndarray, into: int, source: np.ndarray, out_of: int) -> None:
    copy_column(target, into, source, out_of, 0, at.noise)
    target[at.reach, into] = source[at.reach, out_of]
