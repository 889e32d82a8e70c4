"""What happens in each state at one time. Arrays are by (..., chain, state)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from metapop.dynamics.coefficients import Coefficients, fault_of
from metapop.dynamics.jumps import NEGATIVE
from metapop.scenario import Scenario
from metapop.scenario.base.entries import is_zero
from metapop.scenario.base.terms import Pair
from metapop.solvers.common.lattice import Lattice
from metapop.solvers.master.role_rates import RoleRates


@dataclass(frozen=True)
class Jump:
    pair: Pair
    rate: np.ndarray
    # It has one row if all chains share it.
    fraction: np.ndarray
    # Where a formula of it has no usable value, by its key and what is wrong.
    faults: dict[str, np.ndarray]


class Rates:
    """A state in which a formula fails gets harmless values. `faults.py` sees that it is never reached."""

    def __init__(self, scenario: Scenario, lattice: Lattice, y: np.ndarray, t: float) -> None:
        self.scenario, self.lattice, self.y, self.t = scenario, lattice, y, t
        self.shape = y.shape[1], lattice.states
        self.at_x = Coefficients(scenario, list(lattice.x), list(y[..., None]), t)
        self.roles = [RoleRates(self.at_x, lattice, y, t, k) for k in range(len(lattice.roles))]

    @property
    def children(self) -> list[np.ndarray | None]:
        """Return those of each role that has generations."""
        return [own.children if own.has_generations else None for own in self.roles]

    @cached_property
    def of_moves(self) -> np.ndarray:
        """Return the rates by (chain, move of the lattice)."""
        lattice, parts = self.lattice, []
        for own in self.roles:
            for i, old in enumerate(own.role.own):
                rates = np.delete(own.turning(i), i, axis=0) * lattice.counts[old]
                parts += list(rates.compress(lattice.is_present[old], axis=-1))
        return np.hstack(parts)

    @cached_property
    def jumps(self) -> list[Jump]:
        with np.errstate(all="ignore"):
            return [self._jump(pair) for pair in self.scenario.terms.jumps.pairs if not is_zero(pair.rate)]

    def _jump(self, pair: Pair) -> Jump:
        """A jump from an absent strategy counts if its fitness is a number, and moves nobody."""
        at, is_present = self.at_x, self.lattice.is_present[pair.source]
        factor, fraction = np.asarray(at.value(pair.rate.node)), np.asarray(at.value(pair.fraction.node))
        fitness, name = at.full_fitness[pair.source], self.scenario.strategies[pair.source]
        role = self.scenario.game.role_of(pair.source)
        key = role.key_of_entries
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
        rates = [np.broadcast_to(rate, self.shape) for rate in self.at_x.resampling()]
        return np.where(np.isfinite(rates), rates, 0).clip(0) if rates else None

    @cached_property
    def resampling_faults(self) -> dict[str, np.ndarray]:
        return self.at_x.resampling_faults()

    @cached_property
    def is_clipped(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.broadcast_to(self.at_x.is_clipped(), self.shape)
