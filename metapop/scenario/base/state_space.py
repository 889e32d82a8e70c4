"""What a subpopulation carries.

The rows of the engine's tables, the names in formulas, the columns of results and the attributes of Mesa's
agents all follow from it, in one order: frequencies, axes, variables, and then counters.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise, starmap
from typing import NamedTuple

from metapop.formulas.expression import EVENTS, Node
from metapop.scenario.base.axes import Axis
from metapop.scenario.base.variables import Variable


class Counter(NamedTuple):
    """A count of one kind of event. Only observables can read it."""

    # The process calls it by its `kind`. The `name` differs from that where the user has taken it.
    kind: str
    name: str


def spans_of(lengths: Iterable[int]) -> tuple[range, ...]:
    return tuple(starmap(range, pairwise(accumulate(lengths, initial=0))))


@dataclass(frozen=True)
class StateSpace:
    # The frequencies of each simplex sum to 1.
    simplices: tuple[tuple[str, ...], ...]
    axes: tuple[Axis, ...] = ()
    variables: tuple[Variable, ...] = ()
    counters: tuple[Counter, ...] = ()
    # The name of each simplex. A single one needs none.
    roles: tuple[str, ...] = ("",)

    @cached_property
    def spans(self) -> tuple[range, ...]:
        """Return the rows of each simplex."""
        return spans_of(map(len, self.simplices))

    @cached_property
    def rests(self) -> tuple[range, ...]:
        """Return for each of `formulas.logits` the rows of its strategy and the later ones of its role."""
        return tuple(own[k:] for own in self.spans for k in range(len(own) - 1))

    @property
    def logits(self) -> int:
        return len(self.rests)

    def key_of_role(self, index: int) -> str:
        return f"game[{self.roles[index] or index + 1}]" if len(self.roles) > 1 else "game"

    @cached_property
    def strategies(self) -> tuple[str, ...]:
        return sum(self.simplices, ())

    @property
    def coordinates(self) -> tuple[Axis, ...]:
        """Return what formulas and the engine know as y."""
        return self.axes + self.variables

    @cached_property
    def own_variables(self) -> tuple[Variable, ...]:
        """Return the variables that are no columns of a network. They come first."""
        return tuple(variable for variable in self.variables if not variable.is_column)

    @cached_property
    def place_names(self) -> tuple[str, ...]:
        """Return the axes and a network's columns: all that says where a patch is, and never changes."""
        return tuple(one.name for one in self.coordinates if one not in self.own_variables)

    @cached_property
    def axis_rows(self) -> slice:
        return slice(len(self.strategies), len(self.strategies) + len(self.axes))

    @cached_property
    def coordinate_names(self) -> tuple[str, ...]:
        return tuple(coordinate.name for coordinate in self.coordinates)

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        """Return the names of x and y, which trajectories record."""
        return self.strategies + self.coordinate_names

    @cached_property
    def names(self) -> tuple[str, ...]:
        return (*self.state_names, *(counter.name for counter in self.counters))

    @cached_property
    def nodes(self) -> dict[str, Node]:
        """Return the leaf by which a formula reads each row, by its name."""
        sizes = {"x": len(self.strategies), "y": len(self.coordinates), EVENTS: len(self.counters)}
        leaves = (Node(op, index=k) for op, size in sizes.items() for k in range(size))
        # A counter gives way to a parameter that is read as a variable.
        return dict(reversed(list(zip(self.names, leaves, strict=True))))

    def counter(self, kind: str) -> str:
        """Return its name, or an empty string if no process keeps that count."""
        return dict(self.counters).get(kind, "")
