"""Which runs a sweep makes: their settings and their seeds."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from metapop.errors import Mistake, ScenarioError, scenario_error
from metapop.formulas.parser import names_in
from metapop.results.sweep_table import SIZE
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.base.entries import MAX_INDIVIDUALS, Reader, is_infinite
from metapop.scenario.document.objects import plain
from metapop.scenario.document.short_keys import full_key
from metapop.scenario.saving import data_digests
from metapop.scenario.seeds import independent_seeds

MAX_RUNS = 1_000_000


class Run(NamedTuple):
    number: int
    point: int
    settings: dict[str, Any]
    replicate: int
    seed: int

    def labels(self) -> dict[str, Any]:
        """Return the run's own columns of the table."""
        shown = {
            key: value if isinstance(value, int | float | str) else str(value)
            for key, value in self.settings.items()
        }
        return shown | {"replicate": self.replicate, "seed": self.seed}


def _as_size(scenario: Scenario, value: Any) -> Any:
    """Read 1e3, "1 000" or "infinite" as a number, so that sizes lie on one axis. A formula stays."""
    if isinstance(value, str) and not scenario.parameters.keys().isdisjoint(names_in(value)):
        return value
    if is_infinite(value):
        return math.inf
    reader = Reader(scenario.space)
    return reader.attempt(reader.whole, SIZE, value, 2, MAX_INDIVIDUALS) or value


@dataclass(frozen=True)
class Grid:
    scenario: Scenario
    values: dict[str, list[Any]]
    replicates: int
    independent: bool

    @classmethod
    def of(
        cls, scenario: Scenario, vary: Mapping[str, Iterable[Any]], replicates: int, independent: bool
    ) -> "Grid":
        values, mistakes = {}, []
        for short, given in vary.items():
            is_several = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
            tried = plain(list(itertools.islice(given, MAX_RUNS + 1))) if is_several else []
            try:
                key = full_key(scenario.document, short, tried[0] if tried else 0)
            except Mistake as mistake:
                mistakes.append(mistake)
                key = short
            if key in values:
                mistakes.append(Mistake(key, "is given twice; list all its values at once"))
            values[key] = [_as_size(scenario, value) for value in tried] if key == SIZE else tried
            if not values[key]:
                mistakes.append(Mistake(key, "has no values to try; give a list of them"))
            elif len(set(map(repr, values[key]))) < len(values[key]):
                mistakes.append(Mistake(key, "has a value twice; give each once, and ask for replicates"))
        grid = cls(scenario, values, replicates, independent)
        if type(replicates) is not int or replicates < 1:
            mistakes.append(Mistake("replicates", f"is {replicates}; give a whole number from 1 up"))
        elif not values and replicates == 1:
            remedy = 'write --vary G=1,2 or, in Python, vary={"G": [1, 2]}, or ask for replicates'
            mistakes.append(Mistake("vary", f"there is nothing to sweep; {remedy}"))
        elif replicates * math.prod(map(len, values.values())) > MAX_RUNS:
            mistakes.append(Mistake("vary", f"gives over {MAX_RUNS:,} runs; try fewer values"))
        if "run.seed" in values and (replicates != 1 or independent):
            mistakes.append(
                Mistake("run.seed", "is varied, and replicates choose their own; keep one of the two")
            )
        if mistakes:
            raise scenario_error(scenario.source, mistakes)
        grid._require_a_valid_point()
        return grid

    def __len__(self) -> int:
        return self.replicates * math.prod(map(len, self.values.values()))

    def identity(self) -> dict[str, Any]:
        reads_files = any(key.lower().startswith(("initial", "fields", "game")) for key in self.values)
        return {
            "the varied keys": list(self.values.items()),
            "replicates": self.replicates,
            "independent": self.independent,
            "a varied table or map": [self._digests(point) for point in self.points() if reads_files],
        }

    def points(self) -> Iterator[dict[str, Any]]:
        for point in itertools.product(*self.values.values()):
            yield dict(zip(self.values, point, strict=True))

    def runs(self, seed: int) -> list[Run]:
        seeds = independent_seeds(seed, len(self) if self.independent else self.replicates)
        seeds, runs = [seed] if len(seeds) == 1 else seeds, []
        for point, settings in enumerate(self.points()):
            for replicate in range(self.replicates):
                number = point * self.replicates + replicate
                own = settings.get("run.seed", seeds[number if self.independent else replicate])
                runs.append(Run(number, point, settings, replicate + 1, own))
        return runs

    def scenario_of(self, settings: Mapping[str, Any], seed: Any = 0) -> Scenario:
        """Return the scenario of one run. A sweep keeps no trajectories."""
        return load_scenario(self.scenario, {"run.seed": seed, **settings, "record.tracked": 0})

    def _digests(self, settings: Mapping[str, Any]) -> list[str]:
        try:
            return data_digests(self.scenario_of(settings))
        except ScenarioError:
            return []

    def _require_a_valid_point(self) -> None:
        """Raise if no point is valid. A misspelt key spoils them all, and is bad input, not a failed run."""
        errors = []
        for settings in self.points():
            try:
                self.scenario_of(settings)
            except ScenarioError as error:
                errors.append(error)
            else:
                return
            if any(words in str(errors[-1]) for words in ("unknown key", "no such parameter")):
                break
        raise errors[0]
