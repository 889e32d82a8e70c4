"""The N individuals of a role: what they earn, who is born, and who is replaced.

Most updates change nothing, so only the others are drawn (Gillespie's method). An individual meets a newcomer
of another strategy at some rate. Under Moran's process the newcomer is a child, and takes its place. Under a
rule of revision it is the individual's own new choice. Under Fermi's process it is a partner or a mutant, and
the payoffs decide whether the individual copies a partner. If all mutate alike, each pair meets only half as
often as one picks the other, and the payoffs decide which of the two copies.
"""

import math
import operator
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

from metapop.dynamics.negative_fitness import NEGATIVE_BIRTHS
from metapop.dynamics.replicator import dot, sums_of_the_others, total
from metapop.dynamics.system import State, System
from metapop.formulas.arithmetic import Evaluator, Ops, Value
from metapop.formulas.expression import ZERO, Node, walk
from metapop.processes.finite.rules import REVISION, RoleRules, Rules

# Revisions up to this rate are never too frequent, however long the run.
_USUAL_RATE = 1e3


class Births(NamedTuple):
    # By strategy: the chance that a child has it.
    shares: list[Value]
    # Whether some F is negative or undefined, or all are 0 where it matters who is the parent.
    unsound: Value


class Meetings(NamedTuple):
    # The rate at which each strategy comes to one individual: in a row for each of its own, or one for all.
    # There is none if the individual is picked before it weighs its choices.
    coming: list[list[Value]]
    # By strategy: the rate at which others come to all of its individuals.
    exposed: list[Value]
    unsound: Value | None


def individuals_of(system: System, now: State) -> list["Individuals"]:
    return [Individuals(system, now, role) for role in system.program.part(Rules).roles]


