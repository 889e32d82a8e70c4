"""What relaxation and resampling do to masses by (frequencies, position), on a mesh or on the counts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from metapop.scenario import Scenario

# In times the rate of relaxation. Mass that left a state faster would cost digits, and is as good as gone.
_FASTEST = 1e8
# Of its mean: a rest that is smaller takes on the shares of the migrants no faster, for the same reason.
_LEAST_REST = 1e-6

# From the masses of the sources by (frequencies, column), those of what they found.
Founding = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Inflow:
    """Migrants of some strategies. Relaxation is a sum of these, each in proportion to its mean frequency."""

    # By strategy: 1 for those.
    strategies: np.ndarray
    # By (state after, state before), for mass that leaves each state at the rate 1; and the true rates.
    moves: sparse.csr_array
    rates: np.ndarray
    # If they change shares among the strategies from this one on: the frequency of that rest, by state.
    first_of_rest: int = 0
    rest: np.ndarray | float = 1.0

    def leaving(self, mean: np.ndarray) -> np.ndarray:
        if not (of_rest := mean[self.first_of_rest :].sum()) > 1e-300:
            return 0 * self.rates
        rates = np.minimum(self.rates * (self.strategies @ mean / of_rest), _FASTEST)
        return rates / np.maximum(self.rest / of_rest, _LEAST_REST)


class Exchange:
    def __init__(
        self, scenario: Scenario, x: np.ndarray, inflows: list[Inflow], founding: Founding | None
    ) -> None:
        """`x` is by (strategy, state)."""
        self._x, self._inflows, self._founding = x, inflows, founding
        self.relaxation_rate = term.rate if (term := scenario.terms.relaxation) else 0.0
        self.states = x.shape[1]
        # Of one evaluation, in matrix entries for each position.
        self.entries = 8 * self.states + sum(inflow.moves.nnz for inflow in inflows)

    def leaving(self, mass: np.ndarray) -> np.ndarray:
        """Return the rates of relaxation by (inflow, state), at the mean of this mass."""
        mean = np.maximum(self._x @ mass.sum(axis=1), 0)
        rates = [inflow.leaving(mean / mean.sum()) for inflow in self._inflows]
        return self.relaxation_rate * np.reshape(rates, (-1, self.states))

    def relaxation_matrix(self, leaving: np.ndarray) -> sparse.csr_array:
        pairs = zip(self._inflows, leaving, strict=True)
        empty = sparse.csr_array((self.states, self.states))
        return sum((inflow.moves @ sparse.diags_array(rates) for inflow, rates in pairs), empty)

    def relaxation(self, mass: np.ndarray) -> np.ndarray:
        change = np.zeros(mass.shape)
        for inflow, rates in zip(self._inflows, self.leaving(mass) if self._inflows else (), strict=True):
            change += inflow.moves @ (rates[:, None] * mass)
        return change

    def resampling(
        self, mass: np.ndarray, colonisation: np.ndarray, extinction: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Return the rate of change, and the mean rate of replacements. Positions keep their mass."""
        dying, by_place = extinction * mass, mass.sum(axis=0)
        sources = np.column_stack([(colonisation * mass).sum(axis=1), mass.sum(axis=1)]) / by_place.sum()
        colonised, founded = sources[:, 0].sum(), self._founding(sources) if self._founding else sources
        vacant = np.array([by_place, dying.sum(axis=0)])
        return founded @ vacant - colonised * mass - dying, colonised + vacant[1].sum()
