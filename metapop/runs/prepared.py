"""A scenario as a function of its parameters."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from metapop.accuracy.plan import make_plan
from metapop.errors import MetapopError, Mistake, RunError, scenario_error
from metapop.results.summary import run_notes, summary_columns
from metapop.runs.path_summaries import PathSummaries
from metapop.runs.simulation import issue, run_whole
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.document.short_keys import keywords_as_overrides
from metapop.scenario.loading import ScenarioLike
from metapop.scenario.seeds import seed_of
from metapop.scenario.workload import is_adaptive
from metapop.wording import by_weight

_NUMBERS_AT_ONCE = 2**20


class Prepared:
    """Call it with changes to its `scenario`, for the summary that `simulate` would give."""

    def __init__(self, scenario: Scenario, threads: int | None) -> None:
        self.scenario, self._threads = scenario.with_run(seed=seed_of(scenario)), threads
        self._paths, self._times = PathSummaries(self.scenario), np.array(scenario.record.times)
        self._columns, self._said = (
            pd.Index(summary_columns(scenario)),
            by_weight(run_notes(scenario))["warnings"],
        )
        # The first guess of an optimiser need not be one that can be run.
        self._steps = 0
        with suppress(RunError):
            self._steps = make_plan(self.scenario).steps

    def __call__(
        self, points: pd.DataFrame | Mapping[str, Any] | None = None, /, **changes: Any
    ) -> pd.DataFrame:
        """Take keywords or a dict for one summary. A DataFrame gives one for each row, by `point`."""
        changes = keywords_as_overrides(changes)
        if isinstance(points, pd.DataFrame):
            return self._of_table(points.assign(**changes))
        if not (points is None or isinstance(points, Mapping | pd.Series)):
            raise TypeError(
                f"a {type(points).__name__} does not name parameters; give keywords, a dict or a DataFrame"
            )
        changes = changes if points is None else {**points, **changes}
        values = {
            key.removeprefix("parameters."): np.float64(v) for key, v in changes.items() if _is_number(v)
        }
        if len(values) == len(changes) and self._paths.can_vary(values):
            table, is_sound = self._paths.at(values, 1, self._times)
            if is_sound[0]:
                return pd.DataFrame(table[:, :, 0].T, columns=self._columns, copy=False)
        return self._alone(changes)

    def _alone(self, changes: Mapping[str, Any]) -> pd.DataFrame:
        if empty := [
            Mistake(key, "is None; give a value, or leave it out") for key, v in changes.items() if v is None
        ]:
            raise scenario_error(self.scenario.source, empty)
        spec = load_scenario(self.scenario, {**changes, "record.tracked": 0})
        # Noise is addressed by the step, so only equal steps have it in common.
        result = run_whole(spec if is_adaptive(spec) else spec.with_least_steps(self._steps), self._threads)
        issue(message for message in result.warnings if message not in self._said)
        return result.summary

    def _of_table(self, points: pd.DataFrame) -> pd.DataFrame:
        if points.empty or not points.columns.is_unique:
            fault = "is empty; give a row for each point" if points.empty else "has a heading twice; keep one"
            raise scenario_error(self.scenario.source, [Mistake("the table of points", fault)])
        columns = {str(key): column.to_numpy() for key, column in points.items()}
        values = {
            k.removeprefix("parameters."): v.astype(float)
            for k, v in columns.items()
            if v.dtype.kind in "iuf"
        }
        parts, are_done = [], np.zeros(len(points), bool)
        if len(values) == len(columns) and self._paths.can_vary(values):
            shape = len(self._columns), len(points), len(self._times)
            table, size = np.empty(shape), max(1, _NUMBERS_AT_ONCE // (shape[0] * shape[2]))
            for some in (slice(first, first + size) for first in range(0, len(points), size)):
                own = {name: column[some] for name, column in values.items()}
                found, are_done[some] = self._paths.at(own, len(are_done[some]), self._times)
                table[:, some] = found.swapaxes(1, 2)
            parts.append(pd.DataFrame(table.reshape(shape[0], -1).T, columns=self._columns, copy=False))
            parts[0].insert(0, "point", np.arange(len(points)).repeat(len(self._times)))
            if are_done.all():
                return parts[0]
            parts[0] = parts[0][are_done.repeat(len(self._times))]
        for point in np.flatnonzero(~are_done).tolist():
            try:
                parts.append(self._alone({key: column.item(point) for key, column in columns.items()}))
            except MetapopError as error:
                error.args = (f"{error} (at point {point} of the table)",)
                raise
            parts[-1].insert(0, "point", point)
        return pd.concat(parts).sort_values("point", kind="stable", ignore_index=True)

    def __repr__(self) -> str:
        return f"<Prepared {self.scenario.name}: parameters {', '.join(self.scenario.parameters) or 'none'}>"


def _is_number(value: Any) -> bool:
    return isinstance(value, float | np.floating | np.integer) or (type(value) is int and abs(value) < 2**53)


def prepare(
    scenario: ScenarioLike,
    *,
    overrides: Mapping[str, Any] | None = None,
    threads: int | None = None,
    **changes: Any,
) -> Prepared:
    """Load and compile a scenario once, and return it as a function, for use inside an optimiser.

    `prepare("plain")(win=3)` is the summary that `simulate("plain", win=3)` has. With a DataFrame of
    parameters it gives the summary of each row, with a column `point`. All calls have the same seed.
    """
    prepared = Prepared(load_scenario(scenario, overrides, **changes), threads)
    issue(prepared._said)
    return prepared
