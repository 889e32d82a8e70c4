"""The replicator-mutator equation as a flow: jumps become steady fluxes."""

import math
from dataclasses import replace
from functools import partial, reduce

from metapop.dynamics.jumps import CANCELLED, NEGATIVE
from metapop.dynamics.lowering import Slots
from metapop.formulas.expression import ZERO, Node, number, sum_of
from metapop.formulas.features import nonpolynomial_parts
from metapop.ode.flow import Flow, flow_of
from metapop.scenario import Scenario
from metapop.scenario.base.entries import is_zero
from metapop.scenario.base.rules import Flux

# A path fails only where a bound is passed by more than rounding, so that `Coefficients` sees why.
_BELOW_0, _ABOVE_1 = number(2 * NEGATIVE), number(1 - 2 * NEGATIVE)


def mutating_flow(scenario: Scenario, slots: Slots) -> Flow:
    """Return the flow. With mutation it integrates the jumps, and the share of the run that is clipped."""
    flow, jumps = flow_of(scenario, slots), scenario.terms.jumps
    if not (pairs := [pair for pair in jumps.pairs if not is_zero(pair.rate)]):
        return flow
    baselines = [slots.entry(role.baseline) for role in scenario.game.roles for _ in role.own]
    fitness = list(map(sum_of, zip(slots.fitness(scenario.game), baselines, strict=True)))
    formulas, fluxes, outflows = list(baselines), list(flow.fluxes), dict[int, list[Node]]()
    for pair in pairs:
        formulas += (rate := slots.entry(pair.rate)), (fraction := slots.entry(pair.fraction))
        # Constants were checked on loading.
        if not rate.is_constant:
            rate = _unless(Node("<", rate, _BELOW_0), Node("max", rate, ZERO))
        if not fraction.is_constant:
            fraction = _unless(
                Node("or", Node("<", fraction, _BELOW_0), Node(">", fraction, _ABOVE_1)), fraction
            )
        flux = Node("*", Node("*", rate, fraction), Node("max", fitness[pair.source], ZERO))
        fluxes.append(Flux(pair.source, pair.target, flux))
        outflows.setdefault(pair.source, []).append(rate)

    slacks = [Node("*", number(CANCELLED), Node("abs", baseline)) for baseline in baselines]
    count = sum_of(Node("*", sum_of(own), Node("max", fitness[k], ZERO)) for k, own in outflows.items())
    rates = (Node("*", sum_of(own), Node("+", fitness[k], slacks[k])) for k, own in outflows.items())
    is_clipped = Node("<", reduce(partial(Node, "min"), rates), _BELOW_0)
    is_refused = jumps.negative_fitness == "error"
    clipped = _unless(is_clipped, ZERO) if is_refused else Node("/", is_clipped, flow.duration)
    # The least pulse of mutation can bring in a strategy that then grows. So the parts that shape one are
    # watched too, without the small factors around them.
    watched = [*(node for node in formulas if not node.is_constant), *nonpolynomial_parts(formulas)]
    one = slots.new(1.0)
    return replace(
        flow,
        fluxes=tuple(fluxes),
        integrands=(count, clipped),
        watched=(*flow.watched, *((node, one) for node in dict.fromkeys(watched))),
    )


def _unless(is_faulty: Node, value: Node) -> Node:
    return Node("where", is_faulty, number(math.nan), value)
