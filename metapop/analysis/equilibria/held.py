"""Where a game that depends on the position or the time is looked at."""

import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np

from metapop.errors import Mistake, suggest
from metapop.scenario import Scenario, load_scenario


def holding(
    scenario: Scenario, at: Mapping[str, Any] | None, free: Collection[str] = ()
) -> tuple[Scenario, dict[str, float]]:
    """Return the scenario with the parameters that `at` names, and a value for `t` and each axis.

    These default to 0, to the middle of the range, and to a variable's median start.
    What is `free` cannot be held.
    """
    at = at or {}
    names = [
        name for name in ("t", *scenario.space.coordinate_names, *scenario.parameters) if name not in free
    ]
    for name, value in at.items():
        if name not in names:
            raise Mistake("at", f'"{name}" cannot be held; {suggest(name, names)}')
        if not isinstance(value, Real) or not math.isfinite(value):
            raise Mistake("at", f'{name} is "{value}"; give a number')
    if changed := {f"parameters.{name}": float(at[name]) for name in at if name in scenario.parameters}:
        scenario = load_scenario(scenario, changed)
    held = {name: sum(ends) / 2 for name, ends in ranges_of(scenario).items()} | {"t": 0.0}
    if variables := scenario.space.variables:
        count = scenario.network.size if scenario.network else 1001
        starts = scenario.initial.starts(0, np.arange(count) + 1)[scenario.space.axis_rows.stop :]
        # A value that some subpopulation has.
        held |= {
            v.name: np.quantile(row, 0.5, method="lower") for v, row in zip(variables, starts, strict=True)
        }
    return scenario, {name: float(at.get(name, value)) for name, value in held.items()}


def held_text(held: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.7g}" for name, value in held.items())


def ranges_of(scenario: Scenario) -> dict[str, tuple[float, float]]:
    """Return the range of each axis, and then of the time."""
    return {axis.name: axis.window for axis in scenario.space.coordinates} | {
        "t": (0.0, scenario.run.duration)
    }
