"""How the individuals of one role change, in each state at one time. Arrays are by (..., chain, state)."""

from functools import cached_property, lru_cache

import numpy as np
from scipy.special import expit

from metapop.dynamics.coefficients import Coefficients
from metapop.dynamics.jumps import CANCELLED, NEGATIVE
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.expression import Node
from metapop.scenario import Scenario
from metapop.scenario.base.rules import Rule
from metapop.solvers.common.lattice import Lattice
from metapop.solvers.master.limits import population_of


@lru_cache(maxsize=8)
def _played(scenario: Scenario, index: int) -> tuple[list[list[Node]], np.ndarray]:
    """Return what an individual of each strategy reads, which is its payoff or else its rates, and Q."""
    role = population_of(scenario).with_mutator(scenario.terms.played_game.roles[index])
    nodes = Rule(role).rates_on_counts() if role.revises else [[fitness] for fitness in role.fitness_nodes()]
    mutator = [Evaluator().each(q.node for q in row) for row in role.mutator]
    return nodes, np.array(mutator or np.eye(len(role.own)))


class RoleRates:
    """Strategies are counted from the role's first."""

    def __init__(self, at_x: Coefficients, lattice: Lattice, y: np.ndarray, t: float, index: int) -> None:
        scenario = at_x.scenario
        self._at_x, self._lattice, self._y, self._t = at_x, lattice, y, t
        self.role, self._size = scenario.terms.played_game.roles[index], lattice.roles[index].size
        self._population, (self._nodes, self._mutator) = population_of(scenario), _played(scenario, index)
        self.has_generations = self._population.has_generations and not self.role.revises
        self.picks_parents = self._population.process != "fermi" and not self.role.revises
        rows = slice(self.role.own.start, self.role.own.stop)
        self._counts, self.is_present = lattice.counts[rows], lattice.is_present[rows]

    @cached_property
    def is_mixed(self) -> np.ndarray:
        return self._counts.max(axis=0) < self._size

    def company(self, i: int) -> list[np.ndarray]:
        """Return the frequencies of all roles, as an individual of this strategy finds them."""
        x = list(self._lattice.x)
        if not self._population.self_interaction:
            for j, (row, n) in enumerate(zip(self.role.own, self._counts, strict=True)):
                x[row] = np.maximum(n - (j == i), 0) / (self._size - 1)
        return x

    @cached_property
    def readings(self) -> np.ndarray:
        """Return by strategy one row with π, or a reviser's rates. They are 0 where they play no part."""
        baseline = self._at_x.value(self._at_x.scenario.terms.baseline_of_rule(self.role).node)
        found = np.zeros((len(self._nodes), len(self._nodes[0]), self._y.shape[1], self._lattice.states))
        for i, nodes in enumerate(self._nodes):
            point = Evaluator(x=self.company(i), y=list(self._y[..., None]), t=self._t)
            matters = self.is_present[i] & (self.is_mixed | self.picks_parents | self.role.revises)
            for k, value in enumerate(point.each(nodes)):
                with np.errstate(all="ignore"):
                    found[i, k] = np.where(matters, value + baseline, 0)
        return found

    @cached_property
    def _numbers(self) -> np.ndarray:
        """Return the readings, with a harmless value for one that is not finite."""
        return np.where(np.isfinite(self.readings), self.readings, self.picks_parents)

    @cached_property
    def fertilities(self) -> np.ndarray:
        """Return F by strategy, and 0 where it is absent."""
        w, baseline = self._population.intensity, np.abs(self._at_x.value(self.role.baseline.node))
        gains = w * self._numbers[:, 0]
        fertilities = 1 - w + gains
        # What should cancel to 0 may miss it by rounding.
        rounding = CANCELLED * (abs(1 - w) + np.abs(gains) + np.where(np.isfinite(baseline), baseline, 0) * w)
        is_nil = (fertilities < 0) & (fertilities >= NEGATIVE - rounding) | (np.abs(fertilities) <= rounding)
        return np.where(self.is_present[:, None] & ~is_nil, fertilities, 0)

    @cached_property
    def children(self) -> np.ndarray:
        """Return by strategy the chance that a child has it."""
        x = self._counts[:, None] / self._size
        weights = x * np.maximum(self.fertilities, 0)
        total = weights.sum(axis=0)
        parents = np.where(total > 0, weights / np.where(total > 0, total, 1), x)
        return np.einsum("ik,ics->kcs", self._mutator, parents)

    def turning(self, i: int) -> np.ndarray:
        """Return by strategy the rate at which an individual of this one turns into it."""
        if self.role.revises:
            return self._numbers[i]
        if self.picks_parents:
            return self.children * (not self.has_generations)
        payoffs, mutates = self._numbers[:, 0], self._mutator[i, :, None, None]
        meets = self._counts[:, None] / (self._size - 1)
        return mutates + mutates[i] * meets * expit(self._population.intensity * (payoffs - payoffs[i]))
