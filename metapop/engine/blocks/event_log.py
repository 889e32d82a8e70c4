"""The events of tracked subpopulations, on their way from compiled code, which allocates nothing."""

import ctypes
from functools import partial
from typing import NamedTuple

import numpy as np

from metapop.vector.compiler import inlined
from metapop.vector.memory import BLOCK
from metapop.vector.primitives import call_back

# An event is a jump: the ID, the time, from, to, and the amount.
# Or it is a replacement, with its cause in place of "from", and then the ID of its source.
EVENT_SIZE = 5


class EventBuffer(NamedTuple):
    rows: np.ndarray
    # Its one entry says how many rows are filled.
    filled: np.ndarray
    # The address of a function that moves them to the log.
    flush: int


class EventLog:
    """One thread's. It must outlive its buffer."""

    def __init__(self) -> None:
        self._parts: list[np.ndarray] = []
        self._failures: list[BaseException] = []
        rows, filled = np.empty((BLOCK, EVENT_SIZE)), np.zeros(1, np.int64)
        # Not a method, since a cycle would keep the arrays until it is searched for.
        self._flush = ctypes.CFUNCTYPE(None)(partial(_flush, rows, filled, self._parts, self._failures))
        self.buffer = EventBuffer(rows, filled, ctypes.c_void_p.from_buffer(self._flush).value or 0)

    def take(self) -> list[np.ndarray]:
        """Return the events since the last call."""
        if self.buffer.filled[0]:
            self._flush()
        if self._failures:
            raise self._failures[0]
        parts, self._parts[:] = self._parts.copy(), []
        return parts


def _flush(
    rows: np.ndarray, filled: np.ndarray, parts: list[np.ndarray], failures: list[BaseException]
) -> None:
    count, filled[0] = filled[0], 0
    try:
        parts.append(rows[:count].copy())
    except BaseException as failure:
        # It cannot pass through the compiled caller.
        failures.append(failure)


@inlined
def note_event(
    buffer: EventBuffer, identity: float, time: float, old: float, new: float, amount: float
) -> None:
    if buffer.filled[0] == len(buffer.rows):
        call_back(buffer.flush)
    row = buffer.rows[buffer.filled[0]]
    row[0], row[1], row[2], row[3], row[4] = identity, time, old, new, amount
    buffer.filled[0] += 1
