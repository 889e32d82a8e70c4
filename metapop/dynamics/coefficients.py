"""A scenario's coefficients at many states at once, from the formulas that the engine compiles."""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache, reduce

import numpy as np

from metapop.dynamics.jumps import CANCELLED, NEGATIVE
from metapop.formulas.arithmetic import Evaluator, Value
from metapop.formulas.expression import ZERO, Formula, Node
from metapop.scenario import Scenario
from metapop.scenario.base.entries import is_zero
from metapop.scenario.base.terms import Pair


@lru_cache(maxsize=4)
def _fitness_nodes(scenario: Scenario) -> tuple[Node, ...]:
    return scenario.game.fitness_nodes()


class Coefficients:
    def __init__(self, scenario: Scenario, x: Sequence[Value], y: Sequence[Value], t: Value) -> None:
        self.scenario, self._point = scenario, Evaluator(x=x, y=y, t=t)

    def value(self, node: Node) -> Value:
        return self._point(node)

    @cached_property
    def fitness(self) -> list[Value]:
        """Return each fitness without the baseline, as selection takes it."""
        return self._point.each(_fitness_nodes(self.scenario))

    @cached_property
    def full_fitness(self) -> list[Value]:
        """Return each fitness with the baseline."""
        baselines = (role.baseline.node for role in self.scenario.game.roles for _ in role.own)
        return [f if b == ZERO else f + self.value(b) for f, b in zip(self.fitness, baselines, strict=True)]

    def drift(self, axis: int) -> Value:
        return self.value(self.scenario.motion.drift[axis].node)

    def covariance(self, first: int, second: int) -> Value:
        """Return an entry of σσᵀ."""
        sigma = self.scenario.motion.diffusion
        return sum(
            self._point(a.node) * self._point(b.node)
            for a, b in zip(sigma[first], sigma[second], strict=True)
            if ZERO not in (a.node, b.node)
        )

    def jumps(self) -> Iterator[tuple[Pair, Value, Value]]:
        """Yield each pair with its rate and its fraction."""
        for pair in self.scenario.terms.jumps.pairs:
            rate = np.maximum(self.value(pair.rate.node), 0) * np.maximum(self.full_fitness[pair.source], 0)
            yield pair, rate, self.value(pair.fraction.node)

    def resampling(self) -> list[Value]:
        """Return the rates of colonisation and extinction, if there are any."""
        return [self.value(formula.node) for formula in self._resampling_formulas]

    @property
    def _resampling_formulas(self) -> Sequence[Formula]:
        return term.rates if (term := self.scenario.terms.resampling) else ()

    def resampling_faults(self) -> dict[str, Value]:
        found = {}
        for formula, rate in zip(self._resampling_formulas, self.resampling(), strict=True):
            found[fault_of(formula)] = ~np.isfinite(rate)
            found[f'{formula.key}: "{formula.text}" is negative'] = np.less(rate, NEGATIVE)
        return {fault: where for fault, where in found.items() if np.any(where)}

    def is_clipped(self) -> Value:
        """Return where a strategy that mutates has negative fitness, beyond rounding."""
        pairs = [pair for pair in self.scenario.terms.jumps.pairs if not is_zero(pair.rate)]
        slacks = [
            CANCELLED * abs(self.value(self.scenario.game.role_of(p.source).baseline.node)) for p in pairs
        ]
        rates = (
            self.value(p.rate.node) * (self.full_fitness[p.source] + s)
            for p, s in zip(pairs, slacks, strict=True)
        )
        return reduce(np.fmin, rates, np.float64(np.inf)) < NEGATIVE

    def faults(self) -> dict[str, Value]:
        """Return where a formula has no usable value, by its key and what is wrong."""
        found = {
            fault_of(formula): ~np.isfinite(self.value(formula.node))
            for formula in self.scenario.terms.formulas()
        }
        for pair in self.scenario.terms.jumps.pairs:
            fraction = self.value(pair.fraction.node)
            found[f"{pair.rate.key}: is negative"] = self.value(pair.rate.node) < NEGATIVE
            found[f"{pair.fraction.key}: is not from 0 to 1"] = (fraction < 0) | (fraction > 1)
        return {fault: where for fault, where in found.items() if np.any(where)} | self.resampling_faults()


def fault_of(formula: Formula) -> str:
    return f'{formula.key}: "{formula.text}" is not finite'
