"""The process's generator on a mesh, as a sparse matrix.

It is a Markov chain between nodes that has the right mean motion, less the variance that the chain has in
excess. With the correction, drift is third-order upwind and all else is second order. It is exact on
quadratics, so a spread far smaller than the gaps between nodes is still followed.
"""

import itertools
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.special import expit

from metapop.dynamics.coefficients import Coefficients
from metapop.formulas.arithmetic import Value
from metapop.formulas.logits import places_of
from metapop.scenario.base.terms import Pair
from metapop.solvers.common.lines import onward_share, stretch
from metapop.solvers.common.mesh import Mesh
from metapop.solvers.pde.cell_averages import CellAverages

# For each node, another node and a number.
Links = list[tuple[Value, Value]]
# The states after the nodes: the start at rest, and two that count jumps and the time spent at a fault.
REST, JUMPS, FAULT = range(-3, 0)
# Beside a face, fluxes go in so many leaps per unit of resolution, in the time that the greatest rate takes.
_LEAPS = 2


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
        self.per_above, self.per_below = (mesh.along(coordinate, weights) for weights in line.curvature)
        centre = -self.per_above - self.per_below
        self.matrix = matrix_of(
            mesh, [(self.below, self.per_below), (mesh.nodes, centre), (self.above, self.per_above)]
        )


def _after_jump(mesh: Mesh, x: Sequence[Value], pair: Pair, fraction: Value) -> list[Value]:
    after, fraction = list(x), np.clip(np.nan_to_num(fraction), 0, 1)
    after[pair.source] = x[pair.source] * (1 - fraction)
    after[pair.target] = x[pair.target] + fraction * x[pair.source]
    return places_of(after, mesh.scenario.space.spans)


