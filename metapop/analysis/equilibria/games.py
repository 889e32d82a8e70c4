"""A scenario's game at many places at once. Frequencies and fitnesses are by (point, strategy)."""

import warnings
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial

import numpy as np

from metapop.analysis.equilibria.limits import limit_at_zero
from metapop.formulas.arithmetic import JUMPING, Evaluator, Value, small_whole_exponent
from metapop.formulas.derivatives import Sloped, SlopeEvaluator
from metapop.formulas.expression import Node, degree_in_x, row_times_x, walk
from metapop.formulas.intervals import Interval, IntervalEvaluator
from metapop.formulas.rounding import Rounding
from metapop.formulas.sampling import compositions
from metapop.scenario import Scenario

# The strategies that are present. Directions on it lead from the last of them to each of the others.
Face = Sequence[int]

# A rate below this share of the fitness differences counts as 0.
FLAT = 1e-9
# Fitness may span many powers of ten. So its size is taken this near to a point, to within this factor.
_NEARBY, _LATITUDE = 1e-3, 1e3
_AT_ONCE = 4096
_JUST_INSIDE = 1e-9
_TINY = 1e-290


def game_nodes(scenario: Scenario) -> list[Node]:
    return [entry.node for entry in scenario.terms.infinite_game.formulas()]


def game_uses(scenario: Scenario, others: Sequence[Node] = ()) -> set[str]:
    """Return the names of the coordinates, and `t`, that the game or the `others` depend on."""
    leaves = (node for node in walk([*game_nodes(scenario), *others]) if node.op in ("y", "t"))
    return {scenario.space.coordinate_names[leaf.index] if leaf.op == "y" else "t" for leaf in leaves}


def is_linear(scenario: Scenario) -> bool:
    """Return whether a matrix could give the fitness, however it is written."""
    return degree_in_x(game_nodes(scenario)) + bool(scenario.game.payoff) <= 1


def _fitness_nodes(scenario: Scenario) -> list[Node]:
    rows = scenario.terms.infinite_game.payoff
    return [row_times_x(entry.node for entry in row) for row in rows] or game_nodes(scenario)


@lru_cache(maxsize=4)
def _error_nodes(nodes: tuple[Node, ...]) -> list[Node]:
    return list(map(Rounding(), nodes))


def _with_the_face(sizes: np.ndarray, face: Face) -> np.ndarray:
    """Add the greatest size on the face to each strategy's."""
    return sizes + sizes[:, face].max(axis=1, keepdims=True)


def directions(face: Face, strategies: int) -> np.ndarray:
    """Return the directions along a face, by (direction, strategy)."""
    return np.eye(strategies)[list(face[:-1])] - np.eye(strategies)[face[-1]]


def absent_from(face: Face, strategies: int) -> list[int]:
    return [k for k in range(strategies) if k not in face]


@cache
def lattice(strategies: int, parts: int) -> np.ndarray:
    """Return all frequencies that are multiples of 1 / `parts`."""
    return np.array(list(compositions(parts, strategies))) / parts


