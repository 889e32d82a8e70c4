"""The two tables that kernels work on. Each has a row per quantity and a column per subpopulation."""

from enum import IntEnum
from itertools import accumulate
from typing import NamedTuple

from metapop.dynamics.program import Program

# One call of the generator gives four normals: a channel's noise for four steps.
NOISE_STEPS = 4


class Sweep(IntEnum):
    """The rows from `Layout.sweep` on."""

    UNTIL = 0
    LEFT = 1  # the time to go
    MOMENT = 2  # the t of the coefficients
    DUE = 3  # below 0 while an event is to come
    FLAGGED_AT = 4
    COIN = 5
    NEXT_CLOCK = 6


class Lot(IntEnum):
    """The rows of a table of binomial variables."""

    ID = 0
    INDEX = 1
    TRIALS = 2
    # In proportion to the chances of a success and of a failure.
    HIT = 3
    MISS = 4
    DRAWN = 5
    DOUBT = 6


class Layout(NamedTuple):
    """Sizes, then the first row of each quantity. Both tables start with x, y and what is carried."""

    strategies: int
    variables: int
    # After the carried values: the record of a first passage, if one is watched for. Where infinite
    # subpopulations interact, x and the count of replacements at its last test follow.
    passage: int
    stepped: int  # all of these, which a step that is redone takes back
    channels: int
    observables: int
    binomials: int  # per event of a finite subpopulation

    # The state table lasts the whole run.
    mutations: int
    candidates: int  # or the events of a finite subpopulation
    clock: int  # the hazard at which the next candidate jump comes
    generation: int
    identity: int
    noise: int
    reach: int  # how long a part of a step to try next; 0 at first
    # With turnover: how often it was replaced, how often its clock rang, and the hazard until it next does.
    replacements: int
    attempts: int
    turnover_clock: int
    state_rows: int

    # The work table is scratch for one block. Its first rows are the state before the step.
    time: int
    step: int
    increment: int
    bound: int
    ceiling: int  # per factor of a rate: each full fitness, then each distinct λ
    flags: int
    observable: int  # then the gauges
    rest_step: int
    rest_increment: int
    chance: int
    event: int  # of a jump: from, to, amount; or turnover's total rate, and that of colonisation
    fineness: int
    normals: int
    sweep: int
    lots: int  # the trials, then the hits and the misses of each binomial variable
    work_rows: int


def layout_of(program: Program) -> Layout:
    variables, channels = program.strategies + program.axes, program.noise_channels
    factors = program.strategies + len(program.rates) if program.thins else 0
    passage, observables = variables + len(program.carried), len(program.observables)
    last_test = (program.strategies + 1) * (program.interacts and not program.population)
    stepped = passage + (1 + last_test) * (program.passage is not None)
    averaged = observables + len(program.gauges)
    has_generations = program.has_generations
    binomials = program.strategies - 1 if has_generations else int(bool(program.population and program.pairs))
    state = [1, 1, 1, int(has_generations), 1, NOISE_STEPS * channels, 1, *[int(bool(program.turnover))] * 3]
    work = [1, 1, channels, 1, factors, 1, averaged, 1, channels, 1, 3, 1, NOISE_STEPS]
    work += [len(Sweep), 1 + 2 * binomials] if program.population else [0, 0]
    return Layout(
        *(program.strategies, variables, passage, stepped, channels, observables, binomials),
        *accumulate(state, initial=stepped),
        *accumulate(work, initial=stepped),
    )
