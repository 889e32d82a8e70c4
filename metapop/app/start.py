"""[initial] in its many forms, as lists that the page can show, and with one of those lists replaced."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import numpy as np

from metapop.readers.names import which
from metapop.scenario import Scenario
from metapop.scenario.base.process import Box
from metapop.scenario.variation import middle_position

FREQUENCIES = "initial.x"
_CLICK_PARTS = 1000
_POSITION_LABELS = {
    "": "Position",
    ".low": "Position: uniform, from",
    ".high": "to",
    ".mean": "Position: normal, with mean",
    ".sd": "and standard deviation",
}


def boxes(base: Scenario, initial: Any) -> Iterator[Box]:
    """Yield what the page can edit of the start. Frequencies that are not written out are None."""
    parts, names = _parts(initial), base.strategies
    first = parts[0]
    x = first.get("x") if all(part.get("x") == first.get("x") for part in parts) else None
    is_law = isinstance(x, dict) and x.get("distribution") == "dirichlet"
    if len(parts) == 1 and "density" in first:
        hint = "The starts are drawn in proportion to this formula"
        yield Box("initial.density", [first["density"]], label="density", hint=hint)
    if len(parts) == 1 and is_law:
        alpha = _one_each(first["x"]["alpha"], names)
        yield Box("initial.x.alpha", alpha, names, label="Frequencies: Dirichlet, with alpha")
    if isinstance(x, dict) and not is_law:
        given = {which(label, names): value for label, value in x.items()}
        x = [given.get(k) for k in range(len(names))]
    yield Box(FREQUENCIES, x if isinstance(x, list) else [None] * len(names), names)
    if len(parts) == 1 and "x" in first and base.axes and not base.network:
        y, axes = first.get("y", 0), base.axis_names
        lists = {f".{word}": value for word, value in y.items()} if isinstance(y, dict) else {"": y}
        for word, value in lists.items():
            if word != ".distribution":
                yield Box(f"initial.y{word}", _one_each(value, axes), axes, label=_POSITION_LABELS[word])


def rewritten(base: Scenario, initial: Any, key: str, values: list[Any]) -> Any:
    """Return a copy of the section, with new values for one of its `boxes`."""
    if key == FREQUENCIES:
        return _with_frequencies(base, initial, values)
    initial = deepcopy(initial)
    table, (*path, last) = _parts(initial)[0], key.split(".")[1:]
    for word in path:
        table = table[word]
    values = ["" if value is None else value for value in values]
    # What is no number stays in a list, where it cannot pass for a law.
    table[last] = values[0] if len(values) == 1 and not isinstance(values[0], dict | list) else values
    return initial


def _with_frequencies(base: Scenario, initial: Any, values: list[Any]) -> Any:
    named = {name: value for name, value in zip(base.strategies, values, strict=True) if value is not None}
    if not named:
        return base.document["initial"]
    x = values if len(named) == len(values) else named
    if base.network or not base.axes:
        return {"x": x} | {k: v for part in _parts(initial) for k, v in part.items() if k == "mutant"}
    # A table or a density gives positions and frequencies as one, so its positions go with it.
    middle = {"y": list(middle_position(base))}
    parts = [
        (part if "x" in part else middle | {k: v for k, v in part.items() if k in ("weight", "mutant")})
        | {"x": x}
        for part in _parts(initial)
    ]
    return parts if isinstance(initial, list) else parts[0]


def short_frequencies(x: np.ndarray) -> list[float]:
    """Round to three decimals, with a sum of 1. A 0 stays 0."""
    exact = _CLICK_PARTS * np.clip(x, 0, None) / np.clip(x, 0, None).sum()
    parts = np.floor(exact)
    parts[np.argsort(parts - exact)[: round(_CLICK_PARTS - parts.sum())]] += 1
    return (parts / _CLICK_PARTS).tolist()


def _parts(initial: Any) -> list[dict[str, Any]]:
    return initial if isinstance(initial, list) else [initial]


def _one_each(value: Any, names: tuple[str, ...]) -> list[Any]:
    return value if isinstance(value, list) else [value] * len(names)
