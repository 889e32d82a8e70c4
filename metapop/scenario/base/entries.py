"""Entries of a scenario file to formulas and numbers, given the names the file defines."""

import math
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from metapop.errors import MOST_MISTAKES, Mistake, suggest
from metapop.formulas.arithmetic import constant_value
from metapop.formulas.expression import COUNT, EVENTS, Formula, Node, number, row_times_x, sum_of, walk
from metapop.formulas.groups import USAGE, Pool, free_counts
from metapop.formulas.interpolation import Field, field_node
from metapop.formulas.parser import FITNESS, MEAN_FITNESS, calls_fitness, counts_in, names_in, parse
from metapop.formulas.rounding import Rounding
from metapop.readers.given import Given
from metapop.readers.names import which
from metapop.scenario.base.network import Network
from metapop.scenario.base.state_space import StateSpace
from metapop.scenario.base.unchecked import MayBeThousands, formulas_in

if TYPE_CHECKING:
    from metapop.scenario.base.terms import Game

T = TypeVar("T")
Read = Callable[[str, Any], T]
MAX_INDIVIDUALS = 10**9
_NOT_IN_THE_GAME = (
    "cannot be used in the game itself; name the formula under [parameters], and use that in both"
)
_INFINITE = ("inf", "infinite", "infinity", "∞")
_IN_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}(?:[,' \u00a0\u202f][0-9]{3})+")
_WITH_POINTS = re.compile(r"[1-9][0-9]{0,2}(?:\.[0-9]{3})+")


class BrokenParameter(Exception):
    """An entry uses a parameter whose own mistake is already reported."""


class Reader:
    def __init__(
        self, space: StateSpace, document: Any = None, pool: Pool | None = None, folder: Path = Path()
    ) -> None:
        """`document` has all the formulas that will be read, and `folder` the files that they name."""
        self.space, self._document, self.pool, self.folder = space, document, pool, folder
        self.strategies, self.axes = space.strategies, [axis.name for axis in space.axes]
        # The parameters on which the size of a group depends.
        self.whole_parameters: set[str] = set()
        # The chances with which groups count their players.
        self.chances: list[Node] = []
        # Set once it is known.
        self.network: Network | None = None
        self._needs: dict[str, list[str]] = {}
        # The terms of the sections that have been read. After a mistake, parts of them are None.
        self.declared: list[Any] = []
        self.mistakes: list[Mistake] = []
        self.notes: list[str] = []
        self._unknown = 0
        self._used: set[str] = set()
        # It is read before the parameters that call fitness(), which wait here.
        self._game: Game | None = None
        self._waiting: dict[str, Any] = {}
        self._has_tried_game = False
        self._broken: set[str] = set()
        self._nodes = {"pi": number(math.pi), "π": number(math.pi), "t": Node("t")} | space.nodes

    @property
    def has_network(self) -> bool:
        """Return whether the document asks for one, even if that has a mistake."""
        return "network" in (self._document or ())

    @property
    def spans(self) -> tuple[range, ...]:
        return self.space.spans

    def attempt(self, read: Callable[..., T], *args: Any) -> T:
        """Note a mistake and go on, so that a file's mistakes are reported together.

        After a mistake the result is None, and the caller stops before using it.
        """
        try:
            return read(*args)
        except Mistake as mistake:
            self.mistakes.append(mistake)
        except BrokenParameter:
            pass
        return None  # type: ignore[return-value]

    def add_field(self, name: str, field: Field | None) -> None:
        """Make a map's name known. None stands for one whose mistake is already reported."""
        if field is None:
            self._broken.add(name)
        else:
            self._nodes[name] = field_node(field)

    def add_name(self, name: str, node: Node) -> None:
        self._nodes[name] = node

    def define(self, entries: Mapping[str, Any]) -> dict[str, Formula]:
        """Read the parameters, each after those that it uses."""
        self._needs = {
            name: [used for used in names_in(entry) if used in entries] if isinstance(entry, str) else []
            for name, entry in entries.items()
        }
        self._broken |= set(entries)
        try:
            order = list(TopologicalSorter(self._needs).static_order())
        except CycleError as error:
            circle = error.args[1][::-1]
            remedy = "give one of them a number"
            self.mistakes.append(
                Mistake(f"parameters.{circle[0]}", f"defined by itself: {' needs '.join(circle)}; {remedy}")
            )
            return {}
        for name in () if self._game else order:
            if calls_fitness(str(entries[name])) or self._waiting.keys() & self._needs[name]:
                self._waiting[name] = entries[name]
        formulas = self._parameters({name: entries[name] for name in order if name not in self._waiting})
        return {name: formulas.get(name) for name in entries}  # type: ignore[misc]

    def learn_game(self, game: "Game | None") -> dict[str, Formula]:
        """Let formulas call fitness(), and read the parameters that do. None is a game with a mistake."""
        self._game, self._has_tried_game, waiting, self._waiting = game, True, self._waiting, {}
        return self._parameters(waiting)

    def _parameters(self, entries: Mapping[str, Any]) -> dict[str, Formula]:
        return {name: self.attempt(self._parameter, name, entry) for name, entry in entries.items()}

    def fitness(self, key: str, function: str, label: str) -> Node:
        """Return a strategy's fitness, or the mean of a role. Both have the baseline."""
        space = self.space
        if not self._has_tried_game:
            raise Mistake(key, f"{function}() {_NOT_IN_THE_GAME}")
        names = self.strategies if function == FITNESS else space.roles
        if (k := which(label, names)) < 0 or (len(names) > 1 and not label):
            usage = " or ".join(f"{function}({name})" for name in names[:3])
            kind = "strategy" if function == FITNESS else "role"
            raise Mistake(key, f'"{function}({label})" names no {kind}; write {usage}')
        if not self._game:
            raise BrokenParameter
        role = self._game.role_of(k) if function == FITNESS else self._game.roles[k]
        fitness = [sum_of([node, role.baseline.node]) for node in role.fitness_nodes()]
        if function == FITNESS:
            return fitness[k - role.own.start]
        return row_times_x(fitness, role.own.start)

    def variable_in(self, node: Node) -> str:
        """Name a variable that it reads, other than a network's column."""
        leaves = set(walk([node]))
        return next((v.name for v in self.space.own_variables if self.space.nodes[v.name] in leaves), "")

    def _parameter(self, name: str, entry: Any) -> Formula:
        formula = self.formula(f"parameters.{name}", entry, EVENTS, COUNT)
        node = formula.node
        if node.is_constant:
            error = constant_value(Rounding()(node)) if node.args else node.error
            node = Node("parameter", name=name, value=constant_value(node), error=error)
        self._nodes[name] = node
        self._broken.remove(name)
        return Formula(formula.key, formula.text, node)

    def adopt_uses(self, other: "Reader") -> None:
        self._used |= other._used

    def uses(self, name: str) -> bool:
        return name in self._used

    def formula(self, key: str, entry: Any, *also: str) -> Formula:
        """Read a formula of x, y and t, and of the variables `also`."""
        if isinstance(entry, str):
            node = parse(key, entry, self)
        elif isinstance(entry, int | float) and not isinstance(entry, bool):
            node = number(entry if abs(entry) <= sys.float_info.max else math.nan)
        else:
            raise Mistake(key, f"must be a number or a formula in quotes, not {describe_entry(entry)}")
        if EVENTS in node.uses and EVENTS not in also:
            raise Mistake(key, f'only observables can use "{self.first_read(node, EVENTS)}"; remove it')
        if COUNT in node.uses and COUNT not in also:
            name = free_counts(node)[0]
            usage = USAGE.replace("k =", f"{name} =")
            raise Mistake(key, f'"{entry}" needs the count "{name}" outside a group; write {usage}')
        if node.is_constant and not math.isfinite(constant_value(node)):
            remedy = "look for a zero divisor, a root or a log"
            if entry == math.inf and key.startswith("parameters."):
                remedy = "only population.size itself may be inf, for infinite subpopulations"
            raise Mistake(key, f'"{entry}" is not a finite number; {remedy}')
        return Formula(key, str(entry), node)

    @cached_property
    def _counts(self) -> set[str]:
        """Return the names of counts. Parameters may use them, and are read before the groups are."""
        return {name for text in formulas_in(self._document) for name in counts_in(text)}

    def note_group(self, key: str, counts: Mapping[str, Node], size: Node) -> None:
        for name in counts:
            if name in self._nodes or name in self._broken:
                raise Mistake(key, f'"{name}" has a meaning already; give the count another name')
        self.chances += counts.values()
        found = {leaf.name for leaf in walk([size]) if leaf.op == "parameter"}
        while found := found - self.whole_parameters:
            self.whole_parameters |= found
            found = {used for name in found for used in self._needs.get(name, ())}

    def look_up(self, key: str, name: str) -> Node:
        self._used.add(name)
        if name in self._waiting:
            raise Mistake(key, f'"{name}" reads a fitness, and so {_NOT_IN_THE_GAME}')
        if name in self._broken:
            raise BrokenParameter
        if name not in self._nodes:
            if name in self._counts:
                return Node(COUNT, name=name)
            if name.lower() in (FITNESS, MEAN_FITNESS):
                raise Mistake(key, f'"{name}" is a function; write fitness(STRATEGY) or mean_fitness()')
            # The search for a near miss is slow, and later mistakes are not shown.
            self._unknown += 1
            known = [*self._nodes, *self._broken] if self._unknown <= MOST_MISTAKES else []
            remedy = suggest(name, known, "define it under [parameters]")
            raise Mistake(key, f'unknown name "{name}"; {remedy}')
        return self._nodes[name]

    def first_read(self, node: Node, *kinds: str) -> str:
        names = {leaf: name for name, leaf in self.space.nodes.items()}
        return next(names.get(leaf, "t") for leaf in walk([node]) if leaf.op in kinds)

    def rate(self, key: str, entry: Any, most: float = math.inf) -> Formula:
        """Read a formula that must not be negative. With `most`, it is a share."""
        formula = self.formula(key, entry)
        if formula.node.is_constant and not 0 <= (value := constant_value(formula.node)) <= most:
            allowed = "0 or more" if most == math.inf else f"a share from 0 to {most:g}"
            raise Mistake(key, f"is {value:g}; give {allowed}")
        return formula

    def constant(self, key: str, entry: Any) -> float:
        node = self.formula(key, entry).node
        if not node.is_constant:
            culprit = self.first_read(node, "x", "y", "t")
            raise Mistake(key, f'"{entry}" depends on {culprit}; write a number or a formula of constants')
        return constant_value(node)

    def positive(self, key: str, entry: Any) -> float:
        if (value := self.constant(key, entry)) <= 0:
            raise Mistake(key, f"is {value:g}; give a number above 0")
        return value

    def non_negative(self, key: str, entry: Any) -> float:
        if (value := self.constant(key, entry)) < 0:
            raise Mistake(key, f"is {value:g}; give 0 or more")
        return value

    def whole(self, key: str, entry: Any, least: int, most: int, otherwise: str = "") -> int:
        written = f"{entry:.3f}" if isinstance(entry, MayBeThousands) else entry
        if isinstance(written, str) and _WITH_POINTS.fullmatch(written):
            choices = f"{written.replace('.', '')}, or {written.partition('.')[0]}"
            raise Mistake(key, f"is {written}, which may mean thousands; write it with no point: {choices}")
        if isinstance(entry, str) and _IN_THOUSANDS.fullmatch(entry):
            entry = "".join(filter(str.isdecimal, entry))
        # Whole numbers bypass floating point, which would round a long seed.
        if isinstance(entry, str) and entry.strip().isdecimal() and len(entry) < 40:
            entry = int(entry)
        value = entry if type(entry) is int else self.constant(key, entry)
        if abs(value - round(value)) > 1e-9 or not least <= round(value) <= most:
            raise Mistake(key, f"is {value}; give a whole number from {least:,} to {most:,}{otherwise}")
        return round(value)

    def per_axis(self, key: str, entry: Any, read: Read[T]) -> tuple[T, ...]:
        if not isinstance(entry, list):
            return (read(key, entry),) * len(self.axes)
        # With no axes, the entry that the default one would take is idle.
        return listed(key, entry, self.axes or ["y"], read)[: len(self.axes)]


def listed(key: str, entry: Any, names: Sequence[str], read: Read[T]) -> tuple[T, ...]:
    """Read a list with one entry for each of `names`."""
    if not isinstance(entry, list) or len(entry) != len(names):
        wanted = f"a list of {len(names)}, one each for {', '.join(names)}"
        wanted += "" if isinstance(entry, list) else ", in square brackets and with commas between"
        raise Mistake(key, f"is {describe_entry(entry)}; give {wanted}")
    values, mistakes = [], []
    for name, item in zip(names, entry, strict=True):
        try:
            values.append(read(f"{key}[{name}]", item))
        except Mistake as mistake:
            mistakes += [mistake, *mistake.others]
    if mistakes:
        mistakes[0].others = mistakes[1:]
        raise mistakes[0]
    return tuple(values)


def square(key: str, entry: Any, names: Sequence[str], read: Read[T]) -> tuple[tuple[T, ...], ...]:
    if not is_nested(entry):
        example = "[[3, 0], [5, 1]]" if len(names) == 2 else "[[0, 1, ...], [1, 0, ...], ...]"
        wanted = f"{len(names)} rows of {len(names)}, each in brackets of its own, as in {example}"
        raise Mistake(key, f"is {describe_entry(entry)}; give {wanted}")
    return listed(key, entry, names, lambda row_key, row: listed(row_key, row, names, read))


def describe_entry(entry: Any) -> str:
    if isinstance(entry, list):
        return f"a list of {len(entry)}"
    if isinstance(entry, Given):
        return f"a whole {entry.kind}"
    if isinstance(entry, bool):
        return str(entry).lower()
    return "a table" if isinstance(entry, dict) else f'"{entry}"'


Matrix = tuple[tuple[Formula, ...], ...]


def is_zero(formula: Formula) -> bool:
    return formula.node.is_constant and constant_value(formula.node) == 0


def is_infinite(entry: Any) -> bool:
    """Return whether a number of individuals is left out, or says that they are infinitely many."""
    return entry.strip().lower() in _INFINITE if isinstance(entry, str) else entry in (None, math.inf)


def is_nested(entry: Any) -> bool:
    return isinstance(entry, list) and any(isinstance(item, list) for item in entry)
