"""Rest points that logit choice or a mutator has moved away from equal fitness.

Each role has its own equations: equal fitness, equal β f − log x under logit, or else a velocity of 0.
Frequencies may be as small as floats go, so all is taken relative to each role's commonest strategy.
"""

from collections.abc import Iterator
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from metapop.analysis.equilibria.faces import Face, normalised, supports
from metapop.analysis.equilibria.games import FLAT, Games
from metapop.analysis.equilibria.roots import HALVINGS, Roots, boxes, distinct, roots_on, solved
from metapop.formulas.expression import Node

_NEWTON_STEPS, _REACH, _CLOSE = 60, 0.1, 0.05
# With a matrix the equations are mild, and Newton's method needs no smaller boxes.
_FEWER_HALVINGS = 9
# On an edge a velocity then has few roots, or all of it is at rest, and more boxes would only sample that.
_ON_AN_EDGE = 12
# In more dimensions the boxes are too coarse to be the only starts. The others lie so far inside.
_FINE_DIMENSIONS, _INSIDE = 3, 1e-4
# Beside those starts, so many boxes will do at each of many places.
_IN_A_SCAN = 128
# The share of the ample bound on rounding that a root's equations may be off by.
_OF_THE_BOUND = 1 / 30
# Newton's method leaves an error of up to the first in a frequency. One below the second is worked out anew.
_RESIDUE, _RARE = 1e-28, 1e-20
_LEAST = 1e-300
_MOST_UNCERTAIN = 0.02
_AS_GOOD_AS_NASH = 1e-6


class _Equations(NamedTuple):
    """By point, and by unknown: each strategy but the commonest of its role, or under logit its log odds."""

    strategies: np.ndarray
    gaps: np.ndarray
    slopes: np.ndarray
    # How x changes with each unknown.
    basis: np.ndarray


