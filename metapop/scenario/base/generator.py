"""The generator of a scenario: all its terms, and what follows from them together."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

from metapop.errors import Mistake
from metapop.formulas.expression import ZERO, Formula
from metapop.scenario.base.cells import Widths
from metapop.scenario.base.roles import NO_BASELINE, Role
from metapop.scenario.base.terms import (
    Change,
    Game,
    Interaction,
    Jumps,
    Motion,
    Population,
    Relaxation,
    Resampling,
    Reset,
    Sharing,
    Term,
)

T = TypeVar("T", bound=Term)


@dataclass(frozen=True)
class Terms:
    """All terms of a scenario, in the order of its processes. Some may have rates of 0."""

    declared: tuple[Term, ...]

    def __post_init__(self) -> None:
        for kind in (Game, Motion, Jumps, Population, Relaxation, Resampling, Sharing):
            assert len(self.each(kind)) <= 1, f"only one process may declare {kind.__name__}"

    def each(self, kind: type[T]) -> list[T]:
        return [term for term in self.declared if isinstance(term, kind)]

    def one(self, kind: type[T]) -> T | None:
        return next(iter(self.each(kind)), None)

    def active(self, kind: type[T]) -> list[T]:
        return [term for term in self.each(kind) if term.happens]

    def but(self, *new: Term, without: tuple[type[Term], ...] = ()) -> "Terms":
        """Put each new term in place of the one of its kind, and leave out some kinds."""
        by_kind = {type(term): term for term in new}
        return Terms(tuple(by_kind.get(type(t), t) for t in self.declared if not isinstance(t, without)))

    def require(self, kinds: Collection[type[Term]], method: str, scope: str, remedy: str) -> None:
        """Refuse the first term that happens and that a method lacks. `scope` completes "it is for"."""
        for term in (term for term in self.active(Term) if type(term) not in kinds):
            fault = f"{method} has no term for {term.meaning}, since it is for {scope}"
            section = term.section if "." in term.section else f"[{term.section}]"
            raise Mistake(term.key, f"{fault}; {remedy}, or remove {section}")

    @cached_property
    def unshared(self) -> "Terms":
        """Return the terms that give one subpopulation the same law, with variables of its own."""
        if not (sharing := self.one(Sharing)):
            return self
        others = (
            t
            for t in self.declared
            if t is not sharing and not (isinstance(t, Change) and t.variable.is_shared)
        )
        return Terms((*others, *(replace(term, section=sharing.section) for term in sharing.terms)))

    @cached_property
    def jumps(self) -> Jumps:
        return self.one(Jumps) or Jumps()

    @cached_property
    def relaxation(self) -> Relaxation | None:
        """Return it only if it happens."""
        return next(iter(self.active(Relaxation)), None)

    @cached_property
    def resampling(self) -> Resampling | None:
        """Return it only if it happens."""
        return next(iter(self.active(Resampling)), None)

    @cached_property
    def has_jumps(self) -> bool:
        """Return whether frequencies or variables jump at random times."""
        return self.jumps.happens or bool(self.active(Reset))

    @property
    def counting(self) -> set[str]:
        """Return the names of the counters that can grow."""
        return {getattr(term, "counter", "") for term in self.active(Term)} - {""}

    @property
    def cells(self) -> dict[str, Widths]:
        """Return the cells within which something happens, by their keys."""
        return {f"{term.section}.cell": term.cell for term in self.active(Interaction) if term.cell}

    @cached_property
    def game(self) -> Game:
        """Return the fitness f at x."""
        return self.each(Game)[0]

    @property
    def played_game(self) -> Game:
        """Return what an individual earns."""
        return ((population := self.one(Population)) and population.played_game) or self.game

    @property
    def infinite_game(self) -> Game:
        """Return the game of portraits and rest points."""
        return ((population := self.one(Population)) and population.infinite_game) or self.game

    @cached_property
    def has_generations(self) -> bool:
        """Return whether some role is replaced at whole times."""
        population = self.one(Population)
        return population.has_generations if population else any(r.has_generations for r in self.game.roles)

    def felt_baseline_of(self, role: Role) -> Formula:
        """Return 0 where nothing reads fitness itself, so that it then changes neither steps nor meshes."""
        has_jumps = any(pair.source in role.own for pair in self.jumps.pairs)
        return role.baseline if has_jumps else self.baseline_of_rule(role)

    def baseline_of_rule(self, role: Role) -> Formula:
        """Return 0 where payoffs are only compared, since it is the same for all and cancels."""
        population = self.one(Population)
        is_read = population.process != "fermi" and not role.revises if population else role.reads_baseline
        return role.baseline if is_read else NO_BASELINE

    def own_formulas(self) -> Iterator[Formula]:
        """Yield those by which a subpopulation changes when it is left alone."""
        for term in self.declared:
            yield from () if isinstance(term, Interaction) else term.formulas()
        yield from (b for b in map(self.felt_baseline_of, self.game.roles) if b.node != ZERO)

    def interaction_formulas(self) -> Iterator[Formula]:
        """Yield the rates of interaction, which the engine reads only at the ends of steps."""
        for term in self.each(Interaction):
            yield from () if isinstance(term, Sharing) else term.formulas()

    def formulas(self) -> Iterator[Formula]:
        yield from self.own_formulas()
        yield from self.interaction_formulas()
        yield from (formula for term in self.each(Sharing) for formula in term.formulas())
