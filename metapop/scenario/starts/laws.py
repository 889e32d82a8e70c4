"""The initial law ρ₀, and the start of each subpopulation under it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from hashlib import blake2b
from typing import Literal, Protocol

import numpy as np

from metapop.errors import Mistake
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.expression import Formula
from metapop.scenario.base.axes import Axis
from metapop.scenario.base.state_space import StateSpace
from metapop.scenario.starts.uniforms import chances_of_variable

# Starts are drawn in whole batches of IDs, each from its own stream, so that a start
# depends on the seed and the ID alone.
BATCH = 4096
# Frequencies rounded to three decimals, such as 0.333 three times, are scaled to sum to 1.
SUM_TOLERANCE = 0.0025
# Of what a table gives of each strategy.
Unit = Literal["shares", "percent", "counts"]


class Law(Protocol):
    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return one column per draw, one row per coordinate."""


@dataclass(frozen=True)
class Point:
    values: tuple[float, ...]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.repeat(np.array(self.values)[:, None], count, axis=1)


@dataclass(frozen=True)
class Normal:
    mean: tuple[float, ...]
    sd: tuple[float, ...]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.normal(self.mean, self.sd, (count, len(self.mean))).T


@dataclass(frozen=True)
class Uniform:
    low: tuple[float, ...]
    high: tuple[float, ...]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.uniform(self.low, self.high, (count, len(self.low))).T


@dataclass(frozen=True)
class Dirichlet:
    """Each role is drawn on its own."""

    alpha: tuple[float, ...]
    spans: tuple[range, ...]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.vstack([rng.dirichlet(np.take(self.alpha, own), count).T for own in self.spans])


@dataclass(frozen=True)
class Profile:
    """Frequencies as formulas of the position, x₀(y)."""

    key: str
    formulas: tuple[Formula, ...]
    spans: tuple[range, ...]

    def at(self, y: np.ndarray, axes: tuple[Axis, ...]) -> np.ndarray:
        values = Evaluator(y=y).each(formula.node for formula in self.formulas)
        x = np.array([np.broadcast_to(value, y.shape[1]) for value in values])
        for own in self.spans:
            if (wrong := off_simplex(x[own])).any():
                first = wrong.argmax()
                known = zip(axes, y[:, first], strict=True)
                place = ", ".join(f"{axis.name} = {value:g}" for axis, value in known if not np.isnan(value))
                raise Mistake(self.key, f"at {place}, {simplex_fault(x[own, first])}")
        return onto_simplices(x, self.spans)


@dataclass(frozen=True)
class Composed:
    """A position from its law, then frequencies there."""

    x: Point | Dirichlet | Profile
    y: Point | Normal | Uniform
    axes: tuple[Axis, ...]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.joined(self.y.draw(rng, count), lambda law: law.draw(rng, count))

    @property
    def is_drawn_in_order(self) -> bool:
        """Return whether the first draws are the same however many follow."""
        is_one_draw = not isinstance(self.x, Dirichlet) or len(self.x.spans) == 1
        return (isinstance(self.y, Point) and is_one_draw) or isinstance(self.x, Point)

    def confined(self, places: np.ndarray) -> np.ndarray:
        rows = [axis.confine(row) for axis, row in zip(self.axes, places, strict=True)]
        return np.reshape(rows, places.shape)

    def joined(self, places: np.ndarray, draw: Callable[[Point | Dirichlet], np.ndarray]) -> np.ndarray:
        y = self.confined(places)
        return np.vstack([self.x.at(y, self.axes) if isinstance(self.x, Profile) else draw(self.x), y])


@dataclass(frozen=True, eq=False)
class Table:
    """Given starts, one a column."""

    states: np.ndarray
    # The starts of those variables that have a column.
    variables: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return self.states.shape[1]

    @cached_property
    def digest(self) -> str:
        return blake2b(b"".join(r.tobytes() for r in (self.states, *self.variables.values()))).hexdigest()

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.states[:, rng.integers(self.rows, size=count)]

    def shuffled(self, seed: int) -> np.ndarray:
        return _permutation(seed, self.rows)

    def rows_of(self, seed: int, ids: np.ndarray) -> np.ndarray:
        """Later passes over the table are shuffled, so that an unfinished one is still fair."""
        return np.where(ids <= self.rows, ids - 1, self.shuffled(seed)[(ids - 1) % self.rows])


@lru_cache(maxsize=2)
def _permutation(seed: int, count: int) -> np.ndarray:
    return np.random.default_rng(seed).permutation(count)


