"""What relaxation and resampling do to masses by (frequencies, position), on a mesh or on the counts."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np
from scipy import sparse
from scipy.special import expit

from metapop.formulas.arithmetic import constant_value
from metapop.formulas.logits import frequencies_at
from metapop.scenario import Scenario
from metapop.solvers.common.lattice import Lattice
from metapop.solvers.common.lines import Line, distance_between, onward_share
from metapop.solvers.common.mesh import Mesh
from metapop.solvers.one_cell.founders import Founding, OnMesh, founders_of, on_counts

# In times the rate of relaxation. Mass that left a state faster would cost digits, and is as good as gone.
_FASTEST = 1e8
# Of its mean: a rest that is smaller takes on the shares of the migrants no faster, for the same reason.
_LEAST_REST = 1e-6


@dataclass(frozen=True)
class Inflow:
    """Migrants of some strategies. Relaxation is a sum of these, each in proportion to its mean frequency."""

    # By strategy: 1 for those.
    strategies: np.ndarray
    # By (state after, state before), for mass that leaves each state at the rate 1; and the true rates.
    moves: sparse.csr_array
    rates: np.ndarray
    # The strategies among which they change shares, and the frequency of that rest by state.
    rows_of_rest: range
    rest: np.ndarray | float = 1.0

    def leaving(self, mean: np.ndarray) -> np.ndarray:
        if not (of_rest := mean[self.rows_of_rest].sum()) > 1e-300:
            return 0 * self.rates
        rates = np.minimum(self.rates * (self.strategies @ mean / of_rest), _FASTEST)
        return rates / np.maximum(self.rest / of_rest, _LEAST_REST)


class Exchange:
    def __init__(
        self, scenario: Scenario, x: np.ndarray, inflows: list[Inflow], founding: Founding | None
    ) -> None:
        """`x` is by (strategy, state)."""
        self._x, self._inflows, self._founding = x, inflows, founding
        self.relaxation_rate = constant_value(term.rate.node) if (term := scenario.terms.relaxation) else 0.0
        self.states, self._roles = x.shape[1], len(scenario.space.spans)
        # Of one evaluation, in matrix entries for each position.
        self.entries = 8 * self.states + sum(inflow.moves.nnz for inflow in inflows)

    @classmethod
    def on_mesh(cls, mesh: Mesh) -> Self:
        places = np.meshgrid(*(line.places for line in mesh.lines[: mesh.first_axis]), indexing="ij")
        founders = founders_of(mesh.scenario)
        x = np.array(frequencies_at([row.ravel() for row in places], mesh.scenario.space.spans))
        inflows = _inflows_on_mesh(mesh, x) if mesh.scenario.terms.relaxation else []
        return cls(mesh.scenario, x, inflows, OnMesh(mesh, founders) if founders else None)

    @classmethod
    def on_counts(cls, scenario: Scenario, lattice: Lattice) -> Self:
        founders, inflows = (
            founders_of(scenario),
            _inflows_on_counts(lattice) if scenario.terms.relaxation else [],
        )
        return cls(scenario, lattice.x, inflows, on_counts(scenario, lattice, founders) if founders else None)

    def leaving(self, mass: np.ndarray) -> np.ndarray:
        """Return the rates of relaxation by (inflow, state), at the mean of this mass."""
        mean = np.maximum(self._x @ mass.sum(axis=1), 0)
        rates = [inflow.leaving(mean * (self._roles / mean.sum())) for inflow in self._inflows]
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


def _inflows_on_counts(lattice: Lattice) -> list[Inflow]:
    """A migrant of each strategy takes the place of any individual of another in its role."""
    moves, inflows, shape = lattice.moves, [], (lattice.states,) * 2
    for k, strategies in enumerate(np.eye(lattice.strategies)):
        others, own = lattice.sizes[k] - lattice.counts[k], moves.new == k
        shares = moves.old_count[own] / others[moves.source[own]]
        arriving = sparse.csr_array((shares, (moves.target[own], moves.source[own])), shape)
        role = next(span for span in lattice.spans if k in span)
        inflows.append(
            Inflow(strategies, arriving - sparse.diags_array(1.0 * (others > 0)), 1.0 * others, role)
        )
    return inflows


def _inflows_on_mesh(mesh: Mesh, x: np.ndarray) -> list[Inflow]:
    """A line's share s of the rest R rises at x̄ (1 - s) / R by its own strategy, and falls by later ones."""
    lines, inflows, order = mesh.lines[: mesh.first_axis], [], np.arange(len(x))
    for k, (line, rows) in enumerate(zip(lines, mesh.scenario.space.rests, strict=True)):
        if len(line) == 1:
            continue
        rest = x[rows].sum(axis=0)
        before, after = (math.prod(map(len, some)) for some in (lines[:k], lines[k + 1 :]))
        for strategies, side in ((order == rows[0], 1), (np.isin(order, rows[1:]), -1)):
            moves, rates = _towards_an_end(line, side)
            moves = reduce(sparse.kron, [sparse.eye_array(before), moves, sparse.eye_array(after)])
            rates = np.tile(np.repeat(rates, after), before)
            inflows.append(Inflow(strategies.astype(float), sparse.csr_array(moves), rates, rows, rest))
    return inflows


def _towards_an_end(line: Line, side: int) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the flow at a speed of the distance to that end, with the stencil of a mesh's generator.

    Unlike selection it leaves the pure state at the other end, and it goes by shares whatever the pull.
    """
    places, count = (side * line.places)[::side], len(line)
    ahead = distance_between(places[:-1], places[1:], 0)
    behind, further = np.append(np.inf, ahead[:-1]), np.append(ahead[1:], np.inf)
    with np.errstate(invalid="ignore"):
        onward = onward_share(behind, ahead, further)
    # The variance of a move to the next node is taken back here and there, as far as they have neighbours.
    here, there = (1 - onward) / (1 + behind / ahead), onward / (1 + further / ahead)
    back, on = here * ahead / behind, there * ahead / further
    weights = np.array([-back, here + back - there - 1, 1 - here + there + on, -on])
    nodes = np.arange(count - 1)
    targets = np.clip(nodes + np.arange(-1, 3)[:, None], 0, count - 1)
    order = np.arange(count)[::side]
    entries = order[targets].ravel(), np.tile(order[nodes], 4)
    rates = np.append(expit(-places[:-1]) / ahead, 0)[::side]
    return sparse.csr_array((weights.ravel(), entries), (count, count)), rates
