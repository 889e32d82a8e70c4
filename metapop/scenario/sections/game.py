"""[game]: the strategies, and what they earn."""

from dataclasses import dataclass

from metapop.errors import Mistake
from metapop.formulas.expression import Formula
from metapop.scenario.entries import Matrix, Reader, listed, square
from metapop.scenario.sections.keys import Keys, Row, Square, declare

MAX_STRATEGIES = 64


class GameSection(Keys):
    strategies: list[str] = declare(
        "Their names",
        if_missing='strategies = ["hawk", "dove"] under [game]',
        minItems=2,
        maxItems=MAX_STRATEGIES,
    )
    payoff: Square = declare("The row's strategy earns the entry against the column's", None)
    fitness: Row = declare("In place of payoff: a formula per strategy", None)

    rivals = ({"payoff"}, {"fitness"})


@dataclass(frozen=True)
class Game:
    """Either `payoff` or `fitness` is empty."""

    payoff: Matrix
    fitness: tuple[Formula, ...]


def build_game(section: GameSection, reader: Reader) -> Game:
    if section.fitness is None:
        if section.payoff is None:
            raise Mistake("game.payoff", "missing; give a row of payoffs per strategy, or game.fitness")
        return Game(square("game.payoff", section.payoff, section.strategies, reader.formula), ())
    if section.payoff is not None:
        raise Mistake("game.fitness", "and game.payoff both define the game; keep one")
    return Game((), listed("game.fitness", section.fitness, section.strategies, reader.formula))
