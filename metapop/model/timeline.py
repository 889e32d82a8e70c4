"""An ensemble at one recorded time after another, and its records so far. Nothing here knows Mesa."""

import math
from collections import deque
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from metapop.accuracy.plan import make_plan
from metapop.engine.checks.refusals import refuse_by_counts
from metapop.engine.checks.warning_messages import warnings_after_setting
from metapop.engine.ensemble import Ensemble
from metapop.engine.size import check_size
from metapop.engine.sums.per_frame import Records, Tally, repeated, tallies_of
from metapop.engine.sums.per_patch import PatchSums
from metapop.engine.sums.per_run import Shard, Tracks
from metapop.model.notes import notes_of_one_replicate, notes_of_run
from metapop.results.frame import Frame, Windows
from metapop.results.summary import summary_row
from metapop.scenario import Scenario
from metapop.scenario.grids import bin_states
from metapop.scenario.variation import with_rows_set
from metapop.scenario.workload import agents_to_run, distinct_agents, uses_sobol
from metapop.vector.memory import BLOCK

Snapshot = dict[str, np.ndarray]


class Watcher(Protocol):
    def all_changed(self) -> None: ...

    def one_changed(self, position: int, before: np.ndarray) -> None:
        """Follow a change to one subpopulation. `before` is its former `column`."""


