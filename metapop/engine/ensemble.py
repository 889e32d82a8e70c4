"""Subpopulations as columns of arrays, stepped by the kernels on any number of threads."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from metapop.dynamics.jumps import Bound
from metapop.dynamics.lowering import split_scenario
from metapop.dynamics.passage import NOT_YET, substeps_needed
from metapop.dynamics.program import Program
from metapop.dynamics.underflow import as_stored
from metapop.engine.blocks import job as code
from metapop.engine.blocks.event_log import EVENT_SIZE, EventLog
from metapop.engine.blocks.job import NO_SOBOL, Drivers, Job, Task, new_scratch
from metapop.engine.blocks.layout import layout_of
from metapop.engine.checks.error_messages import explain
from metapop.engine.interaction.splitting import Splitting
from metapop.engine.sobol.terms import bridge_rows, sobol_of
from metapop.engine.steps.drivers import drivers_for
from metapop.engine.steps.kernels import kernels_of
from metapop.engine.steps.parts import Between, Workspace, events_of
from metapop.engine.steps.stepping import advance
from metapop.engine.sums.counting import Counters
from metapop.engine.sums.histograms import Histograms
from metapop.engine.sums.per_frame import Records, Tally, tallies_of
from metapop.engine.sums.per_patch import patch_quantities
from metapop.engine.sums.per_run import in_time_order
from metapop.engine.time_grid import TimeGrid
from metapop.errors import RunError, mistakes_in
from metapop.provenance import source_key
from metapop.scenario import Scenario
from metapop.scenario.grids import grids_of
from metapop.scenario.internal_observables import lasting_formulas, tallied_names
from metapop.scenario.starts.inversion import sobol_starts
from metapop.scenario.starts.mutant import with_mutants
from metapop.scenario.starts.rounding import whole_individuals
from metapop.scenario.starts.sobol import SCRAMBLES
from metapop.scenario.workload import costs_of, is_adaptive, updates_of, uses_sobol
from metapop.vector.frozen import Frozen
from metapop.vector.linking import callable_driver, compile_driver, driver_address, learn_type
from metapop.vector.memory import BLOCK, ROW_LENGTH, aligned_zeros, spread_constants
from metapop.vector.threads import in_parallel, interruptibly

# Values updated per call into compiled code. Between calls, progress can be shown and saved.
_WORK_PER_CALL = 30_000_000
# Handing less work than this to another thread costs more than it saves.
_LEAST_WORK_PER_THREAD = 40_000
# A call records so many frames, or more while they have few numbers in all.
_USUAL_FRAMES, _FEW_NUMBERS = 64, 50_000
_MOST_NUMBERS_PER_CALL = 2_000_000


class Ensemble:
    """The subpopulations `ids`, ascending, of which those at the positions `tracked` leave a trajectory.

    `bound` holds for the whole run; without one, each step is bounded on its own. `on_pause` is called
    whenever a `snapshot` would be whole. With `together`, each so many in a row interact among themselves.
    Without `sobol` the draws are independent whatever `run.sampling` says, as trials need them.
    """

    _is_batch = False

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
        together: int | None = None,
        sobol: bool = False,
    ) -> None:
        self.scenario, self.ids, self.size, self.grid = scenario, ids, len(ids), grid
        self._arguments = scenario, seed, ids, tracked, grid, bound, threads, with_summary, together, sobol
        self.steps_taken = 0
        self._together = scenario.network.size if scenario.network else together or self.size
        self._is_trial = bool(together) and not self._is_batch
        assert self.size % self._together == 0, "a metapopulation is cut"
        self.on_pause: Callable[[], None] = lambda: None
        self._seed, (self._program, self._constants) = seed, self._lowered()
        self.histograms = Histograms(grids_of(scenario) if with_summary else ())
        self._events: list[np.ndarray] = []
        self._moved = True
        self._unusable = ""
        self._splitting: Splitting | None = None

        at, block_starts = layout_of(self._program, with_parts=False), np.arange(0, self.size, BLOCK)
        self._block_sizes = np.minimum(BLOCK, self.size - block_starts)
        quantities = len(tallied_names(scenario) if with_summary else scenario.quantity_names)
        followed = at.variables if with_summary and not self._is_batch else quantities
        # Vector loops read and write past the last.
        columns = self.size + BLOCK if self._is_batch else len(tracked)
        sums = 2 + (2 + SCRAMBLES * sobol) * with_summary
        by_patch = patch_quantities(scenario) if with_summary and not self._is_batch else []
        patch_rows = [by_patch.index(name) if name in by_patch else -1 for name in tallied_names(scenario)]
        per_frame = (
            len(by_patch) * self.size
            + self.histograms.size
            + followed * columns
            + quantities * len(block_starts) * sums // 2
        )
        usual = max(_USUAL_FRAMES, _FEW_NUMBERS // per_frame)
        frames = max(1, min(usual, _MOST_NUMBERS_PER_CALL // per_frame, len(grid.frame_times)))
        self._work_per_step = at.variables * (1 + int(updates_of(scenario) / grid.steps))
        self._work_of_processes = costs_of(scenario).work
        is_tracked = np.zeros((len(block_starts), BLOCK), bool)
        is_tracked.flat[tracked] = True
        self._job = Job(
            layout=at,
            kernels=kernels_of(self._program, in_substeps=grid.fineness > 0),
            sobol=sobol_of(scenario, seed, at, grid.times) if sobol else NO_SOBOL,
            size=self.size,
            noisy=scenario.motion.is_random,
            has_jumps=scenario.terms.has_jumps,
            moves=scenario.motion.happens,
            uses_time=grid.fineness > 0
            or self._program.is_finite
            or scenario.terms.has_generations
            or bool(scenario.record.passage)
            or any("t" in f.node.uses for f in lasting_formulas(scenario)),
            with_summary=with_summary,
            is_batch=self._is_batch,
            local_bounds=bound is None,
            own_bounds=bound is not None and at.noise > at.own_bound,
            refuse_negative=scenario.terms.jumps.negative_fitness == "error",
            fineness=grid.fineness,
            intervals_per_step=grid.intervals_per_step,
            free_substeps=max(1, grid.fineness // 2, substeps_needed(self._program)),
            times=grid.times,
            frame_steps=grid.frame_steps.astype(np.int64),
            frame_times=grid.frame_times,
            constants=spread_constants(self._constants),
            state=aligned_zeros(
                len(block_starts), at.state_rows + sobol * bridge_rows(scenario, at), ROW_LENGTH
            ),
            is_tracked=is_tracked,
            tracked=(tracked % BLOCK).astype(np.uint64),
            tracked_starts=np.searchsorted(tracked, [*block_starts, self.size]).astype(np.int64),
            moments=np.zeros((frames, len(block_starts), quantities, sums)),
            snapshots=np.zeros((frames, followed, columns)),
            patch_rows=np.array(patch_rows, np.int64),
            patches=np.zeros((frames, len(by_patch), self.size * bool(by_patch))),
            stop=np.zeros(1, bool),
        )
        self._place_at_start(sobol)
        self._logs = [EventLog() for _ in block_starts[:threads]]
        self._counters = [Counters(self.histograms, frames) for _ in self._logs]
        self._scratches = [
            new_scratch(at, counters.addresses, log.buffer, has_events=not is_adaptive(scenario))
            for counters, log in zip(self._counters, self._logs, strict=True)
        ]
        for scratch in self._scratches:
            scratch.work[at.fineness] = grid.fineness
            if bound and self._job.has_jumps and self._program.thins:
                for work in (scratch.work, scratch.due_work):
                    work[at.bound : at.flags] = np.array([bound.total, *bound.ceilings])[:, None]
        self._drivers = drivers_for(scenario, grid.fineness > 0, sobol)
        self._compile()

    def _lowered(self) -> tuple[Program, np.ndarray]:
        return split_scenario(self.scenario)

    def _compile(self) -> None:
        for waits in (False, True):
            self._compile_drivers(waits)
        addresses = {f.__name__: driver_address(f) for f in self._drivers}
        # The job has only the address of this tuple, so it must be kept alive.
        events, self._tuple_of_events = events_of(self._program).start(self.scenario, self._program)
        self._job = self._job._replace(drivers=Drivers(**addresses), events=events)
        self._frozen_job, self._frozen_scratches = Frozen(self._job), list(map(Frozen, self._scratches))

        space = Workspace(
            self.scenario,
            self._program,
            self._frozen_job,
            self._frozen_scratches,
            self.ids,
            self._together,
            self._is_trial,
        )
        # They are started at a rate of 0 too, so that raising it compiles nothing.
        if couplings := [part.start(space) for part in self._program.parts if isinstance(part, Between)]:
            splitting = Splitting(space, couplings)
            self._splitting = splitting if splitting.couplings else None

    def _compile_drivers(self, waits: bool) -> None:
        learn_type(self._job)
        learn_type(self._scratches[0])
        learn_type(Task(0, 0, 0, 0, 0, 0, 0, True), is_frozen=False)
        of_events = events_of(self._program).drivers(self._program)
        for function in (*of_events, *self._drivers):
            compile_driver(function, waits)

    def _place_own_rows(self, sobol: bool) -> None:
        """Set x, y, and the rows from the seed on."""
        initial, seed = self.scenario.initial, self._seed
        starts = sobol_starts(initial, seed, self.ids) if sobol else initial.starts(seed, self.ids)
        firsts = self.ids[:: self._together]
        self.set_all(0, with_mutants(self.scenario, self._as_held(starts, self.ids), [seed], firsts))
        self._job.state[:, self._job.layout.seed].view(np.int64)[:] = seed

    def _place_at_start(self, sobol: bool) -> None:
        with mistakes_in(self.scenario.source):
            self._place_own_rows(sobol)
        self.set_all(self._job.layout.identity, self.ids[None])
        self._job.state[:, self._job.layout.passage : self._job.layout.stepped] = NOT_YET
        # Kernels run over whole vectors. Spare lanes hold a sound state, and are never read.
        last, count = self._job.state[-1], self._block_sizes[-1]
        last[:, count : count + ROW_LENGTH - BLOCK] = last[:, count - 1, None]

    def _as_held(self, rows: np.ndarray, ids: np.ndarray) -> np.ndarray:
        return as_held(self.scenario, rows, [self._seed], [ids])

    @property
    def _named_rows(self) -> list[int]:
        at = self._job.layout
        return [*range(at.variables), *range(at.counters, at.candidates)]

    def column(self, position: int) -> np.ndarray:
        """Return one subpopulation's value for each of `StateSpace.names`."""
        return self._job.state[position // BLOCK, :, position % BLOCK].take(self._named_rows)

    def columns(self) -> np.ndarray:
        """Return the same for all, one a column."""
        rows = self._job.state[:, self._named_rows, :BLOCK]
        return rows.transpose(1, 0, 2).reshape(rows.shape[1], -1)[:, : self.size]

    def withdraw(self) -> None:
        """Take back what interaction has planned ahead, before the state is set in mid-run."""
        if self._splitting:
            self._splitting.withdraw(self.steps_taken)

    def set(self, position: int, first_row: int, values: np.ndarray) -> None:
        self.withdraw()
        if first_row == 0:
            values = self._as_held(values[:, None], self.ids[position : position + 1])[:, 0]
        self._job.state[position // BLOCK, first_row : first_row + len(values), position % BLOCK] = values
        self._moved = True

    def set_all(self, first_row: int, rows: np.ndarray) -> None:
        for block, (state, count) in enumerate(zip(self._job.state, self._block_sizes, strict=True)):
            state[first_row : first_row + len(rows), :count] = rows[:, block * BLOCK : block * BLOCK + count]
        self._moved = True

    def go_on_from(self, one: "Ensemble") -> None:
        """Start each subpopulation from what the only one of another ensemble is now."""
        self._job.state[:] = one._job.state[0, :, :1]
        self.set_all(self._job.layout.identity, self.ids[None])
        self._scratches[0].counts[:] = one.counts * self.size
        self.steps_taken, self._unusable = one.steps_taken, one._unusable

    @property
    def counts(self) -> np.ndarray:
        """Return what the kernels have counted so far, by the indices in `job`."""
        return np.sum([scratch.counts for scratch in self._scratches], axis=0)

    @property
    def steps_computed(self) -> int:
        return self.steps_taken - (self._splitting.steps_skipped if self._splitting else 0)

    @property
    def events(self) -> np.ndarray:
        """Return the events of tracked subpopulations so far, by time and then ID."""
        return in_time_order(np.concatenate([np.empty((0, EVENT_SIZE)), *self._events]))

    def new_records(self, frames: int) -> Records:
        job = self._job
        blocks, *others = (
            np.empty((frames, *rows.shape[1:])) for rows in (job.moments, job.snapshots, job.patches)
        )
        return Records(blocks, np.empty((frames, self.histograms.size), np.int64), *others)

    def tallies(self, first_frame: int, end_frame: int, room: Records | None = None) -> list[Tally]:
        """Step on to `first_frame`, and through as many further frames before `end_frame` as suit one call.

        Several at once are faster, since each block then stays in cache, and give the same numbers.
        Any `room` is for all frames of the run, and they are then views of it.
        """
        frames, threads = self._record(first_frame, end_frame)
        new = room.of_frames(first_frame, first_frame + frames) if room else self.new_records(frames)
        self._take_histograms(new.histograms, threads)
        new.blocks[:], new.tracked[:] = self._job.moments[:frames], self._job.snapshots[:frames]
        new.patches[:] = self._job.patches[:frames]
        return tallies_of(self.histograms, self.grid.frame_times[first_frame:][:frames], self.size, new)

    def _take_histograms(self, rows: np.ndarray, threads: int) -> None:
        for thread in range(threads):
            self._counters[thread].empty_into(rows, adds=thread > 0)

    def follow(self, out: np.ndarray, first_frame: int = 0) -> np.ndarray:
        """Step on, and fill `out` with the first rows of the tracked, by (frame, row, column)."""
        frame = 0
        while frame < len(out):
            count, _ = self._record(first_frame + frame, first_frame + len(out))
            out[frame : frame + count] = self._job.snapshots[:count, : out.shape[1]]
            frame += count
        return out

    def passage_times(self, frames: int) -> np.ndarray:
        """From the start, step through so many frames, or until all have met `record.passage`."""
        frame, rows = 0, self._job.state[:, self._job.layout.passage, :BLOCK]
        while frame < frames and (rows.flat[: self.size] == NOT_YET).any():
            frame += self._record(frame, frames)[0]
        return rows.flat[: self.size]

    def _record(self, first_frame: int, end_frame: int) -> tuple[int, int]:
        """Step on and tally. Return how many frames it reached, and on how many threads."""
        if self._unusable:
            raise RunError(self._unusable)
        frame_steps = self.grid.frame_steps
        steps_per_call = max(1, _WORK_PER_CALL // (self._work_per_step * max(self.size, 256)))
        while frame_steps[first_frame] > self.steps_taken + steps_per_call:
            self._run(self.steps_taken + steps_per_call, first_frame, first_frame)
        in_reach = int(np.searchsorted(frame_steps, self.steps_taken + steps_per_call, side="right"))
        end_frame = min(end_frame, in_reach, first_frame + len(self._job.moments))
        return end_frame - first_frame, self._run(int(frame_steps[end_frame - 1]), first_frame, end_frame)

    def snapshot(self) -> dict[str, np.ndarray]:
        """Return all that a new ensemble of the same scenario needs to go on from here."""
        own = {"state": self._job.state, "events": self.events, "counts": self.counts}
        own |= {"steps_taken": np.array(self.steps_taken), "moved": np.array(self._moved)}
        return own | (self._splitting.snapshot() if self._splitting else {})

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        self._job.state[:], self._events = saved["state"], [saved["events"]]
        self._scratches[0].counts[:] = saved["counts"]
        self.steps_taken, self._moved = int(saved["steps_taken"]), bool(saved["moved"])
        if self._splitting:
            self._splitting.restore(saved)

    def __getstate__(self) -> tuple[Any, ...]:
        """Keep what builds a copy anew, since the job holds the addresses of kernels and maps."""
        return source_key(), self._arguments, self.snapshot(), self._unusable

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        version, arguments, saved, unusable = state
        if version != source_key():
            raise RunError(
                "this model was pickled with another version of metapop, numba or NumPy; "
                "load it with those, and keep model.result() with its save()"
            )
        Ensemble.__init__(self, *arguments)
        self.restore(saved)
        self._unusable = unusable

    def all_tallies(self) -> Iterator[Tally]:
        frame, frames = 0, len(self.grid.frame_times)
        while frame < frames:
            batch = self.tallies(frame, frames)
            frame += len(batch)
            yield from batch

    def _run(self, end_step: int, first_frame: int, end_frame: int) -> int:
        """Take the steps, and return how many threads it took."""
        self.on_pause()
        self._unusable = f"{self.scenario.source}: a step was interrupted halfway; make a new model"
        blocks = len(self._block_sizes)
        steps_at_once = 1 if self._splitting else max(1, end_step - self.steps_taken)
        work = int(self.size * (self._work_per_step + self._work_of_processes) * steps_at_once)
        scratches = self._scratches[: max(1, work // _LEAST_WORK_PER_THREAD)]
        whole = Task(0, blocks, self.steps_taken, end_step, first_frame, end_frame, 0, self._moved)
        run = self._splitting.run if self._splitting else self._run_apart
        interruptibly(partial(run, whole, len(scratches)), stop=partial(self._job.stop.fill, True))
        self._events += [rows for log in self._logs for rows in log.take()]
        self.steps_taken, self._moved = end_step, False

        if faults := [scratch.fault for scratch in scratches if scratch.fault[code.FAULT_KIND]]:
            first = min(faults, key=lambda fault: (fault[code.FAULT_TIME], fault[code.FAULT_ID]))
            error = self._explained(first)
            self._unusable = str(error)
            raise error
        self._unusable = ""
        return len(scratches)

    def _explained(self, fault: np.ndarray) -> Exception:
        return explain(self.scenario, self._program, self._constants, fault)

    def _run_apart(self, whole: Task, threads: int) -> None:
        edges = pairwise(whole.end_block * k // threads for k in range(threads + 1))
        tasks = [whole._replace(first_block=first, end_block=end) for first, end in edges]
        calls = [(self._frozen_job, *call) for call in zip(self._frozen_scratches, tasks, strict=False)]
        in_parallel(callable_driver(advance), calls)


def as_held(
    scenario: Scenario, rows: np.ndarray, seeds: Sequence[int], ids: Sequence[np.ndarray]
) -> np.ndarray:
    """Turn the first rows, which are frequencies, into whole individuals, or keep them from underflow."""
    x, population = rows[: len(scenario.strategies)], scenario.population
    spans = scenario.space.spans
    held = whole_individuals(x, spans, population.sizes, seeds, ids) if population else as_stored(x)
    return rows if held is x else np.vstack([held, rows[len(x) :]])


class _OnlyToCompile(Ensemble):
    def _compile(self) -> None:
        self._compile_drivers(waits=False)


def compile_for(scenario: Scenario) -> None:
    """Compile most of the code that a run will need into the cache, skipping what another process is at."""
    grid = TimeGrid.of(scenario.run.duration, 1, [0])
    ids = np.arange(scenario.network.size if scenario.network else 1) + 1
    _OnlyToCompile(scenario, 0, ids, np.arange(0), grid, None, sobol=uses_sobol(scenario))
