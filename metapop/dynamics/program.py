"""A scenario split into its structure, which is compiled, and its numbers, which are passed in."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from hashlib import blake2b

import numpy as np

from metapop.dynamics.roots import domain_around, radicands
from metapop.errors import Mistake
from metapop.formulas.arithmetic import PRIMITIVES, constant_value
from metapop.formulas.expression import ZERO, Formula, Node, axes_read, number, walk
from metapop.scenario import Scenario
from metapop.scenario.axes import WALLS
from metapop.scenario.gauges import gauges_of
from metapop.scenario.grids import bin_counts, bin_ranges, grids_of
from metapop.scenario.sections.game import Game
from metapop.scenario.sections.population import Population

# More jumps than this per subpopulation would never finish.
MAX_EXPECTED_JUMPS = 1e7
_COSTLY = frozenset({*PRIMITIVES, "field", "slope"}) - {"abs", "floor"}
_MOST_CARRIED = 16


@dataclass(frozen=True)
class Binning:
    low: Node
    high: Node
    per_width: Node
    bins_per_unit: Node
    bins: Node
    last_bin: Node


@dataclass(frozen=True)
class Individuals:
    """The part of a program for finite subpopulations."""

    process: str
    self_interaction: bool
    # Without the baseline: at x, for the paper's jumps, and at the frequencies of an individual's company.
    fitness: tuple[Node, ...]
    played: tuple[Node, ...]
    # Each payoff once, or without payoffs each fitness.
    entries: tuple[Node, ...]
    size: Node
    others: Node
    intensity: Node
    # The chances of no mutation, and of one to a given strategy.
    faithful: Node
    to_each: Node
    # Under Fermi's process: half the rate at which one individual picks a given other.
    per_pair: Node


@dataclass(frozen=True)
class Program:
    """All that the kernels depend on. Its "slot" nodes index the array of constants."""

    scheme: str
    payoff: tuple[tuple[Node, ...], ...]
    # Selection takes it without the baseline, which could only cost it digits.
    fitness: tuple[Node, ...]
    baseline: Node
    # Costly functions of y alone in the fitness. A Heun step leaves their values for the next.
    carried: tuple[Node, ...]
    drift: tuple[Node, ...]
    diffusion: tuple[tuple[Node, ...], ...]
    boundaries: tuple[str, ...]
    # Per axis, the two positions that no path passes, if there may be any: its walls, or where σ ends.
    limits: tuple[tuple[Node, ...], ...]
    duration: Node
    # Each distinct λ and γ once, and per pair (from, to, which λ, which γ).
    rates: tuple[Node, ...]
    fractions: tuple[Node, ...]
    pairs: tuple[tuple[int, int, int, int], ...]
    clock: str
    highest_rate: Node
    observables: tuple[Node, ...]
    binnings: tuple[Binning, ...]
    # Each one's rows, and whether it has means.
    grids: tuple[tuple[tuple[int, ...], bool], ...]
    gauges: tuple[Node, ...]
    # With it, events alone change x. The steps' own `payoff` is then empty, and their `fitness` 0.
    population: Individuals | None = None
    # The rates of colonisation and of extinction, if there is the section.
    turnover: tuple[Node, ...] = ()
    # Whether there is that section or [mixing]. It changes the speed alone.
    interacts: bool = False
    # The condition whose first passage is watched for.
    passage: Node | None = None

    @property
    def strategies(self) -> int:
        return len(self.fitness)

    @property
    def axes(self) -> int:
        return len(self.drift)

    @cached_property
    def full_fitness(self) -> tuple[Node, ...]:
        """With the baseline."""
        fitness = self.population.fitness if self.population else self.fitness
        return tuple(f if self.baseline == ZERO else Node("+", f, self.baseline) for f in fitness)

    @property
    def has_generations(self) -> bool:
        return bool(self.population and self.population.process == "wright-fisher")

    @property
    def thins(self) -> bool:
        """Whether jumps come by thinning. In finite subpopulations they are events like the others."""
        return bool(self.pairs) and not self.population

    @property
    def selection_entries(self) -> list[Node]:
        """Each payoff once, or without payoffs each fitness."""
        return list(dict.fromkeys(sum(self.payoff, ()) or self.fitness))

    @property
    def windows(self) -> tuple[Binning, ...]:
        return self.binnings[self.strategies :]

    @property
    def noise_channels(self) -> int:
        """Brownian components: one per axis, and those for dips towards walls and for areas."""
        if all(entry == ZERO for row in self.diffusion for entry in row):
            return 0
        crosses = any(j != r for r, entries in self.noise_feedback.items() for _, j in entries)
        return self.area_channel + self.axes * (crosses and self.scheme == "heun")

    @cached_property
    def dip_channels(self) -> dict[int, int]:
        """By component that moves between walls: the first of two that say how far it dips within a step."""
        walled = [row for row, kind in zip(self.diffusion, self.boundaries, strict=True) if kind in WALLS]
        components = [k for k in range(self.axes) if any(row[k] != ZERO for row in walled)]
        return {component: self.axes + 2 * place for place, component in enumerate(components)}

    @property
    def area_channel(self) -> int:
        return self.axes + 2 * len(self.dip_channels)

    @cached_property
    def noise_feedback(self) -> dict[int, list[tuple[int, int]]]:
        """By Brownian component: the row and column of each entry of σ that reads an axis it moves."""
        found: dict[int, list[tuple[int, int]]] = {}
        for axis, row in enumerate(self.diffusion):
            for column, entry in enumerate(row):
                moving = {r for k in axes_read([entry]) for r, e in enumerate(self.diffusion[k]) if e != ZERO}
                for component in sorted(moving):
                    found.setdefault(component, []).append((axis, column))
        return found

    @property
    def key(self) -> str:
        return blake2b(repr(self).encode(), digest_size=12).hexdigest()


@lru_cache(maxsize=2)
def split_scenario(scenario: Scenario) -> tuple[Program, np.ndarray]:
    scenario.check_runnable()
    slots = _Slots()
    payoff = tuple(tuple(map(slots.coefficient, row)) for row in scenario.game.payoff)
    pairs = scenario.mutation.pairs
    pair_rates, pair_fractions = (
        [slots.entry(p.rate) for p in pairs],
        [slots.entry(p.fraction) for p in pairs],
    )
    rates = {node: k for k, node in enumerate(dict.fromkeys(pair_rates))}
    fractions = {node: k for k, node in enumerate(dict.fromkeys(pair_fractions))}
    fitness = _fitness(scenario.game, slots)
    program = Program(
        scheme=scenario.run.scheme,
        payoff=payoff,
        fitness=fitness,
        baseline=slots.entry(scenario.felt_baseline),
        carried=_worth_carrying(fitness) if scenario.run.scheme == "heun" else (),
        drift=tuple(map(slots.coefficient, scenario.motion.drift)),
        diffusion=tuple(tuple(map(slots.entry, row)) for row in scenario.motion.diffusion),
        boundaries=tuple(axis.boundary for axis in scenario.axes),
        limits=tuple(tuple(map(slots.new, _limits(scenario, axis))) for axis in range(len(scenario.axes))),
        duration=slots.new(scenario.run.duration),
        rates=tuple(rates),
        fractions=tuple(fractions),
        pairs=tuple(
            (pair.source, pair.target, rates[rate], fractions[fraction])
            for pair, rate, fraction in zip(pairs, pair_rates, pair_fractions, strict=True)
        ),
        clock=scenario.mutation.clock,
        highest_rate=slots.new(MAX_EXPECTED_JUMPS / scenario.run.duration),
        observables=tuple(map(slots.entry, scenario.observables.values())),
        binnings=tuple(
            Binning(*map(slots.new, (low, high, 1 / (high - low), bins / (high - low), bins, bins - 1)))
            for (low, high), bins in zip(bin_ranges(scenario), bin_counts(scenario), strict=True)
        ),
        grids=tuple((grid.rows, bool(grid.means)) for grid in grids_of(scenario)),
        gauges=tuple(slots.entry(Formula(name, name, g.node)) for name, g in gauges_of(scenario).items()),
        turnover=tuple(map(slots.entry, scenario.turnover.rates if scenario.turnover else ())),
        interacts=bool(scenario.mixing or scenario.turnover),
        passage=slots.entry(scenario.passage) if scenario.passage else None,
    )
    if scenario.population:
        population = _individuals(scenario.population, scenario.played_game, program, slots)
        still = (ZERO,) * len(fitness)
        program = replace(program, payoff=(), fitness=still, clock="single", population=population)
    return program, np.array(slots.values)


def _fitness(game: Game, slots: "_Slots") -> tuple[Node, ...]:
    rows = (tuple(map(slots.coefficient, row)) for row in game.payoff)
    return tuple(map(_expected_payoff, rows)) or tuple(map(slots.coefficient, game.fitness))


def _individuals(population: Population, played: Game, program: Program, slots: "_Slots") -> Individuals:
    size, mutation = float(population.size), population.mutation
    return Individuals(
        population.process,
        population.self_interaction,
        program.fitness,
        _fitness(played, slots),
        tuple(program.selection_entries),
        size=slots.new(size),
        others=slots.new(size - 1),
        intensity=slots.new(population.intensity),
        faithful=slots.new(1 - mutation),
        to_each=slots.new(mutation / (program.strategies - 1)),
        per_pair=slots.new((1 - mutation) / (2 * (size - 1))),
    )


def _limits(scenario: Scenario, index: int) -> tuple[float, ...]:
    axis, row = scenario.axes[index], [formula.node for formula in scenario.motion.diffusion[index]]
    if axis.has_walls:
        return axis.low, axis.high
    if axis.boundary == "periodic" or not radicands(row, index):
        return ()
    try:
        starts = scenario.initial.starts(0, np.arange(1, 10))[len(scenario.strategies) + index]
    except Mistake:
        # The run reports it.
        return -np.inf, np.inf
    return domain_around(row, index, float(np.median(starts)))


def _expected_payoff(row: tuple[Node, ...]) -> Node:
    terms = [(entry, Node("x", index=k)) for k, entry in enumerate(row) if entry != ZERO]
    if not terms:
        return ZERO
    return reduce(lambda total, term: Node("fma", *term, total), terms[1:], Node("*", *terms[0]))


def _with_constants_gathered(node: Node) -> Node:
    """The last operations with constants as one, a u + b. That changes the value by rounding alone.

    Operations within u stay as written, since a root or a comparison can tell -1e-17 from 0.
    """
    scale, offset, inner, operations = number(1), ZERO, node, 0
    while not inner.is_constant and inner.op in ("+", "-", "*", "/", "negate"):
        first, last = inner.args[0], inner.args[-1]
        constant, varying = (last, first) if last.is_constant else (first, last)
        if inner.op == "negate":
            scale = Node("negate", scale)
        elif not constant.is_constant or (inner.op == "/" and constant is first):
            break
        elif inner.op in ("*", "/"):
            scale = Node(inner.op, scale, constant)
        elif inner.op == "-" and constant is first:
            scale, offset = Node("negate", scale), Node("+", offset, Node("*", scale, constant))
        else:
            offset = Node(inner.op, offset, Node("*", scale, constant))
        inner, operations = varying, operations + 1
    return Node("+", Node("*", scale, inner), offset) if operations > 2 else node


def _worth_carrying(fitness: tuple[Node, ...]) -> tuple[Node, ...]:
    costly = [
        node
        for node in walk(fitness)
        if node.op in _COSTLY and "y" in node.uses and node.uses.isdisjoint({"x", "t"})
    ]
    inner = set(walk(arg for node in costly for arg in node.args))
    return tuple(node for node in costly if node not in inner)[:_MOST_CARRIED]


class _Slots:
    """Moves constants out of formulas. Which ones move never depends on a parameter's value."""

    def __init__(self) -> None:
        self.values: list[float] = []
        self._entries: dict[str, Node] = {}
        self._lowered: dict[Node, Node] = {}

    def new(self, value: float) -> Node:
        self.values.append(value)
        return Node("slot", index=len(self.values) - 1)

    def entry(self, formula: Formula) -> Node:
        return self._entry(formula.key, formula.node)

    def coefficient(self, formula: Formula) -> Node:
        return self._entry(formula.key, _with_constants_gathered(formula.node))

    def _entry(self, key: str, node: Node) -> Node:
        if node.is_constant and node != ZERO:
            # A slot per key, even for equal numbers: then changing one of them compiles nothing.
            if key not in self._entries:
                self._entries[key] = self.new(constant_value(node))
            return self._entries[key]
        for part in walk([node], skip=self._lowered):
            if part.field:
                self._lowered[part] = self._lower_map(part)
            elif not part.is_constant:
                self._lowered[part] = Node(part.op, *map(self._lower, part.args), index=part.index)
        return self._lower(node)

    def _lower_map(self, node: Node) -> Node:
        """The map is passed by its address, so that another of the same kind compiles nothing."""
        addresses = [table.ctypes.data for table in node.field.tables]
        slots = [self._entry(f"table at {address}", number(address)) for address in addresses]
        kind = repr(node.field.kind)
        return Node(node.op, *node.args, *slots, index=node.index, name=kind, field=node.field)

    def _lower(self, node: Node) -> Node:
        if node not in self._lowered:
            value = constant_value(node)
            self._lowered[node] = self.new(value) if "parameter" in node.uses else number(value)
        return self._lowered[node]
