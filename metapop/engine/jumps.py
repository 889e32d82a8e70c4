"""The fate of a candidate jump, by the paper's two forms of thinning.

One uniform variable throws a dart at [0, bound), on which each pair has a stretch as long as its rate.
With a single clock the stretches lie end to end. With pairwise clocks each starts a slot as long as the
pair's own bound: the clocks run merged, and a candidate belongs to a pair in proportion to its bound.
That is the same process, with one clock to store in place of d (d - 1).
"""

import math
import operator
from functools import reduce
from typing import NamedTuple

from metapop.engine import flags
from metapop.engine.bounds import Bound, outflows, total_rate
from metapop.engine.schemes import State, System
from metapop.scenario.arithmetic import Value

_ROUNDING = 1 + 1e-12
# LLVM takes much longer over one long loop than over several short ones.
_PAIRS_PER_STAGE = 32


class Jump(NamedTuple):
    x: list[Value]
    accepted: Value
    # Indices of strategies, or -1 if the candidate was rejected.
    source: Value
    target: Value
    amount: Value
    flags: dict[int, Value]


def decide(system: System, now: State, t: Value, bound: Bound, chance: Value) -> Jump:
    ops, program, point = system.ops, system.program, system.at(now, t)
    d, fitness, scales = program.strategies, point.each(program.fitness), point.each(program.rates)
    fractions = point.each(program.fractions)
    clipped = [ops.greater(0.0, f) for f in fitness]
    total = total_rate(system, fitness + scales)
    sound = [ops.abs(total) < math.inf, *(scale >= flags.NEGATIVE for scale in scales)]
    sound += [
        (value >= 0.0) & (value <= 1.0)
        for node, value in zip(program.fractions, fractions, strict=True)
        if node.op != "slot"
    ]
    masks = {
        flags.NOT_FINITE: ~reduce(operator.and_, sound),
        flags.NEGATIVE_FITNESS: has_negative_rate(system, fitness, scales),
        flags.TOO_FREQUENT: total > point(program.highest_rate),
        flags.ABOVE_BOUND: total > bound.total * _ROUNDING,
    }
    if program.clock == "pairwise":
        # A capped bound has no slot for each pair, and the single clock's rule applies.
        has_slots = total_rate(system, bound.ceilings) <= bound.total * _ROUNDING
        factors = [*clipped, *scales]
        for k in {pair[0] for pair in program.pairs} | set(range(d, len(factors))):
            masks[flags.ABOVE_BOUND] |= has_slots & (factors[k] > bound.ceilings[k] * _ROUNDING)
        slots = [ops.where(has_slots, *choices) for choices in zip(bound.ceilings, factors, strict=True)]

    # A faulty state stays as it is, for the message.
    dart = ops.where(masks[flags.NOT_FINITE] | masks[flags.TOO_FREQUENT], -1.0, chance * bound.total)
    source = target = ops.constant(-1.0)
    fraction = ops.constant(0.0)
    for index, (i, j, which_rate, which_fraction) in enumerate(program.pairs):
        if index % _PAIRS_PER_STAGE == 0:
            ops.next_stage()
        rate = scales[which_rate] * clipped[i]
        hit = (dart >= 0.0) & (dart < rate)
        source, target = ops.where(hit, float(i), source), ops.where(hit, float(j), target)
        fraction = ops.where(hit, fractions[which_fraction], fraction)
        dart = dart - (slots[i] * slots[d + which_rate] if program.clock == "pairwise" else rate)

    amount = fraction * reduce(
        operator.add, [ops.where(source == float(k), xk, 0.0) for k, xk in enumerate(now.x)]
    )
    x = [
        ops.where(
            source == float(k),
            xk * (1.0 - fraction),
            ops.where(target == float(k), ops.lesser(xk + amount, 1.0), xk),
        )
        for k, xk in enumerate(now.x)
    ]
    return Jump(x, source >= 0.0, source, target, amount, masks)


def has_negative_rate(system: System, fitness: list[Value], scales: list[Value]) -> Value:
    """Whether a strategy that mutates has negative fitness."""
    rates = [outflow * fitness[source] for source, outflow in outflows(system.program, scales).items()]
    return reduce(system.ops.lesser, rates) < flags.NEGATIVE
