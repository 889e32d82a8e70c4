"""Each lane's choice of its next step, and of its method.

Explicit steps that stay short make it try implicit ones, which it keeps while they are longer. A switch that
it cannot get clear of makes it slide, in the strides of `sliding.py`.
"""

import math

import numpy as np

from metapop.dynamics.replicator import SMALLEST_FREQUENCY
from metapop.ode import rows as of
from metapop.ode.equations import ABSENT, EARLIEST
from metapop.ode.kernels import SHORTEST
from metapop.ode.rows import EXPLICIT, FAILED, IMPLICIT, SLIDING
from metapop.ode.stepper import Stepper
from metapop.vector.compiler import inlined, unsigned_range

# As shares of the run.
_FIRST, _LONGEST = 1 / 256, 1 / 8
# Values that are still not finite in a step this many times the shortest are a fault.
_TO_A_FAULT = 1e5
# A path stalls beyond its free attempts, plus so many times as many for the share of the run that is done.
_LATER_ATTEMPTS = 20
_EXPLICIT_STEPS, _WORTH_IMPLICIT, _GAIN = 128, 512, 64
# A step is tiny if the jump times it is below this share of the tolerance.
_TINY, _TINY_STEPS = 1e-2, 80
# A slide ends after so many strides that cross nothing: until its second crossing, and later.
# The first grows by the last after each slide that ends so early, since one side may push far less.
_FIRST_STRIDES, _CLEAR_STRIDES, _MORE_STRIDES = 12, 128, 4
# With a usual stride of s of the run, the longest is the first times √s of it, and changes a value by the
# second times s at a jump, unless it would be below the third times s of the run.
_AT_REST, _MOST_CHATTER, _LEAST_STRIDE = 1 / 64, 1024, 1 / 4
# Over a run of longer strides, the rates times the stride may change by this times s in all.
_OF_CHANGES = 16
# Strides shrink towards a recorded time: to this share of the rest, and of the longest.
_OF_THE_REST, _LAST_STRIDE = 1 / 8, 1 / 256


@inlined
def start(stepper: Stepper, table: np.ndarray, state: np.ndarray, k: int, time: float) -> None:
    """Start a lane from its x and y, the first rows of `state`."""
    at = stepper.at
    for row in unsigned_range(of.METHOD, of.FIXED_ROWS):
        table[row, k] = 0.0
    for row in unsigned_range(at.pools, at.lasting):
        table[row, k] = 0.0
    table[of.LAST, k] = table[of.NEXT, k] = _FIRST * stepper.stops[-1]
    table[of.PATIENCE, k], table[at.time, k] = _EXPLICIT_STEPS, time
    for row in range(at.strategies):
        table[at.anchors + row, k] = max(state[row, k], SMALLEST_FREQUENCY)
        table[at.values + row, k] = 0.0 if state[row, k] > 0 else ABSENT
    for axis in range(at.coordinates):
        # A gap so wide is found anew from its variable.
        table[at.positions + axis, k] = state[at.strategies + axis, k] if axis < at.shown else 1e300


@inlined
def stop_after(stops: np.ndarray, time: float) -> float:
    low, high = 0, len(stops) - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if stops[middle] > time else (middle + 1, high)
    return stops[low]


@inlined
def plan_step(stepper: Stepper, tile: np.ndarray, k: int, method: int, target: float) -> bool:
    """Set the length of a lane's step, and return whether it takes one."""
    at, duration = stepper.at, stepper.stops[-1]
    time, step = tile[at.time, k], tile[of.NEXT, k]
    if not (time < target and tile[of.METHOD, k] == method):
        tile[at.step, k] = 0.0
        return False
    if not time < tile[of.STOP, k]:
        recorded = duration if method == EXPLICIT else stop_after(stepper.stops, time)
        tile[of.STOP, k] = min(recorded, stop_after(stepper.cuts, time))
    if method == SLIDING:
        step = min(step, max(_OF_THE_REST * (tile[of.STOP, k] - time), _LAST_STRIDE * tile[of.PACE, k]))
    step = max(step, SHORTEST * time + EARLIEST * duration)
    tile[at.step, k] = min(time + step, tile[of.STOP, k]) - time
    return True


