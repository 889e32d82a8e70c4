"""The process's generator on a mesh, as sparse matrices.

It is a Markov chain between nodes that has the right mean motion, less the variance that the chain has in
excess. With the correction, drift is third-order upwind and all else is second order. The correction moves
mass inwards from both neighbours of a node, so limiting it to what they hold changes neither mass nor mean.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit

from metapop.formulas.arithmetic import Value
from metapop.theory.coefficients import Coefficients
from metapop.theory.lines import Line
from metapop.theory.mesh import Mesh, places_of

# For each node, another node and a number.
Links = list[tuple[Value, Value]]


def matrix_of(mesh: Mesh, links: Links) -> sparse.csr_array:
    columns, values = np.empty((*mesh.shape, len(links)), np.int32), np.empty((*mesh.shape, len(links)))
    for slot, (column, value) in enumerate(links):
        columns[..., slot], values[..., slot] = column, value
    starts = np.arange(mesh.size + 1, dtype=np.int32) * len(links)
    matrix = sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(mesh.size, mesh.size))
    matrix.eliminate_zeros()
    return matrix


class Curvature:
    """Half the second derivative along one coordinate; 0 at a node without two neighbours."""

    def __init__(self, mesh: Mesh, coordinate: int) -> None:
        line = mesh.lines[coordinate]
        self.above, self.below = (mesh.neighbours((coordinate, step)) for step in (1, -1))
        self.per_above, self.per_below = (mesh.along(coordinate, weights) for weights in _curvature(line))
        centre = -self.per_above - self.per_below
        self.matrix = matrix_of(
            mesh, [(self.below, self.per_below), (mesh.nodes, centre), (self.above, self.per_above)]
        )


def _curvature(line: Line) -> tuple[np.ndarray, np.ndarray]:
    return 1 / (line.up * (line.up + line.down)), 1 / (line.down * (line.up + line.down))


def _onward(behind: np.ndarray, ahead: np.ndarray, further: np.ndarray) -> np.ndarray:
    """The share of a move's excess variance that is taken back at the next node, from three gaps."""
    for_third_order = behind / (behind + ahead + further)
    # Where the gaps grow fast along the flow, less than this would be unstable.
    return np.where(np.isfinite(behind + ahead), np.maximum(for_third_order, 1 - 2 / 3 * behind / ahead), 0)