class Balance:
    """The equations on a face that has a moved role."""

    def __init__(self, games: Games, face: Face) -> None:
        self.games, self.face = games, face
        self.is_logit = np.array([role.dynamics == "logit" for role in games.roles])[face.roles]
        self.is_velocity = np.isin(np.arange(games.strategies), face.moved) & ~self.is_logit
        self.nodes = list(games.nodes)
        for k in face.moved:
            precision = games.game.role_of(k).precision.node
            self.nodes[k] = (
                Node("*", precision, self.nodes[k]) if self.is_logit[k] else games.velocity_nodes[k]
            )

    def roots(self) -> Roots:
        games, face = self.games, self.face
        place = np.flatnonzero(games.is_defined)
        x, widths = np.tile(face.centre, (len(place), 1)), np.ones(len(place))
        # Where the young of a face leave it, they do so from its centre.
        is_born = self.is_velocity & ~games.by_role("revises")
        is_closed = ~(games.velocity(x, place)[:, is_born & (face.centre == 0)] > 0).any(axis=1)
        x, place, widths = x[is_closed], place[is_closed], widths[is_closed]
        if not len(place):
            return Roots(x, place, widths)
        is_wide = games.is_linear and len(face.free) > _FINE_DIMENSIONS
        if face.free:
            is_mild = games.is_linear and len(face.free) > 1
            halvings = _FEWER_HALVINGS if is_mild else HALVINGS[games.jumps]
            is_cubic = games.is_linear and len(face.free) == 1 and not self.is_logit.any()
            most = _ON_AN_EDGE if is_cubic else _IN_A_SCAN * (is_wide and games.places > 1)
            x, place, widths = boxes(games, face, place, self._bounds, halvings, most)
            # Steep equations can have a root far nearer to the rim than the centre of a box that touches it.
            is_at_rim = (x < widths[:, None]) & (self.is_logit | self.is_velocity) & (face.centre > 0)
            is_at_rim &= x < face.greatest(x)
            rows = is_at_rim.any(axis=1)
            x = np.vstack([x, normalised(x * ~is_at_rim, face.spans)[rows]])
            place, widths = np.append(place, place[rows]), np.append(widths, widths[rows])
        starts = [Roots(x, place, widths), *(self._unmoved() if is_wide else ())]
        roots = self._from(Roots(*map(np.concatenate, zip(*starts, strict=True))))
        # Between two close roots, as near a pitchfork, Newton's method can step over a third.
        is_close = (np.diff(roots.place) == 0) & (np.abs(np.diff(roots.x, axis=0)).max(axis=1) < _CLOSE)
        if len(rows := np.flatnonzero(is_close)):
            between = Roots((roots.x[rows] + roots.x[rows + 1]) / 2, roots.place[rows], roots.spacing[rows])
            roots = distinct(Roots(*map(np.concatenate, zip(roots, self._from(between), strict=True))), face)
        flats, _, uncertainty = self.resolution(roots.x, roots.place)
        radius = np.abs(uncertainty).max(axis=1) * (flats == 0)
        # A symmetric game rests at the centre exactly, though at a pitchfork Newton's method stops short.
        rows = np.flatnonzero(np.abs(roots.x - face.centre).max(axis=1) <= radius)
        roots.x[rows[self._are_roots(np.tile(face.centre, (len(rows), 1)), roots.place[rows])]] = face.centre
        return distinct(roots, face, radius)

    def _unmoved(self) -> Iterator[Roots]:
        """Yield as starts the centre of each smaller face, and its point of equal fitness."""
        face = self.face
        for parts in product(*(supports(part) if part[0] in face.moved else [part] for part in face.parts)):
            x, place, widths = roots_on(self.games, smaller := Face(chain(*parts), face.spans))
            for start in (np.tile(smaller.centre, (len(x), 1)), normalised(x.clip(0), face.spans)):
                yield Roots(start + _INSIDE * (face.centre - start), place, widths)

    def _from(self, starts: Roots) -> Roots:
        x, is_root = self.settle(starts.x, starts.place, 2 * starts.spacing + _REACH)
        return distinct(Roots(x[is_root], starts.place[is_root], starts.spacing[is_root]), self.face)

    def settle(
        self, start: np.ndarray, place: np.ndarray, reach: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return where Newton's method goes from each start, and whether that is a root within its reach."""
        x, last = np.maximum(start, _LEAST * self.is_logit), np.full(len(start), np.inf)
        is_near, active = np.ones(len(x), bool), np.arange(len(x) * bool(self.face.free))
        blur = self._blur(x, place)
        for _ in range(_NEWTON_STEPS):
            if not len(active):
                break
            equations = self._equations(x[active], place[active])
            x[active], lengths = self._stepped(x[active], equations, blur[active])
            is_near[active] = np.abs(x[active] - start[active]).max(axis=1) <= reach[active]
            is_near[active] &= self.face.rarest(x[active]) > self.games.rarest / 2
            # Near a root, a step that is no shorter than the last is rounding.
            goes_on = is_near[active] & (lengths > 1e-15) & ((lengths < last[active]) | (lengths > 1e-10))
            last[active], active = lengths, active[goes_on]
        x[is_near] = self._with_the_rare(x[is_near], place[is_near])
        is_near[is_near] = self._are_roots(x[is_near], place[is_near])
        return np.where(x > _LEAST, x, 0), is_near

    def resolution(self, x: np.ndarray, place: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return how many directions are flat, the directions with those last, and how far x may be off."""
        if not self.face.free:
            return np.zeros(len(x), int), x[:, None], 0 * x
        equations = self._equations(x, place)
        blur = np.take_along_axis(self._blur(x, place), equations.strategies, axis=1)
        left, singular, right = np.linalg.svd(_scaled(equations.slopes, blur))
        errors = np.einsum("pik,pi->pk", np.abs(left), self._tolerance(x, place, equations) / blur)
        directions = right @ equations.basis
        off = np.einsum("pk,pkj->pj", np.where(singular > 1, errors / singular, 0), directions)
        off /= np.maximum(1, np.abs(off).max(axis=1, keepdims=True) / _MOST_UNCERTAIN)
        lengths = np.abs(directions).max(axis=2, keepdims=True).clip(_LEAST)
        return (singular <= 1).sum(axis=1), directions / lengths, np.nan_to_num(off)

    def _bounds(self, low: np.ndarray, high: np.ndarray, place: np.ndarray) -> np.ndarray:
        bounds = self.games.at.bounds(self.nodes, low, high, place)
        bounds[:, self.is_logit] -= np.log(np.stack([high, low], axis=2)[:, self.is_logit])
        bounds[:, self.is_velocity] = bounds[:, self.is_velocity].clip([0, -np.inf], [np.inf, 0])
        return bounds

    def _equations(self, x: np.ndarray, place: np.ndarray) -> _Equations:
        face, rows, pure = self.face, np.arange(len(x))[:, None], np.eye(self.games.strategies)
        free, roles = np.array(face.free), face.roles[face.free]
        commonest = np.column_stack([np.take(part, x[:, part].argmax(axis=1)) for part in face.parts])[
            :, roles
        ]
        others = np.where(commonest == free, face.lasts[free], free)
        is_logit, is_relative = self.is_logit[free], ~self.is_velocity[free]
        own = x[:, None] * np.equal.outer(roles, face.roles)
        basis = pure[others] - np.where(is_logit[:, None], own, pure[commonest])
        basis *= np.where(is_logit, x[rows, others], 1)[..., None]

        values, slopes = self.games.sloped_of(self.nodes, x, place, face)
        values = values - np.log(np.where(self.is_logit, x.clip(_LEAST), 1))
        gaps = values[rows, others] - is_relative * values[rows, commonest]
        slopes = slopes[rows, others] - is_relative[:, None] * slopes[rows, commonest]
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0) @ basis[..., free].transpose(0, 2, 1)
        # One that should be rarer than any float is rare enough.
        gaps[is_logit & (x[rows, others] <= 2 * _LEAST) & (gaps < 0)] = 0
        return _Equations(others, gaps, slopes - np.diag(1.0 * is_logit), basis)

    def _blur(self, x: np.ndarray, place: np.ndarray) -> np.ndarray:
        """Return for each strategy the slope below which its equation counts as flat."""
        games, face = self.games, self.face
        # The terms of a velocity may all vanish at x.
        errors = np.maximum(
            *(games.at.errors(self.nodes, at, place) for at in (x, 0.9 * x + 0.1 * face.centre))
        )
        moved = face.greatest(errors) * _OF_THE_BOUND + 1e-15 * self.is_logit + _RESIDUE
        return np.where(
            self.is_logit | self.is_velocity, moved, games.sizes(x, place, face)[:, face.lasts] * FLAT
        )

    def _tolerance(self, x: np.ndarray, place: np.ndarray, equations: _Equations) -> np.ndarray:
        face, rows, unknowns = self.face, np.arange(len(x))[:, None], equations.strategies
        errors = self.games.at.errors(self.nodes, x, place) * _OF_THE_BOUND
        errors += 1e-15 * self.is_logit * (1 - np.log(x.clip(_LEAST)))
        errors = np.where(self.is_velocity, errors, errors + face.greatest(errors))[rows, unknowns]
        spacing = 1e-15 * np.where(self.is_logit[unknowns], 1, x[rows, unknowns]) + _RESIDUE
        return errors + np.einsum("pij,pj->pi", np.abs(equations.slopes), spacing)

    def _stepped(
        self, x: np.ndarray, equations: _Equations, blur: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return x after a step of Newton's method, and how far the unknowns went."""
        rows, (unknowns, gaps, slopes, basis) = np.arange(len(x))[:, None], equations
        slopes, gaps = _scaled(slopes, blur[rows, unknowns]), _scaled(gaps[..., None], blur[rows, unknowns])
        # Elimination is quicker, where the determinant shows that no direction is flat.
        norms = np.linalg.norm(slopes, axis=(1, 2))
        is_regular = np.linalg.slogdet(slopes)[1] > (slopes.shape[1] - 1) * np.log(norms.clip(1))
        step = np.empty(unknowns.shape)
        step[is_regular] = -np.linalg.solve(slopes[is_regular], gaps[is_regular])[..., 0]
        step[~is_regular] = -solved(
            slopes[~is_regular], gaps[~is_regular, :, 0], np.ones((~is_regular).sum())
        )

        now, is_logit = x[rows, unknowns], self.is_logit[unknowns]
        least = np.where(
            is_logit, np.where(now > 1e-3, -2, -np.inf), -now * np.where(self.is_velocity[unknowns], 1, 0.9)
        )
        step = step.clip(least, np.where(is_logit, np.log(0.03 / now).clip(1), np.inf))
        x = x + np.einsum("pk,pkj->pj", np.where(is_logit, 0, step), basis)
        x[rows, unknowns] *= np.exp(np.where(is_logit, step, 0))
        return np.maximum(normalised(x, self.face.spans), _LEAST * self.is_logit), np.abs(step).max(axis=1)

    def _with_the_rare(self, x: np.ndarray, place: np.ndarray) -> np.ndarray:
        """Give each very rare strategy the frequency at which its inflow makes up for its loss."""
        is_rare = (x < _RARE) & self.is_velocity & (self.face.centre > 0)
        x, rows = np.where(is_rare, 0, x), np.flatnonzero(is_rare.any(axis=1))[:, None]
        for _ in range(len(self.face.free) + 1 if len(rows) else 0):
            unknowns, gaps, slopes, _ = self._equations(x[rows[:, 0]], place[rows[:, 0]])
            balanced = np.nan_to_num(x[rows, unknowns] - gaps / np.einsum("pii->pi", slopes)).clip(0, _RARE)
            x[rows, unknowns] = np.where(is_rare[rows, unknowns], balanced, x[rows, unknowns])
        return x

    def _are_roots(self, x: np.ndarray, place: np.ndarray) -> np.ndarray:
        games, face, is_root = self.games, self.face, np.ones(len(x), bool)
        if face.free:
            equations = self._equations(x, place)
            is_root = (np.abs(equations.gaps) <= self._tolerance(x, place, equations)).all(axis=1)
        if not self.is_velocity.any():
            return is_root
        # A rare strategy into which nothing flows is absent, and the root is that of a smaller face.
        is_fed = (x > games.rarest) | ~self.is_velocity
        for _ in range(games.strategies):
            was_fed, is_fed = is_fed, is_fed | (games.velocity(x * is_fed, place) > 0)
            if (was_fed == is_fed).all():
                break
        is_root &= ((is_fed == (face.centre > 0)) & (is_fed == (x > 0)))[:, self.is_velocity].all(axis=1)
        for own in (role.own for role in games.roles if role.revises and self.is_velocity[role.own.start]):
            # Its Nash equilibria are at rest too, and are found as points of equal fitness.
            fitness, size = games.fitness(x, place)[:, own], games.sizes(x, place, games.whole)[:, own[-1]]
            is_root &= fitness.max(axis=1) - (x[:, own] * fitness).sum(axis=1) > _AS_GOOD_AS_NASH * size
        return is_root


def _scaled(rows: np.ndarray, by: np.ndarray) -> np.ndarray:
    return np.nan_to_num(rows / by[..., None]).clip(-1e150, 1e150)
