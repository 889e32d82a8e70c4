"""How kernels read and write the rows of a `Layout`."""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

from metapop.dynamics.jumps import Jump
from metapop.dynamics.passage import after_interaction, after_test
from metapop.dynamics.system import State, System
from metapop.engine.blocks.layout import Layout
from metapop.vector.lanes import Lanes, Rows


def read(rows: Rows, first: int, count: int) -> list[Lanes]:
    return [rows[first + k] for k in range(count)]


def write(rows: Rows, first: int, values: Sequence[Any]) -> None:
    for k, value in enumerate(values):
        rows[first + k] = value


def state_of(at: Layout, rows: Rows) -> State:
    values = read(rows, 0, at.passage)
    return State(values[: at.strategies], values[at.strategies : at.variables], values[at.variables :])


def counters_of(at: Layout, state: Rows) -> list[Lanes]:
    return read(state, at.counters, at.candidates - at.counters)


def apply_jump(system: System, at: Layout, state: Rows, jump: Jump) -> None:
    """Count a jump, and set the variables that it may have reset. The frequencies are for the caller."""
    for counter, is_counted in jump.counted.items():
        state[at.counters + counter] += system.ops.where(is_counted, 1.0, 0.0)
    if any(channel.value for channel in system.program.channels):
        write(state, at.strategies, [*jump.end.y, *system.at(jump.end, 0.0).each(system.program.carried)])


def watch_passage(system: System, at: Layout, state: Rows, t: Lanes, after_others: bool = False) -> None:
    """Test the present state, if a first passage is watched for. Others may have moved x meanwhile."""
    if system.program.passage is None:
        return
    now, events = state_of(at, state), counters_of(at, state)
    record = after_test(system, state[at.passage], now, t, events)
    if at.stepped > at.last_test:
        if after_others:
            before = read(state, at.last_test, at.stepped - at.last_test)
            on_the_way = after_interaction(system, record, before[: at.strategies], now, t, events)
            # What is counted is a leap, and passes nothing on its way.
            is_smooth = reduce(operator.and_, map(operator.eq, before[at.strategies :], events))
            record = system.ops.where(is_smooth, on_the_way, record)
        write(state, at.last_test, [*now.x, *events])
    state[at.passage] = record


def set_flags(at: Layout, work: Rows, packed: Lanes) -> None:
    work[at.flags] = packed
    work.mark(at.flags)
