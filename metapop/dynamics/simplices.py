"""One step of the frequencies, each simplex by the method that suits its rule."""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

from metapop.dynamics.fluxes import Balance, advanced, balance, roughly_advanced
from metapop.dynamics.replicator import dot, euler_grown, grown, log_growth, normalised, predicted
from metapop.dynamics.system import State, System
from metapop.dynamics.underflow import log_ratios
from metapop.formulas.arithmetic import Evaluator, Ops, Value
from metapop.formulas.expression import Node


class Corrected(NamedTuple):
    x: list[Value]
    # It gives each strategy's log growth, up to a term that they share.
    growth: Callable[[], list[Value]]


class Unmoved:
    """A step from x, with the rates at `start`. This kind is for a simplex that only generations change."""

    def __init__(self, system: System, own: range, x: Sequence[Value], start: Evaluator, h: Value) -> None:
        self._system, self._ops, self._own, self._all = system, system.ops, own, x
        self.x, self._start, self._h = [x[k] for k in own], start, h

    def by_euler(self) -> tuple[list[Value], Value | None]:
        """Return the frequencies, and whether one had to be stopped short of 0."""
        return self.predicted(), None

    def predicted(self) -> list[Value]:
        return self.x

    def corrected(self, guess: Sequence[Value], end: Evaluator, half: Value) -> Corrected:
        """Average the rates with those at the end. `guess` has the frequencies of all simplices there."""
        return Corrected(self.x, lambda: [0.0] * len(self.x))


class _Selected(Unmoved):
    def _fitness(self, point: Evaluator) -> list[Value]:
        return [point(self._system.program.growth[k]) for k in self._own]

    def by_euler(self) -> tuple[list[Value], Value | None]:
        weights, overshot = euler_grown(self._ops, self.x, self._fitness(self._start), self._h)
        return normalised(weights), overshot

    def predicted(self) -> list[Value]:
        self._first = log_growth(self._fitness(self._start), self._h)
        return predicted(self._ops, self.x, self._first)

    def corrected(self, guess: Sequence[Value], end: Evaluator, half: Value) -> Corrected:
        ops, last = self._ops, log_growth(self._fitness(end), half)
        mean = [ops.fma(a, 0.5, b) for a, b in zip(self._first, last, strict=True)]
        ops.next_stage()
        weights = grown(ops, self.x, mean)
        ops.next_stage()
        return Corrected(normalised(weights), lambda: [*mean, 0.0])


class _Exchanged(Unmoved):
    def by_euler(self) -> tuple[list[Value], Value | None]:
        step = balance(self._system, self._own, self._all, self._start, self._h)
        weights, overshot = euler_grown(self._ops, self.x, step.growth, 1.0, mean=0.0)
        return normalised([w + b for w, b in zip(weights, step.inflow, strict=True)]), overshot

    def predicted(self) -> list[Value]:
        self._first = balance(self._system, self._own, self._all, self._start, self._h)
        return roughly_advanced(self._ops, self.x, self._first)

    def corrected(self, guess: Sequence[Value], end: Evaluator, half: Value) -> Corrected:
        ops, last = self._ops, balance(self._system, self._own, guess, end, self._h)
        share = self._share_of_the_start(guess, end, last)
        mean = Balance(*(_averaged(ops, *rows, share) for rows in zip(self._first, last, strict=True)))
        ops.next_stage()
        x = normalised(advanced(ops, self.x, mean))
        return Corrected(x, partial(log_ratios, ops, self.x, x, mean.growth))

    def _share_of_the_start(self, guess: Sequence[Value], end: Evaluator, last: Balance) -> Value:
        return 0.5


class _Responding(_Exchanged):
    def _share_of_the_start(self, guess: Sequence[Value], end: Evaluator, last: Balance) -> Value:
        """Give the first best response its time up to a switch.

        If the second leads back across it, give the first Filippov's share, which ends the step on the tie.
        """
        system, ops, own = self._system, self._ops, self._own
        nodes = system.program.fitness[own.start : own.stop]
        before, after = self._start.each(nodes), end.each(nodes)
        change = list(map(operator.sub, _best(ops, before), _best(ops, after)))
        lead, lag = dot(ops, change, before), -dot(ops, change, after)

        def at_a_switch() -> list[Value]:
            x = [*guess[: own.start], *roughly_advanced(ops, self.x, last), *guess[own.stop :]]
            y = end.each(Node("y", index=k) for k in range(system.program.coordinates))
            back = ops.greater(0.0, dot(ops, change, system.at(State(x, y), end(Node("t"))).each(nodes)))
            longer = ops.greater(lead, back)
            return [ops.where(longer + lag > 0.0, longer / (longer + lag), 0.5)]

        return ops.patch([0.5], lead + lag > 0.0, at_a_switch)[0]


def _best(ops: Ops, fitness: Sequence[Value]) -> list[Value]:
    most = reduce(ops.greater, fitness)
    return normalised([ops.where(f >= most, 1.0, 0.0) for f in fitness])


def _averaged(ops: Ops, first: Sequence[Value], last: Sequence[Value], share: Value) -> list[Value]:
    return [ops.fma(share, a, (1.0 - share) * b) for a, b in zip(first, last, strict=True)]


_OF_RULES = {"discrete": Unmoved, "best-response": _Responding}


def simplex_steps(system: System, x: Sequence[Value], start: Evaluator, h: Value) -> list[Unmoved]:
    def kind(own: range, rule: str) -> type[Unmoved]:
        usual = _Exchanged if system.program.fluxes_in(own) else _Selected
        return _OF_RULES.get(rule, usual)

    rules = zip(system.program.spans, system.program.rules, strict=True)
    return [kind(own, rule)(system, own, x, start, h) for own, rule in rules]