class Individuals:
    """The members of one role in one state. Its lists have an entry for each of the role's strategies."""

    def __init__(self, system: System, now: State, rules: RoleRules) -> None:
        self._system, self._ops, self._number, self._now = system, system.ops, system.number, now
        self.rules, self._shared = rules, system.program.part(Rules)
        self.size, self._x = system.number(rules.size), now.x[rules.own.start : rules.own.stop]
        self.counts = [system.ops.floor(system.ops.fma(xk, self.size, 0.5)) for xk in self._x]

    def frequencies(self, counts: Sequence[Value]) -> list[Value]:
        """Divide by the size, so that a fixed strategy is at exactly 1, and 3 of 10 at 0.3."""
        return [count / self.size for count in counts]

    def is_pure(self) -> Value:
        return reduce(self._ops.greater, self._x) >= 1.0

    def is_fixed(self) -> Value:
        """Return whether all have one strategy, and so will their children."""
        mutator = self._mutator()
        if self.rules.is_even:
            return self.is_pure() & (mutator[0][1] == 0.0)
        return self.is_pure() & (dot(self._ops, self._x, _off_the_diagonal(mutator)) == 0.0)

    def company(self) -> list[Sequence[Value]]:
        """Return, by strategy, the frequencies of all roles that one of its individuals plays against."""
        counts, others, x = self.counts, self._number(self.rules.others), self._now.x
        if self._shared.self_interaction:
            return [x] * len(counts)
        own = [self._ops.greater(count - 1.0, 0.0) for count in counts]
        if any("x" in node.uses for node in self.rules.entries):
            # A threshold or a root can tell a quotient from the faster product.
            shares, own = ([count / others for count in row] for row in (counts, own))
        else:
            shares, own = ([count * (1.0 / others) for count in row] for row in (counts, own))
        before, after = x[: self.rules.own.start], x[self.rules.own.stop :]
        return [[*before, *shares[:k], own[k], *shares[k + 1 :], *after] for k in range(len(counts))]

    def _in_company(self, nodes: Sequence[Node], t: Value) -> list[Evaluator]:
        """Return a point for each strategy. They share those parts of the formulas that all have alike."""
        point, own = self._system.at(self._now, t), self.rules.own
        if self._shared.self_interaction:
            return [point] * len(own)
        varying = set[Node]()
        for node in walk(nodes):
            if (node.op == "x" and node.index in own) or not varying.isdisjoint(node.args):
                varying.add(node)
        needed = {arg for node in varying for arg in node.args}.union(nodes) - varying
        known = [(node, point(node)) for node in walk(nodes) if node in needed and node.args]
        return [
            Evaluator(self._ops, x=x, y=self._now.y, t=t, slots=self._system.constants, known=known)
            for x in self.company()
        ]

    def payoffs(self, t: Value) -> list[Value]:
        """Return them without the baseline. That of an absent strategy means nothing, and may be NaN."""
        nodes = self.rules.played
        return [point(node) for point, node in zip(self._in_company(nodes, t), nodes, strict=True)]

    def fertilities(self, t: Value) -> list[Value]:
        """Return F = 1 - w + w π, and 0 for an absent strategy."""
        system, ops = self._system, self._ops
        intensity, earned = system.number(self._shared.intensity), self.payoffs(t)
        if (node := system.program.baselines[self.rules.own.start]) != ZERO:
            baseline = system.at(self._now, t)(node)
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
        scale, mutator = 1.0 / whole, self._mutator()
        parents = [ops.where(pure, xk, weight * scale) for xk, weight in zip(self._x, parents, strict=True)]
        if not self.rules.is_even:
            return Births([dot(ops, parents, column) for column in zip(*mutator, strict=True)], ~sound)
        (faithful, to_each), pairs = mutator[0], zip(parents, sums_of_the_others(parents), strict=True)
        return Births([ops.fma(faithful, own, to_each * others) for own, others in pairs], ~sound)

    def meetings(self, t: Value) -> Meetings:
        ops, counts, unsound = self._ops, self.counts, None
        if self.rules.choices:
            return Meetings([], counts, None)
        if self.rules.process == REVISION:
            coming = self._revisions(t)
        elif self.rules.process == "moran":
            shares, unsound = self.births(t)
            coming = [shares]
        else:
            mutator, per_pair = self._mutator(), self._constants(self.rules.per_pair)
            mutator = [mutator[0][1:] * len(counts)] if self.rules.is_even else mutator
            coming = [
                [ops.fma(count, rate, q) for count, q in zip(counts, row, strict=True)]
                for rate, row in zip(per_pair, mutator, strict=True)
            ]
        rates = sums_of_the_others(coming[0]) if len(coming) == 1 else _off_the_diagonal(coming)
        if self.rules.process == REVISION:
            most = ops.greater(self._number(self._system.program.highest_rate), _USUAL_RATE)
            unsound = ~(total(rates) <= most)
        return Meetings(coming, [count * rate for count, rate in zip(counts, rates, strict=True)], unsound)

    def _revisions(self, t: Value) -> list[list[Value]]:
        table = self.rules.revisions
        return [
            [self._ops.where(count > 0.0, rate, 0.0) for rate in point.each(row)]
            for count, row, point in zip(self.counts, table, self._in_company(sum(table, ()), t), strict=True)
        ]

    def _choices(self, t: Value, residents: list[Value]) -> list[Value]:
        """Return the chance that the picked individual chooses each strategy."""
        company, x = self.company(), list(self._now.x)
        for k, (row, hit) in enumerate(zip(self.rules.own, residents, strict=True)):
            x[row] = self._ops.where(hit > 0.0, company[k][row], company[k - 1][row])
        return self._system.at(self._now._replace(x=x), t).each(self.rules.choices)

    def replaced(
        self, t: Value, rates: Meetings, variate: Value, coin: Value
    ) -> tuple[list[Value], Value | None]:
        """Return the counts after the meeting that `variate` picks, and whether a payoff there was undefined.

        The variate is uniform up to the sum of `rates.exposed`, and the coin up to 1. It may pick none.
        """
        ops, counts, undefined = self._ops, self.counts, None
        residents, offset = _picked(ops, rates.exposed, variate)
        if len(counts) == 2:
            newcomers = residents[::-1]
        else:
            if self.rules.choices:
                coming = self._choices(t, residents)
                undefined = (total(residents) > 0.0) & ops.isnan(total(coming))
            else:
                coming = _row_of(ops, residents, rates.coming)
            others = [(1.0 - hit) * rate for hit, rate in zip(residents, coming, strict=True)]
            newcomers, _ = _picked(ops, others, offset / _chosen(ops, residents, counts))
        change = total(residents) * total(newcomers)
        if self.rules.process == "fermi":
            ops.next_stage()
            wins, undefined = self._resident_wins(t, residents, newcomers, coin)
            change = ops.where(wins, -change if self.rules.is_even else 0.0, change)
        steps = map(operator.sub, newcomers, residents)
        return [ops.fma(change, step, count) for step, count in zip(steps, counts, strict=True)], undefined

    def _resident_wins(
        self, t: Value, residents: list[Value], newcomers: list[Value], coin: Value
    ) -> tuple[Value, Value]:
        """Compare the payoffs by Fermi's rule, unless the meeting was a mutation. They may be undefined."""
        ops, earned, partners = self._ops, self.payoffs(t), _chosen(self._ops, newcomers, self.counts)
        lead = _chosen(ops, newcomers, earned) - _chosen(ops, residents, earned)
        lead = ops.where(partners > 0.0, lead, 0.0)
        undefined, lead = ~(ops.abs(lead) < math.inf), self._number(self._shared.intensity) * lead
        odds = ops.exp_of_negative(-ops.abs(lead))
        (per_pair,) = _row_of(ops, residents, [[rate] for rate in self._constants(self.rules.per_pair)])
        chances, met = _row_of(ops, residents, self._mutator()), partners * per_pair
        mutated = chances[1] if self.rules.is_even else _chosen(ops, newcomers, chances)
        return coin * (1.0 + odds) * (met + mutated) < met * ops.where(lead > 0.0, odds, 1.0), undefined

    def _mutator(self) -> list[list[Value]]:
        return list(map(self._constants, self.rules.mutator))

    def _constants(self, nodes: Iterable[Node]) -> list[Value]:
        return Evaluator(self._ops, slots=self._system.constants).each(nodes)


def _off_the_diagonal(rows: Sequence[Sequence[Value]]) -> list[Value]:
    """Return each row's sum without its own entry."""
    return [total([*row[:i], *row[i + 1 :]]) for i, row in enumerate(rows)]


def _row_of(ops: Ops, hits: Sequence[Value], rows: list[list[Value]]) -> list[Value]:
    """Return the row that was hit, or the only one."""
    return rows[0] if len(rows) == 1 else [_chosen(ops, hits, column) for column in zip(*rows, strict=True)]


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
