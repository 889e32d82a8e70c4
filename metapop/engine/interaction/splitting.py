"""Steps for subpopulations that interact, which must all finish one step before any starts the next.

A step is: some mixing, turnover for half its time, all else, the other half of turnover, and the rest of the
mixing. Threads wait for each other wherever cells are pooled, or the attempts of a window are decided.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import cycle

import numpy as np

from metapop.dynamics.system import INSET
from metapop.engine.drivers import compiled_for
from metapop.engine.interaction import means as mixing
from metapop.engine.interaction import turnover
from metapop.engine.interaction.cells import Cells, new_cells, number_outsiders
from metapop.engine.interaction.contests import decide, pair_up_share
from metapop.engine.interaction.founding import Founders
from metapop.engine.interaction.members import join_chunks, new_members
from metapop.engine.interaction.passes import NO_SPELLS, Pass, take_pass
from metapop.engine.interaction.shares import share_out
from metapop.engine.interaction.strays import require_one_cell
from metapop.engine.interaction.turnover import Window
from metapop.engine.job import FAULT_KIND, Job, Scratch, Task
from metapop.scenario import Scenario
from metapop.vector.frozen import Frozen
from metapop.vector.threads import in_parallel

_FEWEST_ATTEMPTS_FOR_THREADS = 6000


class Splitting:
    def __init__(
        self,
        scenario: Scenario,
        frozen: Frozen[Job],
        scratches: Sequence[Frozen[Scratch]],
        ids: np.ndarray,
        together: int,
    ) -> None:
        self._scenario, self._job, self._scratches, job = scenario, frozen, scratches, frozen.fields
        self._nodes, (share,) = job.times[:: job.intervals_per_step], share_out(1, 1)
        cells = partial(new_cells, scenario, job=job, together=together, threads=len(scratches))
        size = float(scenario.population.size) if scenario.population else None
        self._means = self._attempts = self._members = founders = None
        self._rate, self._is_finite, self._turns_over = 0.0, bool(size), scenario.turns_over
        if scenario.mixing:
            self._means = Frozen(mixing.new_means(cells(scenario.mixing.cell)))
            self._pool = compiled_for(mixing.pool, self._means, scratches[0], job.state, 0, 1)
            # A lone subpopulation is its cell's mean, so that only chance can change it.
            self._rate = scenario.mixing.rate if job.size > 1 or size else 0.0
        if rules := scenario.turnover:
            self._attempts = Frozen(turnover.new_attempts(job, ids, together, rules))
            founders = Founders(float(rules.founders), size or 0.0) if rules.founders else None
            if rules.cell:
                self._members = Frozen(new_members(cells(rules.cell)))
                self._join = compiled_for(join_chunks, self._members)
            self._pair_up = compiled_for(pair_up_share, frozen, self._attempts, self._members, share)
            self._decide = compiled_for(decide, frozen, self._attempts)
        if gridded := self._means or self._members:
            self._number_outsiders = compiled_for(number_outsiders, Frozen(gridded.fields.cells), job.state)
        # The halves on both sides of a step's end are then one window, which saves a pass through memory.
        self._joins_halves = bool(rules and self._turns_over and not self._rate and "t" not in rules.uses)
        # The window whose replacements are granted, and not all made.
        self._granted: Window | None = None
        migrants = size if self._means else None
        self._parts = self._means, migrants, self._attempts, self._members, founders
        self._take_pass = compiled_for(take_pass, frozen, scratches[0], share, Pass(0), *self._parts)

    @property
    def is_needed(self) -> bool:
        return self._turns_over or self._rate > 0

    def run(self, whole: Task, threads: int) -> None:
        """It ends early on a fault, or if it is stopped."""
        # Back and forth, so that each pass begins with what is still in cache.
        for todo, is_backward in zip(self._passes(whole), cycle((False, True))):
            self._take(todo, threads, is_backward)
            if self._job.fields.stop[0] or any(
                scratch.fields.fault[FAULT_KIND] for scratch in self._scratches
            ):
                break
            self._refuse_strays(todo)
            self._join_shares(todo, threads)

    def _refuse_strays(self, done: Pass) -> None:
        scenario, job = self._scenario, self._job.fields
        # Trials have other paths than the run, and more of them.
        if not (done.locates and job.with_summary):
            return
        time = self._nodes[done.step + done.takes_step]
        for key, rules, happens, part in (
            ("mixing.cell", scenario.mixing, scenario.mixes, self._means),
            ("turnover.cell", scenario.turnover, scenario.turns_over, self._members),
        ):
            if rules and rules.cell and happens and part and part.fields.cells.has_outsiders.any():
                require_one_cell(scenario, key, rules.cell, job, time)

    def _take(self, todo: Pass, threads: int = 1, is_backward: bool = False) -> None:
        shares = share_out(len(self._job.fields.state), threads, is_backward)
        calls = [(self._job, self._scratches[share.thread], share, todo, *self._parts) for share in shares]
        in_parallel(self._take_pass, calls)

    def _join_shares(self, done: Pass, threads: int) -> None:
        if done.locates and self._members:
            self._join_members()
        if done.until == np.inf or done.founds_the_rest:
            self._granted = None
        if done.next_window.end > done.next_window.start:
            self._grant(threads)
            self._granted = done.next_window
        if done.adds_up:
            self._pool_cells(threads)

    def _pool_cells(self, threads: int) -> None:
        assert self._means
        means, state = self._means, self._job.fields.state
        self._number(means.fields.cells)
        owners, means.fields.used[:, 0] = mixing.owners_for(means.fields, threads), 0
        in_parallel(self._pool, [(means, self._scratches[k], state, k, owners) for k in range(owners)])

    def _join_members(self) -> None:
        assert self._members
        self._number(self._members.fields.cells)
        self._join(self._members)

    def _number(self, cells: Cells) -> None:
        if cells.has_outsiders.any():
            self._number_outsiders(Frozen(cells), self._job.fields.state)

    def _grant(self, threads: int) -> None:
        assert self._attempts
        job, attempts = self._job, self._attempts
        if not attempts.fields.pairs_at_once:
            threads = threads if np.diff(attempts.fields.spans).sum() >= _FEWEST_ATTEMPTS_FOR_THREADS else 1
            shares = share_out(len(job.fields.state), threads)
            in_parallel(self._pair_up, [(job, attempts, self._members, share) for share in shares])
        self._decide(job, attempts)

    def _passes(self, whole: Task) -> Iterator[Pass]:
        """Each is made once the one before is done."""
        if whole.moved:
            yield Pass(whole.first_step, moved=True, locates=True, adds_up=self._rate > 0)
        end = whole.first_frame
        for step in range(whole.first_step, whole.end_step + 1):
            first = end
            while end < whole.end_frame and self._job.fields.frame_steps[end] == step:
                end += 1
            todo = Pass(step, frames=(first, end, first - whole.first_frame))
            if step > whole.first_step:
                todo = self._founding(todo, until=self._nodes[step] if self._joins_halves else np.inf)
                todo = todo._replace(mixing_after=self._spells(step - 1, is_after=True))
            if step < whole.end_step:
                yield from self._of_a_step(todo._replace(mixing_before=self._spells(step, is_after=False)))
            else:
                yield todo

    def _of_a_step(self, todo: Pass) -> Iterator[Pass]:
        step, locates = todo.step, self._job.fields.moves
        if not self._turns_over:
            yield todo._replace(takes_step=True, locates=locates, adds_up=True)
            return
        start, end = self._nodes[step : step + 2]
        middle, inset = (start + end) / 2, INSET * (end - start)
        if not (self._joins_halves and self._granted):
            yield todo._replace(winds_clocks=step == 0, next_window=Window(start, middle, start + inset))
            todo = Pass(step)
        assert self._granted
        reach = self._nodes[step + 1 : step + 2 + self._joins_halves].mean()
        window = Window(middle, reach, end - inset)
        yield todo._replace(
            granted=self._granted, founds_the_rest=True, takes_step=True, locates=locates, next_window=window
        )
        if self._rate:
            yield self._founding(Pass(step, adds_up=True), until=np.inf)

    def _founding(self, todo: Pass, until: float) -> Pass:
        return todo._replace(granted=self._granted, until=until) if self._granted else todo

    def _spells(self, step: int, is_after: bool) -> np.ndarray:
        return (
            mixing.spells(self._job.fields, self._rate, step, is_after, self._is_finite)
            if self._rate
            else NO_SPELLS
        )

    def forget_the_future(self, step: int) -> None:
        """Before the state is set from outside: take back the half of a window that lies ahead."""
        if not (self._attempts and self._granted):
            return
        window, now, self._granted = self._granted, self._nodes[step], None
        turnover.withdraw_after(self._job.fields, self._attempts.fields, now)
        backwards = Pass(step, next_window=Window(window.end, now, window.moment))
        self._take(backwards)

    def snapshot(self) -> dict[str, np.ndarray]:
        saved = mixing.snapshot_of(self._means.fields) if self._means else {}
        if self._attempts:
            saved |= turnover.snapshot_of(self._attempts.fields) | {"window": np.array(self._granted or ())}
        return saved

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        if self._members:
            self._take(Pass(0, locates=True))
            self._join_members()
        if self._means:
            self._means.fields.cells.has_outsiders[:] = False
            mixing.restore(self._means.fields, saved)
        if self._attempts:
            turnover.restore(self._attempts.fields, saved)
            self._granted = Window(*saved["window"].tolist()) if saved["window"].size else None
