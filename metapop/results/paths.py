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

# In the order of `Paths`, each with the columns whose values repeat.
_REPEATING = {
    "trajectories.parquet": ["Step", "AgentID", "time"],
    "mutations.parquet": ["from", "to"],
    "replacements.parquet": ["cause"],
}
_TRAJECTORIES, _MUTATIONS, _REPLACEMENTS = _REPEATING
_MOST_ROWS_READ_AT_ONCE = 10_000_000
_SAMPLE = 200


def files_of(scenario: Scenario) -> list[str]:
    return [name for name in _REPEATING if scenario.terms.each(Resampling) or name != _REPLACEMENTS]


class Paths(NamedTuple):
    """With the columns of a Result's tables of these names."""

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
        return cls.of(
            scenario, Tracks(np.arange(0), np.empty((0, len(scenario.state_names), 0)), np.empty((0, 5)))
        )

    @property
    def sample(self) -> "Paths":
        return self

    def write(self, scenario: Scenario, folder: Path) -> None:
        write_paths(scenario, [self], folder)


def write_paths(scenario: Scenario, parts: Iterable[Paths], folder: Path) -> None:
    """One part after the other, so that only one is in memory."""
    with ExitStack() as stack:
        writers: dict[str, pq.ParquetWriter] = {}
        for part in parts:
            for name, rows in zip(files_of(scenario), part, strict=False):
                table = pa.Table.from_pandas(rows, preserve_index=False)
                if name not in writers:
                    schema = table.schema.remove_metadata()
                    writers[name] = stack.enter_context(
                        pq.ParquetWriter(folder / name, schema, use_dictionary=_REPEATING[name])
                    )
                writers[name].write_table(table)


class StoredPaths:
    """Read when first used. `owner` keeps a temporary folder alive."""

    def __init__(
        self, scenario: Scenario, folder: Path, owner: object = None, may_link: bool = False
    ) -> None:
        self._names = files_of(scenario)
        self._folder, self._owner, self._may_link = folder.absolute(), owner, may_link
        self._stamps = self._stamp()

    def _stamp(self) -> list[tuple[int, int]]:
        files = [(self._folder / name).stat() for name in self._names]
        return [(found.st_size, found.st_mtime_ns) for found in files]

    def _file(self, name: str) -> Path:
        with suppress(OSError):
            if self._stamp() == self._stamps:
                return self._folder / name
        raise ResultError(f"{self._folder / name}: has changed since the result was opened; load it again")

    def _whole(self, name: str, order: str) -> pd.DataFrame:
        facts = pq.read_metadata(path := self._file(name))
        if (needed := 3 * 8 * facts.num_rows * facts.num_columns) > physical_memory():
            raise ResultError(
                f"{path}: needs {needed / 1e9:,.0f} GB of memory; read a part with pandas' filters"
            )
        return _ordered(pd.read_parquet(path), order)

    @cached_property
    def trajectories(self) -> pd.DataFrame:
        return self._whole(_TRAJECTORIES, "Step")

    @cached_property
    def mutations(self) -> pd.DataFrame:
        return self._whole(_MUTATIONS, "time")

    @cached_property
    def replacements(self) -> pd.DataFrame:
        return self._whole(_REPLACEMENTS, "time") if _REPLACEMENTS in self._names else no_replacements()

    @cached_property
    def sample(self) -> Paths:
        """The first few subpopulations."""
        with pq.ParquetFile(self._file(_TRAJECTORIES)) as file:
            last = int(next(file.iter_batches(_SAMPLE, columns=["AgentID"]))["AgentID"].to_numpy().max())

        def first_few(name: str, order: str) -> pd.DataFrame:
            return _ordered(pd.read_parquet(self._file(name), filters=[("AgentID", "<=", last)]), order)

        replacements = first_few(_REPLACEMENTS, "time") if _REPLACEMENTS in self._names else no_replacements()
        return Paths(first_few(_TRAJECTORIES, "Step"), first_few(_MUTATIONS, "time"), replacements)

    def write(self, scenario: Scenario, folder: Path) -> None:
        for name in files_of(scenario):
            with suppress(OSError):
                if self._may_link:
                    os.link(self._file(name), folder / name)
                    continue
            shutil.copyfile(self._file(name), folder / name)


def no_replacements() -> pd.DataFrame:
    return replacement_table(np.empty((0, 5)))


def _ordered(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    """A file is in order within each shard."""
    return (
        rows
        if rows[column].is_monotonic_increasing
        else rows.sort_values(column, kind="stable", ignore_index=True)
    )


def read_paths(scenario: Scenario, folder: Path) -> Paths | StoredPaths:
    stored = StoredPaths(scenario, folder)
    if max(pq.read_metadata(folder / name).num_rows for name in files_of(scenario)) > _MOST_ROWS_READ_AT_ONCE:
        return stored
    return Paths(stored.trajectories, stored.mutations, stored.replacements)
