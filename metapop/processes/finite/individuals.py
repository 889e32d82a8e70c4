"""Subpopulations of N individuals: what they earn, who is born, and who is replaced.

Under the Fermi and Moran processes most updates change nothing, so only the others are drawn (Gillespie's
method). In both, an individual of strategy j meets a newcomer of another strategy i at a rate that depends
on i alone. Under Moran's the newcomer is a child, and takes its place. Under Fermi's it is a partner, each
pair meeting half as often as one picks the other, and the payoffs decide which of the two copies.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

from metapop.dynamics.negative_fitness import NEGATIVE_BIRTHS
from metapop.dynamics.program import Part, Program
from metapop.dynamics.replicator import sums_of_the_others, total
from metapop.dynamics.system import State, System
from metapop.formulas.arithmetic import Evaluator, Ops, Value
from metapop.formulas.expression import ZERO, Node, walk


@dataclass(frozen=True)
class Rules(Part):
    process: str
    self_interaction: bool
    # Each fitness at the frequencies of an individual's company, without the baseline.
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

    @property
    def has_generations(self) -> bool:
        return self.process == "wright-fisher"

    def binomials(self, program: Program) -> int:
        """Return how many binomial variables one event may need."""
        return program.strategies - 1 if self.has_generations else int(bool(program.channels))


class Births(NamedTuple):
    # By strategy: the chance that a child has it.
    shares: list[Value]
    # Whether some F is negative or undefined, or all are 0 where it matters who is the parent.
    unsound: Value


class Meetings(NamedTuple):
    # By strategy: the rate at which it comes to one individual, and at which others come to all of its own.
    coming: list[Value]
    exposed: list[Value]
    unsound: Value | None


class Individuals:
    """The members of a subpopulation in one state."""

    def __init__(self, system: System, now: State) -> None:
        self._system, self._ops, self._number, self._now = system, system.ops, system.number, now
        self.rules = system.program.part(Rules)
        self.size = system.number(self.rules.size)
        self.counts = [system.ops.floor(system.ops.fma(xk, self.size, 0.5)) for xk in now.x]

    def frequencies(self, counts: Sequence[Value]) -> list[Value]:
        """Divide by the size, so that a fixed strategy is at exactly 1, and 3 of 10 at 0.3."""
        return [count / self.size for count in counts]

    def is_pure(self) -> Value:
        return reduce(self._ops.greater, self._now.x) >= 1.0

    def company(self) -> list[Sequence[Value]]:
        """Return, by strategy, the frequencies that one of its individuals plays against."""
        counts, others = self.counts, self._number(self.rules.others)
        if self.rules.self_interaction:
            return [self._now.x] * len(counts)
        own = [self._ops.greater(count - 1.0, 0.0) for count in counts]
        if any("x" in node.uses for node in self.rules.entries):
            # A threshold or a root can tell a quotient from the faster product.
            shares, own = ([count / others for count in row] for row in (counts, own))
        else:
            shares, own = ([count * (1.0 / others) for count in row] for row in (counts, own))
        return [[*shares[:k], own[k], *shares[k + 1 :]] for k in range(len(counts))]

    def payoffs(self, t: Value) -> list[Value]:
        """Return them without the baseline. That of an absent strategy means nothing, and may be NaN."""
        nodes, point = self.rules.played, self._system.at(self._now, t)
        if self.rules.self_interaction:
            return point.each(nodes)
        of_the_place = {arg for node in walk(nodes) if "x" in node.uses for arg in node.args} | set(nodes)
        known = [(n, point(n)) for n in walk(nodes) if n in of_the_place and n.args and "x" not in n.uses]
        return [
            Evaluator(self._ops, x=x, y=self._now.y, t=t, slots=self._system.constants, known=known)(node)
            for node, x in zip(nodes, self.company(), strict=True)
        ]

    def fertilities(self, t: Value) -> list[Value]:
        """Return F = 1 - w + w π, and 0 for an absent strategy."""
        system, ops = self._system, self._ops
        intensity, earned = system.number(self.rules.intensity), self.payoffs(t)
        if system.program.baselines[0] != ZERO:
            baseline = system.at(self._now, t)(system.program.baselines[0])
            earned = [payoff + baseline for payoff in earned]
        return [
            ops.where(count > 0.0, ops.fma(intensity, payoff, 1.0 - intensity), 0.0)
            for count, payoff in zip(self.counts, earned, strict=True)
        ]

    def births(self, t: Value) -> Births:
        ops, fertility = self._ops, self.fertilities(t)
        parents = [count * ops.greater(0.0, f) for count, f in zip(self.counts, fertility, strict=True)]
        whole, pure = total(parents), self.is_pure()
        sound = (reduce(ops.lesser, fertility) >= NEGATIVE_BIRTHS) & (whole < math.inf)
        sound &= pure | (whole > 0.0)
        scale = 1.0 / whole
        parents = [
            ops.where(pure, xk, weight * scale) for xk, weight in zip(self._now.x, parents, strict=True)
        ]
        faithful, to_each = self._number(self.rules.faithful), self._number(self.rules.to_each)
        pairs = zip(parents, sums_of_the_others(parents), strict=True)
        return Births([ops.fma(faithful, own, to_each * others) for own, others in pairs], ~sound)

    def meetings(self, t: Value) -> Meetings:
        if self.rules.process == "moran":
            coming, unsound = self.births(t)
        else:
            per_pair, to_each = self._number(self.rules.per_pair), self._number(self.rules.to_each)
            coming, unsound = [self._ops.fma(count, per_pair, to_each) for count in self.counts], None
        exposed = [count * rate for count, rate in zip(self.counts, sums_of_the_others(coming), strict=True)]
        return Meetings(coming, exposed, unsound)

    def replaced(
        self, t: Value, rates: Meetings, variate: Value, coin: Value
    ) -> tuple[list[Value], Value | None]:
        """Return the counts after the meeting that `variate` picks, and whether a payoff there was undefined.

        The variate is uniform up to the sum of `rates.exposed`, and the coin up to 1. It may pick none.
        """
        ops, rules, counts, undefined = self._ops, self.rules, self.counts, None
        residents, offset = _picked(ops, rates.exposed, variate)
        if len(counts) == 2:
            newcomers = residents[::-1]
        else:
            others = [(1.0 - hit) * rate for hit, rate in zip(residents, rates.coming, strict=True)]
            newcomers, _ = _picked(ops, others, offset / _chosen(ops, residents, counts))
        change = total(residents) * total(newcomers)
        if rules.process == "fermi":
            ops.next_stage()
            earned, partners = self.payoffs(t), _chosen(ops, newcomers, counts)
            lead = _chosen(ops, newcomers, earned) - _chosen(ops, residents, earned)
            lead = ops.where(partners > 0.0, lead, 0.0)
            undefined, lead = ~(ops.abs(lead) < math.inf), self._number(rules.intensity) * lead
            odds = ops.exp_of_negative(-ops.abs(lead))
            # The resident wins, unless the meeting was its mutation.
            met = partners * self._number(rules.per_pair)
            to_win = met * ops.where(lead > 0.0, odds, 1.0)
            wins = coin * (1.0 + odds) * (met + self._number(rules.to_each)) < to_win
            change = ops.where(wins, -change, change)
        steps = map(operator.sub, newcomers, residents)
        return [ops.fma(change, step, count) for step, count in zip(steps, counts, strict=True)], undefined


def _picked(ops: Ops, weights: Sequence[Value], variate: Value) -> tuple[list[Value], Value]:
    """Return 1 for the weight that the variate falls in, and how far in. Rounding may leave it in none."""
    hits, offset = [], variate
    for weight in weights:
        is_past = variate >= 0.0
        hits.append(ops.where(is_past & (variate < weight), 1.0, 0.0))
        offset, variate = ops.where(is_past, variate, offset), variate - weight
    return hits, offset


def _chosen(ops: Ops, hits: Sequence[Value], values: Sequence[Value]) -> Value:
    return total([ops.where(hit > 0.0, value, 0.0) for hit, value in zip(hits, values, strict=True)])
