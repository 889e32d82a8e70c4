"""Draws from a density given as a formula, by rejection under a proven envelope.

The domain is the unit cube, mapped onto simplices × range so that volume is kept. It is halved into boxes
wherever interval arithmetic leaves the density uncertain, so a narrow peak cannot be missed.
"""

from dataclasses import dataclass

import numpy as np

from metapop.errors import Mistake
from metapop.formulas.arithmetic import Evaluator, Value
from metapop.formulas.borders import borders_along
from metapop.formulas.expression import Formula, walk
from metapop.formulas.intervals import Interval, IntervalEvaluator
from metapop.scenario.base.state_space import StateSpace, spans_of

_MAX_BOXES = 30_000
_MAX_ROUNDS = 600
_SMALLEST_SIDE = 2.0**-48
_GOOD_ACCEPTANCE = 0.5
_WORST_ACCEPTANCE = 2e-4
# Boxes that touch a pole have no ceiling. They shrink until they hold at most this share.
_MAX_UNBOUNDED_SHARE = 1e-4
_ELSEWISE = "or give the start as x and y, a mixture or a table"


@dataclass(frozen=True)
class _Boxes:
    """One column per box."""

    low: np.ndarray
    high: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray
    unbounded: np.ndarray

    @property
    def volume(self) -> np.ndarray:
        return (self.high - self.low).prod(axis=0)

    @property
    def mass(self) -> np.ndarray:
        return self.ceiling * self.volume

    @property
    def unbounded_mass(self) -> np.ndarray:
        """Return a cautious guess for the boxes with no ceiling, which were only probed at one point."""
        bounded = np.where(self.unbounded, 0, self.mass)
        typical = self.ceiling @ (bounded / bounded.sum()) if bounded.any() else 0
        return np.where(self.unbounded, np.maximum(self.ceiling, typical) * self.volume, 0)


