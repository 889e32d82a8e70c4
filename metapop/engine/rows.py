"""How kernels read and write the rows of a `Layout`."""

from collections.abc import Sequence
from typing import Any

from metapop.dynamics.passage import after_mixing, after_test
from metapop.dynamics.system import State, System
from metapop.engine.layout import Layout
from metapop.vector.lanes import Lanes, Rows


def read(rows: Rows, first: int, count: int) -> list[Lanes]:
    return [rows[first + k] for k in range(count)]


def write(rows: Rows, first: int, values: Sequence[Any]) -> None:
    for k, value in enumerate(values):
        rows[first + k] = value


def state_of(at: Layout, rows: Rows) -> State:
    values = read(rows, 0, at.passage)
    return State(values[: at.strategies], values[at.strategies : at.variables], values[at.variables :])


def event_counts(system: System, at: Layout, state: Rows) -> dict[str, Any]:
    """As formulas take them."""
    replacements = state[at.replacements] if system.program.turnover else 0.0
    return {"mutations": state[at.mutations], "replacements": replacements}


def watch_passage(system: System, at: Layout, state: Rows, t: Lanes, may_have_mixed: bool = False) -> None:
    """Test the present state, if a first passage is watched for."""
    if system.program.passage is None:
        return
    now, counts = state_of(at, state), event_counts(system, at, state)
    record = after_test(system, state[at.passage], now, t, **counts)
    if at.stepped > at.last_test:
        if may_have_mixed:
            *before, replacements = read(state, at.last_test, at.strategies + 1)
            on_the_way = after_mixing(system, record, before, now, t, **counts)
            # A replacement is a jump.
            record = system.ops.where(replacements == counts["replacements"], on_the_way, record)
        write(state, at.last_test, [*now.x, counts["replacements"]])
    state[at.passage] = record


def set_flags(at: Layout, work: Rows, packed: Lanes) -> None:
    work[at.flags] = packed
    work.mark(at.flags)
