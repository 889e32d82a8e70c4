"""One population within a subpopulation: what its strategies earn, and the rule by which they change."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from metapop.formulas.arithmetic import Evaluator, Value
from metapop.formulas.expression import ONE, ZERO, Formula, Node, number, row_times_x
from metapop.scenario.base.entries import Matrix, is_zero

# It gives the node that stands for a formula: its own, or one whose numbers are in slots.
Read = Callable[[Formula], Node]

NO_BASELINE = Formula("game.baseline", "0", ZERO)
_USUAL_PRECISION = Formula("game.precision", "1", ONE)
# How far a row of the mutator may be from summing to 1.
ROW_TOLERANCE = 1e-6
# Under these, players revise their strategies. Under the others, strategies reproduce.
REVISING = ("logit", "best-response", "smith", "bnn")
RULE_NAMES = {
    "replicator": "replicator dynamics",
    "adjusted": "adjusted replicator dynamics",
    "discrete": "discrete replicator dynamics",
    "logit": "logit dynamics",
    "best-response": "best-response dynamics",
    "smith": "Smith dynamics",
    "bnn": "Brown-von Neumann-Nash dynamics",
}


def node_of(formula: Formula) -> Node:
    return formula.node


@dataclass(frozen=True)
class Role:
    """One [[game]], or the only [game]. Either `payoff` or `fitness` is empty."""

    # As messages name it: "game", or "game[host]".
    key: str
    # The rows of x that are its strategies, and those that are the columns of its payoff.
    own: range
    against: range
    payoff: Matrix
    fitness: tuple[Formula, ...]
    # It is added to every fitness, so only what is in proportion to fitness feels it.
    baseline: Formula = NO_BASELINE
    dynamics: str = "replicator"
    precision: Formula = _USUAL_PRECISION
    # Q, in constants. Row i gives what the young of i are. It is empty if the scenario gives none.
    mutator: Matrix = ()

    @property
    def revises(self) -> bool:
        return self.dynamics in REVISING

    @property
    def has_generations(self) -> bool:
        return self.dynamics == "discrete"

    @property
    def mutates(self) -> bool:
        """Return whether Q is other than the identity, at the present values of the parameters."""
        return any(i != k and not is_zero(q) for i, row in enumerate(self.mutator) for k, q in enumerate(row))

    @property
    def has_inflow(self) -> bool:
        """Return whether its rule can bring in a strategy that is absent."""
        return self.revises or self.mutates

    @property
    def key_of_entries(self) -> str:
        return f"{self.key}.{'payoff' if self.payoff else 'fitness'}"

    @property
    def is_plain(self) -> bool:
        """Return whether it follows the replicator equation, with no mutator."""
        return self.dynamics == "replicator" and not self.mutator

    @property
    def reads_baseline(self) -> bool:
        """Return whether its rule reads fitness itself, and not only the differences."""
        return not (self.is_plain or self.revises)

    @property
    def entries(self) -> tuple[Formula, ...]:
        return sum(self.payoff, self.fitness)

    def entries_of(self, strategy: int) -> tuple[Formula, ...]:
        """Return the row of payoffs, or the one fitness, of the strategy in that row of x."""
        k = self.own.index(strategy)
        return self.payoff[k] if self.payoff else (self.fitness[k],)

    def fitness_nodes(self, read: Read = node_of) -> tuple[Node, ...]:
        """Return each strategy's fitness, without the baseline."""
        rows = (row_times_x(map(read, row), self.against.start) for row in self.payoff)
        return (*rows, *map(read, self.fitness))

    def is_valid_at(self, point: Evaluator) -> Value:
        """Return whether the mutator and a constant precision could be read, with the parameters there."""
        valid = point(self.precision.node) >= 0 if self.precision.node.is_constant else True
        for row in self.mutator:
            chances = np.array(np.broadcast_arrays(*point.each(q.node for q in row)))
            valid = valid & (chances >= 0).all(axis=0) & (abs(chances.sum(axis=0) - 1) <= ROW_TOLERANCE)
        return valid

    def formulas(self) -> Iterator[Formula]:
        """Yield those that its rule reads."""
        yield from self.entries
        yield from [self.baseline] * (self.reads_baseline and self.baseline.node != ZERO)
        yield from [self.precision] * (self.dynamics == "logit")
        yield from dict.fromkeys(sum(self.mutator, ()))

    def with_formulas(self, change: Callable[[Formula], Formula]) -> Self:
        """Change those that its rule reads."""
        payoff, mutator = (tuple(tuple(map(change, row)) for row in m) for m in (self.payoff, self.mutator))
        return replace(
            self,
            payoff=payoff,
            fitness=tuple(map(change, self.fitness)),
            baseline=change(self.baseline) if self.reads_baseline else self.baseline,
            precision=change(self.precision) if self.dynamics == "logit" else self.precision,
            mutator=mutator,
        )


def even_mutator(chance: Formula, strategies: int) -> Matrix:
    """Return the Q that spreads a chance of mutation evenly over the other strategies."""
    kept = Formula(chance.key, f"1 - ({chance.text})", Node("-", ONE, chance.node))
    to_each = Formula(
        chance.key, f"({chance.text}) / {strategies - 1}", Node("/", chance.node, number(strategies - 1))
    )
    return tuple(tuple(kept if i == k else to_each for k in range(strategies)) for i in range(strategies))
