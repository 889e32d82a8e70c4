"""[initial] in its many forms, as lists that the page can show, and with one of those lists replaced."""

from collections.abc import Iterator
from copy import deepcopy
from itertools import chain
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


def frequency_keys(base: Scenario) -> list[str]:
    """Return the key of each role's frequencies."""
    roles = base.space.roles
    return [f"{FREQUENCIES}[{role}]" for role in roles] if len(roles) > 1 else [FREQUENCIES]


def boxes(base: Scenario, initial: Any) -> Iterator[Box]:
    """Yield what the page can edit of the start. Frequencies that are not written out are None."""
    parts, names = _parts(initial), base.strategies
    first = parts[0]
    if len(parts) == 1 and "density" in first:
        hint = "The starts are drawn in proportion to this formula"
        yield Box("initial.density", [first["density"]], label="density", hint=hint)
    if len(parts) == 1 and _is_law(first.get("x")):
        alpha = _flat(base, _one_each(first["x"]["alpha"], names))
        yield Box("initial.x.alpha", alpha, names, label="Frequencies: Dirichlet, with alpha")
    for key, x, own in zip(frequency_keys(base), _by_role(base, initial), base.space.simplices, strict=True):
        yield Box(key, x, own, together=True)
    if len(parts) == 1 and "x" in first and base.axes and not base.network:
        y, axes = first.get("y", 0), base.axis_names
        lists = {f".{word}": value for word, value in y.items()} if isinstance(y, dict) else {"": y}
        for word, value in lists.items():
            if word != ".distribution":
                yield Box(f"initial.y{word}", _one_each(value, axes), axes, label=_POSITION_LABELS[word])


def rewritten(base: Scenario, initial: Any, key: str, values: list[Any]) -> Any:
    """Return a copy of the section, with new values for one of its `boxes`."""
    if key in (keys := frequency_keys(base)):
        by_role, role = _by_role(base, initial), keys.index(key)
        is_emptied = all(value is None for value in values)
        by_role[role] = _by_role(base, base.document["initial"])[role] if is_emptied else values
        is_as_in_file = by_role == _by_role(base, base.document["initial"])
        return base.document["initial"] if is_emptied and is_as_in_file else _with_x(base, initial, by_role)
    initial = deepcopy(initial)
    table, (*path, last) = _parts(initial)[0], key.split(".")[1:]
    for word in path:
        table = table[word]
    values = ["" if value is None else value for value in values]
    # What is no number stays in a list, where it cannot pass for a law.
    table[last] = values[0] if len(values) == 1 and not isinstance(values[0], dict | list) else values
    return initial


def _by_role(base: Scenario, initial: Any) -> list[list[Any]]:
    """Return each role's frequencies as they are written, if all parts of a mixture share them."""
    (first, *others), names = _parts(initial), base.strategies
    x = first.get("x") if all(part.get("x") == first.get("x") for part in others) else None
    if isinstance(x, dict) and not _is_law(x):
        given = dict(_by_row(base, x))
        x = [given.get(k) for k in range(len(names))]
    x = _flat(base, x) if isinstance(x, list) else [None] * len(names)
    return [x[own.start : own.stop] for own in base.space.spans]


def _by_row(base: Scenario, x: dict[str, Any]) -> Iterator[tuple[int, Any]]:
    """A role's name has a list, or a table of its strategies."""
    for label, value in x.items():
        if isinstance(value, dict):
            yield from _by_row(base, value)
        elif isinstance(value, list):
            yield from zip(base.space.spans[which(label, base.space.roles)], value, strict=False)
        else:
            yield which(label, base.strategies), value


def _flat(base: Scenario, values: list[Any]) -> list[Any]:
    """Join the lists of the roles, if it has one for each."""
    return [value for own in values for value in own] if len(values) == len(base.space.roles) else values


def _is_law(x: Any) -> bool:
    return isinstance(x, dict) and x.get("distribution") == "dirichlet"


def _with_x(base: Scenario, initial: Any, by_role: list[list[Any]]) -> Any:
    pairs = zip(base.strategies, chain.from_iterable(by_role), strict=True)
    named = {name: value for name, value in pairs if value is not None}
    x = named if len(named) < len(base.strategies) else by_role if len(by_role) > 1 else by_role[0]
    if base.network or not base.axes:
        return {"x": x} | {k: v for part in _parts(initial) for k, v in part.items() if k == "mutant"}
    # A table or a density gives positions and frequencies as one, so its positions go with it.
    middle = {"y": list(middle_position(base)[: len(base.axes)])}
    parts = [
        (part if "x" in part else middle | {k: v for k, v in part.items() if k in ("weight", "mutant")})
        | {"x": x}
        for part in _parts(initial)
    ]
    return parts if isinstance(initial, list) else parts[0]


def with_position(base: Scenario, initial: Any, axis: str, value: float) -> Any:
    """Return the section in which all start there on one axis. A law of the others becomes its median."""
    parts, middle = deepcopy(_parts(initial)), list(middle_position(base)[: len(base.axes)])
    for part in parts:
        y = middle if isinstance(part.get("y"), dict) else _one_each(part.get("y", 0), base.axis_names)
        part["y"] = [value if name == axis else old for name, old in zip(base.axis_names, y, strict=True)]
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
