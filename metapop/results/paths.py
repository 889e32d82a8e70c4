"""The trajectories, jumps and replacements of a run: in memory, or in Parquet files if they are many."""

import os
import shutil
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from metapop.engine.sums.per_run import Tracks
from metapop.errors import ResultError
from metapop.results.track_tables import mutation_table, replacement_table, trajectory_table
from metapop.scenario import Scenario
from metapop.scenario.base.terms import Resampling
from metapop.vector.memory import physical_memory

_MOST_ROWS_READ_AT_ONCE = 10_000_000
_SAMPLE = 200
# The columns whose values repeat, which Parquet keeps in a dictionary.
_REPEATING = ["Step", "AgentID", "time"], ["from", "to"], ["cause"]


def files_of(scenario: Scenario) -> list[str]:
    """Return the files in the order of `Paths`. Only a scenario with resampling has the last."""
    files = [f"{name}.parquet" for name in Paths._fields]
    return files if scenario.terms.each(Resampling) else files[:-1]


class Paths(NamedTuple):
    """The three tables, with the columns that a Result's tables of these names have."""

    trajectories: pd.DataFrame
    mutations: pd.DataFrame
    replacements: pd.DataFrame

    @classmethod
    def of(cls, scenario: Scenario, tracks: Tracks) -> "Paths":
        return cls(
            trajectory_table(scenario, tracks.ids, tracks.states),
            mutation_table(scenario, tracks.events),
            replacement_table(tracks.events),
        )

    @classmethod
    def none(cls, scenario: Scenario) -> "Paths":
        states = np.empty((0, len(scenario.state_names), 0))
        return cls.of(scenario, Tracks(np.arange(0), states, np.empty((0, 5))))

    @property
    def sample(self) -> "Paths":
        return self

    def table(self, name: str) -> pd.DataFrame:
        return getattr(self, name)

    def write(self, scenario: Scenario, folder: Path) -> None:
        write_paths(scenario, [self], folder)


def write_paths(scenario: Scenario, parts: Iterable[Paths], folder: Path) -> None:
    """Write one part after the other, so that only one is in memory."""
    with ExitStack() as stack:
        writers: dict[str, pq.ParquetWriter] = {}
        for part in parts:
            for name, rows, repeating in zip(files_of(scenario), part, _REPEATING, strict=False):
                table = pa.Table.from_pandas(rows, preserve_index=False)
                if name not in writers:
                    schema = table.schema.remove_metadata()
                    writer = pq.ParquetWriter(folder / name, schema, use_dictionary=repeating)
                    writers[name] = stack.enter_context(writer)
                writers[name].write_table(table)


class HeldPaths:
    """The tables of `Paths`, made when one is first used, since they cost more than a small run."""

    def __init__(self, scenario: Scenario, tracks: Tracks) -> None:
        self._scenario, self._tracks = scenario, tracks

    @cached_property
    def sample(self) -> Paths:
        return Paths.of(self._scenario, self._tracks)

    def table(self, name: str) -> pd.DataFrame:
        return self.sample.table(name)

    def write(self, scenario: Scenario, folder: Path) -> None:
        self.sample.write(scenario, folder)


class StoredPaths:
    """The tables of `Paths`, each read when it is first used. `owner` keeps a temporary folder alive."""

    def __init__(
        self, scenario: Scenario, folder: Path, owner: object = None, may_link: bool = False
    ) -> None:
        self._names = files_of(scenario)
        self._folder, self._owner, self._may_link = folder.absolute(), owner, may_link
        self._stamps = self._stamp()
        self._tables: dict[str, pd.DataFrame] = {}

    def _stamp(self) -> list[tuple[int, int]]:
        files = [(self._folder / name).stat() for name in self._names]
        return [(found.st_size, found.st_mtime_ns) for found in files]

    def _file(self, name: str) -> Path:
        with suppress(OSError):
            if self._stamp() == self._stamps:
                return self._folder / name
        raise ResultError(f"{self._folder / name}: has changed since the result was opened; load it again")

    def _read(self, name: str, last_id: int | None = None) -> pd.DataFrame:
        if f"{name}.parquet" not in self._names:
            return no_replacements()
        facts = pq.read_metadata(path := self._file(f"{name}.parquet"))
        if last_id is None and (needed := 3 * 8 * facts.num_rows * facts.num_columns) > physical_memory():
            raise ResultError(
                f"{path}: needs {needed / 1e9:,.0f} GB of memory; read a part with pandas' filters"
            )
        rows = pd.read_parquet(path, filters=None if last_id is None else [("AgentID", "<=", last_id)])
        # A file is in order only within each shard.
        order = "Step" if name == "trajectories" else "time"
        is_ordered = rows[order].is_monotonic_increasing
        return rows if is_ordered else rows.sort_values(order, kind="stable", ignore_index=True)

    def table(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            self._tables[name] = self._read(name)
        return self._tables[name]

    @cached_property
    def sample(self) -> Paths:
        """Return the paths of the first few subpopulations."""
        with pq.ParquetFile(self._file(self._names[0])) as file:
            last = int(next(file.iter_batches(_SAMPLE, columns=["AgentID"]))["AgentID"].to_numpy().max())
        return Paths(*(self._read(name, last) for name in Paths._fields))

    def write(self, scenario: Scenario, folder: Path) -> None:
        for name in files_of(scenario):
            with suppress(OSError):
                if self._may_link:
                    os.link(self._file(name), folder / name)
                    continue
            shutil.copyfile(self._file(name), folder / name)


AnyPaths = Paths | HeldPaths | StoredPaths


def no_replacements() -> pd.DataFrame:
    return replacement_table(np.empty((0, 5)))


def read_paths(scenario: Scenario, folder: Path) -> AnyPaths:
    stored = StoredPaths(scenario, folder)
    if max(pq.read_metadata(folder / name).num_rows for name in files_of(scenario)) > _MOST_ROWS_READ_AT_ONCE:
        return stored
    return Paths(*map(stored.table, Paths._fields))
