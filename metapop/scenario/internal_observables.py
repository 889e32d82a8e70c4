"""Means that are taken like those of observables, for metapop's own use.

They give the mean and the spread on a periodic axis, and the share of the population that is on a map. They
are in no table.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial, reduce

from metapop.formulas.expression import NEAREST, Formula, Node, walk
from metapop.scenario.base.axes import Axis
from metapop.scenario.scenario import Scenario
from metapop.scenario.starts import laws
from metapop.scenario.starts.density import Density

# A map that ends on a wall may miss it by rounding. As a share of its width.
_SLACK = 1e-6


@dataclass(frozen=True)
class InternalObservable:
    """A product of functions of one axis each."""

    factors: Mapping[int, Node]

    @property
    def node(self) -> Node:
        return reduce(partial(Node, "*"), self.factors.values())


@lru_cache(maxsize=4)
def rings_of(scenario: Scenario) -> dict[int, Axis]:
    """Return the periodic axes, by their row of the state, which is also their place among the quantities."""
    axes = enumerate(scenario.axes, len(scenario.strategies))
    return {row: axis for row, axis in axes if axis.boundary == "periodic"}


def ring_named(scenario: Scenario, name: str) -> Axis | None:
    return next((axis for axis in rings_of(scenario).values() if axis.name == name), None)


def ring_observables(axis: Axis) -> tuple[str, str, str]:
    """Name the cosine, the sine and their sum. No name of the user's has a "/"."""
    return f"{axis.name}/cos", f"{axis.name}/sin", f"{axis.name}/sum"


def map_observable(field: str) -> str:
    return f"{field}/covers"


@lru_cache(maxsize=4)
def internal_observables(scenario: Scenario) -> dict[str, InternalObservable]:
    return dict((*_of_rings(scenario), *_of_maps(scenario)))


def tallied_names(scenario: Scenario) -> tuple[str, ...]:
    """Return the names of all that a simulation averages."""
    return (*scenario.quantity_names, *internal_observables(scenario))


def _setting(name: str, value: float) -> Node:
    """Make a constant a parameter, so that another value compiles nothing."""
    return Node("parameter", name=name, value=float(value))


def _of_rings(scenario: Scenario) -> Iterator[tuple[str, InternalObservable]]:
    for k, axis in enumerate(scenario.axes):
        if axis.boundary == "periodic":
            offset = Node("-", Node("y", index=k), _setting(f"{axis.name}/low", axis.low))
            angle = Node("*", offset, _setting(f"{axis.name}/turn", math.tau / (axis.high - axis.low)))
            cos, sin = Node("cos", angle), Node("sin", angle)
            # The spread of the sum gives their covariance.
            for name, node in zip(ring_observables(axis), (cos, sin, Node("+", cos, sin)), strict=True):
                yield name, InternalObservable({k: node})


def _of_maps(scenario: Scenario) -> Iterator[tuple[str, InternalObservable]]:
    if not scenario.fields:
        return
    for name in maps_read_by(scenario, [*lasting_formulas(scenario), *_starting_formulas(scenario)]):
        field, factors = scenario.fields[name], {}
        for k, (first, last) in zip(field.axes, field.extents, strict=True):
            axis, slack, y = scenario.axes[k], _SLACK * (last - first), Node("y", index=k)
            low, high = first - slack, last + slack
            if axis.boundary == "open" or low > axis.low or high < axis.high:
                above = Node(">=", y, _setting(f"{name}/{k}/low", low))
                factors[k] = Node("*", above, Node("<=", y, _setting(f"{name}/{k}/high", high)))
        if factors:
            yield map_observable(name), InternalObservable(factors)


def maps_read_by(scenario: Scenario, formulas: Iterable[Formula]) -> list[str]:
    nodes = (node for node in walk(formula.node for formula in formulas) if node.field)
    digests = {(node.field.map if node.op == NEAREST else node.field).digest for node in nodes}
    return [name for name, field in scenario.fields.items() if field.digest in digests]


def lasting_formulas(scenario: Scenario) -> list[Formula]:
    """Return the formulas that are still read after the start."""
    return [*scenario.terms.formulas(), *scenario.averaged.values()]


def _starting_formulas(scenario: Scenario) -> Iterator[Formula]:
    for law in scenario.initial.components:
        if isinstance(law, Density):
            yield law.formula
        elif isinstance(law, laws.Composed) and isinstance(law.x, laws.Profile):
            yield from law.x.formulas
