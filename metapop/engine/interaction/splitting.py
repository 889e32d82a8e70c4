"""Steps for subpopulations that interact, by Strang's splitting.

Each interaction acts for half a step, then each subpopulation takes the step on its own, and then they act
again in the opposite order. All stages between two barriers make one pass through memory.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from metapop.engine.blocks.job import FAULT_KIND, Job, Scratch, Task
from metapop.engine.interaction.work_stealing import NO_BLOCK, Share, next_block, share_out
from metapop.engine.steps.parts import Action, Arrays, Coupling, Stage, Workspace
from metapop.engine.steps.stepping import advance
from metapop.scenario.workload import may_settle
from metapop.vector.compiler import Address, Numbers, by_address
from metapop.vector.linking import callable_driver, learn_type
from metapop.vector.memory import BLOCK
from metapop.vector.threads import in_parallel

# A stage is a row of floats: the two addresses, and then up to six numbers.
_DRIVER, _OWN, _NUMBERS = range(3)
_PADDING = (0.0,) * 6
_STEPS_BETWEEN_LOOKS = 64


def _any_stage(job: Job, scratch: Scratch, own: Address, thread: int, block: int, numbers: Numbers) -> None:
    """This gives the signature alone."""


_advance, _call_stage = by_address(advance), by_address(_any_stage)


def _own_stage(steps: range, frames: range = range(0), first_slot: int = 0, moved: bool = False) -> Stage:
    """Return the stage in which a block is left alone, to do a `Task`."""
    return Stage(0, 0, (steps.start, steps.stop, frames.start, frames.stop, first_slot, moved))


def take_pass(job: Job, scratch: Scratch, share: Share, stages: np.ndarray) -> None:
    """Take one thread through its blocks. Each takes all the stages while it is in cache."""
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


class Splitting:
    def __init__(self, space: Workspace, couplings: Iterable[Coupling]) -> None:
        self._space, self.couplings = space, [coupling for coupling in couplings if coupling.is_active]
        for coupling in self.couplings:
            coupling.is_alone = len(self.couplings) == 1
        self.steps_skipped = 0
        self._may_settle, self._is_settled = may_settle(space.scenario), False
        learn_type(share_out(1, 1)[0], is_frozen=False)
        self._take_pass, self._is_backward = callable_driver(take_pass), True

    def run(self, whole: Task, threads: int) -> None:
        self._do(self._actions(whole), threads)

    def _actions(self, whole: Task) -> Iterator[Action]:
        if whole.moved:
            self._is_settled = False
            yield _own_stage(range(whole.first_step, whole.first_step), moved=True)
            for coupling in self.couplings:
                yield from coupling.refresh(whole.first_step)
        end, frame_steps = whole.first_frame, self._space.job.frame_steps
        step, follows_after = whole.first_step, False
        while True:
            first = end
            while end < whole.end_frame and frame_steps[end] == step:
                end += 1
            if first < end:
                yield _own_stage(range(step, step), range(first, end), first - whole.first_frame)
            if step == whole.end_step:
                return
            if self._may_settle and not self._is_settled and step % _STEPS_BETWEEN_LOOKS == 0:
                yield self._look_if_settled
            # The step before a record is taken, so that generations are counted up to there.
            last = min([whole.end_step, *frame_steps[end : whole.end_frame][:1]]) - 1
            if self._is_settled and step < last:
                for coupling in self.couplings:
                    yield from coupling.while_settled(step, last)
                self.steps_skipped += last - step
                step = last
            for depth, coupling in enumerate(self.couplings):
                yield from coupling.before(step, follows_after=depth == 0 and follows_after)
            yield _own_stage(range(step, step + 1))
            for coupling in reversed(self.couplings):
                yield from coupling.after(step)
            step, follows_after = step + 1, True

    def _look_if_settled(self, threads: int) -> None:
        job, together = self._space.job, self._space.together
        # Not by a frequency of 1, beside which a rare strategy may yet come back.
        rows = (job.state[:, k, :BLOCK].ravel()[: job.size] for k in range(job.layout.strategies))
        are_present = [x.reshape(-1, together).any(axis=1) for x in rows]
        self._is_settled = bool((np.sum(are_present, axis=0) == len(self._space.program.spans)).all())

    def _do(self, actions: Iterable[Action], threads: int = 1) -> None:
        """Do the actions, until a fault or a stop."""
        stages: list[Stage] = []
        for action in actions:
            if isinstance(action, Stage):
                stages.append(action)
                continue
            if not self._take(stages, threads):
                return
            stages = []
            action(threads)
        self._take(stages, threads)

    def _take(self, stages: list[Stage], threads: int) -> bool:
        """Return whether to go on."""
        space, job = self._space, self._space.job
        if stages:
            # Back and forth, so that each pass begins with what is still in cache.
            self._is_backward = not self._is_backward
            rows = [(driver, own, *numbers, *_PADDING[len(numbers) :]) for driver, own, numbers in stages]
            table, shares = np.array(rows, float), share_out(len(job.state), threads, self._is_backward)
            calls = [(space.frozen_job, space.scratches[share.thread], share, table) for share in shares]
            in_parallel(self._take_pass, calls)
        return not (job.stop[0] or any(scratch.fields.fault[FAULT_KIND] for scratch in space.scratches))

    def withdraw(self, step: int) -> None:
        for coupling in self.couplings:
            self._do(coupling.withdraw(step))

    def snapshot(self) -> Arrays:
        own = {name: rows for coupling in self.couplings for name, rows in coupling.snapshot().items()}
        return own | {"is_settled": np.array(self._is_settled)}

    def restore(self, saved: Arrays) -> None:
        self._is_settled = bool(saved["is_settled"])
        for coupling in self.couplings:
            self._do(coupling.restore(saved))
