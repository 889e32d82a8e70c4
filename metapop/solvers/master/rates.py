"""What happens in each state at one time. Arrays are by (..., chain, state)."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import expit

from metapop.dynamics.coefficients import Coefficients, fault_of
from metapop.dynamics.jumps import CANCELLED, NEGATIVE
from metapop.formulas.arithmetic import Evaluator, Value
from metapop.formulas.expression import Node, row_times_x
from metapop.scenario import Scenario
from metapop.scenario.base.entries import is_zero
from metapop.scenario.base.terms import Pair
from metapop.solvers.common.lattice import Lattice
from metapop.solvers.master.limits import population_of


@dataclass(frozen=True)
class Jump:
    pair: Pair
    rate: np.ndarray
    # It has one row if all chains share it.
    fraction: np.ndarray
    # Where a formula of it has no usable value, by its key and what is wrong.
    faults: dict[str, np.ndarray]


@lru_cache(maxsize=4)
def _played_nodes(scenario: Scenario) -> list[Node]:
    game = scenario.terms.played_game
    return [row_times_x(f.node for f in row) for row in game.payoff] or [f.node for f in game.fitness]


class Rates:
    """A state in which a formula fails gets harmless values. `faults.py` sees that it is never reached."""

    def __init__(self, scenario: Scenario, lattice: Lattice, y: np.ndarray, t: float) -> None:
        self.scenario, self.lattice, self.y, self.t = scenario, lattice, y, t
        self.population, self.shape = population_of(scenario), (y.shape[1], lattice.states)

    def opponents(self, k: int) -> list[np.ndarray]:
        """Return the frequencies that an individual of this strategy plays against."""
        lattice = self.lattice
        if self.population.self_interaction:
            return list(lattice.x)
        return [np.maximum(n - (j == k), 0) / (lattice.size - 1) for j, n in enumerate(lattice.counts)]

    @cached_property
    def payoffs(self) -> np.ndarray:
        """Return π by strategy, and 0 where it plays no part."""
        lattice, is_fermi = self.lattice, self.population.process == "fermi"
        baseline = self._at_x.value(self.scenario.terms.baseline_of_births.node)
        payoffs = np.zeros((lattice.strategies, *self.shape))
        for k, node in enumerate(_played_nodes(self.scenario)):
            own = Evaluator(x=self.opponents(k), y=list(self.y[..., None]), t=self.t)(node)
            matters = lattice.is_present[k] & (lattice.is_mixed | (not is_fermi))
            with np.errstate(all="ignore"):
                payoffs[k] = np.where(matters, own + baseline, 0)
        return payoffs

    @cached_property
    def fertilities(self) -> np.ndarray:
        """Return F by strategy, and 0 where it is absent."""
        w = self.population.intensity
        gains = w * np.where(np.isfinite(self.payoffs), self.payoffs, 1)
        fertilities = 1 - w + gains
        # What should cancel to 0 may miss it by rounding.
        rounding = CANCELLED * (abs(1 - w) + np.abs(gains) + self._baseline_size * w)
        is_nil = (fertilities < 0) & (fertilities >= NEGATIVE - rounding) | (np.abs(fertilities) <= rounding)
        return np.where(self.lattice.is_present[:, None] & ~is_nil, fertilities, 0)

    @cached_property
    def _at_x(self) -> Coefficients:
        return Coefficients(self.scenario, list(self.lattice.x), list(self.y[..., None]), self.t)

    @property
    def _baseline_size(self) -> Value:
        size = np.abs(self._at_x.value(self.scenario.game.baseline.node))
        return np.where(np.isfinite(size), size, 0)

    @cached_property
    def children(self) -> np.ndarray:
        """Return by strategy the chance that a child has it."""
        x, mu = self.lattice.x[:, None], self.population.mutation
        weights = x * np.maximum(self.fertilities, 0)
        total = weights.sum(axis=0)
        parents = np.where(total > 0, weights / np.where(total > 0, total, 1), x)
        return (1 - mu) * parents + mu / (len(x) - 1) * (1 - parents)

    @cached_property
    def of_moves(self) -> np.ndarray:
        """Return the rates by (chain, move of the lattice)."""
        lattice, population = self.lattice, self.population
        moves, mu = lattice.moves, population.mutation

        def by_chain(values: np.ndarray) -> np.ndarray:
            return values.swapaxes(0, 1).reshape(self.shape[0], -1)

        if population.process == "moran":
            return moves.old_count * by_chain(self.children).take(moves.new, axis=1)
        payoffs = by_chain(np.where(np.isfinite(self.payoffs), self.payoffs, 0))
        gains = payoffs.take(moves.new, axis=1) - payoffs.take(moves.old, axis=1)
        copies = moves.new_count / (lattice.size - 1) * expit(population.intensity * gains)
        return moves.old_count * (mu / (lattice.strategies - 1) + (1 - mu) * copies)

    @cached_property
    def jumps(self) -> list[Jump]:
        with np.errstate(all="ignore"):
            return [self._jump(pair) for pair in self.scenario.terms.jumps.pairs if not is_zero(pair.rate)]

    def _jump(self, pair: Pair) -> Jump:
        """A jump from an absent strategy counts if its fitness is a number, and moves nobody."""
        at, is_present = self._at_x, self.lattice.is_present[pair.source]
        factor, fraction = np.asarray(at.value(pair.rate.node)), np.asarray(at.value(pair.fraction.node))
        fitness, name = at.full_fitness[pair.source], self.scenario.strategies[pair.source]
        key = self.scenario.game.key
        faults = {
            f"{key}: the fitness of {name} is not finite": ~np.isfinite(fitness),
            fault_of(pair.rate): ~np.isfinite(factor),
            f'{pair.rate.key}: "{pair.rate.text}" is negative': factor < NEGATIVE,
            f'{pair.fraction.key}: "{pair.fraction.text}" is not from 0 to 1': ~(abs(fraction - 0.5) <= 0.5),
        }
        rate = np.maximum(factor, 0) * np.maximum(fitness, 0)
        return Jump(
            pair,
            np.broadcast_to(np.where(np.isfinite(rate), rate, 0), self.shape),
            np.nan_to_num(fraction).clip(0, 1) * np.ones((1, self.lattice.states)),
            {fault: where & is_present for fault, where in faults.items() if where.any()},
        )

    @cached_property
    def resampling(self) -> np.ndarray | None:
        """Return the rates of colonisation and extinction."""
        rates = [np.broadcast_to(rate, self.shape) for rate in self._at_x.resampling()]
        return np.where(np.isfinite(rates), rates, 0).clip(0) if rates else None

    @cached_property
    def resampling_faults(self) -> dict[str, np.ndarray]:
        return self._at_x.resampling_faults()

    @cached_property
    def is_clipped(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._at_x.is_clipped(), self.shape)
