"""Steps for subpopulations that interact, by Strang's splitting.

Each interaction acts for half a step, then each subpopulation takes the step on its own, and then they act
again in the opposite order. All stages between two barriers make one pass through memory.
"""

from collections.abc import Iterable, Iterator

from metapop.engine.blocks.compiling import callable_driver, learn_type
from metapop.engine.blocks.job import FAULT_KIND, Task
from metapop.engine.interaction.passes import own_stage, table_of, take_pass
from metapop.engine.interaction.shares import share_out
from metapop.engine.steps.parts import Action, Arrays, Coupling, Stage, Workspace
from metapop.vector.threads import in_parallel


class Splitting:
    def __init__(self, space: Workspace, couplings: Iterable[Coupling]) -> None:
        self._space, self.couplings = space, [coupling for coupling in couplings if coupling.is_active]
        for coupling in self.couplings:
            coupling.is_alone = len(self.couplings) == 1
        learn_type(share_out(1, 1)[0], is_frozen=False)
        self._take_pass, self._is_backward = callable_driver(take_pass), True

    def run(self, whole: Task, threads: int) -> None:
        self._do(self._actions(whole), threads)

    def _actions(self, whole: Task) -> Iterator[Action]:
        if whole.moved:
            yield own_stage(range(whole.first_step, whole.first_step), moved=True)
            for coupling in self.couplings:
                yield from coupling.refresh(whole.first_step)
        end, frame_steps = whole.first_frame, self._space.job.frame_steps
        for step in range(whole.first_step, whole.end_step + 1):
            first = end
            while end < whole.end_frame and frame_steps[end] == step:
                end += 1
            if first < end:
                yield own_stage(range(step, step), range(first, end), first - whole.first_frame)
            if step < whole.end_step:
                for depth, coupling in enumerate(self.couplings):
                    yield from coupling.before(step, follows_after=depth == 0 and step > whole.first_step)
                yield own_stage(range(step, step + 1))
                for coupling in reversed(self.couplings):
                    yield from coupling.after(step)

    def _do(self, actions: Iterable[Action], threads: int = 1) -> None:
        """It ends early on a fault, or if it is stopped."""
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
            table, shares = table_of(stages), share_out(len(job.state), threads, self._is_backward)
            in_parallel(
                self._take_pass, [(space.frozen_job, space.scratches[s.thread], s, table) for s in shares]
            )
        return not (job.stop[0] or any(scratch.fields.fault[FAULT_KIND] for scratch in space.scratches))

    def withdraw(self, step: int) -> None:
        for coupling in self.couplings:
            self._do(coupling.withdraw(step))

    def snapshot(self) -> Arrays:
        return {name: rows for coupling in self.couplings for name, rows in coupling.snapshot().items()}

    def restore(self, saved: Arrays) -> None:
        for coupling in self.couplings:
            self._do(coupling.restore(saved))
