"""The events of tracked subpopulations, on their way from compiled code, which allocates nothing."""

import ctypes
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
        self._failure: BaseException | None = None
        self._callback = ctypes.CFUNCTYPE(None)(self._wipe)
        address = ctypes.cast(self._callback, ctypes.c_void_p).value
        self.slate = Slate(np.empty((BLOCK, EVENT_SIZE)), np.zeros(1, np.int64), int(address or 0))

    def _wipe(self) -> None:
        filled, self.slate.filled[0] = self.slate.filled[0], 0
        try:
            self._parts.append(self.slate.rows[:filled].copy())
        except BaseException as failure:
            # It cannot pass through the compiled caller.
            self._failure = failure

    def take(self) -> list[np.ndarray]:
        """Those since the last call."""
        if self.slate.filled[0]:
            self._wipe()
        if self._failure:
            raise self._failure
        parts, self._parts = self._parts, []
        return parts


@inlined
def note_event(slate: Slate, identity: float, time: float, old: float, new: float, amount: float) -> None:
    if slate.filled[0] == len(slate.rows):
        call_back(slate.wipe)
    row = slate.rows[slate.filled[0]]
    row[0], row[1], row[2], row[3], row[4] = identity, time, old, new, amount
    slate.filled[0] += 1
