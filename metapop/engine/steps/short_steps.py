"""Taking a step in parts, for the subpopulations of a block that meet rough coefficients.

All take their first part where they are. Those with time left are then copied to a table of their own,
and take further parts together until each has reached the end. A Brownian bridge shares out the noise.
"""

import numpy as np

from metapop.engine.blocks import job as code
from metapop.engine.blocks.draws import PARTS_CHANNEL, bridge, draw_noise
from metapop.engine.blocks.job import Job, Scratch
from metapop.engine.blocks.layout import NOISE_STEPS, Layout
from metapop.vector.compiler import inlined, unsigned_range
from metapop.vector.primitives import call, copy, fill

_SHORTEST_PART = 2.0**-40


def choose_parts(
    job: Job, scratch: Scratch, state: np.ndarray, count: int, noise: int, step: int, length: float, part: int
) -> None:
    """Set the length and the noise of each one's next part, and what is then left of both."""
    at, work = job.layout, scratch.work
    fill(count, work[at.step], length * (_SHORTEST_PART if part < job.free_parts else 1 / job.free_parts))
    if part == 0:
        fill(count, work[at.rest_step], length)
    call(job.kernels.shorten, count, job.constants, state, work)

    cut = 0
    for k in unsigned_range(0, count):
        cut += work[at.rest_step, k] > 0
    scratch.counts[code.EXTRA_PARTS] += cut
    for channel in range(at.channels if job.noisy and (cut or part) else 0):
        if part == 0:
            copy(count, work[at.rest_increment + channel], state[noise + channel])
        if channel % NOISE_STEPS == 0:
            address = PARTS_CHANNEL + (part * (at.channels + NOISE_STEPS) + channel) // NOISE_STEPS
            draw_noise(
                count,
                job.seed,
                address,
                state[at.identity],
                step,
                (1.0, 1.0, 1.0, 1.0),
                work[at.normals :],
                1,
            )
        normals, left = work[at.normals + channel % NOISE_STEPS], work[at.rest_increment + channel]
        bridge(count, normals, work[at.step], work[at.rest_step], state[noise + channel], left)


def keep_unfinished(job: Job, scratch: Scratch, block: int, count: int, end: float, part: int) -> int:
    """Returns how many have time left. They are at the front of `scratch.cut_state`, the others at home."""
    at, state, cut, work, homes = job.layout, job.state[block], scratch.cut_state, scratch.work, scratch.homes
    if part == 0:
        left = 0
        for k in range(count):
            if work[at.rest_step, k] > 0:
                _move(at, cut, left, state, k)
                _move_rest(at, work, left, k)
                homes[left] = k
                left += 1
    else:
        left = count
        for k in range(count - 1, -1, -1):
            if not work[at.rest_step, k] > 0:
                left -= 1
                _move(at, state, homes[k], cut, k)
                _move(at, cut, k, cut, left)
                _move_rest(at, work, k, left)
                homes[k] = homes[left]
    for k in range(left):
        work[at.time, k] = end - work[at.rest_step, k]
    return left


@inlined
def _move(at: Layout, target: np.ndarray, into: int, source: np.ndarray, out_of: int) -> None:
    for row in unsigned_range(0, at.noise):
        target[row, np.uint64(into)] = source[row, np.uint64(out_of)]
    target[at.reach, into] = source[at.reach, out_of]


@inlined
def _move_rest(at: Layout, work: np.ndarray, into: int, out_of: int) -> None:
    for row in unsigned_range(at.rest_step, at.rest_increment + at.channels):
        work[row, np.uint64(into)] = work[row, np.uint64(out_of)]
