"""One pass of a thread over its blocks. Each takes all the stages of the pass while it is in cache."""

import numpy as np

from metapop.engine.blocks.job import Job, Scratch, Task
from metapop.engine.interaction.shares import NO_BLOCK, Share, next_block
from metapop.engine.steps.parts import Stage
from metapop.engine.steps.stepping import advance
from metapop.vector.compiler import Address, Numbers, by_address

# A stage is a row of floats: the two addresses, and then up to six numbers.
_DRIVER, _OWN, _NUMBERS = range(3)
_PADDING = (0.0,) * 6


def _any_stage(job: Job, scratch: Scratch, own: Address, thread: int, block: int, numbers: Numbers) -> None:
    """This gives the signature alone."""


_advance, _call_stage = by_address(advance), by_address(_any_stage)


def own_stage(steps: range, frames: range = range(0), first_slot: int = 0, moved: bool = False) -> Stage:
    """Return the stage in which a block is left alone, to do a `Task`."""
    return Stage(0, 0, (steps.start, steps.stop, frames.start, frames.stop, first_slot, moved))


def table_of(stages: list[Stage]) -> np.ndarray:
    return np.array(
        [(driver, own, *numbers, *_PADDING[len(numbers) :]) for driver, own, numbers in stages], float
    )


def take_pass(job: Job, scratch: Scratch, share: Share, stages: np.ndarray) -> None:
    block = next_block(share, NO_BLOCK)
    while block != NO_BLOCK and not job.stop[0]:
        for k in range(len(stages)):
            driver, own, n = int(stages[k, _DRIVER]), int(stages[k, _OWN]), stages[k, _NUMBERS:]
            if driver:
                _call_stage(driver, job, scratch, own, share.thread, block, n)
            else:
                task = Task(block, block + 1, int(n[0]), int(n[1]), int(n[2]), int(n[3]), int(n[4]), n[5] > 0)
                _advance(job.drivers.advance, job, scratch, task)
        block = next_block(share, block)
