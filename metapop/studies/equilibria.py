"""The rest points of a scenario's game along an axis, as tables and a diagram."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from metapop.errors import Mistake, scenario_error, suggest
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.loading import ScenarioLike
from metapop.storage.study import Study, Table
from metapop.theory.equilibria import free_heading, game_uses, scan_axis

_MOST_LINES = 60


@dataclass(frozen=True, eq=False, repr=False)
class Equilibria(Study):
    scenario: Scenario
    axis: str
    held: dict[str, float]
    """The values of `t` and of the other axes, where the game depends on them."""
    points: pd.DataFrame
    """A row per rest point and position. A `branch` keeps its strategies and its `stability`."""
    changes: pd.DataFrame
    """A row per position at which rest points come, go or change class."""

    command = "equilibria"
    warnings = ()

    @property
    def title(self) -> str:
        held = "".join(f", at {name} = {value:g}" for name, value in self.held.items())
        return f"{self.scenario.name}: rest points of selection along {self.axis}{held}"

    def findings(self) -> list[str | Table]:
        present, stability, isolated, branch = (
            free_heading(self.scenario, name) for name in ("present", "stability", "isolated", "branch")
        )
        rows, strategies = [], list(self.scenario.strategies)
        for _, points in self.points.groupby(branch):
            ends = points.iloc[[0, -1]]
            frequencies = dict.fromkeys(
                ", ".join(f"{xk:.3f}" for xk in x) for x in ends[strategies].to_numpy(float)
            )
            kind = ends[stability].iloc[0] + ", one of a continuum" * (not points[isolated].all())
            span = " to ".join(f"{round(place, 6) + 0:.6g}" for place in ends[self.axis])
            rows.append((span, ends[present].iloc[0], kind, " to ".join(frequencies)))
        parts: list[str | Table] = [
            Table((self.axis, "Present", "Class", ", ".join(strategies)), rows[:_MOST_LINES])
        ]
        parts += [f"and {len(rows) - _MOST_LINES} more in equilibria.csv"] * (len(rows) > _MOST_LINES)
        changes = [
            (f"{round(place, 7) + 0:.7g}", below, above) for place, below, above in self.changes.to_numpy()
        ]
        if not changes:
            return [*parts, "Nothing changes within space.range."]
        return [*parts, "Changes:", Table((self.axis, "Only below", "Only above"), changes[:_MOST_LINES])]

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"equilibria": self.points, "changes": self.changes}

    def notes(self) -> dict[str, Any]:
        return {"axis": self.axis, "held": self.held}

    def figure_files(self) -> dict[str, bytes]:
        from metapop.plots.diagram import diagram_files

        return diagram_files(self.scenario, self.title, self.points, np.asarray(self.changes[self.axis]))


def equilibria(
    scenario: ScenarioLike,
    axis: str | None = None,
    *,
    at: Mapping[str, float] | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Equilibria:
    """Rest points of selection over the range of `axis`, by default the first.

    `at` gives `t` and the other axes. They default to 0 and to the middle of their ranges.
    """
    spec = load_scenario(scenario, overrides)
    axis = axis or spec.axis_names[0]
    held = {"t": 0.0} | {
        other.name: (other.low + other.high) / 2 for other in spec.axes if other.name != axis
    }
    try:
        if axis not in spec.axis_names:
            raise Mistake("axis", f'"{axis}" is not an axis; {suggest(axis, spec.axis_names)}')
        for name, value in (at or {}).items():
            if name not in held:
                raise Mistake("at", f'"{name}" cannot be held; {suggest(name, held)}')
            if not isinstance(value, Real) or not math.isfinite(value):
                raise Mistake("at", f'{name} is "{value}"; give a number')
            held[name] = float(value)
        points, changes = scan_axis(spec, axis, held)
    except Mistake as mistake:
        raise scenario_error(spec.source, [mistake]) from None
    return Equilibria(
        spec, axis, {name: v for name, v in held.items() if name in game_uses(spec)}, points, changes
    )
