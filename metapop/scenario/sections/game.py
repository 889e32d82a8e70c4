"""[game]: the strategies, and what they earn."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from metapop.errors import Mistake
from metapop.formulas.expression import ZERO, Formula
from metapop.scenario.entries import Matrix, Reader, listed, square
from metapop.scenario.sections.keys import Keys, Number, One, Row, Shape, declare
from metapop.scenario.sections.payoff_file import PayoffFile, payoff_rows

MAX_STRATEGIES = 64
# Both players' payoffs, as textbooks print them.
_PAIR = re.compile(r"\([^(),]*,[^(),]*\)")
NO_BASELINE = Formula("game.baseline", "0", ZERO)


class GameSection(Keys):
    strategies: list[str] = declare(
        "Their names",
        if_missing='strategies = ["hawk", "dove"] under [game]',
        minItems=2,
        maxItems=MAX_STRATEGIES,
    )
    payoff: Annotated[Any, Shape(list[list[Number]] | PayoffFile)] = declare(
        "The row's strategy earns the entry against the column's", None
    )
    fitness: Row = declare("In place of payoff: a formula per strategy", None)
    baseline: One = declare(
        "Added to every fitness. It leaves replicator selection as it is, and keeps mutation rates positive",
        0,
    )

    rivals = ({"payoff"}, {"fitness"})


@dataclass(frozen=True)
class Game:
    """Either `payoff` or `fitness` is empty. Neither includes the `baseline`, which selection cannot see."""

    payoff: Matrix
    fitness: tuple[Formula, ...]
    baseline: Formula = NO_BASELINE

    @property
    def key(self) -> str:
        """The one that defines it."""
        return "game.payoff" if self.payoff else "game.fitness"

    def entries(self) -> Iterator[Formula]:
        for row in (*self.payoff, self.fitness):
            yield from row

    def with_entries(self, change: Callable[[Formula], Formula]) -> "Game":
        payoff = tuple(tuple(map(change, row)) for row in self.payoff)
        return Game(payoff, tuple(map(change, self.fitness)), self.baseline)


def _payoff(reader: Reader, key: str, entry: Any) -> Formula:
    if (isinstance(entry, list) and len(entry) == 2) or (isinstance(entry, str) and _PAIR.fullmatch(entry)):
        raise Mistake(key, "is a pair; give only what the row's strategy earns, with a point for decimals")
    return reader.formula(key, entry)


def build_game(section: GameSection, reader: Reader, folder: Path) -> Game:
    baseline = reader.attempt(reader.formula, "game.baseline", section.baseline)
    if section.fitness is None:
        if section.payoff is None:
            raise Mistake("game.payoff", "missing; give a row of payoffs per strategy, or game.fitness")
        rows = (
            payoff_rows(section.payoff, reader, folder)
            if isinstance(section.payoff, dict)
            else section.payoff
        )
        return Game(square("game.payoff", rows, section.strategies, partial(_payoff, reader)), (), baseline)
    if section.payoff is not None:
        raise Mistake("game.fitness", "and game.payoff both define the game; keep one")
    return Game((), listed("game.fitness", section.fitness, section.strategies, reader.formula), baseline)
