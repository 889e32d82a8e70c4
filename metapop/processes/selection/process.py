"""Selection: each strategy grows by how far its fitness is above the mean."""

import re
from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from metapop.errors import Mistake
from metapop.formulas.expression import ZERO, Formula
from metapop.processes.selection.payoff_file import PayoffFile, payoff_rows
from metapop.scenario import Scenario
from metapop.scenario.base.entries import Reader, listed, square
from metapop.scenario.base.keys import Keys, Number, One, Row, Shape, declare
from metapop.scenario.base.process import Box, Process
from metapop.scenario.base.terms import Game
from metapop.scenario.describe import shown, weighted_sum
from metapop.scenario.document.names import MAX_STRATEGIES
from metapop.scenario.document.toml_text import parse_value
from metapop.scenario.workload import is_adaptive

if TYPE_CHECKING:
    from metapop.dynamics.lowering import Slots
    from metapop.dynamics.program import Part

# Both players' payoffs, as textbooks print them.
_PAIR = re.compile(r"\([^(),]*,[^(),]*\)")


class GameKeys(Keys):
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


class Selection(Process):
    section, meaning, keys = "game", "The strategies, and what they earn", GameKeys
    if_missing = "a [game] section with strategies and payoff"

    def simplices(self, keys: GameKeys) -> list[list[str]]:
        return [keys.strategies]

    def read(self, keys: GameKeys, reader: Reader) -> Iterator[Game]:
        baseline = reader.attempt(reader.formula, "game.baseline", keys.baseline)
        if keys.fitness is None:
            if keys.payoff is None:
                raise Mistake("game.payoff", "missing; give a row of payoffs per strategy, or game.fitness")
            rows = payoff_rows(keys.payoff, reader) if isinstance(keys.payoff, dict) else keys.payoff
            yield Game(square("game.payoff", rows, keys.strategies, partial(_payoff, reader)), (), baseline)
        elif keys.payoff is None:
            yield Game((), listed("game.fitness", keys.fitness, keys.strategies, reader.formula), baseline)
        else:
            raise Mistake("game.fitness", "and game.payoff both define the game; keep one")

    def part(self, scenario: Scenario, slots: "Slots") -> "Part | None":
        if not is_adaptive(scenario):
            return None
        from metapop.ode.flow import flow_of
        from metapop.processes.selection.adaptive import AdaptivePart

        return AdaptivePart(flow_of(scenario, slots))

    def describe(self, scenario: Scenario) -> Iterator[str]:
        names, game = scenario.strategies, scenario.game
        fitness = [weighted_sum(row, names) for row in game.payoff] or map(shown, game.fitness)
        yield from (f"fitness of {name} = {text}" for name, text in zip(names, fitness, strict=True))
        if game.baseline.node != ZERO:
            yield f"baseline, added to each: {shown(game.baseline)}"

    def boxes(self, scenario: Scenario, written: Mapping[str, Any]) -> Iterator[Box]:
        names = scenario.strategies
        if scenario.game.fitness:
            hint = "Each strategy's fitness. In a formula, a name stands for its frequency."
            yield Box("game.fitness", written["fitness"], names, hint=hint)
        else:
            if isinstance(rows := written["payoff"], dict):
                rows = [[parse_value(formula.text) for formula in row] for row in scenario.game.payoff]
            hint = "What the row's strategy earns against the column's: a number or a formula."
            yield Box("game.payoff", [value for row in rows for value in row], names, names, hint=hint)
        if "baseline" in written:
            yield Box("game.baseline", [written["baseline"]], label="baseline", hint="Added to every fitness")


def _payoff(reader: Reader, key: str, entry: Any) -> Formula:
    if (isinstance(entry, list) and len(entry) == 2) or (isinstance(entry, str) and _PAIR.fullmatch(entry)):
        raise Mistake(key, "is a pair; give only what the row's strategy earns, with a point for decimals")
    return reader.formula(key, entry)


PROCESS = Selection()
