"""The structure of a scenario, for which kernels are compiled, and the parts that processes add to it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

from metapop.formulas.arithmetic import Value
from metapop.formulas.expression import ZERO, Node, axes_read
from metapop.scenario import Scenario
from metapop.scenario.base.axes import WALLS
from metapop.scenario.base.rules import Flux
from metapop.scenario.base.state_space import spans_of

if TYPE_CHECKING:
    from metapop.dynamics.system import State, System

P = TypeVar("P", bound="Part")


@dataclass(frozen=True)
class Binning:
    low: Node
    high: Node
    per_width: Node
    bins_per_unit: Node
    bins: Node
    last_bin: Node


class Channel(NamedTuple):
    """One kind of jump. Its rate is one of `Program.multipliers` times one of `Program.rates`."""

    multiplier: int
    rate: int
    counter: int | None
    # It moves one of `Program.fractions` of the strategy `multiplier` to `target`, or sets a coordinate.
    target: int
    fraction: int | None = None
    value: Node | None = None


class OwnRows(NamedTuple):
    """The numbers of a part's rows in the engine's tables, by their names."""

    # These go with a subpopulation that is copied out for its events, or for a step in substeps.
    copied: Mapping[str, int] = {}
    state: Mapping[str, int] = {}
    work: Mapping[str, int] = {}


@dataclass(frozen=True)
class Part:
    """A process's own share of a program. `engine/steps/parts.py` has the kinds that the engine can call.

    Its fields are in the key of the kernel cache, so it keeps its numbers in slots.
    """

    # Whether it acts between the steps, on several subpopulations.
    is_interaction: ClassVar[bool] = False
    # Whether it averages frequencies, and so holds those below 1e-300 there.
    averages: ClassVar[bool] = False
    # Those of its rows that it reads in every step.
    busy_rows: ClassVar[tuple[str, ...]] = ()

    def rows(self, program: "Program") -> OwnRows:
        return OwnRows()

    def sensitivities(self, system: "System", to_fitness: Value) -> Iterable[tuple[Node, Value]]:
        """Yield the formulas that it holds fixed within a step, each with its weight in the log odds.

        `to_fitness` is the weight of a fitness in the rate of jumps, or None if there are none.
        """
        return ()

    def explain(self, scenario: Scenario, system: "System", now: "State", time: float) -> Exception:
        """Return the error for a state at which its kernels reported a fault."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Program:
    """All that the kernels depend on. Its "slot" nodes index the array of constants."""

    scheme: str
    # The numbers of strategies in each simplex, of axes among the coordinates, and of counters.
    simplices: tuple[int, ...]
    axes: int
    counters: int
    # If so, events alone change x: the flow's `payoff` is empty, and its `fitness` and `growth` are 0.
    is_finite: bool

    # Against all strategies, if each role has payoffs.
    payoff: tuple[tuple[Node, ...], ...]
    # Without the baseline, which could only cost it digits. That is by strategy too.
    fitness: tuple[Node, ...]
    baselines: tuple[Node, ...]
    # The flow of x, as in `scenario/base/rules.py`: by simplex its rule, which is empty where it is finite.
    rules: tuple[str, ...]
    growth: tuple[Node, ...]
    fluxes: tuple[Flux, ...]
    # By simplex: the weights of the next generation, or none if it flows.
    offspring: tuple[tuple[Node, ...], ...]
    # The formulas of the flow of x that may be rough, each once.
    selection_entries: tuple[Node, ...]
    # Costly functions of y alone in the fitness. A Heun step leaves their values for the next.
    carried: tuple[Node, ...]
    drift: tuple[Node, ...]
    diffusion: tuple[tuple[Node, ...], ...]
    boundaries: tuple[str, ...]
    # Per coordinate, the two values that no path passes, if there may be any: its walls, or where σ ends.
    limits: tuple[tuple[Node, ...], ...]
    # The coordinates on which some coefficient depends.
    felt: tuple[int, ...]
    duration: Node

    # Each fitness with the baseline, and then 1 if some jumps do not depend on fitness.
    multipliers: tuple[Node, ...]
    # Each distinct λ and γ once.
    rates: tuple[Node, ...]
    fractions: tuple[Node, ...]
    channels: tuple[Channel, ...]
    clock: str
    highest_rate: Node

    # Those of the summary, and then the internal ones.
    observables: tuple[Node, ...]
    internal_observables: tuple[Node, ...]
    binnings: tuple[Binning, ...]
    # Each one's rows, and whether it has means.
    grids: tuple[tuple[tuple[int, ...], bool], ...]
    # The condition whose first passage is watched for.
    passage: Node | None
    parts: tuple[Part, ...] = ()
    # The slots whose numbers differ by lane, and so are read from rows of the state.
    varied: tuple[int, ...] = ()

    @property
    def strategies(self) -> int:
        return len(self.fitness)

    @property
    def coordinates(self) -> int:
        return len(self.drift)

    @cached_property
    def spans(self) -> tuple[range, ...]:
        return spans_of(self.simplices)

    def by_simplex(self, *rows: Sequence[Any]) -> list[list[Any]]:
        """Cut rows that have an entry per strategy. Return, for each simplex, its piece of each."""
        return [[row[own.start : own.stop] for row in rows] for own in self.spans]

    def fluxes_in(self, own: range) -> list[Flux]:
        return [flux for flux in self.fluxes if flux.source in own]

    def part(self, kind: type[P]) -> P:
        return next(part for part in self.parts if isinstance(part, kind))

    @property
    def interacts(self) -> bool:
        return any(part.is_interaction for part in self.parts)

    @property
    def holds_at_the_floor(self) -> bool:
        return not self.is_finite and any(part.averages for part in self.parts)

    @property
    def thins(self) -> bool:
        """Return whether jumps come by thinning. In finite subpopulations they are events like the others."""
        return bool(self.channels) and not self.is_finite

    @property
    def other_coefficients(self) -> list[Node]:
        """Return the formulas of the dynamics but the flow's fitness, with those of the parts."""
        of_parts = (value for part in self.parts for value in vars(part).values())
        own = self.baselines, self.drift, self.diffusion, self.rates, self.fractions
        return list(_nodes_in([*own, *of_parts]))

    @property
    def windows(self) -> tuple[Binning, ...]:
        return self.binnings[self.strategies :]

    @property
    def noise_channels(self) -> int:
        """Count the Brownian components: one per axis, and those for dips towards walls and for areas."""
        if all(entry == ZERO for row in self.diffusion for entry in row):
            return 0
        crosses = any(j != r for r, entries in self.noise_feedback.items() for _, j in entries)
        return self.area_channel + self.coordinates * (crosses and self.scheme == "heun")

    @cached_property
    def dip_channels(self) -> dict[int, int]:
        """Map each component that moves between walls to the first of two for its dip within a step."""
        walled = [row for row, kind in zip(self.diffusion, self.boundaries, strict=True) if kind in WALLS]
        components = [k for k in range(self.coordinates) if any(row[k] != ZERO for row in walled)]
        return {component: self.coordinates + 2 * place for place, component in enumerate(components)}

    @property
    def area_channel(self) -> int:
        return self.coordinates + 2 * len(self.dip_channels)

    @cached_property
    def noise_feedback(self) -> dict[int, list[tuple[int, int]]]:
        """Map each Brownian component to the rows and columns of σ that read an axis which it moves."""
        found: dict[int, list[tuple[int, int]]] = {}
        for axis, row in enumerate(self.diffusion):
            for column, entry in enumerate(row):
                moving = {r for k in axes_read([entry]) for r, e in enumerate(self.diffusion[k]) if e != ZERO}
                for component in sorted(moving):
                    found.setdefault(component, []).append((axis, column))
        return found

    @cached_property
    def key(self) -> str:
        return blake2b(repr(self).encode(), digest_size=12).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


def _nodes_in(values: Iterable[Any]) -> Iterator[Node]:
    for value in values:
        if isinstance(value, Node):
            yield value
        elif isinstance(value, tuple):
            yield from _nodes_in(value)
