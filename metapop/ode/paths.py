"""Many paths of one flow, each from its own start and with its own parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from metapop.ode import rows as of
from metapop.ode.control import start
from metapop.ode.flow import Flow
from metapop.ode.stepper import FREE_ATTEMPTS, Stepper, learn_stepper, stepper_of
from metapop.ode.stepping import reach
from metapop.vector.compiler import Numbers, by_address, unsigned_range
from metapop.vector.frozen import Frozen
from metapop.vector.linking import callable_driver, driver_address
from metapop.vector.memory import BLOCK, new_table
from metapop.vector.primitives import call, fill

_reach = by_address(reach)
# The errors of a looser accuracy are about so many times as large.
LOOSER = 10
OTHER_FLOOR = 1e-200


class Accuracy(NamedTuple):
    # What the error estimates of all steps together may come to: in a logarithm, or by ratio in a position.
    tolerance: float
    # The longest stride of a slide, as a share of the run.
    stride: float
    # How much more than `SMALLEST_FREQUENCY` formulas see of the first strategy if it is rarer. Each
    # further one has more. In a twin, this shows whether the floor matters.
    floor: float = 0.0

    def looser(self) -> "Accuracy":
        return Accuracy(LOOSER * self.tolerance, LOOSER * self.stride, OTHER_FLOOR)


ONE_PATH, MANY_PATHS = Accuracy(1e-6, 2**-20), Accuracy(1e-5, 2**-14)


class Followed(NamedTuple):
    # By (time, row, path): x, y and the integrals. A path that has failed stays where it did.
    states: np.ndarray
    # By path: when it failed, or NaN; how many steps it tried; and how many were strides across a switch.
    failures: np.ndarray
    attempts: np.ndarray
    slides: np.ndarray


def follow_block(
    stepper: Stepper,
    driver: int,
    table: np.ndarray,
    tile: np.ndarray,
    shown: np.ndarray,
    times: Numbers,
    out: np.ndarray,
    frame: int,
) -> int:
    """Go on from a frame, or at -1 from the start in `shown`. Return the frame that is next after a while."""
    count, rows = out.shape[1], len(shown)
    for k in range(count * (frame < 0)):
        start(stepper, table, shown, k, 0.0)
    frame = max(frame, 0)
    for _ in range(max(4, 1024 // count)):
        while _reach(driver, stepper, table, tile, count, times[frame]):
            fill(count, tile[0], times[frame])
            call(stepper.kernels.show, count, stepper.constants, table, tile, shown)
            for row in unsigned_range(0, rows):
                for k in unsigned_range(0, count):
                    out[np.uint64(frame * rows) + row, k] = shown[row, k]
            frame += 1
            if frame == len(times):
                return frame
    return frame


class Paths:
    """It keeps its tables from call to call, so it serves one thread at a time."""

    def __init__(
        self, flow: Flow, constants: np.ndarray, stops: np.ndarray, free_attempts: float = FREE_ATTEMPTS
    ) -> None:
        """`stops` are all times that may be asked for, from 0 to the end."""
        stepper = stepper_of(flow, constants, stops, free_attempts)
        learn_stepper()
        self._stepper, self._follow, self._reach = (
            Frozen(stepper),
            callable_driver(follow_block),
            driver_address(reach),
        )
        self._usual, at = constants[list(flow.varied), None], stepper.at
        self._table, self._tile = new_table(at.lasting), new_table(at.total)
        self._shown = new_table(at.strategies + at.shown + len(flow.integrands))

    def follow(
        self,
        starts: np.ndarray,
        times: np.ndarray,
        accuracy: Accuracy | np.ndarray,
        varied: np.ndarray | None = None,
        on_pause: Callable[[], object] = lambda: None,
        kept: dict[int, np.ndarray] | None = None,
    ) -> Followed:
        """Follow a path from each column of `starts`. `accuracy` and `varied` may have as many columns.

        With `kept`, at first empty, the paths stay in it, and the next call takes them on to later times.
        """
        count, at, table = starts.shape[1], self._stepper.fields.at, self._table
        settings = np.empty((of.METHOD + len(self._usual), count))
        settings[: of.METHOD] = np.reshape(accuracy, (of.METHOD, -1))
        settings[of.METHOD :] = self._usual if varied is None else varied
        found = Followed(np.empty((len(times), len(self._shown), count)), *np.empty((3, count)))
        for first in range(0, count, BLOCK):
            some, size = slice(first, first + BLOCK), min(BLOCK, count - first)
            frame = 0 if kept and first in kept else -1
            if kept is not None:
                table = kept[first] = new_table(at.lasting) if frame else kept[first]
            table[: of.METHOD, :size] = settings[: of.METHOD, some]
            table[at.varied : at.anchors, :size] = settings[of.METHOD :, some]
            self._shown[: len(starts), :size] = starts[:, some]
            out = np.empty((len(times) * len(self._shown), size))
            while frame < len(times):
                on_pause()
                frame = self._follow(
                    self._stepper, self._reach, table, self._tile, self._shown, times, out, frame
                )
            found.states[..., some] = out.reshape(len(times), -1, size)
            found.failures[some] = np.where(
                table[of.METHOD, :size] == of.FAILED, table[at.time, :size], np.nan
            )
            found.attempts[some], found.slides[some] = table[of.ATTEMPTS, :size], table[of.SLIDES, :size]
        return found
