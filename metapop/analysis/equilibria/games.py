"""A scenario's game at many places at once. Frequencies and fitnesses are by (point, strategy)."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from metapop.analysis.equilibria.faces import Face, combined, normalised
from metapop.analysis.equilibria.limits import limit_at_zero
from metapop.analysis.equilibria.places import Places
from metapop.formulas.arithmetic import JUMPING, Value
from metapop.formulas.expression import Node, degree_in_x, row_times_x, sum_of, walk
from metapop.formulas.sampling import compositions
from metapop.scenario import Scenario
from metapop.scenario.base.roles import Role
from metapop.scenario.base.rules import Rule
from metapop.scenario.base.terms import Game

# A rate below this share of the fitness differences counts as 0.
FLAT = 1e-9
# Fitness may span many powers of ten. So its size is taken this near to a point, to within this factor.
_NEARBY, _LATITUDE = 1e-3, 1e3
_JUST_INSIDE = 1e-9
_TINY = 1e-290


@dataclass(frozen=True)
class Coordinate(Role):
    """A variable or an axis that moves with the frequencies, as a role of two strategies.

    Within its range both are present, and their replicator equation is its own. On an `end` only the second
    is. The first's frequency is then the distance from that end, and its fitness the rate of change of that.
    """

    # The kind of boundary, or "" within the range.
    end: str = ""
    # For each of the two, the frequency below which the coordinate is next to its end, or to infinity.
    tails: tuple[float, ...] = (0, 0)

    @property
    def present(self) -> range:
        return self.own[bool(self.end) :]


def game_nodes(scenario: Scenario) -> list[Node]:
    return [entry.node for entry in scenario.terms.infinite_game.formulas()]


def game_uses(scenario: Scenario, others: Sequence[Node] = ()) -> set[str]:
    """Return the names of the coordinates, and `t`, that the game or the `others` depend on."""
    leaves = (node for node in walk([*game_nodes(scenario), *others]) if node.op in ("y", "t"))
    return {scenario.space.coordinate_names[leaf.index] if leaf.op == "y" else "t" for leaf in leaves}


def is_moved(role: Role) -> bool:
    """Return whether its rest points need other equations than those of equal fitness."""
    return role.dynamics == "logit" or (bool(role.mutator) and role.dynamics != "best-response")


def is_linear(scenario: Scenario) -> bool:
    """Return whether rest points solve linear equations, however the fitness is written."""
    game = scenario.terms.infinite_game
    return degree_in_x(game.fitness_nodes()) <= 1 and not any(map(is_moved, game.roles))


def directions(face: Sequence[int], strategies: int) -> np.ndarray:
    """Return the directions along a face of one simplex, by (direction, strategy)."""
    return Face(face, [range(strategies)]).along


@cache
def lattice(strategies: int, parts: int) -> np.ndarray:
    """Return all frequencies that are multiples of 1 / `parts`."""
    return np.array(list(compositions(parts, strategies))) / parts


class Games:
    def __init__(self, game: Scenario | Game, y: np.ndarray, t: Value) -> None:
        """`y` is by (axis, place). `t` is one for all places, or one each."""
        self.game = game if isinstance(game, Game) else game.terms.infinite_game
        self.roles, self.spans = self.game.roles, [role.own for role in self.game.roles]
        self.strategies, self.places, self.at = self.spans[-1].stop, y.shape[1], Places(y, t)
        self.has_generations = any(role.has_generations for role in self.roles)
        self.coordinates = [role for role in self.roles if isinstance(role, Coordinate)]
        self.ends = [role for role in self.coordinates if role.end]
        # The strategies that stand for a coordinate within its range.
        self.inside = [k for role in self.coordinates if not role.end for k in role.own]
        self.whole = Face(range(self.strategies), self.spans)
        self.nodes = self.game.fitness_nodes()
        self._values, self._rounding = (partial(of, self.nodes) for of in (self.at.values, self.at.errors))
        operations = {node.op for node in walk(self.nodes) if "x" in node.uses}
        self.jumps = not operations.isdisjoint(JUMPING)
        self.is_piecewise = self.jumps or not operations.isdisjoint({"min", "max", "abs"})
        # Whether a matrix could give the fitness.
        self.is_linear = degree_in_x(self.nodes) <= 1
        # A rarer strategy is absent, and its rest point belongs to a smaller face.
        self.rarest = 1e-9 if self.is_linear else 1e-7
        corners = np.eye(self.strategies)
        if self.is_linear:
            self._payoff = self.probed(self._values, corners).transpose(0, 2, 1)
            self._errors = self.probed(self._rounding, corners).transpose(0, 2, 1)
            self.is_defined = np.isfinite(self._payoff).all(axis=(1, 2))
            if (roles := len(self.roles)) > 1:
                # Each column has the constant term, which must count once and not once for each role.
                constants = self.probed(self._values, 0 * corners[:1]).transpose(0, 2, 1)
                self._payoff -= np.nan_to_num(constants) * (1 - 1 / roles)
            self._payoff[~self.is_defined] = 0
            return
        mixtures = normalised(np.vstack([corners + weight for weight in (0.03, 0.7)]), self.spans)
        probes = self.probed(self._values, mixtures)
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            sizes = np.stack([np.ptp(probes[..., span], axis=2) for span in self.spans], axis=2)
            self.is_defined = np.isfinite(sizes).all(axis=2).any(axis=1)
            usual = np.nanquantile(np.where(sizes > 0, sizes, np.nan), 0.5, axis=1, method="lower")
        self._usual = np.nan_to_num(usual, nan=0, posinf=0)[:, self.whole.roles]

    def probed(self, of: Callable[..., np.ndarray], x: np.ndarray) -> np.ndarray:
        """Evaluate `of` at each place and each of these points, by (place, point, strategy)."""
        values = of(np.tile(x, (self.places, 1)), np.arange(self.places).repeat(len(x)))
        return values.reshape(self.places, len(x), -1)

    def mixtures(self, parts: int) -> np.ndarray:
        """Return all states whose frequencies are multiples of 1 / `parts`."""
        return combined(lattice(len(span), parts) for span in self.spans)

    def by_role(self, quality: str) -> np.ndarray:
        """Return for each strategy whether its role has this property."""
        return np.array([bool(getattr(role, quality)) for role in self.roles])[self.whole.roles]

    def values_of(self, nodes: Sequence[Node], x: np.ndarray, place: np.ndarray) -> np.ndarray:
        return self._continued(partial(self.at.values, nodes), x, place)

    @cached_property
    def velocity_nodes(self) -> list[Node]:
        return [node for role in self.roles for node in Rule(role).velocity()]

    @cached_property
    def _guard(self) -> Node:
        return sum_of(Rule(role).guard() for role in self.roles)

    def velocity(self, x: np.ndarray, place: np.ndarray) -> np.ndarray:
        """Return dx/dt, or the change in a generation."""
        return self.values_of(self.velocity_nodes, x, place)

    def has_wrong_sign(self, x: np.ndarray, place: np.ndarray) -> np.ndarray:
        """Return whether some rule cannot take the sign of a fitness there."""
        return np.isnan(self.values_of([self._guard], x, place)[:, 0])

    def sizes(self, x: np.ndarray, place: np.ndarray, face: Face) -> np.ndarray:
        """Return the size of the differences in fitness on a face near x, with each strategy added in turn.

        `FLAT` times that is never less than their rounding error. Each role has its own.
        """

        def with_the_face(sizes: np.ndarray) -> np.ndarray:
            return sizes + face.greatest(sizes)

        if self.is_linear:
            columns = self._payoff[:, :, face]
            sizes = np.abs(columns - columns[:, face.lasts]).max(axis=2)[place]
            return with_the_face(sizes + self._errors[:, :, face].max(axis=2)[place] / FLAT) + _TINY
        errors, fitness = self._rounding(x, place), self._values(x, place)
        if (rows := np.isnan(fitness).any(axis=1)).any():
            # A limit at 0/0 is no better than the values from which it is taken.
            inside = x[rows] + _NEARBY * (self.whole.centre - x[rows])
            errors[rows] += np.isnan(fitness[rows]) * self._rounding(inside, place[rows])
            fitness[rows] = self.fitness(x[rows], place[rows])
        slopes = np.zeros_like(x)
        for k in (k for part in face.parts if len(part) > 1 for k in part):
            # Near the rim, such a step would change a coordinate by many powers of ten.
            step = _NEARBY * face.towards(k, x) * (x[:, [k]] if k in self.inside else 1)
            change = self.fitness(x + step, place) - fitness
            slopes = np.fmax(
                slopes, np.nan_to_num(np.abs(change - change[:, face.lasts]), posinf=0) / _NEARBY
            )
        slopes, floor = with_the_face(slopes), with_the_face(errors) / FLAT + _TINY
        # The usual size stands for the curvature at a double root, as far as the fitness nearby allows it.
        usual = self._usual[place]
        if self.coordinates:
            # It was taken near their starts, which may be far from here.
            usual = np.minimum(usual, floor * _LATITUDE)
        return np.clip(usual, slopes / _LATITUDE, (slopes + floor) * _LATITUDE) + floor

    def size(self, x: np.ndarray, place: np.ndarray, face: Face) -> np.ndarray:
        """Return that size for the role of each of the face's free strategies."""
        return self.sizes(x, place, face)[:, face.lasts[face.free]]

    def fitness(self, x: np.ndarray, place: np.ndarray) -> np.ndarray:
        if self.is_linear:
            return np.einsum("pij,pj->pi", self._payoff[place], x)
        return self._continued(self._values, x, place)

    def sloped(self, x: np.ndarray, place: np.ndarray, face: Face) -> tuple[np.ndarray, np.ndarray]:
        """Return fitness, and its slopes by (point, strategy, direction)."""
        if self.is_linear:
            return self.fitness(x, place), self._payoff[place] @ face.along.T
        return self.sloped_of(self.nodes, x, place, face)

    def sloped_of(
        self, nodes: Sequence[Node], x: np.ndarray, place: np.ndarray, face: Face
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the same for any formulas, one for each strategy."""
        both = self._continued(partial(self.at.sloped, nodes, face.along), x, place, needed=face)
        return both[..., 0], both[..., 1:]

    def invasions(
        self, x: np.ndarray, place: np.ndarray, face: Face, fitness: np.ndarray, sizes: np.ndarray
    ) -> np.ndarray:
        """Return how much more each absent strategy earns as it enters, with an exact 0 for one that is flat.

        `fitness` and `sizes` are those at `x`.
        """
        rates = fitness[:, face.absent] - fitness[:, face.lasts[face.absent]]
        flat = FLAT * sizes[:, face.absent]
        if self.is_linear:
            return np.where(np.abs(rates) <= flat, 0, rates)
        is_finite = np.isfinite(self._values(x, place))

        def entered(k: int, rows: np.ndarray, size: np.ndarray, share: float) -> np.ndarray:
            """Return the growth rate, and beside it the size against which a limit of 0 is judged."""
            values = self.fitness(x[rows] + share * face.towards(k, x[rows]), place[rows])
            mean = (x[rows] * values)[:, face.parts[face.roles[k]]].sum(axis=1)
            return np.column_stack([values[:, k] - mean, size[rows]])

        for column, k in enumerate(face.absent):
            is_unsure = ~is_finite[:, [k, *face]].all(axis=1)
            if not (self.jumps or is_unsure.any()):
                continue
            size = self.sizes(x, place, Face([k, *face], self.spans))[:, face.lasts[k]]
            if self.jumps:
                # The jump may be where it enters. On a ramp among those present, `fitness` knows better.
                rows = np.flatnonzero((self.fitness(x, place) == fitness).all(axis=1))
                change = np.abs(entered(k, rows, size, _JUST_INSIDE)[:, 0] - rates[rows, column])
                is_unsure[rows] |= ~(change < 1e-5 * size[rows])
            if len(rows := np.flatnonzero(is_unsure)):
                rates[rows, column] = limit_at_zero(partial(entered, k, rows, size))[:, 0]
                flat[rows, column] = FLAT * size[rows]
        return np.where(np.abs(rates) <= flat, 0, rates)

    def as_formulas(self, slot: Callable[[float], Node]) -> list[Node]:
        """Return the fitness at the first place, with a `slot` for each number. All matrices look alike."""
        if self.is_linear:
            return [row_times_x(map(slot, row)) for row in self._payoff[0].tolist()]
        return self.at.at_the_first(self.nodes, slot)

    def lacks_values_at(self, x: np.ndarray) -> bool:
        """Return whether the fitness of a strategy that is present there is only a limit."""
        return not self.is_linear and bool(np.isnan(self._values(x, np.zeros(len(x), int))[x > 0]).any())

    def _continued(
        self, of: Callable[..., np.ndarray], x: np.ndarray, place: np.ndarray, needed: Face | None = None
    ) -> np.ndarray:
        """Evaluate `of`, as a limit from inside where a `needed` strategy has no value on the boundary."""
        values = of(x, place)
        if self.is_linear:
            return values
        is_missing = np.isnan(values[:, slice(None) if needed is None else needed])
        rows = (
            is_missing.any(axis=tuple(range(1, values.ndim))) & (x == 0).any(axis=1) & self.is_defined[place]
        )
        if rows.any():
            inward = self.whole.centre - x[rows]
            with np.errstate(all="ignore"):
                limits = limit_at_zero(
                    lambda by: of(x[rows] + by * inward, place[rows]), np.isnan(values[rows])
                )
            values[rows] = np.where(np.isnan(values[rows]), limits, values[rows])
        return values