class Games:
    def __init__(self, scenario: Scenario, y: np.ndarray, t: Value) -> None:
        """`y` is by (axis, place). `t` is one for all places, or one each."""
        self.strategies, self.places = len(scenario.strategies), y.shape[1]
        self._nodes, self._y, self._t = _fitness_nodes(scenario), y, np.broadcast_to(t, self.places)
        operations = {node.op for node in walk(self._nodes) if "x" in node.uses}
        self.jumps = not operations.isdisjoint(JUMPING)
        self.is_piecewise = self.jumps or not operations.isdisjoint({"min", "max", "abs"})
        self.is_linear = is_linear(scenario)
        # A rarer strategy is absent, and its rest point belongs to a smaller face.
        self.rarest = 1e-9 if self.is_linear else 1e-7
        corners = np.eye(self.strategies)
        if self.is_linear:
            self._payoff = self._probed(self._values, corners).transpose(0, 2, 1)
            self._errors = self._probed(self._rounding, corners).transpose(0, 2, 1)
            self.is_defined = np.isfinite(self._payoff).all(axis=(1, 2))
            self._payoff[~self.is_defined] = 0
            return
        probes = self._probed(self._values, np.vstack([(corners + weight) for weight in (0.03, 0.7)]))
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            sizes = np.ptp(probes, axis=2)
            self.is_defined = np.isfinite(sizes).any(axis=1)
            usual = np.nanquantile(np.where(sizes > 0, sizes, np.nan), 0.5, axis=1, method="lower")
        self._usual = np.nan_to_num(usual, nan=0, posinf=0)

    def _probed(self, of: Callable[..., np.ndarray], weights: np.ndarray) -> np.ndarray:
        """Evaluate `of` at each place and each mixture of `weights`, by (place, probe, strategy)."""
        x = np.tile(weights / weights.sum(axis=1, keepdims=True), (self.places, 1))
        values = self._in_parts(of, x, np.arange(self.places).repeat(len(weights)))
        return values.reshape(self.places, len(weights), -1)

    def sizes(self, x: np.ndarray, place: np.ndarray, face: Face) -> np.ndarray:
        """Return the size of the differences in fitness on a face near x, with each strategy added in turn.

        `FLAT` times that is never less than their rounding error.
        """
        if self.is_linear:
            columns = self._payoff[:, :, face]
            sizes = np.abs(columns - columns[:, face[-1:]]).max(axis=2)[place]
            return _with_the_face(sizes + self._errors[:, :, face].max(axis=2)[place] / FLAT, face) + _TINY
        errors, fitness = (self._in_parts(of, x, place) for of in (self._rounding, self._values))
        if (rows := np.isnan(fitness).any(axis=1)).any():
            # A limit at 0/0 is no better than the values from which it is taken.
            inside = x[rows] + _NEARBY * (1 / self.strategies - x[rows])
            errors[rows] += np.isnan(fitness[rows]) * self._in_parts(self._rounding, inside, place[rows])
            fitness[rows] = self.fitness(x[rows], place[rows])
        slopes = np.zeros_like(x)
        for corner in np.eye(self.strategies)[list(face)] if len(face) > 1 else ():
            change = self.fitness(x + _NEARBY * (corner - x), place) - fitness
            slopes = np.fmax(slopes, np.nan_to_num(np.abs(change - change[:, face[-1:]]), posinf=0) / _NEARBY)
        slopes, floor = _with_the_face(slopes, face), _with_the_face(errors, face) / FLAT + _TINY
        # The usual size stands for the curvature at a double root, as far as the fitness nearby allows it.
        return np.clip(self._usual[place, None], slopes / _LATITUDE, (slopes + floor) * _LATITUDE) + floor

    def size(self, x: np.ndarray, place: np.ndarray, face: Face) -> np.ndarray:
        return self.sizes(x, place, face)[:, face[-1]]

    def fitness(self, x: np.ndarray, place: np.ndarray) -> np.ndarray:
        if self.is_linear:
            return np.einsum("pij,pj->pi", self._payoff[place], x)
        return self._continued(self._values, x, place)

    def sloped(self, x: np.ndarray, place: np.ndarray, face: Face) -> tuple[np.ndarray, np.ndarray]:
        """Return fitness, and its slopes by (point, strategy, direction)."""
        along = directions(face, self.strategies)
        if self.is_linear:
            return self.fitness(x, place), self._payoff[place] @ along.T
        both = self._continued(partial(self._with_slopes, along), x, place, needed=face)
        return both[..., 0], both[..., 1:]

    def invasions(
        self, x: np.ndarray, place: np.ndarray, face: Face, fitness: np.ndarray, sizes: np.ndarray
    ) -> np.ndarray:
        """Return the growth rate of each absent strategy as it enters, with an exact 0 for one that is flat.

        `fitness` and `sizes` are those at `x`.
        """
        absent = absent_from(face, self.strategies)
        rates = fitness[:, absent] - fitness[:, face[:1]]
        flat = FLAT * sizes[:, absent]
        if self.is_linear:
            return np.where(np.abs(rates) <= flat, 0, rates)
        is_finite = np.isfinite(self._in_parts(self._values, x, place))

        def entered(k: int, rows: np.ndarray, size: np.ndarray, share: float) -> np.ndarray:
            """Return the growth rate, and beside it the size against which a limit of 0 is judged."""
            values = self.fitness(x[rows] + share * (np.eye(self.strategies)[k] - x[rows]), place[rows])
            return np.column_stack([values[:, k] - (x[rows] * values)[:, face].sum(axis=1), size[rows]])

        for column, k in enumerate(absent):
            is_unsure = ~is_finite[:, [k, *face]].all(axis=1)
            if not (self.jumps or is_unsure.any()):
                continue
            size = self.size(x, place, [k, *face])
            if self.jumps:
                # The jump may be where it enters. On a ramp among those present, `fitness` knows better.
                rows = np.flatnonzero((self.fitness(x, place) == fitness).all(axis=1))
                change = np.abs(entered(k, rows, size, _JUST_INSIDE)[:, 0] - rates[rows, column])
                is_unsure[rows] |= ~(change < 1e-5 * size[rows])
            if len(rows := np.flatnonzero(is_unsure)):
                rates[rows, column] = limit_at_zero(partial(entered, k, rows, size))[:, 0]
                flat[rows, column] = FLAT * size[rows]
        return np.where(np.abs(rates) <= flat, 0, rates)

    def bounds(self, low: np.ndarray, high: np.ndarray, place: np.ndarray) -> np.ndarray:
        """Bound the fitness within boxes, by (box, strategy, side)."""

        def of(sides: np.ndarray, at: np.ndarray) -> np.ndarray:
            box = IntervalEvaluator(x=[Interval(*side) for side in sides.T], y=self._y[:, at], t=self._t[at])
            return np.array([_rows(ends, len(at)) for ends in box.each(self._nodes)]).transpose(2, 0, 1)

        return self._in_parts(of, np.stack([low, high], axis=1), place)

    def as_formulas(self, slot: Callable[[float], Node]) -> list[Node]:
        """Return the fitness at the first place, with a `slot` for each number. All matrices look alike."""
        if self.is_linear:
            return [row_times_x(map(slot, row)) for row in self._payoff[0].tolist()]
        held, new = Evaluator(y=self._y[:, 0], t=self._t[0]), dict[Node, Node]()

        def of(node: Node) -> Node:
            return new[node] if node in new else slot(float(held(node)))

        for node in (node for node in walk(self._nodes) if "x" in node.uses):
            is_product = node.op == "^" and small_whole_exponent(node)
            args = [of(node.args[0]), node.args[1]] if is_product else map(of, node.args)
            new[node] = Node(node.op, *args, index=node.index)
        return list(map(of, self._nodes))

    def lacks_values_at(self, x: np.ndarray) -> bool:
        """Return whether the fitness of a strategy that is present there is only a limit."""
        return not self.is_linear and bool(np.isnan(self._values(x, np.zeros(len(x), int))[x > 0]).any())

    def _values(self, x: np.ndarray, place: np.ndarray) -> np.ndarray:
        return _rows(Evaluator(x=x.T, y=self._y[:, place], t=self._t[place]).each(self._nodes), len(x)).T

    def _rounding(self, x: np.ndarray, place: np.ndarray) -> np.ndarray:
        point = Evaluator(x=x.T, y=self._y[:, place], t=self._t[place])
        return _rows(point.each(_error_nodes(tuple(self._nodes))), len(x)).T

    def _with_slopes(self, along: np.ndarray, x: np.ndarray, place: np.ndarray) -> np.ndarray:
        moving = [Sloped(xk, of[:, None] if of.any() else 0.0) for xk, of in zip(x.T, along.T, strict=True)]
        both = np.empty((self.strategies, 1 + len(along), len(x)))
        point = SlopeEvaluator(x=moving, y=self._y[:, place], t=self._t[place])
        for k, node in enumerate(self._nodes):
            both[k, 0], both[k, 1:] = point(node)
        return both.transpose(2, 0, 1)

    def _continued(
        self, of: Callable[..., np.ndarray], x: np.ndarray, place: np.ndarray, needed: Face | None = None
    ) -> np.ndarray:
        """Evaluate `of`, as a limit from inside where a `needed` strategy has no value on the boundary."""
        values = self._in_parts(of, x, place)
        is_missing = np.isnan(values[:, slice(None) if needed is None else needed])
        rows = (
            is_missing.any(axis=tuple(range(1, values.ndim))) & (x == 0).any(axis=1) & self.is_defined[place]
        )
        if rows.any():
            inward = 1 / self.strategies - x[rows]
            with np.errstate(all="ignore"):
                limits = limit_at_zero(lambda by: self._in_parts(of, x[rows] + by * inward, place[rows]))
            values[rows] = np.where(np.isnan(values[rows]), limits, values[rows])
        return values

    @staticmethod
    def _in_parts(of: Callable[..., np.ndarray], x: np.ndarray, place: np.ndarray) -> np.ndarray:
        """Evaluate in chunks, since an evaluator keeps every part of its formulas."""
        parts = [slice(first, first + _AT_ONCE) for first in range(0, max(1, len(x)), _AT_ONCE)]
        return np.concatenate([of(x[part], place[part]) for part in parts])


def _rows(values: Sequence[Value], length: int) -> np.ndarray:
    rows = np.empty((len(values), length))
    for row, value in zip(rows, values, strict=True):
        row[:] = value
    return rows
