"""A scenario's coefficients at many states at once, from the formulas that the engine compiles."""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache, reduce

import numpy as np

from metapop.dynamics import negative_fitness
from metapop.dynamics.jumps import CANCELLED, NEGATIVE
from metapop.formulas.arithmetic import Evaluator, Value
from metapop.formulas.expression import ZERO, Formula, Node, walk
from metapop.scenario import Scenario
from metapop.scenario.base.entries import is_zero
from metapop.scenario.base.roles import Role
from metapop.scenario.base.rules import LEAST_FITNESS, Law, Rule, Signed
from metapop.scenario.base.terms import Pair


@lru_cache(maxsize=4)
def _laws(scenario: Scenario) -> list[Law]:
    return [Rule(role).law() for role in scenario.game.roles]


@lru_cache(maxsize=4)
def shaping_formulas(scenario: Scenario) -> tuple[Formula, ...]:
    """Return the scenario's formulas, and its rules' rates, which may bend or jump where those do not."""
    found = list(scenario.terms.formulas())
    for role, law in zip(scenario.game.roles, _laws(scenario), strict=True):
        nodes = [] if role.is_plain else [*law.growth, *(flux.rate for flux in law.fluxes)]
        if role.dynamics == "best-response":
            # Its comparisons say it all, and intervals cannot bound the shares of a tie.
            nodes = [node for node in walk(nodes) if node.op == ">="]
        found += [Formula(f"{role.key}.dynamics", role.dynamics, node) for node in dict.fromkeys(nodes)]
    return tuple(found)


@lru_cache(maxsize=4)
def _signs(scenario: Scenario) -> dict[str, tuple[Role, Signed]]:
    """Return the fitnesses whose sign a rule needs, by the words for the wrong one."""
    found = {}
    for role in scenario.game.roles:
        for signed in Rule(role).signed():
            if signed.row is None:
                what = f'"{role.dynamics}" needs the mean fitness to be above 0'
            else:
                what = f"the mutator needs the fitness of {scenario.strategies[signed.row]} to be 0 or more"
            found[f"{role.key}.baseline: {what}, but it is not"] = role, signed
    return found


class Coefficients:
    def __init__(self, scenario: Scenario, x: Sequence[Value], y: Sequence[Value], t: Value) -> None:
        self.scenario, self._x, self._point = scenario, x, Evaluator(x=x, y=y, t=t)

    def value(self, node: Node) -> Value:
        """All else reads the formulas through this, so that a mesh can put means in their place."""
        return self._point(node)

    @cached_property
    def fitness(self) -> list[Value]:
        """Return each fitness without the baseline, as selection takes it."""
        found: list[Value] = []
        with np.errstate(all="ignore"):
            for role in self.scenario.game.roles:
                found += [
                    sum(
                        self.value(a.node) * self._x[k]
                        for a, k in zip(row, role.against, strict=True)
                        if a.node != ZERO
                    )
                    for row in role.payoff
                ] or [self.value(formula.node) for formula in role.fitness]
        return found

    @cached_property
    def full_fitness(self) -> list[Value]:
        """Return each fitness with the baseline."""
        baselines = (role.baseline.node for role in self.scenario.game.roles for _ in role.own)
        return [f if b == ZERO else f + self.value(b) for f, b in zip(self.fitness, baselines, strict=True)]

    @cached_property
    def growth(self) -> list[Value]:
        """Return the g of each strategy, in its rule's `Law`."""
        return [
            self.fitness[k] if role.is_plain else self.value(node)
            for role, law in zip(self.scenario.game.roles, _laws(self.scenario), strict=True)
            for k, node in zip(role.own, law.growth, strict=True)
        ]

    @cached_property
    def fluxes(self) -> list[tuple[int, int, Value]]:
        """Return the source, the target and the rate of each flux of the rules."""
        return [(i, k, self.value(rate)) for law in _laws(self.scenario) for i, k, rate in law.fluxes]

    def gains(self) -> list[Value]:
        """Return the part of each dx/dt that the fluxes make."""
        gains: list[Value] = [0.0] * len(self._x)
        for source, target, rate in self.fluxes:
            amount = self._x[source] * rate
            gains[source], gains[target] = gains[source] - amount, gains[target] + amount
        return gains

    def velocity(self) -> list[Value]:
        """Return dx/dt by the rules."""
        x, growth, velocity = self._x, self.growth, self.gains()
        for own in self.scenario.space.spans:
            mean = sum(x[k] * growth[k] for k in own)
            for k in own:
                velocity[k] = velocity[k] + x[k] * (growth[k] - mean)
        return velocity

    def margins(self) -> dict[str, Value]:
        """Return how far above 0 each fitness is whose sign a rule needs, by the words for the wrong sign."""
        return {
            fault: np.where(
                self.value(matters), self.value(fitness) - LEAST_FITNESS * (row is not None), np.inf
            )
            for fault, (_, (row, matters, fitness)) in _signs(self.scenario).items()
        }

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
        found |= {fault: margin <= 0 for fault, margin in self.margins().items()}
        return {fault: where for fault, where in found.items() if np.any(where)} | self.resampling_faults()


def remedy_of(scenario: Scenario, fault: str) -> str:
    if fault in (signs := _signs(scenario)):
        return negative_fitness.remedy_of_sign(scenario, signs[fault][0])
    return "keep it in bounds with min(...), max(...) or where(...)"


def fault_of(formula: Formula) -> str:
    return f'{formula.key}: "{formula.text}" is not finite'
