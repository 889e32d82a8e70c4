"""Stretches of orbits in compiled steps. Each lasts a time of its own, by which its fitness is scaled."""

from functools import cache

import numpy as np

from metapop.analysis.equilibria.games import Games
from metapop.dynamics.lowering import Slots
from metapop.formulas.expression import ONE, ZERO, Formula, Node, number, sum_of, with_frequencies
from metapop.ode.flow import Flow
from metapop.ode.paths import Accuracy, Paths
from metapop.scenario.base.rules import Flux, Law, Rule

POINTS = 32
_TIMES = np.linspace(0, 1, POINTS + 1)
_ACCURACY, _FREE_ATTEMPTS = Accuracy(1e-4, 2**-9), 3000
# With so heavy a switch, a stride of a slide changes a logarithm by 0.002 at most.
_WEIGHT = 1e3
# Where fitness is 0/0 on the boundary, it is taken so far inside.
_INSIDE = 1e-7
# A backward orbit that would leave the simplex ends so near to its rim.
RIM = 2e-4


class Legs:
    """A role with generations stands still in them."""

    def __init__(self, games: Games, starts: np.ndarray) -> None:
        slots, x = Slots(), [Node("x", index=k) for k in range(games.strategies)]
        span, weight = slots.new(1.0), slots.new(1.0)
        fitness = games.as_formulas(slots.new)
        if not games.is_linear:
            inside = slots.new(_INSIDE * games.lacks_values_at(np.vstack([starts, games.mixtures(1)])))
            moved = [
                Node("+", x[k], Node("*", inside, Node("-", ONE, Node("*", number(len(own)), x[k]))))
                for own in games.spans
                for k in own
            ]
            fitness = [with_frequencies(f, moved) for f in fitness]

        @cache
        def read(formula: Formula) -> Node:
            return ZERO if formula.node == ZERO else games.at.at_the_first([formula.node], slots.new)[0]

        growth, fluxes = list[Node](), list[Flux]()
        watched = [f for f in fitness if games.jumps and not f.is_constant]
        is_backward, ahead = Node("<", span, ZERO), Node("max", span, ZERO)
        for role in games.roles:
            rule = Rule(role, read, fitness[role.own.start : role.own.stop])
            law = Law((ZERO,) * len(role.own), ()) if role.has_generations else rule.law()
            own = list(law.growth)
            if law.fluxes:
                # A flux cannot be negative, so backward all is growth.
                rates = (
                    Node("/", v, Node("max", x[k], number(RIM / 2)))
                    for k, v in zip(role.own, rule.velocity(), strict=True)
                )
                own = [Node("where", is_backward, *pair) for pair in zip(rates, own, strict=True)]
            growth += [sum_of([own[0], rule.guard()]), *own[1:]]
            fluxes += [flux._replace(rate=Node("*", ahead, flux.rate)) for flux in law.fluxes]
            watched += [flux.rate for flux in law.fluxes] * (role.dynamics == "best-response")
        flow = Flow(
            simplices=tuple(map(len, games.spans)),
            # One that is absent need have no fitness.
            fitness=tuple(
                Node("where", xk, Node("*", span, g), ZERO) for xk, g in zip(x, growth, strict=True)
            ),
            fluxes=tuple(fluxes),
            drift=(),
            windows=(),
            axes=0,
            integrands=(),
            duration=slots.new(1.0),
            watched=tuple((node, weight) for node in dict.fromkeys(watched)),
            varied=(span.index, weight.index),
        )
        self._paths = Paths(flow, np.array(slots.values), _TIMES, _FREE_ATTEMPTS)

    def follow(self, starts: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return x by (point, orbit, strategy); and by orbit, whether it got stuck, and its attempts."""
        found = self._paths.follow(starts.T, _TIMES, _ACCURACY, np.array([spans, _WEIGHT * np.abs(spans)]))
        return found.states.swapaxes(1, 2), ~np.isnan(found.failures), found.attempts