class Timeline:
    """Of a whole run, or of the subpopulations at some `positions` in it.

    Where nothing is random, the ensemble holds one subpopulation for all, until one of them is `set`.
    """

    def __init__(self, scenario: Scenario, seed: int, threads: int, positions: range | None = None) -> None:
        is_shard, positions = bool(positions), positions or range(scenario.run.agents)
        # A run in shards has checked the room for its trajectories.
        held = 0 if is_shard else scenario.record.tracked
        self.size, self._threads = len(positions), threads
        # So that the verdict on a run does not depend on how it is cut into shards.
        self._judged = agents_to_run(scenario) if is_shard else scenario.run.agents
        check_size(scenario, min(self.size, distinct_agents(scenario)), held)
        self.scenario, self.seed, self.plan = scenario, seed, make_plan(scenario, threads)
        # Copies may be more than an array could hold.
        self.ids: np.ndarray | range
        if scenario.has_spread:
            self.ids = ids = scenario.initial.fair_ids(seed, scenario.run.agents, positions)
            self.tracked = np.flatnonzero(scenario.initial.in_sample(seed, scenario.record.tracked, ids))
            self.tracked_ids, self.ensemble = ids[self.tracked], self._new_ensemble(ids, self.tracked)
        else:
            self.ids = range(positions.start + 1, positions.stop + 1)
            self.tracked = np.arange(min(self.size, max(0, scenario.record.tracked - positions.start)))
            self.tracked_ids = self.tracked + self.ids[0]
            self.ensemble = self._new_ensemble(np.array(self.ids[:1]), self.tracked[:1])
        self.frame, self.frames = 0, len(scenario.record.times) - 1
        self.records: list[Tally] = []
        # A shard tallies each frame once, so its records can be put where they will stay.
        self._room = self.ensemble.new_records(self.frames + 1) if is_shard else None
        self.watchers: list[Watcher] = []
        # The rows that were set from outside, and a scenario in which they can vary.
        self._rows_set: set[int] = set()
        self.for_errors = scenario
        # Several frames at once are faster, but leave the subpopulations ahead of `frame`.
        self.may_look_ahead = False
        self._present: Tally | None = None
        self._ahead: deque[Tally] = deque()

    def _new_ensemble(self, ids: np.ndarray, tracked: np.ndarray) -> Ensemble:
        scenario, plan = self.scenario, self.plan
        grid, sobol = plan.grid(scenario), uses_sobol(scenario)
        return Ensemble(scenario, self.seed, ids, tracked, grid, plan.bound, self._threads, sobol=sobol)

    @property
    def was_set(self) -> bool:
        return bool(self._rows_set)

    @property
    def _are_copies(self) -> bool:
        return self.ensemble.size < self.size

    def _tallies(self, first_frame: int, end_frame: int) -> list[Tally]:
        tallies = self.ensemble.tallies(first_frame, end_frame, self._room)
        # A shard's are repeated all at once, in the end.
        if self._are_copies and not self._room:
            return [tally.repeated(self.size, len(self.tracked)) for tally in tallies]
        return tallies

    def _split_copies(self) -> None:
        """Compute each subpopulation on its own from here on."""
        self.require_each()
        one, ensemble = self.ensemble, self._new_ensemble(np.arange(self.size) + self.ids[0], self.tracked)
        ensemble.go_on_from(one)
        self.ensemble, blocks = ensemble, math.ceil(self.size / BLOCK)
        self.records = [replace(tally, blocks=tally.blocks.repeat(blocks, axis=0)) for tally in self.records]

    @property
    def _counts(self) -> np.ndarray:
        return self.ensemble.counts * (float(self.size) if self._are_copies else 1)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"may_look_ahead": False}

    def _look_ahead(self) -> None:
        if not self._ahead:
            last = self.frames if self.may_look_ahead else self.frame + 1
            self._ahead.extend(self._tallies(self.frame + 1, last + 1))
        refuse_by_counts(self.scenario, self._counts, self._judged, self.plan.steps)

    def record_ahead(self) -> None:
        """Record all frames that one call of the kernels gives, but the last. Nothing may be watching."""
        self._look_ahead()
        while len(self._ahead) > 1:
            self.records.append(self._ahead.popleft())
        self.frame, self._present = len(self.records) - 1, self.records[-1]

    def advance(self) -> None:
        self._look_ahead()
        self.frame, self._present = self.frame + 1, self._ahead.popleft()
        for watcher in self.watchers:
            watcher.all_changed()

    def record(self) -> None:
        """Make the present state this frame's record, in place of any that it has."""
        self.records[self.frame :] = [self.tally]

    @property
    def tally(self) -> Tally:
        if self._present is None:
            (self._present,) = self._tallies(self.frame, self.frame + 1)
        return self._present

    def summary_row(self) -> list[float]:
        tally = self.tally
        return summary_row(self.for_errors, tally.time, tally.count, *tally.statistics)

    def present_frame(self, windows: Windows | None) -> Frame:
        tally = self.tally
        patches = tally.patches[: len(self.scenario.strategies)] if self.scenario.network else None
        if windows is None:
            grids = self.ensemble.histograms.grids(tally.histogram, tally.count)
            return Frame(
                tally.time, tally.statistics[2], self.scenario.windows, grids, tally.tracked, patches
            )
        self._require_present()
        states, count = self.ensemble.columns(), self.ensemble.size
        grids = bin_states(self.scenario, states, np.full(count, 1 / count), windows)
        return Frame(
            tally.time,
            max(0.0, round(1 - grids["density"].sum(), 12)),
            windows,
            grids,
            tally.tracked,
            patches,
        )

    def _require_present(self) -> None:
        if self._ahead:
            raise RuntimeError(
                "run_model() has stepped the subpopulations past model.t; use step() to watch them"
            )

    def require_each(self) -> None:
        """Raise an error unless the subpopulations can be had one by one."""
        self._require_present()
        if self._are_copies:
            check_size(self.scenario, self.size, len(self.tracked))

    def columns(self) -> np.ndarray:
        """Return the rows of `StateSpace.names`, with a column per subpopulation."""
        self.require_each()
        columns = self.ensemble.columns()
        return columns.repeat(self.size, axis=1) if self._are_copies else columns

    def column(self, position: int) -> np.ndarray:
        return self.ensemble.column(0 if self._are_copies else position)

    def set(self, position: int, first_row: int, values: np.ndarray) -> None:
        if self._are_copies:
            self._split_copies()
        before = self.column(position)
        self.ensemble.set(position, first_row, values)
        self._present = None
        if not self._rows_set.issuperset(rows := range(first_row, first_row + len(values))):
            self._rows_set.update(rows)
            if self.scenario.has_spread:
                self.for_errors = with_rows_set(self.scenario, self._rows_set)
        for watcher in self.watchers:
            watcher.one_changed(position, before)

    def notes(self) -> list[str]:
        """Return the warnings and remarks."""
        ensemble, means = self.ensemble, np.array([tally.statistics[0] for tally in self.records])
        notes = notes_of_run(
            self.scenario, self.plan.warnings, self._counts, self.size, ensemble.steps_taken, means
        )
        notes += notes_of_one_replicate(self.scenario)
        if self.was_set:
            notes += warnings_after_setting(self.scenario, self._counts)
        return notes

    def _kept(self) -> Records:
        return self._room.of_frames(0, len(self.records)) if self._room else Records.of(self.records)

    def shard(self) -> Shard:
        """Return all that has been recorded."""
        ensemble, events = self.ensemble, self.ensemble.events
        blocks, histograms, tracked, by_patch = self._kept()
        if self._are_copies and self._room:
            histograms, tracked = repeated(histograms, tracked, self.size, len(self.tracked))
        tracks = Tracks(self.tracked_ids, tracked, events[events[:, 1] <= self.records[-1].time])
        patches = PatchSums(1, by_patch) if self.scenario.network else None
        recorded, plan = (self.size, blocks, histograms, tracks), self.plan
        return Shard(
            *recorded, self._counts, ensemble.steps_taken, plan.steps, plan.warnings, plan.step_error, patches
        )

    def snapshot(self) -> Snapshot:
        return self.ensemble.snapshot() | self._kept()._asdict()

    def restore(self, saved: Snapshot) -> None:
        """Take up a snapshot, at the start. `advance` then replays its frames without computing."""
        ensemble, records = self.ensemble, Records(*(saved[name] for name in Records._fields))
        ensemble.restore(saved)
        for room, rows in zip(self._room or (), records, strict=False):
            room[: len(rows)] = rows
        times = ensemble.grid.frame_times[: len(records.blocks)]
        self._ahead.extend(tallies_of(ensemble.histograms, times, ensemble.size, records)[1:])
