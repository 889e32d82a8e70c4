"""The tracked subpopulations of a run's shards: in memory, or a file per shard if they are many."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from metapop.engine.size import numbers_per_track, tracks_go_to_disk
from metapop.engine.sums.per_run import Tracks
from metapop.errors import Mistake, RunError, scenario_error
from metapop.results.paths import HeldPaths, Paths, StoredPaths, write_paths
from metapop.runs.checkpoints import Arrays, Checkpoints
from metapop.scenario import Scenario
from metapop.storage.destination import writing_to


class TrackStore:
    def __init__(self, scenario: Scenario, checkpoints: Checkpoints) -> None:
        self._scenario, self._on_disk, self._temporary = scenario, tracks_go_to_disk(scenario), None
        if self._on_disk and not checkpoints.folder:
            self._temporary = TemporaryDirectory(prefix="metapop-")
            checkpoints = Checkpoints(Path(self._temporary.name))
        self._files = checkpoints
        # By the first position of their shard. None stands for a file.
        self._parts: dict[int, Tracks | None] = {}

    def check_room(self, done: int) -> None:
        """Check the disk's room. Each number is there twice for a while: in a shard's file, and Parquet."""
        if not self._on_disk or not self._files.folder:
            return
        tracked, free = self._scenario.record.tracked, shutil.disk_usage(self._files.folder).free
        if (needed := 9 * numbers_per_track(self._scenario) * (2 * tracked - min(done, tracked))) > free:
            message = (
                f"the trajectories need {needed / 1e9:,.1f} GB of disk, and {free / 1e9:,.1f} are free; "
                "track fewer, or lower record.frames"
            )
            raise scenario_error(self._scenario.source, [Mistake("record.tracked", message)])

    def add(self, first: int, tracks: Tracks) -> None:
        if self._on_disk and len(tracks.ids):
            with writing_to(self._files.path(name := f"tracks_{first}")):
                self._files.save(name, tracks._asdict())
            self._parts[first] = None
        elif not self._on_disk and (len(tracks.ids) or not self._parts):
            self._parts[first] = tracks

    def to_arrays(self, done: int) -> Arrays:
        parts = {first: part for first, part in self._parts.items() if first < done}
        if self._on_disk:
            return {"track_files": np.array(list(parts), np.int64)}
        return Tracks.joined([part for part in parts.values() if part])._asdict()

    def restore(self, saved: Arrays) -> bool:
        """Take up the saved tracks, or return False if a file has been lost."""
        if not self._on_disk:
            self._parts = {0: Tracks(*(saved[name] for name in Tracks._fields))}
        elif all(self._files.load(f"tracks_{first}") for first in saved["track_files"]):
            self._parts = dict.fromkeys(saved["track_files"].tolist())
        else:
            return False
        return True

    def paths(self) -> HeldPaths | StoredPaths:
        if not self._on_disk or not self._files.folder:
            return HeldPaths(self._scenario, Tracks.joined([part for part in self._parts.values() if part]))
        parts = (Paths.of(self._scenario, self._load(first)) for first in self._parts)
        with writing_to(self._files.folder):
            write_paths(self._scenario, parts, self._files.folder)
        return StoredPaths(self._scenario, self._files.folder, self._temporary, may_link=not self._temporary)

    def _load(self, first: int) -> Tracks:
        if not (saved := self._files.load(name := f"tracks_{first}")):
            raise RunError(f"{self._files.path(name)}: was lost or damaged during the run; run it again")
        return Tracks(**saved)
