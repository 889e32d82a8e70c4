"""A scenario split into its structure, which is compiled, and its numbers, which are passed in."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np

from metapop.dynamics.program import Binning, Channel, Program
from metapop.dynamics.roots import domain_around, radicands
from metapop.errors import Mistake
from metapop.formulas.arithmetic import PRIMITIVES, Evaluator, Value, constant_value
from metapop.formulas.expression import ONE, ZERO, Formula, Node, axes_read, number, sum_of, walk
from metapop.scenario import Scenario
from metapop.scenario.base.roles import Role
from metapop.scenario.base.rules import Flux, Rule
from metapop.scenario.base.terms import Game, Reset
from metapop.scenario.grids import bin_counts, bin_ranges, grids_of
from metapop.scenario.internal_observables import internal_observables
from metapop.scenario.workload import is_adaptive

# More jumps than this per subpopulation would never finish.
MAX_EXPECTED_JUMPS = 1e7
_COSTLY = frozenset({*PRIMITIVES, "field", "slope"}) - {"abs", "floor"}
_MOST_CARRIED = 16


class Selection(NamedTuple):
    """As in a `Program`."""

    growth: tuple[Node, ...]
    fluxes: tuple[Flux, ...]
    offspring: tuple[tuple[Node, ...], ...]
    entries: tuple[Node, ...]


@lru_cache(maxsize=2)
def split_scenario(scenario: Scenario) -> tuple[Program, np.ndarray]:
    return lower(scenario, slots := Slots()), np.array(slots.values)


def lower(scenario: Scenario, slots: "Slots") -> Program:
    scenario.check_runnable()
    terms, space = scenario.terms, scenario.space
    game, d = scenario.game, len(space.strategies)
    payoff = tuple(
        (ZERO,) * role.against.start + tuple(map(slots.coefficient, row)) + (ZERO,) * (d - role.against.stop)
        for role in game.roles
        for row in role.payoff
    )
    fitness = slots.fitness(game)
    baselines = tuple(slots.entry(terms.felt_baseline_of(role)) for role in game.roles for _ in role.own)
    full_fitness = tuple(f if b == ZERO else Node("+", f, b) for f, b in zip(fitness, baselines, strict=True))
    rates, fractions, channels = _channels(scenario, slots)
    is_finite = scenario.population is not None
    selection = slots.selection(game, flows=not is_finite)
    ranges = [*bin_ranges(scenario), *((variable.low, variable.high) for variable in space.variables)]
    program = Program(
        scheme=scenario.run.scheme,
        simplices=tuple(map(len, space.simplices)),
        axes=len(space.axes),
        counters=len(space.counters),
        is_finite=is_finite,
        payoff=() if is_finite or len(payoff) < d else payoff,
        fitness=(ZERO,) * len(fitness) if is_finite else fitness,
        baselines=baselines,
        rules=tuple("" if is_finite else role.dynamics for role in game.roles),
        growth=selection.growth,
        fluxes=selection.fluxes,
        offspring=selection.offspring,
        selection_entries=selection.entries,
        carried=_worth_carrying(fitness)
        if scenario.run.scheme == "heun" and not is_adaptive(scenario)
        else (),
        drift=tuple(map(slots.coefficient, scenario.motion.drift)),
        diffusion=tuple(tuple(map(slots.entry, row)) for row in scenario.motion.diffusion),
        boundaries=tuple(axis.boundary for axis in space.coordinates),
        limits=tuple(tuple(map(slots.new, _limits(scenario, k))) for k in range(len(space.coordinates))),
        felt=tuple(sorted(axes_read(formula.node for formula in terms.own_formulas()))),
        duration=slots.new(scenario.run.duration),
        multipliers=full_fitness + (ONE,) * bool(terms.each(Reset)),
        rates=rates,
        fractions=fractions,
        channels=channels,
        clock="single" if is_finite else terms.jumps.clock,
        highest_rate=slots.new(MAX_EXPECTED_JUMPS / scenario.run.duration),
        observables=tuple(map(slots.entry, scenario.averaged.values())),
        internal_observables=tuple(
            slots.entry(Formula(name, name, g.node)) for name, g in internal_observables(scenario).items()
        ),
        binnings=tuple(
            Binning(*map(slots.new, (low, high, 1 / (high - low), bins / (high - low), bins, bins - 1)))
            for (low, high), bins in zip(ranges, chain(bin_counts(scenario), repeat(1)), strict=False)
        ),
        grids=tuple((grid.rows, bool(grid.means)) for grid in grids_of(scenario)),
        passage=slots.entry(scenario.record.passage) if scenario.record.passage else None,
    )
    parts = tuple(part for process in scenario.processes if (part := process.part(scenario, slots)))
    return replace(program, parts=parts)


def _channels(
    scenario: Scenario, slots: "Slots"
) -> tuple[tuple[Node, ...], tuple[Node, ...], tuple[Channel, ...]]:
    """Return the distinct rates and fractions, and the channels that index them."""
    rates, fractions, nodes = dict[Node, int](), dict[Node, int](), scenario.space.nodes

    def place(among: dict[Node, int], formula: Formula) -> int:
        return among.setdefault(slots.entry(formula), len(among))

    jumps, channels = scenario.terms.jumps, []
    for pair in jumps.pairs:
        rate, fraction = place(rates, pair.rate), place(fractions, pair.fraction)
        channels.append(Channel(pair.source, rate, nodes[jumps.counter].index, pair.target, fraction))
    for reset in scenario.terms.each(Reset):
        rows = nodes[reset.counter].index if reset.counter else None, nodes[reset.variable].index
        channels.append(
            Channel(len(scenario.strategies), place(rates, reset.rate), *rows, value=slots.entry(reset.value))
        )
    return tuple(rates), tuple(fractions), tuple(channels)


def _limits(scenario: Scenario, index: int) -> tuple[float, ...]:
    axis = scenario.space.coordinates[index]
    row = [formula.node for formula in scenario.motion.diffusion[index]]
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


def _expected_payoff(row: Iterable[Node], against: range) -> Node:
    terms = [(entry, Node("x", index=k)) for k, entry in zip(against, row, strict=True) if entry != ZERO]
    if not terms:
        return ZERO
    return reduce(lambda total, term: Node("fma", *term, total), terms[1:], Node("*", *terms[0]))


def _with_constants_gathered(node: Node) -> Node:
    """Gather the last operations with constants into a u + b. That changes the value by rounding alone.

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