@dataclass(frozen=True)
class InitialLaw:
    """A mixture of laws. IDs start at 1, as in Mesa."""

    components: tuple[Law, ...]
    weights: tuple[float, ...]
    # Its variables have their own starts, which may read the rest.
    space: StateSpace = field(default=StateSpace(()), kw_only=True)

    @property
    def table(self) -> Table | None:
        """Return the table, if it is the whole law: then subpopulation k starts from row k."""
        first = self.components[0]
        return first if len(self.components) == 1 and isinstance(first, Table) else None

    @property
    def is_point(self) -> bool:
        return self.has_one_place and not self._draws_variables

    @property
    def _draws_variables(self) -> bool:
        return any(v.start and v.start.is_random for v in self.space.variables)

    @property
    def has_one_place(self) -> bool:
        """Return whether all have the same frequencies and position."""
        first = self.components[0]
        if len(self.components) > 1 or not isinstance(first, Composed):
            return False
        return isinstance(first.y, Point) and not isinstance(first.x, Dirichlet)

    @property
    def is_random(self) -> bool:
        return not self.is_point

    @property
    def is_at_origin(self) -> bool:
        """Return whether every start is at 0 on a single axis."""
        return all(
            not law.states[-1].any() if isinstance(law, Table) else getattr(law, "y", None) == Point((0,))
            for law in self.components
        )

    def without_axis(self) -> "InitialLaw":
        """Return the law of the frequencies alone, if it `is_at_origin`."""
        laws = (
            Composed(law.x, Point(()), ())
            if isinstance(law, Composed)
            else replace(law, states=law.states[:-1])
            for law in self.components
            if isinstance(law, Composed | Table)
        )
        return InitialLaw(tuple(laws), self.weights)

    def fair_ids(self, seed: int, count: int, positions: range | None = None) -> np.ndarray:
        """Return a fair sample's IDs, ascending, or some of them. A larger sample contains a smaller one."""
        first, end = (positions.start, positions.stop) if positions else (0, count)
        if self.table and count < self.table.rows:
            return np.sort(self.table.shuffled(seed)[:count])[first:end] + 1
        return np.arange(first + 1, end + 1)

    def in_sample(self, seed: int, count: int, ids: np.ndarray) -> np.ndarray:
        """Return which of `ids` the fair sample of this size has."""
        if self.table and count < self.table.rows:
            return np.isin(ids, self.fair_ids(seed, count))
        return (ids >= 1) & (ids <= count)

    def starts(self, seed: int, ids: np.ndarray) -> np.ndarray:
        """Return frequencies, positions and variables, in one column for each of the ascending `ids`."""
        return self.with_variables(self._places(seed, ids), seed, ids)

    def with_variables(self, rows: np.ndarray, seed: int, ids: np.ndarray) -> np.ndarray:
        """Put in the rows of the variables, before those of a network's columns."""
        space, table = self.space, self.table
        if not (variables := space.own_variables):
            return rows
        d, first = len(space.strategies), space.axis_rows.stop
        rows = np.vstack([rows[:first], np.empty((len(variables), len(ids))), rows[first:]])
        point = Evaluator(x=rows[:d], y=rows[d:], t=0.0)
        for k, variable in enumerate(variables):
            if table and variable.name in table.variables:
                rows[first + k] = table.variables[variable.name][table.rows_of(seed, ids)]
                continue
            assert variable.start
            chances = chances_of_variable(k, seed, np.ones_like(ids) if variable.is_shared else ids)
            rows[first + k] = variable.start_at(point, chances)
            if fault := variable.fault_in(rows[first + k]):
                raise Mistake(variable.start.key, fault)
        return rows

    def _places(self, seed: int, ids: np.ndarray) -> np.ndarray:
        if table := self.table:
            return table.states[:, table.rows_of(seed, ids)]
        if self.has_one_place:
            start = self.components[0].draw(np.random.default_rng(0), 1)
            return np.broadcast_to(start, (len(start), len(ids)))
        return by_batches(ids, partial(self._draw_batch, seed))

    def _draw_batch(self, seed: int, batch: int, count: int) -> np.ndarray:
        generator = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=[batch]))
        rng, first = np.random.Generator(generator), self.components[0]
        if len(self.components) == 1 and isinstance(first, Composed) and first.is_drawn_in_order:
            # Past the picks, and only as far as is needed: that gives the same, and small runs may be many.
            generator.advance(BATCH)
            return first.draw(rng, count)
        picks = rng.choice(len(self.components), BATCH, p=self.weights)
        counts = np.bincount(picks)
        parts = [law.draw(rng, n) for law, n in zip(self.components, counts, strict=False) if n]
        return in_order_of(picks, parts)


def by_batches(ids: np.ndarray, of_batch: Callable[[int, int], np.ndarray]) -> np.ndarray:
    """Return the columns of the ascending `ids`. `of_batch` gives at least so many of a batch's first."""
    if ids[-1] <= BATCH:
        return of_batch(0, int(ids[-1]))[..., ids - 1]
    parts = np.split(ids - 1, np.flatnonzero(np.diff((ids - 1) // BATCH)) + 1)
    return np.hstack([of_batch(int(part[0]) // BATCH, BATCH)[..., part % BATCH] for part in parts])


def in_order_of(picks: np.ndarray, parts: list[np.ndarray]) -> np.ndarray:
    """Interleave the draws of a mixture. `parts` have the columns of each law that was picked."""
    drawn = np.hstack(parts)
    states = np.empty_like(drawn)
    states[:, np.argsort(picks, kind="stable")] = drawn
    return states


def off_simplex(x: np.ndarray) -> np.ndarray:
    """Return which columns are too far from the simplex to be rounding."""
    return ~((x >= -1e-12).all(axis=0) & (np.abs(x.sum(axis=0) - 1) <= SUM_TOLERANCE))


def onto_simplex(x: np.ndarray) -> np.ndarray:
    """Scale columns to sum to 1. Those within rounding stay, so that a saved table reads back the same."""
    x = np.clip(x, 0, None)
    total = x.sum(axis=0)
    return np.minimum(np.where(np.abs(total - 1) > 1e-14, x / total, x), 1)


def onto_simplices(x: np.ndarray, spans: Sequence[range]) -> np.ndarray:
    return np.concatenate([onto_simplex(x[own.start : own.stop]) for own in spans])


def simplex_fault(x: np.ndarray) -> str:
    shown = ", ".join(f"{value:g}" for value in x)
    if not (x >= -1e-12).all():
        return f"the frequencies are {shown}; give numbers from 0 to 1"
    return f"the frequencies {shown} sum to {x.sum():g}; make them sum to 1"
