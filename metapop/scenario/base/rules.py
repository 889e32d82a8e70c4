"""The rules of change, as formulas. The engine, the solvers and the analysis all take them from here.

Each is a case of one law within a role: dx_k/dt = x_k (g_k − x·g) + Σ_i (x_i ρ_ik − x_k ρ_ki).
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import NamedTuple

from metapop.formulas.expression import ONE, ZERO, Node, number, sum_of, walk
from metapop.formulas.rounding import with_exact_ties
from metapop.scenario.base.roles import Read, Role, node_of

# A fitness that is 0 up to rounding is not negative.
LEAST_FITNESS = -1e-12


class Flux(NamedTuple):
    """So much of the source turns into the target, per unit of time and of the source."""

    source: int
    target: int
    rate: Node


class Law(NamedTuple):
    # g for each strategy, and the ρ that may be other than 0.
    growth: tuple[Node, ...]
    fluxes: tuple[Flux, ...]


class Signed(NamedTuple):
    """A strategy's fitness, which must not be negative; or with no row the mean, which must be positive."""

    row: int | None
    # It is 0 where the sign does not matter, as for a strategy that is absent.
    matters: Node
    fitness: Node


class Rule:
    """A role's rule. Its lists have an entry for each of the role's strategies."""

    def __init__(self, role: Role, read: Read = node_of, fitness: Sequence[Node] = ()) -> None:
        """`fitness` is the role's own without the baseline, if the caller has a quicker form of it."""
        self.role, self._read = role, read
        self._x = [Node("x", index=k) for k in role.own]
        self._fitness = tuple(fitness) or role.fitness_nodes(read)

    def law(self) -> Law:
        """Return its flow. That of `discrete` is the change in one generation."""
        role, fitness = self.role, self._fitness
        if role.revises:
            growth, rates = (ZERO,) * len(fitness), self.revision_rates()
        else:
            growth, parents = fitness, self.full_fitness() if role.reads_baseline else ()
            if role.dynamics != "replicator":
                mean = self._mean(parents)
                growth, parents = (tuple(Node("/", f, mean) for f in row) for row in (fitness, parents))
            rates = [[_times(f, q) for q in row] for f, row in zip(parents, self._mutator(), strict=False)]
        fluxes = (
            Flux(i, k, rate)
            for i, row in zip(role.own, rates, strict=False)
            for k, rate in zip(role.own, row, strict=True)
            if i != k and rate != ZERO
        )
        return Law(growth, tuple(fluxes))

    def velocity(self) -> list[Node]:
        """Return dx/dt."""
        (growth, fluxes), x = self.law(), dict(zip(self.role.own, self._x, strict=True))
        mean = self._mean(growth)
        terms = {k: [_times(x[k], _minus(g, mean))] for k, g in zip(x, growth, strict=True)}
        for source, target, rate in fluxes:
            terms[target].append(amount := Node("*", x[source], rate))
            terms[source].append(Node("negate", amount))
        return list(map(sum_of, terms.values()))

    def offspring(self) -> list[Node]:
        """Return what the next generation's frequencies are in proportion to."""
        # One that is absent need have no fitness.
        parents = [
            Node("where", xk, Node("*", xk, Node("max", f, ZERO)), ZERO)
            for xk, f in zip(self._x, self.full_fitness(), strict=True)
        ]
        return self._mutated(parents)

    def revision_rates(self) -> list[list[Node]]:
        """Return ρ by (from, to), with the mutator. The diagonal moves nothing."""
        f = self._fitness
        match self.role.dynamics:
            case "logit":
                precision = self._read(self.role.precision)
                exponents = [_times(precision, fk) for fk in f]
                most = reduce(partial(Node, "max"), exponents)
                return [self._mutated(_shares([Node("exp", Node("-", z, most)) for z in exponents]))] * len(f)
            case "best-response":
                # Each against the others alone, so that intervals can tell a clear best.
                are_best = list(map(partial(Node, ">="), f, _greatest_of_the_others(f)))
                return [self._mutated(_shares(are_best))] * len(f)
            case "smith":
                gains = [[Node("max", Node("-", fk, fi), ZERO) for fk in f] for fi in f]
            case _:
                mean = self._mean(f)
                gains = [[Node("max", Node("-", fk, mean), ZERO) for fk in f]] * len(f)
        return [self._mutated([*row[:i], ZERO, *row[i + 1 :]]) for i, row in enumerate(gains)]

    def rates_on_counts(self) -> list[list[Node]]:
        """Return `revision_rates` for whole individuals, among whom rounding must decide no tie."""
        rates, given = self.revision_rates(), set(walk(self._fitness))
        if self.role.dynamics != "best-response":
            return rates
        return [
            [with_exact_ties(r, lambda node: node.op == ">=" and node not in given) for r in rates[0]]
        ] * len(rates)

    def full_fitness(self) -> tuple[Node, ...]:
        """Return each fitness with the baseline."""
        return tuple(sum_of([f, self._read(self.role.baseline)]) for f in self._fitness)

    def signed(self) -> list[Signed]:
        """List the fitnesses whose sign matters."""
        role, found = self.role, list[Signed]()
        if not role.reads_baseline:
            return found
        full, mutator = self.full_fitness(), self._mutator()
        for i, (row, xi, f) in enumerate(zip(role.own, self._x, full, strict=True)):
            if role.has_generations:
                found.append(Signed(row, xi, f))
            elif mutator and (mutated := sum_of([*mutator[i][:i], *mutator[i][i + 1 :]])) != ZERO:
                found.append(Signed(row, Node("and", xi, mutated), f))
        return found + [Signed(None, ONE, self._mean(full))] * (role.dynamics != "replicator")

    def guard(self) -> Node:
        """Return 0, or NaN where the rule cannot take the sign of a fitness."""
        faults = [
            Node("<=", f, ZERO) if row is None else Node("and", matters, Node("<", f, number(LEAST_FITNESS)))
            for row, matters, f in self.signed()
        ]
        return Node("where", reduce(partial(Node, "or"), faults), number(math.nan), ZERO) if faults else ZERO

    def _mean(self, values: Sequence[Node]) -> Node:
        return sum_of(map(_times, self._x, values))

    def _mutator(self) -> list[list[Node]]:
        return [list(map(self._read, row)) for row in self.role.mutator]

    def _mutated(self, amounts: list[Node]) -> list[Node]:
        """Return the row of amounts times Q."""
        columns = zip(*self._mutator(), strict=True)
        return [sum_of(map(_times, amounts, column)) for column in columns] or amounts


def _times(a: Node, b: Node) -> Node:
    return ZERO if ZERO in (a, b) else b if a == ONE else a if b == ONE else Node("*", a, b)


def _minus(a: Node, b: Node) -> Node:
    return a if b == ZERO else Node("-", a, b)


def _shares(weights: Sequence[Node]) -> list[Node]:
    scale = Node("/", ONE, sum_of(weights))
    return [Node("*", weight, scale) for weight in weights]


def _greatest_of_the_others(values: Sequence[Node]) -> list[Node]:
    greater = partial(Node, "max")
    before, after = list(accumulate(values[:-1], greater)), list(accumulate(values[:0:-1], greater))[::-1]
    return [after[0], *map(greater, before, after[1:]), before[-1]]
