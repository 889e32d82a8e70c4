"""One step of the frequencies, each simplex by the method that suits its rule."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from metapop.dynamics.fluxes import Balance, advanced, balance, roughly_advanced
from metapop.dynamics.replicator import euler_grown, grown, log_growth, normalised, predicted
from metapop.dynamics.system import System
from metapop.dynamics.underflow import log_ratios
from metapop.formulas.arithmetic import Evaluator, Ops, Value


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
        mean = _averaged(ops, self._first, last)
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
        ops, last = self._ops, balance(self._system, self._own, guess, end, half)
        mean = Balance(*(_averaged(ops, *rows) for rows in zip(self._first, last, strict=True)))
        ops.next_stage()
        x = normalised(advanced(ops, self.x, mean))
        return Corrected(x, partial(log_ratios, ops, self.x, x, mean.growth))


def _averaged(ops: Ops, whole: Sequence[Value], half: Sequence[Value]) -> list[Value]:
    """The first changes are those of the whole step, and the second of half of it."""
    return [ops.fma(a, 0.5, b) for a, b in zip(whole, half, strict=True)]


def simplex_steps(system: System, x: Sequence[Value], start: Evaluator, h: Value) -> list[Unmoved]:
    program = system.program
    kinds = (
        Unmoved if offspring else _Exchanged if program.fluxes_in(own) else _Selected
        for own, offspring in zip(program.spans, program.offspring, strict=True)
    )
    return [kind(system, own, x, start, h) for kind, own in zip(kinds, program.spans, strict=True)]
