"""Adaptive steps in the place of the engine's own, whose steps are then the intervals between frames."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from metapop.accuracy.adaptive import accuracy_of, fault_of_path
from metapop.dynamics.lowering import split_scenario
from metapop.dynamics.program import OwnRows, Program
from metapop.dynamics.system import State, System
from metapop.engine.blocks.first_fault import note_fault
from metapop.engine.blocks.job import EventLoop, Job, Scratch
from metapop.engine.blocks.layout import layout_of
from metapop.engine.checks.error_messages import Fault
from metapop.engine.steps.parts import Driver, Events, fault_kind
from metapop.ode.control import start, stop_after
from metapop.ode.flow import Flow
from metapop.ode.rows import FAILED, METHOD, places_of
from metapop.ode.stepper import Stepper, learn_stepper, stepper_of
from metapop.ode.stepping import reach
from metapop.scenario import Scenario
from metapop.vector.compiler import by_address, unsigned_range
from metapop.vector.frozen import Frozen
from metapop.vector.linking import driver_address, learn_type
from metapop.vector.primitives import call, copy, fill

_reach = by_address(reach)


class Adaptive(NamedTuple):
    stepper: Stepper
    # The integrator's first rows, as they are for a lane that starts.
    settings: np.ndarray
    # The first rows of its two tables, and those of x and y as it last gave them.
    table: int
    tile: int
    shown: int
    reach: int
    fault: int


def to_next_frame(
    job: Job,
    scratch: Scratch,
    own: Adaptive,
    state: np.ndarray,
    count: int,
    noise: int,
    time: float,
    hazard: float,
    substep: int,
    _: int,
) -> int:
    """Return 0, or -1 on a fault. A lane starts anew if its x or y is not as it was left."""
    stepper, variables, work = own.stepper, job.layout.variables, scratch.work
    table, tile, shown, target = (
        state[own.table :],
        work[own.tile :],
        state[own.shown :],
        stop_after(stepper.stops, time),
    )
    are_new = tile[0]
    fill(count, are_new, 0.0)
    for row in unsigned_range(0, variables):
        for k in unsigned_range(0, count):
            are_new[k] += state[row, k] != shown[row, k]
    for k in range(count):
        if are_new[k]:
            for row in range(len(own.settings)):
                table[row, k] = own.settings[row]
            start(stepper, table, state, k, time)
    while not (job.stop[0] or _reach(own.reach, stepper, table, tile, count, target)):
        pass
    fill(count, tile[0], target)
    call(stepper.kernels.show, count, stepper.constants, table, tile, state)
    for row in range(variables):
        copy(count, shown[row], state[row])
    outcome = 0
    for k in unsigned_range(0, count):
        # A step may have failed just past the frame.
        is_due = table[stepper.at.time, k] <= target or target == stepper.stops[-1]
        if table[METHOD, k] == FAILED and is_due:
            work[job.layout.time, k], outcome = table[stepper.at.time, k], -1
            note_fault(job.layout, scratch.fault, own.fault, state, state, work, k)
    return outcome


@dataclass(frozen=True)
class AdaptivePart(Events):
    flow: Flow

    def rows(self, program: Program) -> OwnRows:
        at = places_of(self.flow)
        return OwnRows(
            state={"paths": at.lasting, "shown": at.strategies + at.shown}, work={"tile": at.total}
        )

    def drivers(self, program: Program) -> list[Driver]:
        learn_type(Adaptive(learn_stepper(), np.zeros(0), 0, 0, 0, 0, 0))
        return [reach, to_next_frame]

    def start(self, scenario: Scenario, program: Program) -> tuple[EventLoop, Frozen[Any]]:
        at, constants = layout_of(program), split_scenario(scenario)[1]
        stepper = stepper_of(self.flow, constants, np.array(scenario.record.times))
        settings = np.zeros(stepper.at.anchors)
        settings[:METHOD], settings[stepper.at.varied :] = (
            accuracy_of(scenario),
            constants[list(self.flow.varied)],
        )
        own = Adaptive(
            stepper, settings, at.paths, at.tile, at.shown, driver_address(reach), fault_kind(program, self)
        )
        return EventLoop(driver_address(to_next_frame), 0, (frozen := Frozen(own)).address), frozen

    def explain(self, scenario: Scenario, system: System, now: State, time: float) -> Fault:
        return fault_of_path(scenario, np.array([*now.x, *now.y]), time)
