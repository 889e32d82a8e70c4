"""The two places where a process can put kernels of its own: within a step, and between the steps."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from metapop.dynamics.program import Part, Program
from metapop.engine.blocks.job import OF_PARTS, EventLoop, Job, Scratch
from metapop.engine.steps.stepping import step_without_jumps
from metapop.engine.steps.thinning import take_candidates
from metapop.scenario import Scenario
from metapop.vector.frozen import Frozen
from metapop.vector.linking import driver_address, learn_type

Arrays = dict[str, np.ndarray]
Driver = Callable[..., Any]


def fault_kind(program: Program, part: Part) -> int:
    """Return the kind under which a part notes a fault, for its `explain` to be asked."""
    return OF_PARTS + program.parts.index(part)


@dataclass(frozen=True)
class Events(Part):
    """Takes a block through a step and the events in it. This one does so by thinning.

    A program has at most one part of this kind, which then stands in for it.
    """

    def drivers(self, program: Program) -> list[Driver]:
        """List those of an `EventLoop`, whose types must then have been learnt."""
        return [step_without_jumps, take_candidates] if program.thins else [step_without_jumps]

    def start(self, scenario: Scenario, program: Program) -> tuple[EventLoop, Frozen[Any] | None]:
        """Return the loop, and the tuple whose address it has."""
        go_on = driver_address(take_candidates) if program.thins else 0
        return EventLoop(driver_address(step_without_jumps), go_on, has_clocks=scenario.terms.has_jumps), None


def events_of(program: Program) -> Events:
    return next((part for part in program.parts if isinstance(part, Events)), Events())


@dataclass(frozen=True)
class Workspace:
    """What an interaction is given of one ensemble."""

    scenario: Scenario
    program: Program
    frozen_job: Frozen[Job]
    # One for each thread.
    scratches: Sequence[Frozen[Scratch]]
    ids: np.ndarray
    # So many in a row form a metapopulation. It is all of them, but in a trial or a batch.
    together: int
    # Whether its metapopulations have one seed, and differ by their IDs alone.
    is_trial: bool

    @property
    def job(self) -> Job:
        return self.frozen_job.fields

    @cached_property
    def times(self) -> np.ndarray:
        """Return the times between which it steps."""
        return self.job.times[:: self.job.intervals_per_step]


class Stage(NamedTuple):
    """Work for each block, on any thread.

    It must not read another block, which may be at another stage. If it changes y, it must then `carry`.
    """

    # The driver takes the Job, a Scratch, the tuple `own`, the thread, the block, and these numbers.
    driver: int
    own: int
    numbers: Sequence[float] = ()


def stage_of(function: Driver, own: Frozen[Any]) -> Callable[..., Stage]:
    """Compile a driver. Return a function that makes its Stage from the numbers."""
    learn_type(own.fields)
    address = driver_address(function)
    # It holds `own`, so that the address stays valid.
    return lambda *numbers: Stage(address, own.address, numbers)


# A function is a barrier. It is given the number of threads, once all blocks have taken the stages so far.
Action = Stage | Callable[[int], None]


class Coupling:
    """An interaction within one ensemble. Each action that it yields is done before the next barrier is."""

    is_active = True
    # The engine sets this, if no other is active.
    is_alone = False

    def refresh(self, step: int) -> Iterator[Action]:
        """Catch up with the state: at the start, and after it was set from outside."""
        return iter(())

    def before(self, step: int, follows_after: bool) -> Iterator[Action]:
        """Act for the first half of a step. With `follows_after`, its scratch is as `after` left it."""
        return iter(())

    def after(self, step: int) -> Iterator[Action]:
        """Act for the second half."""
        return iter(())

    def while_settled(self, first_step: int, end_step: int) -> Iterator[Action]:
        """Stand in for these steps, in which each network has one strategy of each role, and keeps it."""
        return iter(())

    def withdraw(self, step: int) -> Iterator[Action]:
        """Take back what it did ahead of time, since the state is about to be set from outside."""
        return iter(())

    def snapshot(self) -> Arrays:
        """Return what it holds beside its rows of the state table."""
        return {}

    def restore(self, saved: Arrays) -> Iterator[Action]:
        return iter(())


@dataclass(frozen=True)
class Between(Part):
    """Acts between the steps. Its process must declare an `Interaction` term."""

    is_interaction = True

    def start(self, space: Workspace) -> Coupling:
        raise NotImplementedError
