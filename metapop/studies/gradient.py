"""The gradient of selection of a finite subpopulation, and where it stays in the long run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from metapop.analysis.equilibria.held import held_text
from metapop.errors import MetapopError
from metapop.results.gradient_tables import mean_text, root_lines, roots_table, setting_text, states_table
from metapop.results.joint_tables import held_remarks
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.describe import sizes_of
from metapop.scenario.loading import ScenarioLike
from metapop.solvers.gradient.chain import ASKED, BESIDE, Field, field_of, fields_to_draw
from metapop.storage.study import Figures, Study, Table
from metapop.wording import unused_name


@dataclass(frozen=True, eq=False, repr=False)
class Gradient(Study):
    scenario: Scenario
    # One for each place. There is none if it only comes beside another study, and cannot be drawn.
    _fields: Sequence[Field]
    _left_out: str = ""

    command = "gradient"
    figure_formats = ("png", "pdf")
    warnings = ()

    @cached_property
    def states(self) -> pd.DataFrame:
        """Return a row per state: each strategy, its `_count` and `_gradient`, and the `probability`."""
        return self._joined(list(map(states_table, self._fields)))

    @cached_property
    def roots(self) -> pd.DataFrame | None:
        """Return a row per root: each strategy, and the `stability`. It is None beyond two dimensions."""
        tables = [table for table in map(roots_table, self._fields) if table is not None]
        return self._joined(tables) if tables else None

    def _joined(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        """Put the place first."""
        for field, table in zip(self._fields, tables, strict=True):
            for k, (name, value) in enumerate(field.held.items()):
                table.insert(k, unused_name(name, table.columns), value)
        return pd.concat(tables, ignore_index=True)

    @property
    def title(self) -> str:
        return f"{self.scenario.name}: gradient of selection; {setting_text(self.scenario)}"

    def findings(self) -> list[str | Table]:
        parts: list[str | Table] = []
        for field in self._fields:
            place = f" at {held_text(field.held)}" * bool(field.held)
            heading = f"Roots of the gradient of selection for N = {sizes_of(field.scenario)}{place}:"
            if field.roots:
                parts += [heading, *Table(*root_lines(field)).cut_short("roots.csv")]
            if field.log_law is not None:
                parts.append(mean_text(field))
            parts += held_remarks(field.scenario, field.held, field.held if len(self._fields) > 1 else ())
        remarks = dict.fromkeys(remark for field in self._fields for remark in field.remarks)
        left_out = [f"The gradient of selection is left out. {self._left_out}"] * bool(self._left_out)
        return [*parts, *remarks, *left_out]

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"gradient": self.states, "roots": self.roots} if self._fields else {}
        return {name: table for name, table in tables.items() if table is not None}

    def notes(self) -> dict[str, Any]:
        return {"places": [field.held for field in self._fields]}

    def figures(self) -> Figures:
        from metapop.plots.gradient_figure import gradient_figure

        if self._fields and self._fields[0].roots:
            yield "gradient", gradient_figure(self._fields)


def gradient(
    scenario: ScenarioLike,
    at: Mapping[str, float] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    **changes: Any,
) -> Gradient:
    """Compute the expected change at each state of the counts, and the stationary distribution.

    `at` holds axes, `t` or parameters; an axis is otherwise at the middle of its range, and `t` at 0.
    """
    field = field_of(load_scenario(scenario, overrides, **changes), at, ASKED)
    return Gradient(field.scenario, [field])


def gradient_beside(scenario: Scenario, places: Sequence[Mapping[str, float]]) -> Gradient:
    """Return what comes with another study, which a fault at some counts must not cost."""
    try:
        return Gradient(scenario, fields_to_draw(scenario, places, BESIDE))
    except MetapopError as error:
        return Gradient(scenario, [], str(error))
