"""One pass of a thread over its blocks. Each takes all that the pass has for it while it is in cache."""

from typing import NamedTuple

import numpy as np

from metapop.engine.finite.migration import migrate
from metapop.engine.interaction.cells import locate
from metapop.engine.interaction.contests import pair_up
from metapop.engine.interaction.founding import Founders, found
from metapop.engine.interaction.means import Means, add_block, fetch_means, relax
from metapop.engine.interaction.members import Members, sort_block
from metapop.engine.interaction.shares import NO_BLOCK, Share, next_block
from metapop.engine.interaction.turnover import Attempts, Window, attempt, wind_clocks
from metapop.engine.job import Job, Scratch, Task
from metapop.engine.stepping import advance
from metapop.vector.compiler import by_address, outlined
from metapop.vector.memory import BLOCK

NO_SPELLS, NO_WINDOW = np.empty((0, 3)), Window(0.0, 0.0, 0.0)
_advance = by_address(advance)


class Pass(NamedTuple):
    """What to do, in this order. By default, nothing."""

    step: int
    # Whether positions were set from outside.
    moved: bool = False
    # The window of the granted replacements. Those up to this time are made now.
    granted: Window = NO_WINDOW
    until: float = -np.inf
    mixing_after: np.ndarray = NO_SPELLS
    # The frames to tally, and where the first goes.
    frames: tuple[int, int, int] = (0, 0, 0)
    mixing_before: np.ndarray = NO_SPELLS
    founds_the_rest: bool = False
    takes_step: bool = False
    locates: bool = False
    winds_clocks: bool = False
    next_window: Window = NO_WINDOW
    adds_up: bool = False


def take_pass(
    job: Job,
    scratch: Scratch,
    share: Share,
    todo: Pass,
    means: Means | None,
    size: float | None,
    attempts: Attempts | None,
    members: Members | None,
    founders: Founders | None,
) -> None:
    """Code for a part that is None is not compiled. `size` is that of finite subpopulations that mix."""
    step, (first_frame, end_frame, slot) = todo.step, todo.frames
    block = next_block(share, NO_BLOCK)
    while block != NO_BLOCK and not job.stop[0]:
        count = min(BLOCK, job.size - block * BLOCK)
        if attempts is not None and todo.until > -np.inf:
            found(job, scratch, attempts, founders, block, todo.granted, todo.until)
        if means is not None:
            if size is None and len(todo.mixing_after) + len(todo.mixing_before):
                fetch_means(means, scratch, block)
            _mix(job, scratch, means, size, block, count, todo.mixing_after)
        if first_frame < end_frame or todo.moved:
            task = Task(block, block + 1, step, step, first_frame, end_frame, slot, todo.moved)
            _advance(job.drivers.advance, job, scratch, task)
        if means is not None:
            _mix(job, scratch, means, size, block, count, todo.mixing_before)
        if attempts is not None and todo.founds_the_rest:
            found(job, scratch, attempts, founders, block, todo.granted, np.inf)
        if todo.takes_step:
            _advance(
                job.drivers.advance, job, scratch, Task(block, block + 1, step, step + 1, 0, 0, 0, False)
            )
        if members is not None and todo.locates:
            locate(members.cells, job.state, block)
            sort_block(members, share.thread, block)
        if attempts is not None:
            if todo.winds_clocks:
                wind_clocks(job, scratch, job.state[block], count)
            if todo.next_window.start != todo.next_window.end:
                attempt(job, scratch, attempts, block, block % share.chunk == 0, todo.next_window)
                if attempts.pairs_at_once:
                    pair_up(job, attempts, None, block)
        if means is not None:
            if todo.locates:
                locate(means.cells, job.state, block)
            if todo.adds_up:
                add_block(means, scratch, job.state, share.thread, block)
        block = next_block(share, block)


@outlined
def _mix(
    job: Job, scratch: Scratch, means: Means, size: float | None, block: int, count: int, spells: np.ndarray
) -> None:
    for k in range(len(spells)):
        if size is None:
            relax(means, scratch, job.state[block], count, spells[k])
        else:
            migrate(job, scratch, means.cells.slots, means.values, block, size, spells[k])
