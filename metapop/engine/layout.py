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
    channels: int
    observables: int
    binomials: int  # per event of a finite subpopulation

    # After the carried values: the record of a first passage, if one is watched for.
    passage: int
    # Where infinite subpopulations interact: x and the count of replacements at its last test.
    last_test: int
    stepped: int  # all rows so far, which a step that is redone takes back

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
    has_generations, has_turnover = program.has_generations, bool(program.turnover)
    is_finite, is_watched = bool(program.population), program.passage is not None
    binomials = program.strategies - 1 if has_generations else int(is_finite and bool(program.pairs))
    stepped = _first_rows(
        variables + len(program.carried),
        passage=is_watched,
        last_test=(program.strategies + 1) * (is_watched and program.interacts and not is_finite),
        stepped=0,
    )
    state = _first_rows(
        stepped["stepped"],
        mutations=1,
        candidates=1,
        clock=1,
        generation=has_generations,
        identity=1,
        noise=NOISE_STEPS * channels,
        reach=1,
        replacements=has_turnover,
        attempts=has_turnover,
        turnover_clock=has_turnover,
        state_rows=0,
    )
    work = _first_rows(
        stepped["stepped"],
        time=1,
        step=1,
        increment=channels,
        bound=1,
        ceiling=factors,
        flags=1,
        observable=len(program.observables) + len(program.gauges),
        rest_step=1,
        rest_increment=channels,
        chance=1,
        event=3,
        fineness=1,
        normals=NOISE_STEPS,
        sweep=len(Sweep) * is_finite,
        lots=(1 + 2 * binomials) * is_finite,
        work_rows=0,
    )
    sizes = {"strategies": program.strategies, "variables": variables, "channels": channels}
    sizes |= {"observables": len(program.observables), "binomials": binomials}
    return Layout(**sizes, **stepped, **state, **work)


def _first_rows(first: int, **counts: int) -> dict[str, int]:
    """Lay the named quantities out in order, each with so many rows."""
    return dict(zip(counts, accumulate(counts.values(), initial=first), strict=False))