class Slots:
    """Moves constants out of formulas. Which ones move never depends on a parameter's value."""

    def __init__(self) -> None:
        self.values: list[float] = []
        # By slot, the formula of each that depends on a parameter.
        self.sources: dict[int, Node] = {}
        self._entries: dict[tuple[str, Node], Node] = {}
        self._lowered: dict[Node, Node] = {}

    def new(self, value: float) -> Node:
        self.values.append(value)
        return Node("slot", index=len(self.values) - 1)

    def varied(self, parameters: Mapping[Node, Value], count: int) -> np.ndarray:
        """Return the slots that depend on a parameter, by (slot, lane), for these values of some."""
        rows, constants = np.empty((len(self.sources), count)), Evaluator(known=parameters.items())
        for row, node in zip(rows, self.sources.values(), strict=True):
            row[:] = constants(node)
        return rows

    def entry(self, formula: Formula) -> Node:
        return self._entry(formula.key, formula.node)

    def coefficient(self, formula: Formula) -> Node:
        return self._entry(formula.key, _with_constants_gathered(formula.node))

    def fitness(self, game: Game) -> tuple[Node, ...]:
        return tuple(node for role in game.roles for node in self.fitness_of(role))

    def fitness_of(self, role: Role) -> tuple[Node, ...]:
        rows = (_expected_payoff(map(self.coefficient, row), role.against) for row in role.payoff)
        return (*rows, *map(self.coefficient, role.fitness))

    def selection(self, game: Game, flows: bool = True) -> Selection:
        """Return the rules of all roles. A fitness whose sign a rule cannot take makes it NaN."""
        of_roles = (self._selection_of(role, flows) for role in game.roles)
        growth, fluxes, offspring, entries = (sum(parts, ()) for parts in zip(*of_roles, strict=True))
        return Selection(growth, fluxes, offspring, tuple(dict.fromkeys(entries)))

    def _selection_of(self, role: Role, flows: bool) -> Selection:
        still = Selection((ZERO,) * len(role.own), (), ((),), ())
        if not flows:
            return still
        rule = Rule(role, self.coefficient, self.fitness_of(role))

        def guarded(nodes: Sequence[Node]) -> tuple[Node, ...]:
            return sum_of([nodes[0], rule.guard()]), *nodes[1:]

        if role.has_generations:
            return still._replace(offspring=(guarded(rule.offspring()),))
        growth, fluxes = rule.law()
        return Selection(
            guarded(growth), fluxes, still.offspring, tuple(map(self.coefficient, role.formulas()))
        )

    def _entry(self, key: str, node: Node) -> Node:
        if node.is_constant and node != ZERO:
            # A slot per key, even for equal numbers: then changing one of them compiles nothing.
            if (key, node) not in self._entries:
                self._entries[key, node] = self._of_constant(node)
            return self._entries[key, node]
        for part in walk([node], skip=self._lowered):
            if part.field:
                self._lowered[part] = self._lower_map(part)
            elif not part.is_constant:
                self._lowered[part] = Node(part.op, *map(self._lower, part.args), index=part.index)
        return self._lower(node)

    def _lower_map(self, node: Node) -> Node:
        """Pass a map by its address, so that another of the same kind compiles nothing."""
        addresses = [table.ctypes.data for table in node.field.tables]
        slots = [self._entry(f"table at {address}", number(address)) for address in addresses]
        kind = repr(node.field.kind)
        return Node(
            node.op, *map(self._lower, node.args), *slots, index=node.index, name=kind, field=node.field
        )

    def _lower(self, node: Node) -> Node:
        if node not in self._lowered:
            is_varied = "parameter" in node.uses
            self._lowered[node] = self._of_constant(node) if is_varied else number(constant_value(node))
        return self._lowered[node]

    def _of_constant(self, node: Node) -> Node:
        if "parameter" in node.uses:
            self.sources[len(self.values)] = node
        return self.new(constant_value(node))
