"""Rest points of the selection dynamics at many positions at once, and their stability.

On each face of the simplex, the strategies present must have equal fitness. Newton's method finds where:
in one step for a payoff matrix, and from a lattice of starts for a nonlinear game.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from metapop.formulas.arithmetic import Evaluator
from metapop.scenario import Scenario
from metapop.theory.coefficients import Coefficients

# A strategy below this is absent, and its rest point belongs to a smaller face.
_PRESENT = 1e-9
# A growth rate below this share of the fitness differences counts as 0.
_FLAT = 1e-8
_SAME = 1e-6
_NEWTON_STEPS = 50
_MOST_STARTS = 48


class RestPoints(NamedTuple):
    """One entry per rest point, sorted by the first field."""

    position: np.ndarray  # an index into the positions given
    face: np.ndarray  # the strategies present, a bit each
    x: np.ndarray
    stability: np.ndarray
    growth: np.ndarray  # the greatest real part of an eigenvalue
    is_isolated: np.ndarray


def is_linear(scenario: Scenario) -> bool:
    payoff = scenario.game.payoff
    return bool(payoff) and not any("x" in entry.node.uses for row in payoff for entry in row)


def rest_points(scenario: Scenario, y: np.ndarray, t: float) -> RestPoints:
    """`y` is by (axis, position)."""
    d = len(scenario.strategies)
    with np.errstate(all="ignore"):
        game = _Game(scenario, y, t)
        found = [
            _on_face(game, list(face))
            for size in range(1, d + 1)
            for face in itertools.combinations(range(d), size)
        ]
    columns = [np.concatenate(parts) for parts in zip(*found, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    return RestPoints(*(column[order] for column in columns))


class _Game:
    def __init__(self, scenario: Scenario, y: np.ndarray, t: float) -> None:
        self._scenario, self._y, self._t = scenario, y, t
        self.strategies, self.positions, self.is_linear = (
            len(scenario.strategies),
            y.shape[1],
            is_linear(scenario),
        )
        if self.is_linear:
            point = Evaluator(y=y, t=t)
            rows = [
                [np.broadcast_to(point(entry.node), self.positions) for entry in row]
                for row in scenario.game.payoff
            ]
            self._payoff = np.moveaxis(np.array(rows), -1, 0)
        everywhere = np.arange(self.positions)
        probes = [
            self.fitness(np.tile(x, (self.positions, 1)), everywhere)
            for x in 0.1 / self.strategies + 0.9 * np.eye(self.strategies)
        ]
        # Rounding in fitness that is large and nearly equal must not pass for selection.
        sizes = np.ptp(probes, axis=2) + 1e-5 * np.abs(probes).max(axis=2)
        self.scale = np.nan_to_num(sizes, posinf=0).max(axis=0) + 1e-150

    def fitness(self, x: np.ndarray, position: np.ndarray) -> np.ndarray:
        """By (point, strategy), as is `x`."""
        if self.is_linear:
            return np.einsum("pij,pj->pi", self._payoff[position], x)
        values = Coefficients(self._scenario, list(x.T), list(self._y[:, position]), self._t).fitness
        return np.column_stack([np.broadcast_to(value, len(x)) for value in values])

    def slopes(self, x: np.ndarray, position: np.ndarray, face: Sequence[int]) -> np.ndarray:
        """Of the fitnesses on a face as each strategy replaces its last, all relative to that last one."""
        *others, last = face
        if self.is_linear:
            payoff = self._payoff[position]
            slopes = payoff[:, :, others] - payoff[:, :, [last]]
        else:
            slopes = np.empty((*x.shape, len(others)))
            for column, k in enumerate(others):
                step = np.minimum(1e-6, np.minimum(x[:, k], x[:, last]) / 2)[:, None]
                move = step * (np.eye(self.strategies)[k] - np.eye(self.strategies)[last])
                slopes[..., column] = (
                    self.fitness(x + move, position) - self.fitness(x - move, position)
                ) / (2 * step)
        return np.nan_to_num(slopes[:, others] - slopes[:, [last]], posinf=0, neginf=0)


def _lattice(size: int, is_linear: bool) -> np.ndarray:
    """Points inside a face, with its centre first."""
    centre = np.full((1, size), 1 / size)
    if is_linear or size == 1:
        return centre
    parts = max(n for n in range(1, _MOST_STARTS) if math.comb(n + size - 1, size - 1) <= _MOST_STARTS)
    counts = [
        np.bincount(pick, minlength=size)
        for pick in itertools.combinations_with_replacement(range(size), parts)
    ]
    return np.vstack([centre, (np.array(counts) + 0.1) / (parts + 0.1 * size)])


def _on_face(game: _Game, face: list[int]) -> RestPoints:
    starts = _lattice(len(face), game.is_linear)
    position = np.repeat(np.arange(game.positions), len(starts))
    x = np.zeros((len(position), game.strategies))
    x[:, face] = np.tile(starts, (game.positions, 1))
    if len(face) > 1:
        _newton(game, x, position, face)
    imbalance = np.ptp(game.fitness(x, position)[:, face], axis=1)
    is_root = (x[:, face] > _PRESENT).all(axis=1) & (imbalance <= 1e-10 * game.scale[position])
    x, position = x[is_root], position[is_root]
    stability, growth, is_isolated = _classify(game, x, position, face)

    # Starts that met at one root count once, and so does a whole set of rest points.
    keep = np.ones(len(x), bool)
    for back in range(1, min(len(starts), len(x))):
        is_same = (np.abs(x[back:] - x[:-back]).max(axis=1) < _SAME) | ~(
            is_isolated[back:] | is_isolated[:-back]
        )
        keep[back:] &= ~(is_same & (position[back:] == position[:-back]))
    order = np.flatnonzero(keep)[np.lexsort((x[keep, face[0]], position[keep]))]
    bits = np.full(len(order), sum(1 << k for k in face))
    return RestPoints(position[order], bits, x[order], stability[order], growth[order], is_isolated[order])


def _newton(game: _Game, x: np.ndarray, position: np.ndarray, face: list[int]) -> None:
    active = np.arange(len(x))
    for _ in range(1 if game.is_linear else _NEWTON_STEPS):
        now, where = x[active], position[active]
        fitness = np.nan_to_num(game.fitness(now, where)[:, face], posinf=0, neginf=0)
        inverse = np.linalg.pinv(game.slopes(now, where, face), rcond=1e-11)
        step = np.einsum("pij,pj->pi", inverse, fitness[:, -1:] - fitness[:, :-1])
        step = np.column_stack([step, -step.sum(axis=1)])
        if not game.is_linear:
            # Formulas need not be defined beyond the face.
            step /= np.maximum(1, (-step / (0.9 * now[:, face])).max(axis=1, keepdims=True))
        x[active[:, None], face] += step
        active = active[(np.abs(step).max(axis=1) > 1e-14) & (x[active][:, face].min(axis=1) > _PRESENT / 10)]
        if not len(active):
            break


def _classify(game: _Game, x: np.ndarray, position: np.ndarray, face: list[int]) -> tuple[np.ndarray, ...]:
    fitness, scale = game.fitness(x, position), game.scale[position, None]
    invasions = np.delete(fitness, face, axis=1) - fitness[:, face[:1]]
    rates, is_isolated = np.nan_to_num(invasions), np.ones(len(x), bool)
    if len(face) > 1 and len(x):
        slopes, shares = game.slopes(x, position, face), x[:, face[:-1]]
        jacobian = shares[:, :, None] * (slopes - np.einsum("pi,pij->pj", shares, slopes)[:, None])
        rates = np.hstack([rates, np.linalg.eigvals(jacobian).real])
        is_isolated = np.linalg.svd(slopes, compute_uv=False)[:, -1] > _FLAT * scale[:, 0]
    grows, shrinks = rates > _FLAT * scale, rates < -_FLAT * scale
    stability = np.select(
        [shrinks.all(axis=1), grows.any(axis=1) & shrinks.any(axis=1), grows.any(axis=1)],
        ["stable", "saddle", "unstable"],
        "neutral",
    )
    return stability, rates.max(axis=1, initial=-np.inf), is_isolated
