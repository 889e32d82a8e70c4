"""The keys that the page can edit, as boxes of text, and the overrides that typing in them makes."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

from metapop.app import start
from metapop.scenario import Scenario
from metapop.scenario.base.process import Box
from metapop.scenario.document.overrides import apply_overrides
from metapop.scenario.document.toml_text import parse_value

Changes = Mapping[str, Any]


# A label, and what the entry means.
_RUN_KEYS = {
    "duration": ("duration", "The time at which the run ends"),
    "steps": ("steps", "The file fixes the number of steps, so a longer run needs more"),
    "agents": ("subpopulations", "How many are simulated. More give smaller errors, and play slower"),
    "sampling": ("sampling", "Sobol points give smaller errors than as many independent paths"),
    "seed": ("seed", "The same seed gives the same random numbers"),
}


class Entry(Box):
    """A Box, as the texts that it shows."""

    @property
    def texts(self) -> list[str]:
        return [_as_text(value) for value in self.values]

    @property
    def is_frequencies(self) -> bool:
        return self.key.partition("[")[0] == start.FREQUENCIES

    def boxes_named(self, refusal: str) -> list[int]:
        """List the boxes that a message names: singly, by their row, or all together."""

        def is_named(key: str) -> bool:
            return f": {key}: " in refusal

        if is_named(self.key):
            return list(range(len(self.values)))
        if self.rows:
            rows = [f"{self.key}[{row}]" for row in self.rows]
            keys = [(row, f"{row}[{column}]") for row in rows for column in self.columns]
        else:
            # A frequency is named without its role. A list that is given by names has them after a dot.
            stem = start.FREQUENCIES if self.is_frequencies else self.key
            keys = [(f"{stem}[{column}]", f"{stem}.{column}") for column in self.columns]
        return [box for box, forms in enumerate(keys) if any(map(is_named, forms))] if refusal else []

    def shaped(self, values: list[Any]) -> Any:
        if not self.rows:
            return values if self.columns else values[0]
        return [
            values[first : first + len(self.columns)] for first in range(0, len(values), len(self.columns))
        ]


def entries_of(base: Scenario, changes: Changes) -> dict[str, Entry]:
    """Return the entries by their keys. The changes need not be valid."""
    document = apply_overrides(base.document, changes)
    return {box.key: Entry(**vars(box)) for box in _boxes(base, document)}


def _boxes(base: Scenario, document: dict[str, Any]) -> Iterator[Box]:
    game, *others = (process.boxes(base, document[process.section]) for process in base.processes)
    yield from game
    for name in base.parameters:
        hint = f"The parameter {name}: a number or a formula"
        yield Box(f"parameters.{name}", [document["parameters"][name]], label=name, hint=hint)
    yield from chain.from_iterable(others)
    yield from (replace(box, heading="Start") for box in start.boxes(base, document["initial"]))
    run = {"agents": base.run.agents, "seed": None} | document["run"]
    if base.network:
        del run["agents"]
    for name, (label, hint) in _RUN_KEYS.items():
        if name in run:
            menu = {"random": "random", "sobol": "Sobol"} if name == "sampling" else {}
            yield Box(f"run.{name}", [run[name]], label=label, hint=hint, menu=menu)


def after_typing(base: Scenario, changes: Changes, key: str, texts: Mapping[int, str]) -> dict[str, Any]:
    """Return the changes once some boxes of an entry hold these texts, read as `--set` reads them."""
    entry, original = entries_of(base, changes).get(key), entries_of(base, {}).get(key)
    if entry is None:
        # Typed into boxes that another edit has just taken away.
        return dict(changes)
    values = list(entry.values)
    for box, text in texts.items():
        # An empty frequency is the rest. Any other empty box is the file's again.
        if_empty = original.values[box] if original and not entry.is_frequencies else None
        values[box] = parse_value(text.strip()) if text.strip() else if_empty
    if entry.is_frequencies and len(values) == 2 and len(texts) == 1:
        (box,) = texts
        values[1 - box] = values[1 - box] if values[box] is None else None
    if key.startswith("initial."):
        initial = start.rewritten(base, changes.get("initial", base.document["initial"]), key, values)
        return _with(changes, "initial", initial, is_original=repr(initial) == repr(base.document["initial"]))
    is_original = original is not None and original.texts == [_as_text(value) for value in values]
    return _with(changes, key, entry.shaped(values), is_original)


def without_idle(base: Scenario, changes: Changes) -> dict[str, Any]:
    """Leave out the edit of a precision whose box is hidden, since it could not be mended."""
    rules = {role.key: changes.get(f"{role.key}.dynamics", role.dynamics) for role in base.game.roles}
    idle = {f"{key}.precision" for key, rule in rules.items() if rule != "logit"}
    return {key: value for key, value in changes.items() if key not in idle}


def _with(changes: Changes, key: str, value: Any, is_original: bool) -> dict[str, Any]:
    others = {other: kept for other, kept in changes.items() if other != key}
    return others if is_original else others | {key: value}


def _as_text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, dict):
        # As the file has a law, so that it can be edited and read again.
        entries = (
            f"{key} = {json.dumps(one, ensure_ascii=False, default=str)}" for key, one in value.items()
        )
        return f"{{{', '.join(entries)}}}"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else " ".join(str(value).split())
