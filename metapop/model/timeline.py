"""An ensemble at one recorded time after another, and its records so far. Nothing here knows Mesa."""

from collections import deque
from typing import Any, Protocol

import numpy as np

from metapop.accuracy.plan import make_plan
from metapop.engine.ensemble import Ensemble
from metapop.engine.size import check_size
from metapop.engine.sums.per_frame import Tally, tallies_of
from metapop.engine.sums.per_run import Shard, Tracks
from metapop.model.notes import notes_of_run
from metapop.results.frame import Frame, Windows
from metapop.results.summary import summary_row
from metapop.scenario import Scenario
from metapop.scenario.grids import bin_states

Snapshot = dict[str, np.ndarray]


class Watcher(Protocol):
    def all_changed(self) -> None: ...

    def one_changed(self, position: int, before: np.ndarray) -> None:
        """`before` is its former `column`."""


class Timeline:
    """Of a whole run, or of the subpopulations at some `positions` in it."""

    def __init__(self, scenario: Scenario, seed: int, threads: int, positions: range | None = None) -> None:
        # A run in shards has checked the room for its trajectories.
        held = (len(positions), 0) if positions else (scenario.run.agents, scenario.record.tracked)
        check_size(scenario, *held)
        self.scenario, self.seed, self.plan = scenario, seed, make_plan(scenario, threads)
        self.ids = scenario.initial.fair_ids(seed, scenario.run.agents, positions)
        self.tracked = np.flatnonzero(scenario.initial.in_sample(seed, scenario.record.tracked, self.ids))
        self.ensemble = Ensemble(
            scenario, seed, self.ids, self.tracked, self.plan.grid(scenario), self.plan.bound, threads
        )
        self.frame, self.frames = 0, len(scenario.record.times) - 1
        self.records: list[Tally] = []
        self.watchers: list[Watcher] = []
        self.was_set = False
        # Several frames at once are faster, but leave the subpopulations ahead of `frame`.
        self.may_look_ahead = False
        self._present: Tally | None = None
        self._ahead: deque[Tally] = deque()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"may_look_ahead": False}

    def advance(self) -> None:
        if not self._ahead:
            last = self.frames if self.may_look_ahead else self.frame + 1
            self._ahead.extend(self.ensemble.tallies(self.frame + 1, last + 1))
        self.frame, self._present = self.frame + 1, self._ahead.popleft()
        for watcher in self.watchers:
            watcher.all_changed()

    def record(self) -> None:
        """The present state becomes this frame's record, in place of any that it has."""
        self.records[self.frame :] = [self.tally]

    @property
    def tally(self) -> Tally:
        if self._present is None:
            (self._present,) = self.ensemble.tallies(self.frame, self.frame + 1)
        return self._present

    def summary_row(self) -> list[float]:
        tally = self.tally
        return summary_row(self.scenario, tally.time, tally.count, *tally.statistics)

    def present_frame(self, windows: Windows | None) -> Frame:
        tally = self.tally
        if windows is None:
            grids = self.ensemble.histograms.grids(tally.histogram, tally.count)
            windows = tuple((axis.low, axis.high) for axis in self.scenario.axes)
            return Frame(tally.time, tally.statistics[2], windows, grids, tally.tracked)
        grids = bin_states(self.scenario, self.columns()[:-1], np.full(tally.count, 1 / tally.count), windows)
        return Frame(
            tally.time, max(0.0, round(1 - grids["density"].sum(), 12)), windows, grids, tally.tracked
        )

    def require_present(self) -> None:
        if self._ahead:
            raise RuntimeError(
                "run_model() has stepped the subpopulations past model.t; use step() to watch them"
            )

    def columns(self) -> np.ndarray:
        """x, y and the count of jumps, a column per subpopulation."""
        self.require_present()
        return self.ensemble.columns()

    def column(self, position: int) -> np.ndarray:
        return self.ensemble.column(position)

    def set(self, position: int, first_row: int, values: np.ndarray) -> None:
        before = self.column(position)
        self.ensemble.set(position, first_row, values)
        self._present, self.was_set = None, True
        for watcher in self.watchers:
            watcher.one_changed(position, before)

    def notes(self) -> list[str]:
        """Warnings and remarks."""
        ensemble, means = self.ensemble, np.array([tally.statistics[0] for tally in self.records])
        notes = notes_of_run(
            self.scenario, self.plan.warnings, ensemble.counts, ensemble.size, ensemble.steps_taken, means
        )
        if self.was_set:
            notes.append("x or y was set during the run, so its scenario alone does not reproduce it")
        return notes

    def shard(self) -> Shard:
        """All that has been recorded."""
        ensemble, events = self.ensemble, self.ensemble.events
        blocks, histograms, tracked = (
            np.array([getattr(tally, name) for tally in self.records])
            for name in ("blocks", "histogram", "tracked")
        )
        tracks = Tracks(self.ids[self.tracked], tracked, events[events[:, 1] <= self.records[-1].time])
        recorded, plan = (ensemble.size, blocks, histograms, tracks), self.plan
        return Shard(
            *recorded, ensemble.counts, ensemble.steps_taken, plan.steps, plan.warnings, plan.step_error
        )

    def snapshot(self) -> Snapshot:
        shard = self.shard()
        recorded = {"blocks": shard.blocks, "histograms": shard.histograms, "tracked": shard.tracks.states}
        return self.ensemble.snapshot() | recorded

    def restore(self, saved: Snapshot) -> None:
        """At the start. `advance` then goes through the saved frames without computing."""
        ensemble, recorded = self.ensemble, [saved[name] for name in ("blocks", "histograms", "tracked")]
        ensemble.restore(saved)
        times = ensemble.grid.frame_times[: len(saved["blocks"])]
        self._ahead.extend(tallies_of(ensemble.histograms, times, ensemble.size, *recorded)[1:])
