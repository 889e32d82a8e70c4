"""A subpopulation's state, and a program's formulas at it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from metapop.dynamics.program import Program
from metapop.formulas.arithmetic import Evaluator, Ops, Value
from metapop.formulas.expression import Node

# Formulas are taken this far inside a step, so that a switch in t at one of its ends counts on its own side.
INSET = 1e-9
# As a share of the duration: a step that ends so little before a whole time has that generation.
WHOLE_TIME_SLACK = 2e-13


class State(NamedTuple):
    x: Sequence[Value]
    y: Sequence[Value]
    # The values of `Program.carried` at y, if they are known.
    carried: Sequence[Value] = ()


@dataclass
class System:
    """A program, with the operations and constants to evaluate it by."""

    program: Program
    ops: Ops
    constants: Any

    def at(self, state: State, t: Value, events: Sequence[Value] = ()) -> Evaluator:
        known = zip(self.program.carried, state.carried, strict=False)
        return Evaluator(
            self.ops, x=state.x, y=state.y, t=t, events=events, slots=self.constants, known=known
        )

    def start_of_step(self, state: State, t: Value, h: Value) -> Evaluator:
        return self.at(state, self.ops.fma(h, INSET, t))

    def late_in_step(self, t: Value, h: Value) -> Value:
        """Return a time just before a step's end. In a very short one, `INSET` is lost to rounding."""
        return self.ops.lesser(self.ops.fma(h, 1 - INSET, t), (1 - 2.0**-51) * (t + h))

    def number(self, slot: Node) -> Value:
        return self.constants[slot.index]

    def limits(self, axis: int) -> tuple[Value, Value]:
        low, high = self.program.limits[axis]
        return self.number(low), self.number(high)

    def window(self, axis: int) -> tuple[Value, Value]:
        window = self.program.windows[axis]
        return self.number(window.low), self.number(window.high)
