"""Stretches of orbits in compiled steps. Each lasts a time of its own, by which its fitness is scaled."""

import numpy as np

from metapop.analysis.equilibria.games import Games
from metapop.dynamics.lowering import Slots
from metapop.formulas.expression import ONE, ZERO, Node, number, with_frequencies
from metapop.ode.flow import Flow
from metapop.ode.paths import Accuracy, Paths

POINTS = 32
_TIMES = np.linspace(0, 1, POINTS + 1)
_ACCURACY, _FREE_ATTEMPTS = Accuracy(1e-4, 2**-9), 3000
# With so heavy a switch, a stride of a slide changes a logarithm by 0.002 at most.
_WEIGHT = 1e3
# Where fitness is 0/0 on the boundary, it is taken so far inside.
_INSIDE = 1e-7


class Legs:
    def __init__(self, games: Games, starts: np.ndarray) -> None:
        d, slots = games.strategies, Slots()
        span, weight = slots.new(1.0), slots.new(1.0)
        fitness, x = games.as_formulas(slots.new), [Node("x", index=k) for k in range(d)]
        if not games.is_linear:
            inside = slots.new(_INSIDE * games.lacks_values_at(np.vstack([starts, np.eye(d)])))
            moved = [Node("+", xk, Node("*", inside, Node("-", ONE, Node("*", number(d), xk)))) for xk in x]
            fitness = [with_frequencies(f, moved) for f in fitness]
        # One that is absent need have no fitness.
        scaled = [Node("where", xk, Node("*", span, f), ZERO) for xk, f in zip(x, fitness, strict=True)]
        flow = Flow(
            simplices=(d,),
            fitness=tuple(scaled),
            fluxes=(),
            drift=(),
            windows=(),
            axes=0,
            integrands=(),
            duration=slots.new(1.0),
            watched=tuple((f, weight) for f in fitness if games.jumps and not f.is_constant),
            varied=(span.index, weight.index),
        )
        self._paths = Paths(flow, np.array(slots.values), _TIMES, _FREE_ATTEMPTS)

    def follow(self, starts: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return x by (point, orbit, strategy); and by orbit, whether it got stuck, and its attempts."""
        found = self._paths.follow(starts.T, _TIMES, _ACCURACY, np.array([spans, _WEIGHT * np.abs(spans)]))
        return found.states.swapaxes(1, 2), ~np.isnan(found.failures), found.attempts
