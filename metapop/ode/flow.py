"""An ordinary differential equation for x and y, split into its structure and its numbers."""

from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from metapop.dynamics.gaps import gaps_of, with_gap
from metapop.dynamics.lowering import Slots
from metapop.formulas.arithmetic import constant_value
from metapop.formulas.clock import Clock, clocks_in
from metapop.formulas.expression import Formula, Node
from metapop.formulas.features import nonpolynomial_parts
from metapop.scenario import Scenario
from metapop.scenario.base.rules import Flux


class Window(NamedTuple):
    boundary: str
    low: Node
    high: Node
    # It is finite, even if an end is not.
    width: Node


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
    # They are integrated along the path, less exactly. One that is NaN stops it.
    integrands: tuple[Node, ...]
    duration: Node
    # The formulas in which a step must not miss a pulse or a switch, each with its weight in the error.
    watched: tuple[tuple[Node, Node], ...]
    # The slots that depend on a parameter. Each lane has its own values of them.
    varied: tuple[int, ...]
    # The last coordinates are the `dynamics.gaps`, which only the integrator sees. These are their formulas.
    gaps: tuple[Node, ...] = ()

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

    @property
    def scales(self) -> int:
        """Return how many numbers say what inflows are measured against: one a pool, and one a strategy."""
        return len(self.pools) + len(self.fitness) * bool(self.fluxes)

    @cached_property
    def switches(self) -> set[Node]:
        """Return the parts of formulas that may jump with the state, or be as steep as that."""
        parts = nonpolynomial_parts(node for node, _ in self.watched)
        return {part for part in parts if part.uses & {"x", "y"}}

    @cached_property
    def clocks(self) -> list[Clock]:
        """Return those of the maps over time that it reads. Flows that are equal may differ in them."""
        return clocks_in(
            [*self.fitness, *(rate for _, _, rate in self.fluxes), *self.drift, *self.integrands]
        )

    @cached_property
    def key(self) -> str:
        return blake2b(repr(self).encode(), digest_size=12).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Flow) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


def flow_of(scenario: Scenario, slots: Slots) -> Flow:
    """Return selection and drift. `slots` gets their numbers."""
    coordinates, one = scenario.space.coordinates, slots.new(1.0)
    changes, gaps = list(scenario.motion.drift), list(gaps_of(scenario))
    ends = [(axis.boundary, axis.low, axis.high, axis.width) for axis in coordinates]
    for gap in gaps:
        own = changes[gap.coordinate] = with_gap(changes[gap.coordinate], gap, Node("y", index=len(changes)))
        changes.append(replace(own, node=Node("*", gap.slope, own.node)))
        ends.append(("open", -np.inf, np.inf, abs(constant_value(gap.intercept))))
    drift = tuple(map(slots.coefficient, changes))
    factors = tuple(slots.entry(Formula("", "", gap.factor)) for gap in gaps)
    selection = slots.selection(scenario.game)
    # A season or a habitat may switch a rate of revision on for a moment, however smooth the payoffs are.
    switches = [
        rate
        for source, _, rate in selection.fluxes
        if (role := scenario.game.role_of(source)).revises
        and (rate.uses & {"y", "t"} or role.dynamics == "best-response")
    ]
    watched = [(node, one) for node in (*selection.entries, *switches)]
    watched += [(v, slots.new(1 / axis.width)) for v, axis in zip(drift, coordinates, strict=False)]
    return Flow(
        simplices=tuple(map(len, scenario.space.simplices)),
        fitness=selection.growth,
        fluxes=selection.fluxes,
        drift=drift,
        windows=tuple(Window(boundary, *map(slots.new, numbers)) for boundary, *numbers in ends),
        axes=len(scenario.axes),
        integrands=(),
        duration=slots.new(scenario.run.duration),
        watched=tuple(dict.fromkeys(pair for pair in watched if not pair[0].is_constant)),
        varied=tuple(slots.sources),
        gaps=factors,
    )
