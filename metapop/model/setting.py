"""What a user sets an agent to, checked and as an array."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from metapop.errors import suggest
from metapop.scenario.base.state_space import StateSpace
from metapop.scenario.starts.laws import off_simplex, onto_simplices, simplex_fault


def vector(label: str, given: Any, names: tuple[str, ...]) -> np.ndarray:
    try:
        values = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise ValueError(f"{label} is {given!r}; give one finite number each for {', '.join(names)}")
    return values


def of_variable(name: str, given: Any, space: StateSpace) -> np.ndarray:
    variable = next(variable for variable in space.variables if variable.name == name)
    if variable.is_shared:
        raise AttributeError(f"{name} has one path for all subpopulations, so it cannot be set for one")
    if fault := variable.fault_in(value := vector(name, given, (name,))):
        raise ValueError(f"{name} = {fault}")
    return value


def in_order(given: Any, space: StateSpace) -> np.ndarray:
    """Take the frequencies in one list, or in a list for each role."""
    is_list = isinstance(given, list | tuple) or np.ndim(given) == 2
    if not (is_list and 1 < len(given) == len(space.roles) and np.ndim(given[0])):
        return vector("x", given, space.strategies)
    parts = zip(space.roles, given, space.simplices, strict=True)
    return np.concatenate([vector(f"x[{role}]", part, names) for role, part, names in parts])


def by_name(given: Mapping[str, Any], space: StateSpace, present: np.ndarray) -> np.ndarray:
    """Take frequencies by strategy, or a list by role. A role of which nothing is named stays as it is.

    As in `initial.x`, one strategy that is left out of a role is the rest, and several are 0.
    """
    x = np.full(len(present), np.nan)
    for name, value in given.items():
        if name in space.roles and (np.ndim(value) or name not in space.strategies):
            rows = space.spans[space.roles.index(name)]
        elif name in space.strategies:
            rows = range(first := space.strategies.index(name), first + 1)
        else:
            remedy = suggest(str(name), [*space.strategies, *filter(None, space.roles)])
            raise ValueError(f'x: "{name}" is not a strategy or a role; {remedy}')
        if not np.isnan(x[rows]).all():
            raise ValueError(f'x: "{name}" repeats a frequency; give a role either as a list or by strategy')
        x[rows] = vector(f"x[{name}]", value, space.strategies[rows.start : rows.stop])
    for own in space.spans:
        missing = np.isnan(x[own])
        rest = max(0.0, 1 - np.nansum(x[own])) if missing.sum() == 1 else 0.0
        x[own] = present[own] if missing.all() else np.where(missing, rest, x[own])
    return x


def on_simplices(x: np.ndarray, space: StateSpace) -> np.ndarray:
    """Scale each role's frequencies to sum to 1, if they are within rounding of that."""
    for role, own in zip(space.roles, space.spans, strict=True):
        if off_simplex(part := x[own.start : own.stop]):
            raise ValueError(f"{f'x[{role}]' if len(space.roles) > 1 else 'x'}: {simplex_fault(part)}")
    return onto_simplices(x, space.spans)