@inlined
def review_step(stepper: Stepper, tile: np.ndarray, k: int, method: int) -> bool:
    """Choose what follows a lane's attempt, and return whether that is taken."""
    at, duration = stepper.at, stepper.stops[-1]
    time, step, error = tile[at.time, k], tile[at.step, k], tile[at.error, k]
    tile[of.ATTEMPTS, k] += 1
    is_stalled = (tile[of.ATTEMPTS, k] / stepper.free_attempts - 1) * duration > _LATER_ATTEMPTS * time
    if is_stalled or (math.isnan(error) and step <= _TO_A_FAULT * (SHORTEST * time + EARLIEST * duration)):
        tile[of.METHOD, k] = FAILED
        return False
    is_taken, factor = error <= 1, 0.9 / math.sqrt(math.sqrt(error))
    following = min(step * min(factor, 5.0), _LONGEST * duration) if factor > 0.2 else 0.2 * step
    if is_taken:
        # A step that was cut short says nothing against the one that was planned.
        following = max(following, tile[of.NEXT, k] * (step < 0.99 * tile[of.NEXT, k]))
        is_at_a_stop = step == tile[of.STOP, k] - time
        tile[at.end_time, k] = tile[of.STOP, k] if is_at_a_stop else time + step
        tile[of.LAST, k] = step
        tile[of.PATIENCE, k] -= 1
        tile[of.FALSE_SLIDES, k] *= step < tile[of.STRIDE, k] * duration
    tile[of.NEXT, k] = following
    if method == SLIDING:
        _go_on_sliding(stepper, tile, k, step, is_taken)
    elif _slides(tile, k, step * is_taken, tile[at.jump, k], duration):
        stride = tile[of.STRIDE, k]
        longest = min(_AT_REST * math.sqrt(stride) * duration, _MOST_CHATTER * stride / tile[of.JUMP, k])
        patience = _FIRST_STRIDES + _MORE_STRIDES * int(tile[of.FALSE_SLIDES, k])
        _turn_to(tile, k, SLIDING, 2 * step, max(longest, _LEAST_STRIDE * stride * duration), patience)
    elif method == EXPLICIT:
        if tile[of.PATIENCE, k] <= 0 and _WORTH_IMPLICIT * following < duration - time:
            _turn_to(tile, k, IMPLICIT, _GAIN * following, following, 0)
    elif following < 2 * tile[of.PACE, k]:
        _turn_to(tile, k, EXPLICIT, min(following, tile[of.PACE, k]), 0.0, _EXPLICIT_STEPS)
    return is_taken


@inlined
def _go_on_sliding(stepper: Stepper, tile: np.ndarray, k: int, step: float, is_taken: bool) -> None:
    """Until a second crossing, strides only double. A single one that rounding has held up is then harmless.

    They pass their usual length only while the rates on each side hardly change.
    """
    at, duration, usual = stepper.at, stepper.stops[-1], tile[of.STRIDE, k] * stepper.stops[-1]
    calm = _OF_CHANGES * tile[of.STRIDE, k] / duration * step * step / (tile[at.errors, k] + 1e-300)
    tile[of.NEXT, k] = min(tile[of.NEXT, k], tile[of.PACE, k], max(usual, calm))
    has_crossed = is_taken and tile[at.jump, k] > 0
    tile[of.TINY_STEPS, k] += has_crossed
    if tile[of.TINY_STEPS, k] < 2:
        tile[of.NEXT, k] = min(tile[of.NEXT, k], 2 * step)
    elif has_crossed:
        tile[of.PATIENCE, k], tile[of.FALSE_SLIDES, k] = _CLEAR_STRIDES, 0.0
        tile[of.SLIDES, k] += 1
    if tile[of.PATIENCE, k] <= 0:
        tile[of.FALSE_SLIDES, k] += tile[of.TINY_STEPS, k] < 2
        _turn_to(tile, k, EXPLICIT, tile[of.NEXT, k], 0.0, _EXPLICIT_STEPS)


@inlined
def _slides(tile: np.ndarray, k: int, taken: float, jump: float, duration: float) -> bool:
    """Note the step that was taken, if any. Return whether a jump has kept too many tiny for a crossing."""
    if jump > 0:
        tile[of.JUMP, k] = jump
    if taken:
        is_tiny = 0 < taken * tile[of.JUMP, k] < _TINY * tile[of.TOLERANCE, k]
        if is_tiny and taken < tile[of.STRIDE, k] * duration:
            tile[of.TINY_STEPS, k] += 1
        else:
            tile[of.JUMP, k] = tile[of.TINY_STEPS, k] = 0.0
    return taken > 0 and tile[of.TINY_STEPS, k] >= _TINY_STEPS


@inlined
def _turn_to(tile: np.ndarray, k: int, method: int, step: float, pace: float, patience: int) -> None:
    tile[of.METHOD, k], tile[of.NEXT, k], tile[of.STOP, k] = method, step, 0.0
    tile[of.PACE, k], tile[of.PATIENCE, k], tile[of.TINY_STEPS, k] = pace, patience, 0.0
