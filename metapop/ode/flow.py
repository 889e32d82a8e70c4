"""An ordinary differential equation for x and y, split into its structure and its numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from metapop.dynamics.lowering import Slots
from metapop.formulas.expression import Formula, Node
from metapop.scenario import Scenario

# A pulse of mutation may matter however small it is, since it can bring in a strategy that then grows.
_WEIGHT_OF_FLUXES = 1e6


class Flux(NamedTuple):
    """So much of the source turns into the target, per unit of time and of the source."""

    source: int
    target: int
    rate: Node


class Window(NamedTuple):
    boundary: str
    low: Node
    high: Node


@dataclass(frozen=True, eq=False)
class Flow:
    """All that the kernels depend on. Its "slot" nodes index the array of constants."""

    simplices: tuple[int, ...]
    fitness: tuple[Node, ...]
    fluxes: tuple[Flux, ...]
    drift: tuple[Node, ...]
    windows: tuple[Window, ...]
    # So many of the coordinates are axes, which an absorbing wall stops.
    axes: int
    # They are integrated along the path, and have no say in its steps.
    integrands: tuple[Node, ...]
    duration: Node
    # The formulas in which a step must not miss a pulse or a switch, each with its weight in the error.
    watched: tuple[tuple[Node, Node], ...]
    # The slots that depend on a parameter. Each lane has its own values of them.
    varied: tuple[int, ...]

    @cached_property
    def ancestors(self) -> list[tuple[int, ...]]:
        """Return for each strategy those from which fluxes can lead to it, and itself."""
        leads = np.eye(len(self.fitness), dtype=bool)
        for flux in self.fluxes:
            leads[flux.target, flux.source] = True
        for _ in range(len(leads).bit_length()):
            leads = leads @ leads
        return [tuple(np.flatnonzero(row).tolist()) for row in leads]

    @cached_property
    def pools(self) -> list[tuple[int, ...]]:
        """Return the distinct sets of ancestors, or none without fluxes."""
        return list(dict.fromkeys(self.ancestors)) if self.fluxes else []

    @cached_property
    def key(self) -> str:
        return blake2b(repr(self).encode(), digest_size=12).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Flow) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


def flow_of(
    scenario: Scenario, slots: Slots, fluxes: Sequence[Flux] = (), integrands: Sequence[Node] = ()
) -> Flow:
    """Return selection and drift, with any further terms. `slots` gets their numbers."""

    def lowered(node: Node) -> Node:
        return slots.entry(Formula(node.digest, "", node))

    coordinates, one = scenario.space.coordinates, slots.new(1.0)
    drift = tuple(map(slots.coefficient, scenario.motion.drift))
    watched = [(slots.coefficient(formula), one) for formula in scenario.game.formulas()]
    watched += [
        (v, slots.new(1 / (axis.high - axis.low))) for v, axis in zip(drift, coordinates, strict=True)
    ]
    fluxes, heavy = [flux._replace(rate=lowered(flux.rate)) for flux in fluxes], slots.new(_WEIGHT_OF_FLUXES)
    watched += [(flux.rate, heavy) for flux in fluxes]
    return Flow(
        simplices=tuple(map(len, scenario.space.simplices)),
        fitness=slots.fitness(scenario.game),
        fluxes=tuple(fluxes),
        drift=drift,
        windows=tuple(
            Window(axis.boundary, slots.new(axis.low), slots.new(axis.high)) for axis in coordinates
        ),
        axes=len(scenario.axes),
        integrands=tuple(map(lowered, integrands)),
        duration=slots.new(scenario.run.duration),
        watched=tuple(dict.fromkeys(pair for pair in watched if not pair[0].is_constant)),
        varied=tuple(slots.sources),
    )
