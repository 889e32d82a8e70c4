"""The keys that the page can edit, as boxes of text, and the overrides that typing in them makes."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from metapop.app import start
from metapop.formulas.parser import names_in
from metapop.scenario import Scenario
from metapop.scenario.document.overrides import apply_overrides, parse_value
from metapop.scenario.sections.population import PopulationSection

Changes = Mapping[str, Any]


@dataclass(frozen=True)
class Entry:
    """One value, a list with a value for each of `columns`, or a matrix, row after row."""

    key: str
    # None is an empty box.
    values: list[Any]
    columns: tuple[str, ...] = ()
    rows: tuple[str, ...] = ()

    @property
    def texts(self) -> list[str]:
        return [_as_text(value) for value in self.values]

    @property
    def box_keys(self) -> list[str]:
        """As the scenario's messages name each box."""
        rows, columns = ([f"[{name}]" for name in names] or [""] for names in (self.rows, self.columns))
        return [f"{self.key}{row}{column}" for row in rows for column in columns]

    def shaped(self, values: list[Any]) -> Any:
        if not self.rows:
            return values if self.columns else values[0]
        return [
            values[first : first + len(self.columns)] for first in range(0, len(values), len(self.columns))
        ]


def entries_of(base: Scenario, changes: Changes) -> dict[str, Entry]:
    """By their keys. The changes need not be valid."""
    document = apply_overrides(base.document, changes)
    return {entry.key: entry for entry in _entries(base, document)}


def _entries(base: Scenario, document: dict[str, Any]) -> Iterator[Entry]:
    names, game, run = base.strategies, document["game"], document["run"]
    if base.game.fitness:
        yield Entry("game.fitness", game["fitness"], names)
    elif isinstance(game["payoff"], dict):
        yield Entry(
            "game.payoff", [parse_value(f.text) for row in base.game.payoff for f in row], names, names
        )
    else:
        yield Entry("game.payoff", [value for row in game["payoff"] for value in row], names, names)
    if "baseline" in game:
        yield Entry("game.baseline", [game["baseline"]])
    for name in base.parameters:
        yield Entry(f"parameters.{name}", [document["parameters"][name]])
    if base.mixing and base.parameters.keys().isdisjoint(names_in(str(base.document["mixing"]["rate"]))):
        yield Entry("mixing.rate", [document["mixing"]["rate"]])
    if base.turnover:
        for key, usual in (("colonisation", 0), ("extinction", 0), ("founders", math.inf)):
            yield Entry(f"turnover.{key}", [document["turnover"].get(key, usual)])
    if "population" in base.document:
        for key, field in PopulationSection.model_fields.items():
            usual = math.inf if key == "size" else field.default
            yield Entry(f"population.{key}", [document["population"].get(key, usual)])
    for key, values, columns in start.written_lists(base, document["initial"]):
        yield Entry(key, values, columns)
    yield Entry("run.duration", [run["duration"]])
    if "steps" in run:
        yield Entry("run.steps", [run["steps"]])
    yield Entry("run.agents", [run.get("agents", base.run.agents)])
    if "sampling" in run:
        yield Entry("run.sampling", [run["sampling"]])
    yield Entry("run.seed", [run.get("seed")])


def after_typing(base: Scenario, changes: Changes, key: str, texts: Mapping[int, str]) -> dict[str, Any]:
    """The changes once some boxes of an entry hold these texts, which are read as `--set` reads them."""
    entry, original = entries_of(base, changes).get(key), entries_of(base, {}).get(key)
    if entry is None:
        # Typed into boxes that another edit has just taken away.
        return dict(changes)
    values = list(entry.values)
    for box, text in texts.items():
        # An empty frequency is the rest. Any other empty box is the file's again.
        if_empty = original.values[box] if original and key != start.FREQUENCIES else None
        values[box] = parse_value(text.strip()) if text.strip() else if_empty
    if key == start.FREQUENCIES and len(values) == 2 and len(texts) == 1:
        (box,) = texts
        values[1 - box] = values[1 - box] if values[box] is None else None
    if key.startswith("initial."):
        initial = start.rewritten(base, changes.get("initial", base.document["initial"]), key, values)
        return _with(changes, "initial", initial, is_original=repr(initial) == repr(base.document["initial"]))
    is_original = original is not None and original.texts == [_as_text(value) for value in values]
    return _with(changes, key, entry.shaped(values), is_original)


def _with(changes: Changes, key: str, value: Any, is_original: bool) -> dict[str, Any]:
    others = {other: kept for other, kept in changes.items() if other != key}
    return others if is_original else others | {key: value}


def _as_text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else " ".join(str(value).split())
