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


def rules_of(system: System) -> Rules:
    return system.program.part(Rules)


def counts_of(system: System, now: State) -> list[Value]:
    size = system.number(rules_of(system).size)
    return [system.ops.floor(system.ops.fma(xk, size, 0.5)) for xk in now.x]


def frequencies_of(system: System, counts: Sequence[Value]) -> list[Value]:
    """By division, so that a fixed strategy is at 1, and 3 of 10 at 0.3."""
    return [count / system.number(rules_of(system).size) for count in counts]


def company(system: System, now: State, counts: Sequence[Value]) -> list[Sequence[Value]]:
    """By strategy: the frequencies that one of its individuals plays against."""
    if rules_of(system).self_interaction:
        return [now.x] * len(counts)
    others, own = (
        system.number(rules_of(system).others),
        [system.ops.greater(count - 1.0, 0.0) for count in counts],
    )
    if any("x" in node.uses for node in rules_of(system).entries):
        # A threshold or a root can tell a quotient from the faster product.
        shares, own = ([count / others for count in row] for row in (counts, own))
    else:
        shares, own = ([count * (1.0 / others) for count in row] for row in (counts, own))
    return [[*shares[:k], own[k], *shares[k + 1 :]] for k in range(len(counts))]


def payoffs(system: System, now: State, counts: Sequence[Value], t: Value) -> list[Value]:
    """Without the baseline. That of an absent strategy means nothing, and may be NaN."""
    nodes, point = rules_of(system).played, system.at(now, t)
    if rules_of(system).self_interaction:
        return point.each(nodes)
    of_the_place = {arg for node in walk(nodes) if "x" in node.uses for arg in node.args} | set(nodes)
    known = [(n, point(n)) for n in walk(nodes) if n in of_the_place and n.args and "x" not in n.uses]
    return [
        Evaluator(system.ops, x=x, y=now.y, t=t, slots=system.constants, known=known)(node)
        for node, x in zip(nodes, company(system, now, counts), strict=True)
    ]


def fertilities(system: System, now: State, counts: Sequence[Value], t: Value) -> list[Value]:
    """F = 1 - w + w π, and 0 for an absent strategy."""
    ops, intensity, earned = (
        system.ops,
        system.number(rules_of(system).intensity),
        payoffs(system, now, counts, t),
    )
    if system.program.baseline != ZERO:
        baseline = system.at(now, t)(system.program.baseline)
        earned = [payoff + baseline for payoff in earned]
    return [
        ops.where(count > 0.0, ops.fma(intensity, payoff, 1.0 - intensity), 0.0)
        for count, payoff in zip(counts, earned, strict=True)
    ]


def is_pure(system: System, now: State) -> Value:
    return reduce(system.ops.greater, now.x) >= 1.0


class Births(NamedTuple):
    # By strategy: the chance that a child has it.
    shares: list[Value]
    # Whether some F is negative or undefined, or all are 0 where it matters who is the parent.
    unsound: Value


def births(system: System, now: State, counts: Sequence[Value], t: Value) -> Births:
    ops, fertility = system.ops, fertilities(system, now, counts, t)
    parents = [count * ops.greater(0.0, f) for count, f in zip(counts, fertility, strict=True)]
    whole, pure = total(parents), is_pure(system, now)
    sound = (reduce(ops.lesser, fertility) >= NEGATIVE_BIRTHS) & (whole < math.inf) & (pure | (whole > 0.0))
    scale = 1.0 / whole
    parents = [ops.where(pure, xk, weight * scale) for xk, weight in zip(now.x, parents, strict=True)]
    faithful, to_each = system.number(rules_of(system).faithful), system.number(rules_of(system).to_each)
    pairs = zip(parents, sums_of_the_others(parents), strict=True)
    return Births([ops.fma(faithful, own, to_each * others) for own, others in pairs], ~sound)


class Meetings(NamedTuple):
    # By strategy: the rate at which it comes to one individual, and at which others come to all of its own.
    coming: list[Value]
    exposed: list[Value]
    unsound: Value | None


def meetings(system: System, now: State, counts: Sequence[Value], t: Value) -> Meetings:
    if rules_of(system).process == "moran":
        coming, unsound = births(system, now, counts, t)
    else:
        per_pair, to_each = system.number(rules_of(system).per_pair), system.number(rules_of(system).to_each)
        coming, unsound = [system.ops.fma(count, per_pair, to_each) for count in counts], None
    exposed = [count * rate for count, rate in zip(counts, sums_of_the_others(coming), strict=True)]
    return Meetings(coming, exposed, unsound)


def _picked(ops: Ops, weights: Sequence[Value], dart: Value) -> tuple[list[Value], Value]:
    """By weight, 1 if the dart is in its stretch, and how far into that. Rounding may leave it in none."""
    hits, offset = [], dart
    for weight in weights:
        is_past = dart >= 0.0
        hits.append(ops.where(is_past & (dart < weight), 1.0, 0.0))
        offset, dart = ops.where(is_past, dart, offset), dart - weight
    return hits, offset


def _chosen(ops: Ops, hits: Sequence[Value], values: Sequence[Value]) -> Value:
    return total([ops.where(hit > 0.0, value, 0.0) for hit, value in zip(hits, values, strict=True)])


def replaced(
    system: System, now: State, counts: Sequence[Value], t: Value, rates: Meetings, dart: Value, coin: Value
) -> tuple[list[Value], Value | None]:
    """The counts after the meeting that `dart` picks, if any, and whether a payoff there was undefined.

    The dart is uniform up to the sum of `rates.exposed`, and the coin up to 1.
    """
    ops, undefined = system.ops, None
    residents, offset = _picked(ops, rates.exposed, dart)
    if len(counts) == 2:
        newcomers = residents[::-1]
    else:
        others = [(1.0 - hit) * rate for hit, rate in zip(residents, rates.coming, strict=True)]
        newcomers, _ = _picked(ops, others, offset / _chosen(ops, residents, counts))
    change = total(residents) * total(newcomers)
    if rules_of(system).process == "fermi":
        ops.next_stage()
        earned, partners = payoffs(system, now, counts, t), _chosen(ops, newcomers, counts)
        lead = ops.where(
            partners > 0.0, _chosen(ops, newcomers, earned) - _chosen(ops, residents, earned), 0.0
        )
        undefined, lead = ~(ops.abs(lead) < math.inf), system.number(rules_of(system).intensity) * lead
        odds = ops.exp_of_negative(-ops.abs(lead))
        # The resident wins, unless the meeting was its mutation.
        met = partners * system.number(rules_of(system).per_pair)
        to_win = met * ops.where(lead > 0.0, odds, 1.0)
        change = ops.where(
            coin * (1.0 + odds) * (met + system.number(rules_of(system).to_each)) < to_win, -change, change
        )
    steps = map(operator.sub, newcomers, residents)
    return [ops.fma(change, step, count) for step, count in zip(steps, counts, strict=True)], undefined
