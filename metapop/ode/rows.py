"""The rows of the integrator's two tables. Each has a column per lane.

The first lasts as long as its paths. Lanes that take steps are copied to the second, a tile, which has the
same rows and then some scratch.
"""

from functools import lru_cache
from typing import NamedTuple

from metapop.ode.flow import Flow

# Rows with fixed places. The first are those of its `Accuracy`.
TOLERANCE, STRIDE, FLOOR = range(3)
# Its method, or FAILED. The length of its last step, and that of the next to try. The attempts so far.
METHOD, LAST, NEXT, ATTEMPTS = range(3, 7)
# The steps until it tries another method. The explicit step to beat, or the longest stride of a slide.
PATIENCE, PACE = range(7, 9)
# The size of a jump in the rates that is near, and how many steps in a row it has kept tiny.
# In a slide, the second counts its crossings.
JUMP, TINY_STEPS = range(9, 11)
# The next time that a step must not pass, and how often a stride has crossed a switch again.
# And how many slides have ended without that, since the last step of some length.
STOP, SLIDES, FALSE_SLIDES, FIXED_ROWS = range(11, 15)

EXPLICIT, IMPLICIT, SLIDING, FAILED = range(4)
MOST_STAGES, DEGREE = 7, 4


class Places(NamedTuple):
    """Some sizes, and the first row of each quantity."""

    strategies: int
    # With the gaps, and without.
    coordinates: int
    shown: int
    # The number of values that are integrated: those of `equations.Values`, of which the last is the time.
    size: int
    varied: int
    # What the values are measured against: see `equations.py`.
    anchors: int
    pools: int
    values: int
    # The values along the last step, as a polynomial in its share that is left.
    curve: int
    # The number of rows of the first table. The others are a tile's alone.
    lasting: int
    # Each value's size, against which its error is measured.
    scales: int
    # The frequencies at the start of the step.
    shares: int
    # The size whose rounding each coordinate has, and then the rounding that must not move x from its start.
    noises: int
    # The values at which the rates are taken, and for each stage the rates times the step.
    trial: int
    stages: int
    middle: int
    errors: int
    matrix: int
    # One row each: the step, the greatest fitness, the error against 1, the size of any jump in the rates,
    # whether the step is taken, and the lanes' columns in the first table.
    step: int
    fittest: int
    error: int
    jump: int
    is_taken: int
    homes: int
    total: int
    # Among the values: the first coordinate, and the time. And the time among those of the trial.
    positions: int
    time: int
    end_time: int


@lru_cache(maxsize=16)
def places_of(flow: Flow) -> Places:
    d, k = len(flow.fitness), len(flow.drift)
    n = d * (2 if flow.fluxes else 1) + k + len(flow.integrands) + 1
    counts = [len(flow.varied), d, flow.scales, n, DEGREE * n, 0, n, d, k + 1, n, MOST_STAGES * n, n, n, n]
    firsts = [FIXED_ROWS]
    for count in [*counts, *[1] * 6]:
        firsts.append(firsts[-1] + count)
    at = Places(*[d, k, k - len(flow.gaps), n, *firsts, 0, 0, 0])
    time = at.values + n - 1
    return at._replace(positions=time - len(flow.integrands) - k, time=time, end_time=at.trial + n - 1)
