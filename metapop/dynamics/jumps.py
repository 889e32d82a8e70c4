"""Jumps, by thinning. In a channel from i to j, the amount γ_ij x_i moves at the rate λ_ij f_i.

Candidates come at a bound on the total rate, and are decided by the paper's two forms of thinning. One
variate is drawn uniformly from [0, bound), on which each channel has a stretch as long as its rate.
With a single clock the stretches lie end to end. With pairwise clocks each starts a slot as long as the
channel's own bound: the clocks run merged, and a candidate belongs to a channel in proportion to its bound.
That is the same process, with one clock to store in place of d (d - 1).
"""

import math
import operator
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from metapop.dynamics.program import Program
from metapop.dynamics.replicator import total
from metapop.dynamics.system import State, System
from metapop.formulas.arithmetic import Evaluator, Value
from metapop.formulas.expression import ZERO
from metapop.scenario.base.axes import confine

# A rate that is 0 up to rounding is not negative.
NEGATIVE = -1e-14
# The rounding that is left where the baseline cancels a payoff, as a share of the baseline.
CANCELLED = 1e-14
_ROUNDING = 1 + 1e-12
# LLVM takes much longer over one long loop than over several short ones.
_CHANNELS_PER_STAGE = 32


class Bound(NamedTuple):
    total: Value
    ceilings: list[Value]


def outflows(program: Program, rates: Sequence[Value]) -> dict[int, Value]:
    """Return Σ_j λ_ij for each multiplier i that has channels."""
    terms: dict[int, list[Value]] = {}
    for (source, rate), times in Counter((c.multiplier, c.rate) for c in program.channels).items():
        terms.setdefault(source, []).append(rates[rate] if times == 1 else float(times) * rates[rate])
    return {source: total(values) for source, values in terms.items()}


def total_rate(system: System, factors: Sequence[Value]) -> Value:
    """Return Λ = Σ λ_ij max(f_i, 0), from each multiplier and then each distinct λ."""
    ops, program = system.ops, system.program
    return total(
        [
            # Spelt out so that 0 times an infinite ceiling is 0.
            ops.where((outflow == 0.0) | (factors[source] <= 0.0), 0.0, outflow * factors[source])
            for source, outflow in outflows(program, factors[len(program.multipliers) :]).items()
        ]
    )


def rate_at(system: System, state: State, t: Value) -> Value:
    return total_rate(system, system.at(state, t).each(system.program.multipliers + system.program.rates))


def has_negative_rate(system: System, point: Evaluator) -> Value:
    """Return whether a strategy that mutates has negative fitness."""
    program = system.program
    fitness, scales = point.each(program.multipliers), point.each(program.rates)
    for k, baseline in enumerate(program.baselines):
        if baseline != ZERO:
            fitness[k] = fitness[k] + CANCELLED * system.ops.abs(point(baseline))
    rates = [outflow * fitness[source] for source, outflow in outflows(program, scales).items()]
    return reduce(system.ops.lesser, rates) < NEGATIVE


class Jump(NamedTuple):
    end: State
    # By counter: whether it counts this jump.
    counted: dict[int, Value]
    # Indices of strategies, or -1 if no frequency moves.
    source: Value
    target: Value
    fraction: Value
    amount: Value
    # What was amiss with the rates there.
    undefined: Value
    negative_fitness: Value
    too_frequent: Value
    above_bound: Value


def decide(system: System, now: State, point: Evaluator, bound: Bound, chance: Value) -> Jump:
    """Accept or reject a candidate jump, by the rates and fractions at `point`."""
    ops, program = system.ops, system.program
    d, fitness, scales = len(program.multipliers), point.each(program.multipliers), point.each(program.rates)
    fractions = point.each(program.fractions)
    clipped = [ops.greater(0.0, f) for f in fitness]
    whole = total_rate(system, fitness + scales)
    sound = [ops.abs(whole) < math.inf, *(scale >= NEGATIVE for scale in scales)]
    sound += [
        (value >= 0.0) & (value <= 1.0)
        for node, value in zip(program.fractions, fractions, strict=True)
        if node.op != "slot"
    ]
    sound += [ops.abs(point(c.value)) < math.inf for c in program.channels if c.value]
    undefined, negative = ~reduce(operator.and_, sound), has_negative_rate(system, point)
    too_frequent, above_bound = whole > point(program.highest_rate), whole > bound.total * _ROUNDING
    if program.clock == "pairwise":
        # A capped bound has no slot for each channel, and the single clock's rule applies.
        has_slots = total_rate(system, bound.ceilings) <= bound.total * _ROUNDING
        factors = [*clipped, *scales]
        for k in {channel.multiplier for channel in program.channels} | set(range(d, len(factors))):
            above_bound |= has_slots & (factors[k] > bound.ceilings[k] * _ROUNDING)
        slots = [ops.where(has_slots, *choices) for choices in zip(bound.ceilings, factors, strict=True)]

    # A faulty state stays as it is, for the message.
    variate = ops.where(undefined | too_frequent, -1.0, chance * bound.total)
    source = target = ops.constant(-1.0)
    fraction, y, counted = ops.constant(0.0), list(now.y), dict[int | None, Value]()
    for index, channel in enumerate(program.channels):
        if index % _CHANNELS_PER_STAGE == 0:
            ops.next_stage()
        i, rate = channel.multiplier, scales[channel.rate] * clipped[channel.multiplier]
        hit = (variate >= 0.0) & (variate < rate)
        if channel.fraction is not None:
            source, target = ops.where(hit, float(i), source), ops.where(hit, float(channel.target), target)
            fraction = ops.where(hit, fractions[channel.fraction], fraction)
        elif channel.value:
            k = channel.target
            value = confine(ops, program.boundaries[k], point(channel.value), *system.window(k))
            y[k] = ops.where(hit, value, y[k])
            counted[channel.counter] = counted[channel.counter] | hit if channel.counter in counted else hit
        variate = variate - (slots[i] * slots[d + channel.rate] if program.clock == "pairwise" else rate)
    # All that move frequencies have one counter.
    counted |= dict.fromkeys({c.counter for c in program.channels if c.fraction is not None}, source >= 0.0)

    amount = fraction * total([ops.where(source == float(k), xk, 0.0) for k, xk in enumerate(now.x)])
    x = [
        ops.where(
            source == float(k),
            xk * (1.0 - fraction),
            ops.where(target == float(k), ops.lesser(xk + amount, 1.0), xk),
        )
        for k, xk in enumerate(now.x)
    ]
    faults = undefined, negative, too_frequent, above_bound
    counts = {counter: is_counted for counter, is_counted in counted.items() if counter is not None}
    return Jump(State(x, y), counts, source, target, fraction, amount, *faults)