class Generator:
    """L = chain - Σ excess[k] curvature[k], at one time."""

    def __init__(
        self, around: CellAverages, curvatures: dict[int, Curvature], resolution: int, t: float
    ) -> None:
        mesh = around.mesh
        self.mesh, self.curvatures = mesh, curvatures
        self._x, self._y = mesh.state()
        self._coefficients = coefficients = around.coefficients(t)
        self.faults = {fault: mesh.flat(where) for fault, where in coefficients.faults().items()}
        self._moves: Links = []
        self._excess: dict[int, Links] = {k: [] for k in curvatures}
        self._jump_rate: Value = 0.0
        self._drift_rate: Value = 0.0
        # Mass rests where a formula fails. Whether any gets there is for the caller to see.
        failing = [self.faults[fault] for fault in self.faults.keys() - coefficients.resampling_faults()]
        self._sound = ~np.any(failing, axis=0).reshape(mesh.shape) if failing else True
        with np.errstate(all="ignore"):
            self.is_clipped = mesh.flat(coefficients.is_clipped())
            rates = [mesh.flat(np.where(np.isfinite(r), r, 0).clip(0)) for r in coefficients.resampling()]
            # Those of colonisation and extinction, by node.
            self.resampling = np.array(rates) if rates else None
            self._add_flow(self._with_fluxes(resolution))
            self._add_jumps()
            leaving = sum((rate for _, rate in self._moves), np.zeros(mesh.shape))
        among_nodes = matrix_of(mesh, [(mesh.nodes, -leaving), *self._moves])
        for k, links in self._excess.items():
            among_nodes = among_nodes - matrix_of(mesh, links) @ curvatures[k].matrix
        del self._moves, self._excess, self._coefficients
        self.rest_is_clipped = False
        from_rest, rest_rate = self._leaving_rest(t)
        self.matrix = self._with_other_states(among_nodes, from_rest, rest_rate)
        self.fastest_move = max(leaving.max(), rest_rate)
        self.fastest_without_noise = np.max(self._drift_rate + self._jump_rate)
        self.share_jumping = np.mean(np.greater(self._jump_rate, 0))
        self.fastest_jump = max(np.max(self._jump_rate), rest_rate)

    def average_with(self, other: "Generator") -> None:
        """Become the mean of this one and one at another time."""
        self.matrix, self.faults = (self.matrix + other.matrix) / 2, other.faults | self.faults
        if self.resampling is not None:
            self.resampling = (self.resampling + other.resampling) / 2
        self.fastest_move = (self.fastest_move + other.fastest_move) / 2
        self.fastest_without_noise = (self.fastest_without_noise + other.fastest_without_noise) / 2
        self.fastest_jump = (self.fastest_jump + other.fastest_jump) / 2

    def _leaving_rest(self, t: float) -> tuple[np.ndarray, float]:
        """Return the rates from the start at rest to each node, and their total."""
        mesh, rates, total = self.mesh, np.zeros(self.mesh.size), 0.0
        if mesh.rest:
            x, y = mesh.state(mesh.rest)
            at = Coefficients(mesh.scenario, x, y, t)
            self.rest_is_clipped = bool(at.is_clipped())
            for fault in at.faults():
                self.faults[fault] = np.append(self.faults.get(fault, np.zeros(mesh.size, bool)), True)
            for pair, rate, fraction in at.jumps():
                if not np.isfinite(rate):
                    continue
                places = [*_after_jump(mesh, x, pair, fraction), *y]
                rates += mesh.deposit([np.atleast_1d(place) for place in places], np.full(1, rate))
                total += rate
        return rates, total

    def _with_other_states(
        self, among_nodes: sparse.csr_array, from_rest: np.ndarray, rest_rate: float
    ) -> sparse.csr_array:
        mesh, size = self.mesh, self.mesh.size + 3
        at_fault = ~mesh.flat(self._sound) / mesh.scenario.run.duration
        matrix, nodes = among_nodes.copy(), np.arange(mesh.size)
        matrix.resize((size, size))
        entries: list[tuple[Value, Value, Value]] = [
            (size + REST, nodes, from_rest),
            (size + REST, size + np.array([REST, JUMPS]), np.array([-rest_rate, rest_rate])),
            (nodes, size + JUMPS, mesh.flat(self._jump_rate)),
            (nodes, size + FAULT, at_fault),
        ]
        rows, columns, values = (
            np.concatenate(part) for part in zip(*(np.broadcast_arrays(*e) for e in entries), strict=True)
        )
        if (kept := values != 0).any():
            places = rows[kept].astype(np.int32), columns[kept].astype(np.int32)
            matrix = matrix + sparse.csr_array((values[kept], places), shape=matrix.shape)
        return matrix

    def _where_moving(self, values: Value) -> Value:
        return np.where(self._sound & ~self.mesh.absorbed, values, 0.0)

    def _where_sound(self, values: Value) -> Value:
        return np.where(self._sound, values, 0.0)

    def _add_flow(self, growth: list[Value]) -> None:
        mesh, coefficients, free = self.mesh, self._coefficients, self.mesh.first_axis
        velocity, variance = {}, dict.fromkeys(mesh.gridded, np.zeros(()))
        later: Value = 0.0
        for k, rows in reversed(list(enumerate(mesh.scenario.space.rests))):
            share, rest = expit(mesh.places[k]), expit(-mesh.places[k])
            later = growth[rows[1]] if len(rows) == 2 else later
            # Growth does not move a pure state.
            per_logit = stretch(mesh.places[k], mesh.lines[k].pull) * np.isfinite(mesh.places[k])
            velocity[k] = self._where_sound(per_logit * (growth[rows[0]] - later))
            later = share * growth[rows[0]] + rest * later
        axes = [k for k in mesh.gridded if k >= free]
        for k in axes:
            velocity[k] = self._where_moving(coefficients.drift(k - free))
            variance[k] = self._where_moving(coefficients.covariance(k - free, k - free))
        for pair in itertools.combinations(axes, 2):
            covariance = self._where_moving(coefficients.covariance(pair[0] - free, pair[1] - free))
            if covariance.any():
                self._add_diagonals(pair, covariance, velocity, variance)
        for k in self.curvatures:
            self._add_line(k, velocity[k], variance[k])

    def _with_fluxes(self, resolution: int) -> list[Value]:
        """Return each strategy's growth, with what the fluxes bring per head.

        That has no bound beside a face that they lead away from. There they are added as short leaps instead.
        """
        mesh, at, x = self.mesh, self._coefficients, self._x
        growth, gains, spans = list(at.growth), at.gains(), mesh.scenario.space.spans
        for own in spans:
            if not (rates := [rate for source, _, rate in at.fluxes if source in own]):
                continue
            rates += [np.abs(growth[k] - growth[own[0]]) for k in own]
            pace = _LEAPS * resolution * reduce(np.maximum, rates, 1 / mesh.scenario.run.duration)
            leaps = reduce(np.logical_or, (gains[k] > pace * x[k] for k in own)) & self._sound
            # The second, of twice the length, takes back the variance of the first.
            for length, weight in ((1, 2.0), (2, -0.5)):
                after = [
                    xk + np.where(leaps, length * gains[k] / pace, 0) if k in own else xk
                    for k, xk in enumerate(x)
                ]
                self._add_leap(rate := np.where(leaps, weight * pace, 0), places_of(after, spans))
                self._drift_rate = self._drift_rate + rate
            for k in own:
                growth[k] = growth[k] + np.where(leaps | (x[k] == 0), 0, gains[k] / x[k])
        return growth

    def _add_diagonals(
        self, pair: Sequence[int], covariance: Value, velocity: dict[int, Value], variance: dict[int, Value]
    ) -> None:
        """Add moves along two axes at once, and take what they add off each axis's drift and variance."""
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
            onward_share(line.down, line.up, np.roll(line.up, -1)),
            onward_share(line.up, line.down, np.roll(line.down, 1)),
        )
        excess = speed * ahead(np.where(inner, line.up, 0), np.where(inner, line.down, 0))
        self._drift_rate = self._drift_rate + speed / ahead(line.up, line.down)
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
        # What stays on a wall says nothing of the paths that lead away from it.
        leaves_wall = ahead(np.roll(line.absorbing, 1), np.roll(line.absorbing, -1))
        self._excess[k] += [
            (mesh.nodes, np.maximum(-spread, 0) * ~leaves_wall),
            (np.where(rising, curvature.above, curvature.below), excess * onward),
        ]

    def _add_jumps(self) -> None:
        for pair, rate, fraction in self._coefficients.jumps():
            self._add_leap(rate := self._where_sound(rate), _after_jump(self.mesh, self._x, pair, fraction))
            self._jump_rate = self._jump_rate + rate

    def _add_leap(self, rate: Value, logits: list[Value]) -> None:
        """Its mass is shared among the nodes around its end."""
        mesh, places = self.mesh, [*logits, *self._y]
        corners = list(mesh.corners(places, only=range(mesh.first_axis)))
        self._moves += [(node, rate * weight) for node, weight in corners]
        for k in self._excess.keys() & range(mesh.first_axis):
            below, share = mesh.lines[k].locate(places[k])
            excess = share * (1 - share) * np.nan_to_num(mesh.lines[k].up[below], posinf=0) ** 2
            self._excess[k] += [(node, rate * weight * excess) for node, weight in corners]
