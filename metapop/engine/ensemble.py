"""Subpopulations as columns of arrays, stepped by the kernels on any number of threads."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise

import numpy as np
from numba import typeof

from metapop.engine import job as code
from metapop.engine.bounds import Bound
from metapop.engine.faults import explain
from metapop.engine.grids import grids_of
from metapop.engine.job import Job, Task, new_scratch
from metapop.engine.kernels import kernels_of
from metapop.engine.layout import BLOCK, ROW_LENGTH, aligned_zeros, layout_of, spread_constants
from metapop.engine.program import split_scenario
from metapop.engine.stepping import compiled_advance
from metapop.engine.tally import Histograms, Tally, merge_moments
from metapop.engine.time_grid import TimeGrid
from metapop.errors import Mistake, RunError, scenario_error
from metapop.scenario import Scenario

# Values updated per call into compiled code. Between calls, Python can notice Ctrl-C.
_WORK_PER_CALL = 30_000_000
# Handing less work than this to another thread costs more than it saves.
_LEAST_WORK_PER_THREAD = 40_000
_MOST_FRAMES_PER_CALL = 64
_MOST_NUMBERS_PER_CALL = 2_000_000


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One per process, since threads do not survive a fork. They start on demand."""
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="metapop")


class Ensemble:
    """The subpopulations `ids`, ascending, of which those at the positions `tracked` leave a trajectory.

    `bound` holds for the whole run; without one, each step is bounded on its own.
    """

    def __init__(
        self,
        scenario: Scenario,
        seed: int,
        ids: np.ndarray,
        tracked: np.ndarray,
        grid: TimeGrid,
        bound: Bound | None,
        threads: int = 1,
        with_summary: bool = True,
    ) -> None:
        self.scenario, self.ids, self.size, self.grid = scenario, ids, len(ids), grid
        self.steps_taken = 0
        self._program, self._constants = split_scenario(scenario)
        self._histograms = Histograms(grids_of(scenario) if with_summary else ())
        self._events: list[np.ndarray] = []
        self._moved = True
        self._unusable = ""

        at, block_starts = layout_of(self._program), np.arange(0, self.size, BLOCK)
        self._block_sizes = np.minimum(BLOCK, self.size - block_starts)
        quantities = len(scenario.quantity_names)
        per_frame = self._histograms.size + at.variables * len(tracked) + quantities * len(block_starts)
        frames = max(
            1, min(_MOST_FRAMES_PER_CALL, _MOST_NUMBERS_PER_CALL // per_frame, len(grid.frame_times))
        )
        is_tracked = np.zeros((len(block_starts), BLOCK), bool)
        is_tracked.flat[tracked] = True
        self._job = Job(
            layout=at,
            kernels=kernels_of(self._program),
            size=self.size,
            seed=seed,
            noisy=scenario.motion.is_random,
            mutates=scenario.mutation.happens,
            uses_time=any(
                "t" in f.node.uses for f in (*scenario.dynamic_formulas(), *scenario.observables.values())
            ),
            with_summary=with_summary,
            local_bounds=bound is None,
            refuse_negative=scenario.mutation.negative_fitness == "error",
            intervals_per_step=grid.intervals_per_step,
            times=grid.times,
            frame_steps=grid.frame_steps.astype(np.int64),
            frame_times=grid.frame_times,
            constants=spread_constants(self._constants),
            state=aligned_zeros(len(block_starts), at.state_rows, ROW_LENGTH),
            is_tracked=is_tracked,
            tracked=(tracked % BLOCK).astype(np.uint64),
            tracked_starts=np.searchsorted(tracked, [*block_starts, self.size]).astype(np.int64),
            grids=self._histograms.table(),
            moments=np.zeros((frames, len(block_starts), quantities, 2)),
            snapshots=np.zeros((frames, at.variables, len(tracked))),
        )
        self._place_at_start(seed)
        self._scratches = [new_scratch(at, frames, self._histograms.size) for _ in block_starts[:threads]]
        if bound and self._job.mutates:
            for scratch in self._scratches:
                for work in (scratch.work, scratch.due_work):
                    work[at.bound : at.flags] = np.array([bound.total, *bound.ceilings])[:, None]
        self._advance = compiled_advance(
            *map(typeof, (self._job, self._scratches[0], Task(0, 0, 0, 0, 0, 0, True)))
        )

    def _place_at_start(self, seed: int) -> None:
        try:
            starts = self.scenario.initial.starts(seed, self.ids)
        except Mistake as mistake:
            raise scenario_error(self.scenario.source, [mistake]) from None
        for block, (state, count) in enumerate(zip(self._job.state, self._block_sizes, strict=True)):
            columns = slice(block * BLOCK, block * BLOCK + count)
            state[: len(starts), :count] = starts[:, columns]
            state[self._job.layout.identity, :count] = self.ids[columns]
        # Kernels run over whole vectors. Spare lanes hold a sound state, and are never read.
        state[:, count:] = state[:, count - 1, None]

    def column(self, position: int) -> np.ndarray:
        """One subpopulation's x, y and count of jumps."""
        at, values = self._job.layout, self._job.state[position // BLOCK, :, position % BLOCK]
        return np.concatenate((values[: at.variables], values[at.mutations : at.mutations + 1]))

    def columns(self) -> np.ndarray:
        """The same for all, one a column."""
        at = self._job.layout
        rows = self._job.state[:, [*range(at.variables), at.mutations], :BLOCK]
        return rows.transpose(1, 0, 2).reshape(at.variables + 1, -1)[:, : self.size]

    def set(self, position: int, first_row: int, values: np.ndarray) -> None:
        self._job.state[position // BLOCK, first_row : first_row + len(values), position % BLOCK] = values
        self._moved = True

    @property
    def counts(self) -> np.ndarray:
        """What the kernels have counted so far, by the indices in `job`."""
        return np.sum([scratch.counts for scratch in self._scratches], axis=0)

    @property
    def events(self) -> np.ndarray:
        """The jumps of tracked subpopulations so far, by time and then ID."""
        events = np.concatenate([np.empty((0, code.EVENT_SIZE)), *self._events])
        return events[np.lexsort((events[:, 0], events[:, 1]))]

    def tallies(self, first_frame: int, end_frame: int) -> list[Tally]:
        """Step on to `first_frame`, and through as many further frames before `end_frame` as suit one call.

        Several at once are faster, since each block then stays in cache, and give the same numbers.
        """
        if self._unusable:
            raise RunError(self._unusable)
        self._unusable = f"{self.scenario.source}: a step was interrupted halfway; make a new model"
        frame_steps, variables = self.grid.frame_steps, self._job.layout.variables
        steps_per_call = max(1, _WORK_PER_CALL // (variables * max(self.size, 256)))
        while frame_steps[first_frame] > self.steps_taken + steps_per_call:
            self._run(self.steps_taken + steps_per_call, first_frame, first_frame)
        in_reach = int(np.searchsorted(frame_steps, self.steps_taken + steps_per_call, side="right"))
        end_frame = min(end_frame, in_reach, first_frame + len(self._job.moments))
        histograms = self._run(int(frame_steps[end_frame - 1]), first_frame, end_frame)
        self._unusable = ""

        means, squares = merge_moments(self._block_sizes, self._job.moments[: len(histograms)])
        tracked = self._job.snapshots[: len(histograms)].copy()
        times = self.grid.frame_times[first_frame:end_frame].tolist()
        return [
            Tally(times[k], self.size, means[k], squares[k], tracked[k], outside, grids)
            for k, (outside, grids) in enumerate(self._histograms.split(histograms, self.size))
        ]

    def all_tallies(self, frames: int | None = None) -> Iterator[Tally]:
        """Of all frames, or of the first so many."""
        frame, frames = 0, frames or len(self.grid.frame_times)
        while frame < frames:
            batch = self.tallies(frame, frames)
            frame += len(batch)
            yield from batch

    def _run(self, end_step: int, first_frame: int, end_frame: int) -> np.ndarray:
        """Returns the histograms of the frames."""
        blocks, frames = len(self._block_sizes), end_frame - first_frame
        work = self.size * self._job.layout.variables * max(1, end_step - self.steps_taken)
        scratches = self._scratches[: max(1, work // _LEAST_WORK_PER_THREAD)]
        edges = [blocks * k // len(scratches) for k in range(len(scratches) + 1)]
        calls = []
        for scratch, share in zip(scratches, pairwise(edges), strict=True):
            scratch.histograms[:frames] = 0
            calls.append(
                (
                    self._job,
                    scratch,
                    Task(*share, self.steps_taken, end_step, first_frame, end_frame, self._moved),
                )
            )
        others = [_pool(os.getpid()).submit(self._advance, *arguments) for arguments in calls[1:]]
        found = [self._advance(*calls[0]), *(other.result() for other in others)]
        self._events.extend(events.copy() for events in found if len(events))
        self.steps_taken, self._moved = end_step, False

        if faults := [scratch.fault for scratch in scratches if scratch.fault[code.FAULT_KIND]]:
            first = min(faults, key=lambda fault: (fault[code.FAULT_TIME], fault[code.FAULT_ID]))
            error = explain(self.scenario, self._program, self._constants, first)
            self._unusable = str(error)
            raise error
        histograms = scratches[0].histograms[:frames]
        for other in scratches[1:]:
            histograms += other.histograms[:frames]
        return histograms