class Density:
    """The cube has a side for each strategy but the last of its role, and then one for each axis."""

    def __init__(self, formula: Formula, space: StateSpace) -> None:
        self.formula, self.axes = formula, space.axes
        self.strategies, self.spans = space.strategies, space.spans
        self._sides_of_roles = spans_of(len(own) - 1 for own in space.spans)
        self._free = self._sides_of_roles[-1].stop
        self._boxes = self._envelope()
        mass = self._boxes.mass
        if not mass.sum() > 0:
            raise Mistake(formula.key, "is 0 everywhere in space.range; widen the range or move the density")
        if not self._boxes.unbounded_mass.sum() <= _MAX_UNBOUNDED_SHARE * mass.sum() < np.inf:
            raise Mistake(
                formula.key, f"grows without bound too fast to be sampled; cap it with min, {_ELSEWISE}"
            )
        self._cumulative = np.cumsum(mass) / mass.sum()
        trials = 100_000
        self._acceptance = self._propose(np.random.default_rng(0), trials).shape[1] / trials
        if self._acceptance < _WORST_ACCEPTANCE:
            raise Mistake(formula.key, f"is 0 nearly everywhere in space.range; widen its peak, {_ELSEWISE}")

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        found: list[np.ndarray] = []
        missing = count
        while missing > 0:
            found.append(self._propose(rng, min(int(1.1 * missing / self._acceptance) + 16, 500_000)))
            missing -= found[-1].shape[1]
        return np.hstack(found)[:, :count]

    @property
    def dimensions(self) -> int:
        """Count the uniform variables of one proposal: for its box, its place in that, and its acceptance."""
        return len(self._boxes.low) + 2

    def draw_from(self, cube: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw with the columns of `cube` as the first proposals. `rng` replaces those that are rejected."""
        boxes, picks = self._boxes, np.searchsorted(self._cumulative[:-1], cube[0], side="right")
        points = boxes.low[:, picks] + (boxes.high - boxes.low)[:, picks] * cube[1:-1]
        states = self._states(points, points)
        if (rejected := cube[-1] * boxes.ceiling[picks] >= self._values(points)).any():
            states[:, rejected] = self.draw(rng, rejected.sum())
        return states

    def at(self, x: list[Value], y: list[Value]) -> np.ndarray:
        return Evaluator(x=x, y=y)(self.formula.node)

    def breaks(self, side: int) -> np.ndarray:
        """Return where the envelope changes: on an axis, or in a strategy's share of its role's rest."""
        cuts = np.union1d(self._boxes.low[side], self._boxes.high[side])
        for sides in self._sides_of_roles:
            if side in sides:
                return 1 - (1 - cuts) ** (1 / (sides.stop - side))
        axis = self.axes[side - self._free]
        borders = borders_along([self.formula.node], side - self._free, [(a.low, a.high) for a in self.axes])
        return np.union1d(axis.low + (axis.high - axis.low) * cuts, borders.clip(axis.low, axis.high))

    def _propose(self, rng: np.random.Generator, count: int) -> np.ndarray:
        boxes = self._boxes
        picks = np.searchsorted(self._cumulative[:-1], rng.random(count), side="right")
        points = rng.uniform(boxes.low[:, picks], boxes.high[:, picks])
        accepted = rng.random(count) * boxes.ceiling[picks] < self._values(points)
        return self._states(points[:, accepted], points[:, accepted])

    def _states(self, near: np.ndarray, far: np.ndarray) -> np.ndarray:
        """Map by stick-breaking. Two corners of a box give its least state, or if swapped its greatest."""
        rows = []
        for sides in self._sides_of_roles:
            rest = np.ones(near.shape[1])
            for k in sides:
                power = 1 / (sides.stop - k)
                rows.append(rest * (1 - (1 - near[k]) ** power))
                rest = rest * (1 - far[k]) ** power
            rows.append(rest)
        positions = [a.low + (a.high - a.low) * u for a, u in zip(self.axes, near[self._free :], strict=True)]
        return np.array([*rows, *positions])

    def _values(self, points: np.ndarray) -> np.ndarray:
        states, d = self._states(points, points), len(self.strategies)
        values = np.broadcast_to(Evaluator(x=states[:d], y=states[d:])(self.formula.node), points.shape[1])
        if (wrong := ~(values >= -1e-14)).any():
            first = wrong.argmax()
            names = [*self.strategies, *(axis.name for axis in self.axes)]
            place = ", ".join(
                f"{name} = {value:.4g}" for name, value in zip(names, states[:, first], strict=True)
            )
            remedy = "a density must be 0 or more on all of space.range; use max(0, ...) or where(...)"
            raise Mistake(self.formula.key, f"is {values[first]:.4g} at {place}; {remedy}")
        return values

    def _measure(self, low: np.ndarray, high: np.ndarray) -> _Boxes:
        ranges = list(map(Interval, self._states(low, high), self._states(high, low)))
        d = len(self.strategies)
        bounds = IntervalEvaluator(x=ranges[:d], y=ranges[d:])(self.formula.node)
        floor, ceiling = (np.maximum(np.broadcast_to(end, low.shape[1]), 0) for end in bounds)
        # Off centre, since poles tend to sit at round numbers.
        inside = self._values(low + (high - low) * np.linspace(0.382, 0.447, len(low))[:, None])
        unbounded = np.isinf(ceiling)
        return _Boxes(low, high, floor, np.where(unbounded, 8 * inside + 1e-100, ceiling), unbounded)

    def _envelope(self) -> _Boxes:
        size = self._free + len(self.axes)
        self._values(np.random.default_rng(0).random((size, 20_000)))
        sides = self._sides_that_matter()
        boxes = self._measure(np.zeros((size, 1)), np.ones((size, 1)))
        for _ in range(_MAX_ROUNDS):
            mass = boxes.mass
            # Weighted so that the search ends with almost no mass in the boxes around poles.
            slack = np.where(boxes.unbounded, boxes.unbounded_mass * 1e6, mass - boxes.floor * boxes.volume)
            slack[(boxes.high - boxes.low)[sides].max(axis=0, initial=0) <= _SMALLEST_SIDE] = 0
            room = _MAX_BOXES - len(mass)
            if slack.sum() <= (1 - _GOOD_ACCEPTANCE) * mass.sum() or room <= 0:
                break
            worst = np.argsort(-slack, kind="stable")[: min(room, np.count_nonzero(slack >= slack.max() / 8))]
            boxes = self._split(boxes, worst, sides)
        return boxes

    def _sides_that_matter(self) -> list[int]:
        sides: set[int] = set()
        for leaf in walk([self.formula.node]):
            if leaf.op == "x":
                for own, its_sides in zip(self.spans, self._sides_of_roles, strict=True):
                    sides.update(its_sides[: own.index(leaf.index) + 1] if leaf.index in own else ())
            elif leaf.op == "y":
                sides.add(self._free + leaf.index)
        return sorted(sides)

    def _halves(self, low: np.ndarray, high: np.ndarray, side: np.ndarray | int) -> _Boxes:
        on_side = np.arange(len(low))[:, None] == side
        middle = (low + high) / 2
        lows, highs = [low, np.where(on_side, middle, low)], [np.where(on_side, middle, high), high]
        return self._measure(np.hstack(lows), np.hstack(highs))

    def _split(self, boxes: _Boxes, chosen: np.ndarray, sides: list[int]) -> _Boxes:
        """Halve each chosen box across the side that lowers the envelope most, else its longest."""
        low, high = boxes.low[:, chosen], boxes.high[:, chosen]
        scores = []
        for side in sides:
            halves, length = self._halves(low, high, side), high[side] - low[side]
            kept_mass = halves.mass.reshape(2, -1).sum(axis=0) / boxes.mass[chosen]
            kept = np.where(boxes.unbounded[chosen], halves.unbounded.reshape(2, -1).mean(axis=0), kept_mass)
            scores.append(
                np.where(length > _SMALLEST_SIDE, kept - 0.002 * np.log2(length) - 0.5 * length, np.inf)
            )
        halves = self._halves(low, high, np.array(sides)[np.argmin(scores, axis=0)])
        return _Boxes(
            *(
                np.concatenate([np.delete(old, chosen, axis=-1), new], axis=-1)
                for old, new in zip(vars(boxes).values(), vars(halves).values(), strict=True)
            )
        )
