"""Turnover between the steps: a subpopulation colonises at the rate c, and dies out at the rate e."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from metapop.dynamics.jumps import NEGATIVE
from metapop.dynamics.program import OwnRows, Program
from metapop.dynamics.system import INSET, State, System
from metapop.engine.blocks import flags
from metapop.engine.blocks.compiling import kernel_address
from metapop.engine.blocks.job import Job, Scratch
from metapop.engine.blocks.layout import Layout
from metapop.engine.blocks.rows import set_flags, state_of, write
from metapop.engine.checks.error_messages import Fault, fault_at, not_finite
from metapop.engine.interaction.meetings import Partners
from metapop.engine.interaction.work_stealing import share_out
from metapop.engine.steps.parts import Action, Arrays, Between, Coupling, Workspace, fault_kind, stage_of
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.expression import Node
from metapop.processes.turnover import attempts as tables
from metapop.processes.turnover.along_links import AlongLinks
from metapop.processes.turnover.attempts import Attempts, TimeWindow, attempt, start_clocks
from metapop.processes.turnover.conflicts import (
    pair_up,
    pair_up_anywhere,
    pair_up_in_cells,
    resolve_conflicts,
)
from metapop.processes.turnover.founding import found_copies, found_samples
from metapop.scenario import Scenario
from metapop.scenario.base.terms import Resampling
from metapop.vector import ops
from metapop.vector.compiler import Numbers
from metapop.vector.frozen import Frozen
from metapop.vector.lanes import Lanes, Rows
from metapop.vector.linking import callable_driver, learn_type
from metapop.vector.memory import BLOCK
from metapop.vector.threads import in_parallel

_FEWEST_ATTEMPTS_FOR_THREADS = 6000


@dataclass(frozen=True)
class TurnoverPart(Between):
    colonisation: Node
    extinction: Node

    busy_rows = ("turnover_clock",)

    def rows(self, program: Program) -> OwnRows:
        return OwnRows(
            state={"turnover_tries": 1, "turnover_clock": 1}, work={"turnover_spare": tables.SPARE_ROWS}
        )

    def start(self, space: Workspace) -> Coupling:
        of_rates, network = (
            (kernel_address(space.program, turnover_rates), fault_kind(space.program, self)),
            space.scenario.network,
        )
        return AlongLinks(space, network, *of_rates) if network else _InCells(space, *of_rates)

    def explain(self, scenario: Scenario, system: System, now: State, time: float) -> Fault:
        point, state = Evaluator(x=now.x, y=now.y, t=time), [*now.x, *now.y]
        values = {rate: float(point(rate.node)) for rate in scenario.terms.each(Resampling)[0].rates}
        # Rates are taken just inside a step.
        time = round(time / scenario.run.duration, 8) * scenario.run.duration
        for rate, value in values.items():
            if not math.isfinite(value):
                return not_finite(scenario, rate, value, state, time)
        rate = min(values, key=values.__getitem__)
        remedy = "a rate cannot be negative; use max(0, ...), or add a constant"
        if values[rate] >= NEGATIVE / 2:
            rate = max(values, key=values.__getitem__)
            remedy = "that is too many replacements to simulate; lower it, or cap it with min(...)"
        return fault_at(scenario, rate.key, f'"{rate.text}" is {values[rate]:.6g}', state, time, remedy)


def turnover_rates(system: System, at: Layout, state: Rows, work: Rows, _: Rows) -> None:
    """Leave the total rate in the work table's row `event`, and c in the next. This is a kernel."""
    part, point = system.program.part(TurnoverPart), system.at(state_of(at, state), work[at.time])
    c, e = point(part.colonisation), point(part.extinction)
    are_sound = (c >= NEGATIVE) & (e >= NEGATIVE) & (c + e <= point(system.program.highest_rate))
    c, e = ops.greater(0.0, c), ops.greater(0.0, e)
    write(work, at.event, [c + e, c])

    def report() -> list[Lanes]:
        set_flags(at, work, flags.packed({flags.NOT_FINITE: ~are_sound}))
        return []

    ops.patch([], ~are_sound, report)


