"""The two tables that kernels work on. Each has a row per quantity and a column per subpopulation."""

from itertools import accumulate
from typing import NamedTuple

from metapop.dynamics.program import Program

# One call of the generator gives four normals: a channel's noise for four steps.
NOISE_STEPS = 4
# A histogram starts with this many counts for outside the window, so that additions need not queue.
OUTSIDE_CELLS = 8
# Frequencies are summed per cell as integers, in which the order of addition does not matter.
COMPOSITION_UNIT = 2.0**32


class Layout(NamedTuple):
    """Sizes, then the first row of each quantity. Both tables start with x, y and what is carried."""

    strategies: int
    variables: int
    stepped: int  # the variables and the carried values
    channels: int
    observables: int

    # The state table lasts the whole run.
    mutations: int
    candidates: int
    clock: int  # the hazard at which the next candidate jump comes
    identity: int
    noise: int
    reach: int  # how long a part of a step to try next; 0 at first
    state_rows: int

    # The work table is scratch for one block. Its first rows are the state before the step.
    time: int
    step: int
    increment: int
    bound: int
    ceiling: int  # per factor of a rate: each full fitness, then each distinct λ
    flags: int
    observable: int  # then the gauges
    cell: int
    rest_step: int
    rest_increment: int
    chance: int
    event: int  # of a jump: from, to, amount
    fineness: int
    normals: int
    work_rows: int


def layout_of(program: Program) -> Layout:
    variables, channels = program.strategies + program.axes, program.noise_channels
    factors = program.strategies + len(program.rates) if program.pairs else 0
    stepped, observables = variables + len(program.carried), len(program.observables)
    averaged = observables + len(program.gauges)
    state = [1, 1, 1, 1, NOISE_STEPS * channels, 1]
    work = [1, 1, channels, 1, factors, 1, averaged, len(program.grids), 1, channels, 1, 3, 1, NOISE_STEPS]
    return Layout(
        *(program.strategies, variables, stepped, channels, observables),
        *accumulate(state, initial=stepped),
        *accumulate(work, initial=stepped),
    )
