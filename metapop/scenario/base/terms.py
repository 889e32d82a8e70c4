"""The kinds of term in the generator of the model.

A process says what it does by the terms that it declares. The engine, the check of the steps and the solvers
read the terms, and so need not know which process a term came from. docs/model.md has the mathematics.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, ClassVar, Self

from metapop.formulas.expression import Formula, Node, number
from metapop.scenario.base.cells import Widths
from metapop.scenario.base.entries import Matrix, is_zero
from metapop.scenario.base.roles import Role, even_mutator
from metapop.scenario.base.variables import Variable

# The causes of a replacement in the log of events. They are below 0, so that no strategy has their number.
COLONISATION, EXTINCTION = -1.0, -2.0
PROCESS_NAMES = {"fermi": "Fermi", "moran": "Moran", "wright-fisher": "Wright-Fisher"}


@dataclass(frozen=True)
class Term:
    # That of the process which declared it.
    section: str = field(default="", kw_only=True)

    # It completes "has no term for".
    meaning: ClassVar[str]

    @property
    def key(self) -> str:
        """Return the key that a message about the term names."""
        return self.section

    @property
    def happens(self) -> bool:
        """Return False if its rates are 0."""
        return True

    @property
    def is_random(self) -> bool:
        return False

    @property
    def scatters_frequencies(self) -> bool:
        """Return whether it can give different frequencies to subpopulations that are all alike."""
        return self.is_random

    def formulas(self) -> Iterator[Formula]:
        return _formulas_in(self)

    def with_formulas(self, change: Callable[[Formula], Formula]) -> Self:
        return _with_formulas(self, change)


def _formulas_in(value: Any) -> Iterator[Formula]:
    if isinstance(value, Formula):
        yield value
    elif is_dataclass(value) or isinstance(value, tuple):
        for part in value if isinstance(value, tuple) else (getattr(value, f.name) for f in fields(value)):
            yield from _formulas_in(part)


def _with_formulas(value: Any, change: Callable[[Formula], Formula]) -> Any:
    if isinstance(value, Formula):
        return change(value)
    if is_dataclass(value) and not isinstance(value, type):
        return replace(
            value, **{f.name: _with_formulas(getattr(value, f.name), change) for f in fields(value)}
        )
    return tuple(_with_formulas(part, change) for part in value) if isinstance(value, tuple) else value


@dataclass(frozen=True)
class Game(Term):
    """Selection within each role, by its rule in `rules.py`."""

    roles: tuple[Role, ...]

    meaning = "selection"

    @property
    def key(self) -> str:
        return "game" if len(self.roles) > 1 else self.roles[0].key_of_entries

    @property
    def is_plain(self) -> bool:
        return all(role.is_plain for role in self.roles)

    @property
    def entries(self) -> tuple[Formula, ...]:
        """Return each payoff or fitness."""
        return tuple(entry for role in self.roles for entry in role.entries)

    def role_of(self, strategy: int) -> Role:
        return next(role for role in self.roles if strategy in role.own)

    def fitness_nodes(self) -> tuple[Node, ...]:
        """Return each strategy's fitness, without the baseline."""
        return tuple(node for role in self.roles for node in role.fitness_nodes())

    def formulas(self) -> Iterator[Formula]:
        return (formula for role in self.roles for formula in role.formulas())

    def with_formulas(self, change: Callable[[Formula], Formula]) -> Self:
        return replace(self, roles=tuple(role.with_formulas(change) for role in self.roles))

    def with_baselines(self, baselines: Iterable[Formula]) -> Self:
        pairs = zip(self.roles, baselines, strict=True)
        return replace(self, roles=tuple(replace(role, baseline=baseline) for role, baseline in pairs))


@dataclass(frozen=True)
class Motion(Term):
    """dy = drift dt + diffusion dW, along the axes."""

    drift: tuple[Formula, ...]
    diffusion: Matrix

    meaning = "a position that moves"
    scatters_frequencies = False

    @property
    def key(self) -> str:
        return f"{self.section}.{'diffusion' if self.is_random else 'drift'}"

    @property
    def is_random(self) -> bool:
        return not all(is_zero(entry) for row in self.diffusion for entry in row)

    @property
    def happens(self) -> bool:
        return self.is_random or not all(map(is_zero, self.drift))

    def is_along(self, axis: int) -> bool:
        return not all(map(is_zero, (self.drift[axis], *self.diffusion[axis])))


@dataclass(frozen=True)
class Change(Term):
    """du = drift dt + noise dW. Each variable has one, with a Brownian motion of its own."""

    variable: Variable
    drift: Formula
    noise: Formula

    meaning = "a variable beside the frequencies and the position"
    scatters_frequencies = False

    @property
    def is_random(self) -> bool:
        return not is_zero(self.noise)