def attempt_stage(
    job: Job, scratch: Scratch, own: Attempts, thread: int, block: int, numbers: Numbers
) -> None:
    """The numbers are a TimeWindow, and whether the clocks must first be set."""
    if numbers[3]:
        start_clocks(job, scratch, own, job.state[block], min(BLOCK, job.size - block * BLOCK))
    if numbers[0] != numbers[1]:
        attempt(job, scratch, own, block, TimeWindow(numbers[0], numbers[1], numbers[2]))
        if own.pairs_at_once:
            pair_up(job, own, None, block)


class _InCells(Coupling):
    def __init__(self, space: Workspace, rates: int, fault: int) -> None:
        (term,) = space.scenario.terms.each(Resampling)
        self._space, self.is_active = space, term.happens
        self._attempts = Frozen(tables.new_attempts(space, term, rates, fault))
        self._attempt = stage_of(attempt_stage, self._attempts)
        self._found = stage_of(found_samples if term.founders else found_copies, self._attempts)
        self._resolve = partial(callable_driver(resolve_conflicts), space.frozen_job, self._attempts)
        self._partners = Partners(space, term) if term.cell else None
        learn_type(share_out(1, 1)[0], is_frozen=False)
        pair = pair_up_in_cells if self._partners else pair_up_anywhere
        among = [self._partners.members] if self._partners else []
        self._pair_up = partial(callable_driver(pair), space.frozen_job, self._attempts, *among)
        self._is_steady = not any("t" in rate.node.uses for rate in term.rates)
        # The window whose replacements are granted, and not all made.
        self._granted: TimeWindow | None = None

    def refresh(self, step: int) -> Iterator[Action]:
        if self._partners:
            yield self._partners.sort
            yield partial(self._partners.join, step)

    def before(self, step: int, follows_after: bool) -> Iterator[Action]:
        start, end = self._space.times[step : step + 2]
        if not self._granted:
            self._granted = TimeWindow(start, (start + end) / 2, start + INSET * (end - start))
            yield self._attempt(*self._granted, step == 0)
            yield self._grant
        yield self._found(*self._granted, np.inf)
        self._granted = None

    def after(self, step: int) -> Iterator[Action]:
        times, partners = self._space.times, self._partners if self._space.job.moves else None
        start, end = times[step : step + 2]
        # The halves on both sides of a step's end are then one window, which saves a pass through memory.
        joins_halves = self.is_alone and self._is_steady
        reach = (end + times[min(step + 1 + joins_halves, len(times) - 1)]) / 2
        window = TimeWindow((start + end) / 2, reach, end - INSET * (end - start))
        if partners:
            yield partners.sort
        yield self._attempt(*window, False)
        if partners:
            yield partial(partners.join, step + 1)
        yield self._grant
        yield self._found(*window, end if joins_halves else np.inf)
        self._granted = window if joins_halves else None

    def _grant(self, threads: int) -> None:
        if not (attempts := self._attempts.fields).pairs_at_once:
            threads = threads if np.diff(attempts.spans).sum() >= _FEWEST_ATTEMPTS_FOR_THREADS else 1
            in_parallel(self._pair_up, [(share,) for share in share_out(len(self._space.job.state), threads)])
        self._resolve()

    def withdraw(self, step: int) -> Iterator[Action]:
        """Take back the half of a window that lies ahead."""
        if window := self._granted:
            now, self._granted = self._space.times[step], None
            tables.withdraw_after(self._space.job, self._attempts.fields, now)
            yield self._attempt(window.end, now, window.moment, False)

    def snapshot(self) -> Arrays:
        return tables.snapshot_of(self._attempts.fields) | {"window": np.array(self._granted or ())}

    def restore(self, saved: Arrays) -> Iterator[Action]:
        tables.restore(self._attempts.fields, saved)
        self._granted = TimeWindow(*saved["window"].tolist()) if saved["window"].size else None
        return self.refresh(int(saved["steps_taken"]))
