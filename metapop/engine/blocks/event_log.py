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


class Slate(NamedTuple):
    rows: np.ndarray
    # Its one entry says how many rows are filled.
    filled: np.ndarray
    # The address of a function that moves them to the log.
    wipe: int


class EventLog:
    """One thread's. It must outlive its slate."""

    def __init__(self) -> None:
        self._parts: list[np.ndarray] = []
        self._failures: list[BaseException] = []
        rows, filled = np.empty((BLOCK, EVENT_SIZE)), np.zeros(1, np.int64)
        # Not a method, since a cycle would keep the arrays until it is searched for.
        self._wipe = ctypes.CFUNCTYPE(None)(partial(_wipe, rows, filled, self._parts, self._failures))
        self.slate = Slate(rows, filled, ctypes.c_void_p.from_buffer(self._wipe).value or 0)

    def take(self) -> list[np.ndarray]:
        """Those since the last call."""
        if self.slate.filled[0]:
            self._wipe()
        if self._failures:
            raise self._failures[0]
        parts, self._parts[:] = self._parts.copy(), []
        return parts


def _wipe(
    rows: np.ndarray, filled: np.ndarray, parts: list[np.ndarray], failures: list[BaseException]
) -> None:
    count, filled[0] = filled[0], 0
    try:
        parts.append(rows[:count].copy())
    except BaseException as failure:
        # It cannot pass through the compiled caller.
        failures.append(failure)


@inlined
def note_event(slate: Slate, identity: float, time: float, old: float, new: float, amount: float) -> None:
    if slate.filled[0] == len(slate.rows):
        call_back(slate.wipe)
    row = slate.rows[slate.filled[0]]
    row[0], row[1], row[2], row[3], row[4] = identity, time, old, new, amount
    slate.filled[0] += 1
