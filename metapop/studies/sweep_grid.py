"""Which runs a sweep makes: their settings and their seeds."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from metapop.errors import Mistake, ScenarioError, scenario_error
from metapop.formulas.parser import names_in
from metapop.readers.given import given, is_instance
from metapop.results.sweep_table import SIZE
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.base.entries import MAX_INDIVIDUALS, Reader, is_infinite
from metapop.scenario.document.objects import plain
from metapop.scenario.document.short_keys import full_key
from metapop.scenario.saving import data_digests
from metapop.scenario.seeds import independent_seeds

MAX_RUNS = 4_000_000


def _as_size(scenario: Scenario, value: Any) -> Any:
    """Read 1e3, "1 000" or "infinite" as a number, so that sizes lie on one axis. A formula stays."""
    if isinstance(value, str) and not scenario.parameters.keys().isdisjoint(names_in(value)):
        return value
    if is_infinite(value):
        return math.inf
    reader = Reader(scenario.space)
    return reader.attempt(reader.whole, SIZE, value, 2, MAX_INDIVIDUALS) or value


def _column(scenario: Scenario, key: str, entry: Any) -> np.ndarray:
    """Return a key's values: as numbers if they all are, and else as objects."""
    if getattr(entry, "ndim", 0) == 1 and np.asarray(entry).dtype.kind in "if" and key != SIZE:
        return np.array(entry)
    is_several = isinstance(entry, Iterable) and not isinstance(entry, str | Mapping)
    tried = plain(list(itertools.islice(entry, MAX_RUNS + 1)), key) if is_several else []
    tried = [_as_size(scenario, value) for value in tried] if key == SIZE else tried
    is_numeric = all(type(v) is float or (type(v) is int and abs(v) < 2**53) for v in tried)
    return np.array(tried) if is_numeric and key != SIZE else np.fromiter(tried, object)


@dataclass(frozen=True, eq=False)
class Grid:
    scenario: Scenario
    values: dict[str, np.ndarray]
    replicates: int
    independent: bool
    # Whether the values are the columns of a table of points. Otherwise each combination is a point.
    is_table: bool = False

    @classmethod
    def of(cls, scenario: Scenario, vary: Any, replicates: int, independent: bool) -> "Grid":
        """Take a mapping from keys to their values, or a DataFrame with a row for each point."""
        values, mistakes, is_table = {}, [], is_instance(vary, "pandas", "DataFrame")
        for short, entry in vary.items():
            tried = _column(scenario, key := str(short), entry)
            try:
                key = full_key(scenario.document, key, tried.item(0) if len(tried) else 0)
            except Mistake as mistake:
                mistakes.append(mistake)
            if key in values:
                mistakes.append(Mistake(key, "is given twice; list all its values at once"))
            values[key] = tried = _column(scenario, key, tried) if key == SIZE else tried
            if not len(tried):
                mistakes.append(Mistake(key, "has no values to try; give a list of them"))
            elif not is_table and len(set(map(repr, tried.tolist()))) < len(tried):
                mistakes.append(Mistake(key, "has a value twice; give each once, and ask for replicates"))
        grid = cls(scenario, values, replicates, independent, is_table and bool(values))
        if type(replicates) is not int or replicates < 1:
            mistakes.append(Mistake("replicates", f"is {replicates}; give a whole number from 1 up"))
        elif not values and replicates == 1:
            remedy = 'write --vary G=1,2 or, in Python, vary={"G": [1, 2]}, or ask for replicates'
            mistakes.append(Mistake("vary", f"there is nothing to sweep; {remedy}"))
        elif replicates * grid.points > MAX_RUNS:
            mistakes.append(Mistake("vary", f"gives over {MAX_RUNS:,} runs; try fewer values"))
        if "run.seed" in values and (replicates != 1 or independent):
            mistakes.append(
                Mistake("run.seed", "is varied, and replicates choose their own; keep one of the two")
            )
        if mistakes:
            raise scenario_error(scenario.source, mistakes)
        grid._require_a_valid_point()
        return grid

    @property
    def points(self) -> int:
        lengths = [len(values) for values in self.values.values()]
        return lengths[0] if self.is_table else math.prod(lengths)

    def __len__(self) -> int:
        """Count the runs. They are numbered point by point, with the replicates of each in a row."""
        return self.replicates * self.points

    def identity(self) -> dict[str, Any]:
        reads_files = any(key.lower().startswith(("initial", "fields", "game")) for key in self.values)
        return {
            "the varied keys": [self.is_table, *((key, given(row)) for key, row in self.values.items())],
            "replicates": self.replicates,
            "independent": self.independent,
            "a varied table or map": [self._digests(point) for point in range(self.points * reads_files)],
        }

    def columns(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return each key's values at the points with these numbers."""
        if self.is_table or not self.values:
            return {key: values[points] for key, values in self.values.items()}
        places = np.unravel_index(points, [len(values) for values in self.values.values()])
        return {key: values[at] for (key, values), at in zip(self.values.items(), places, strict=True)}

    def settings(self, point: int) -> dict[str, Any]:
        return {key: values.item(0) for key, values in self.columns(np.array([point])).items()}

    def seeds(self, seed: int) -> np.ndarray:
        """Return the seed of each run."""
        if "run.seed" in self.values:
            return self.columns(np.arange(self.points))["run.seed"]
        count = len(self) if self.independent else self.replicates
        return np.resize([seed] if count == 1 else independent_seeds(seed, count), len(self))

    def labels(self, seed: int) -> dict[str, Any]:
        """Return the columns of the table that say which run a row is."""
        points, replicates = np.divmod(np.arange(len(self)), self.replicates)
        columns = self.columns(points) | {"replicate": replicates + 1, "seed": self.seeds(seed)}
        return {
            key: [v if isinstance(v, int | float | str) else str(v) for v in row]
            if row.dtype == object
            else row
            for key, row in columns.items()
        }

    def scenario_of(self, point: int, seed: Any = 0) -> Scenario:
        """Return the scenario of one run. A sweep keeps no trajectories."""
        return load_scenario(self.scenario, {"run.seed": seed, **self.settings(point), "record.tracked": 0})

    def _digests(self, point: int) -> list[str]:
        try:
            return data_digests(self.scenario_of(point))
        except ScenarioError:
            return []

    def _require_a_valid_point(self) -> None:
        """Raise if no point is valid. A misspelt key spoils them all, and is bad input, not a failed run."""
        errors = []
        for point in range(self.points):
            try:
                self.scenario_of(point)
            except ScenarioError as error:
                errors.append(error)
            else:
                return
            if any(words in str(errors[-1]) for words in ("unknown key", "no such parameter")):
                break
        raise errors[0]