@dataclass(frozen=True)
class Pair:
    source: int
    target: int
    rate: Formula
    fraction: Formula


@dataclass(frozen=True)
class Jumps(Term):
    """At each pair's rate times the fitness of its source, a fraction of the source becomes the target."""

    pairs: tuple[Pair, ...] = ()
    counter: str = ""
    clock: str = "single"
    negative_fitness: str | None = None

    meaning = "jumps between strategies"

    @property
    def happens(self) -> bool:
        return not all(is_zero(pair.rate) for pair in self.pairs)

    @property
    def is_random(self) -> bool:
        return self.happens


@dataclass(frozen=True)
class Reset(Term):
    """At a rate, a variable jumps to a value."""

    variable: str
    rate: Formula
    value: Formula
    counter: str = ""

    meaning = "jumps of a variable"
    scatters_frequencies = False

    @property
    def happens(self) -> bool:
        return not is_zero(self.rate)

    @property
    def is_random(self) -> bool:
        return self.happens


@dataclass(frozen=True)
class Population(Term):
    """Births and deaths of N individuals, in place of the flow of the frequencies."""

    # N of each role.
    sizes: tuple[int, ...]
    # That of the roles that do not revise. If all do, it is the default.
    process: str = "fermi"
    intensity: float = 1.0
    mutation: float = 0.0
    self_interaction: bool = False
    # The game at the frequencies of an individual's company, and the game as it is written.
    played_game: Game | None = None
    infinite_game: Game | None = None

    meaning = "a finite number of individuals"
    is_random = True

    @property
    def key(self) -> str:
        return f"{self.section}.size"

    @property
    def has_generations(self) -> bool:
        """Return whether all are replaced at whole times, and not one by one, but in roles that revise."""
        return self.process == "wright-fisher"

    def with_mutator(self, role: Role) -> Role:
        """Return the role with its Q, which `mutation` may give."""
        if not self.mutation:
            return role
        chance = Formula(f"{self.section}.mutation", f"{self.mutation:.15g}", number(self.mutation))
        return replace(role, mutator=even_mutator(chance, len(role.own)))

    def formulas(self) -> Iterator[Formula]:
        """Leave out its two games, which have the formulas of the scenario's."""
        return iter(())


@dataclass(frozen=True)
class Interaction(Term):
    """A term through which subpopulations depend on each other: within a cell, or along links."""

    cell: Widths = field(default=(), kw_only=True)

    meaning = "subpopulations that affect each other"

    @property
    def outside_slots(self) -> tuple[Any, ...]:
        """Return what its coupling keeps as numbers of its own, which the runs of a batch must share."""
        return tuple(is_zero(v) if isinstance(v, Formula) else v for v in vars(self).values())


@dataclass(frozen=True)
class Patches(Interaction):
    """Links take the place of cells. Even where nothing runs along them, a part of them is another model."""

    meaning = "patches on a network"


@dataclass(frozen=True)
class Mutant(Interaction):
    """Just one subpopulation starts with a mutant, so they are not independent."""

    strategy: int

    meaning = "one mutant among all subpopulations"
    is_random = True


@dataclass(frozen=True)
class Sharing(Interaction):
    """Random variables with one path for the whole metapopulation. Within a step they stand still."""

    # Of all shared variables, as if one subpopulation had them.
    terms: tuple[Change | Reset, ...]

    meaning = "a variable that all subpopulations share"
    is_random = True
    scatters_frequencies = False

    @property
    def changes(self) -> list[Change]:
        return [term for term in self.terms if isinstance(term, Change)]


@dataclass(frozen=True)
class Relaxation(Interaction):
    """dx/dt = rate (x̄ − x), where x̄ is the mean of the cell; on a network, rate Σ w (x_j − x)."""

    # It may read the time, and a patch's own numbers.
    rate: Formula

    @property
    def happens(self) -> bool:
        return not is_zero(self.rate)

    @property
    def outside_slots(self) -> tuple[Any, ...]:
        return self.cell, self.rate.node


@dataclass(frozen=True)
class Resampling(Interaction):
    """A subpopulation's copy replaces another of its cell, or it is replaced by another's copy."""

    colonisation: Formula
    extinction: Formula
    counter: str
    # The copy is a sample of so many individuals. None for an exact one.
    founders: int | None = None

    @property
    def rates(self) -> tuple[Formula, Formula]:
        return self.colonisation, self.extinction

    @property
    def happens(self) -> bool:
        return not all(map(is_zero, self.rates))

    @property
    def is_random(self) -> bool:
        return self.happens

    @property
    def scatters_frequencies(self) -> bool:
        return self.happens and bool(self.founders)