class Generator:
    """L = chain - Σ excess[k] curvature[k], at one time."""

    def __init__(self, mesh: Mesh, curvatures: dict[int, Curvature], t: float) -> None:
        self.mesh, self.curvatures = mesh, curvatures
        self._x, self._y = mesh.state()
        self._coefficients = coefficients = Coefficients(mesh.scenario, self._x, self._y, t)
        self.faults = {fault: mesh.flat(where) for fault, where in coefficients.faults().items()}
        self._moves: Links = []
        self._excess: dict[int, Links] = {k: [] for k in curvatures}
        self._jump_rate: Value = 0.0
        # Mass rests where a formula fails. Whether any gets there is for the caller to see.
        self._sound = ~np.any(list(self.faults.values()), axis=0).reshape(mesh.shape) if self.faults else True
        with np.errstate(all="ignore"):
            self.is_clipped = mesh.flat(coefficients.is_clipped())
            self._add_flow()
            self._add_jumps()
            leaving = sum((rate for _, rate in self._moves), np.zeros(mesh.shape))
        self.chain = matrix_of(mesh, [(mesh.nodes, -leaving), *self._moves])
        self.excess = {k: matrix_of(mesh, links) for k, links in self._excess.items() if links}
        self.jump_rate, self.leaving = mesh.flat(self._jump_rate), leaving.ravel()
        del self._moves, self._excess

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return self.chain - sum(excess @ self.curvatures[k].matrix for k, excess in self.excess.items())

    @property
    def entries(self) -> int:
        return self.chain.nnz + sum(excess.nnz + 6 * self.mesh.size for excess in self.excess.values())

    def _where_sound(self, values: Value) -> Value:
        return np.where(self._sound, values, 0.0)

    def _add_flow(self) -> None:
        mesh, coefficients, free = self.mesh, self._coefficients, self.mesh.first_axis
        velocity, variance = {}, dict.fromkeys(mesh.gridded, np.zeros(()))
        later = coefficients.fitness[-1]
        for k in reversed(range(free)):
            share, rest = expit(mesh.places[k]), expit(-mesh.places[k])
            velocity[k] = self._where_sound(share * rest * (coefficients.fitness[k] - later))
            later = share * coefficients.fitness[k] + rest * later
        axes = [k for k in mesh.gridded if k >= free]
        for k in axes:
            velocity[k] = self._where_sound(coefficients.drift(k - free))
            variance[k] = self._where_sound(coefficients.covariance(k - free, k - free))
        for pair in itertools.combinations(axes, 2):
            covariance = self._where_sound(coefficients.covariance(pair[0] - free, pair[1] - free))
            if covariance.any():
                self._add_diagonals(pair, covariance, velocity, variance)
        for k in self.curvatures:
            self._add_line(k, velocity[k], variance[k])

    def _add_diagonals(
        self, pair: Sequence[int], covariance: Value, velocity: dict[int, Value], variance: dict[int, Value]
    ) -> None:
        """Moves along two axes at once. What they add to each one's drift and variance is taken off."""
        mesh, lines = self.mesh, [self.mesh.lines[k] for k in pair]
        inner = [mesh.along(k, np.isfinite(line.up + line.down)) for k, line in zip(pair, lines, strict=True)]
        for steps in itertools.product((1, -1), repeat=2):
            gaps = [
                mesh.along(k, np.nan_to_num(line.up if step > 0 else line.down, posinf=1.0)) * step
                for k, line, step in zip(pair, lines, steps, strict=True)
            ]
            rate = np.maximum(covariance / (2 * gaps[0] * gaps[1]), 0) * (inner[0] & inner[1])
            self._moves.append((mesh.neighbours(*zip(pair, steps, strict=True)), rate))
            for k, gap in zip(pair, gaps, strict=True):
                velocity[k], variance[k] = velocity[k] - rate * gap, variance[k] - rate * gap * gap

    def _add_line(self, k: int, velocity: Value, variance: Value) -> None:
        mesh, line, curvature = self.mesh, self.mesh.lines[k], self.curvatures[k]
        rising, speed = velocity > 0, np.abs(velocity)

        def ahead(if_rising: np.ndarray, if_falling: np.ndarray) -> np.ndarray:
            return np.where(rising, mesh.along(k, if_rising), mesh.along(k, if_falling))

        inner = np.isfinite(line.up + line.down)
        onward = ahead(
            _onward(line.down, line.up, np.roll(line.up, -1)),
            _onward(line.up, line.down, np.roll(line.down, 1)),
        )
        excess = speed * ahead(np.where(inner, line.up, 0), np.where(inner, line.down, 0))
        spread = variance - excess * (1 - onward)
        for gaps, is_ahead, node, weight in (
            (line.up, rising, curvature.above, curvature.per_above),
            (line.down, ~rising, curvature.below, curvature.per_below),
        ):
            # At a wall, the move that would cross it is mirrored.
            weight = weight + mesh.along(k, np.where(inner | line.is_frequency, 0, 1 / gaps**2))
            self._moves.append(
                (node, is_ahead * speed / mesh.along(k, gaps) + np.maximum(spread, 0) * weight)
            )
        self._excess[k] += [
            (mesh.nodes, np.maximum(-spread, 0)),
            (np.where(rising, curvature.above, curvature.below), excess * onward),
        ]

    def _add_jumps(self) -> None:
        """A jump's mass is shared among the nodes around its end."""
        mesh = self.mesh
        for pair, rate, fraction in self._coefficients.jumps():
            rate, x = self._where_sound(rate), list(self._x)
            fraction = np.clip(np.nan_to_num(fraction), 0, 1)
            x[pair.source], x[pair.target] = (
                x[pair.source] * (1 - fraction),
                x[pair.target] + fraction * x[pair.source],
            )
            places = [*places_of(x), *self._y]
            self._jump_rate = self._jump_rate + rate
            corners = list(mesh.corners(places, only=range(mesh.first_axis)))
            self._moves += [(node, rate * weight) for node, weight in corners]
            for k in self._excess.keys() & range(mesh.first_axis):
                below, share = mesh.lines[k].locate(places[k])
                excess = share * (1 - share) * np.nan_to_num(mesh.lines[k].up[below], posinf=0) ** 2
                self._excess[k] += [(node, rate * weight * excess) for node, weight in corners]
