"""A grid of runs, and what it finds."""

import math
import os
from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from metapop.progress import showing, stage
from metapop.results.summary import NO_ERRORS, with_error
from metapop.results.sweep_table import (
    AFTER_SUMMARY,
    COUNTS,
    OF_POOLING,
    by_point,
    fixed_quantities,
    read_sweep,
    reported_quantities,
    varied_keys,
    with_whole_counts,
)
from metapop.runs.checkpoints import identity_of, is_finished, kept_checkpoints, key_of
from metapop.runs.cluster import connected
from metapop.runs.simulation import issue
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.loading import ScenarioLike
from metapop.storage.study import Figures, Study, Table
from metapop.studies.sweep_grid import Grid
from metapop.studies.sweep_paths import follow_points
from metapop.studies.sweep_runs import run_points

_MOST_LINES, _MOST_COLUMNS, _MOST_WARNINGS = 40, 3, 10


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Study):
    scenario: Scenario
    table: pd.DataFrame
    identity: str
    remarks: Sequence[str] = ()

    command = "sweep"

    @property
    def title(self) -> str:
        over = " and ".join(varied_keys(self.table)) or "replicates"
        return f"{self.scenario.name}: {len(self.table):,} runs over {over}"

    @property
    def failures(self) -> int:
        return int((self.table["error"] != "").sum())

    @property
    def warnings(self) -> list[str]:  # type: ignore[override]
        """Return each failure, and each kind of warning once."""
        keys, failed = varied_keys(self.table), self.table[self.table["error"] != ""]
        found = [
            f"failed at {', '.join(f'{key} = {row[key]}' for key in [*keys, 'seed'])}: {row['error']}"
            for _, row in failed.head(_MOST_WARNINGS).iterrows()
        ]
        if more := len(failed) - len(found):
            found.append(f"{more:,} more runs failed; see sweep.csv")
        # That one run has no errors is no news where the sweep's replicates give them.
        return found + _each_kind_once(
            self.table["warnings"], NO_ERRORS * bool(self.table["replicate"].max() > 1)
        )

    def _shown(self, fixed: Container[str]) -> list[str]:
        names = reported_quantities(self.scenario, self.table)
        simplices = self.scenario.space.simplices
        rests = {simplex[-1] for simplex in simplices}
        if len(simplices) > 1:
            # Else the first role would take all columns.
            names = [name for name in names if name not in rests]
        own = [name for name in names if name not in fixed][:_MOST_COLUMNS]
        if shares := [name for name in names if name in fixed][:_MOST_COLUMNS]:
            # A role's last strategy is the rest, and the lines must stay short.
            kept = {"F_ST", *self.scenario.strategies} - rests
            return [name for name in own if name in kept] + shares
        return own

    def findings(self) -> list[str | Table]:
        fixed = fixed_quantities(self.scenario, self.table)
        keys, names = varied_keys(self.table), self._shown(fixed)
        if not names:
            return ["Every run failed."]
        points = [by_point(self.table, name) for name in names]

        def cell(name: str, k: int) -> str:
            mean, error = points[names.index(name)].loc[k, ["mean", "se"]]
            return "n/a" if name in fixed and pd.isna(mean) else with_error(mean, error)

        rows = [
            (
                *(_label(key, points[0][key].iloc[k]) for key in keys),
                *("failed" if pd.isna(points[0]["mean"][k]) else cell(name, k) for name in names),
            )
            for k in range(min(len(points[0]), _MOST_LINES))
        ]
        more = [f"and {len(points[0]) - len(rows):,} more in sweep.csv"] * (len(points[0]) > len(rows))
        is_exact = all(point["se"].dropna().eq(0).all() and point["se"].notna().any() for point in points)
        heading = "At the end:" if is_exact else "Means at the end, ± standard error:"
        return [heading, Table((*keys, *names), rows), *more]

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"sweep": self.table}

    def notes(self) -> dict[str, Any]:
        return {"keys": varied_keys(self.table), "failures": self.failures, "identity": self.identity}

    def figures(self) -> Figures:
        from metapop.plots.sweep import sweep_figures

        return sweep_figures(self.scenario, self.table)


def _label(key: str, value: Any) -> str:
    """Write a key's value. Counts are whole, though inf among them makes their column one of floats."""
    return str(value).removesuffix(".0") if key in COUNTS else str(value)


def _each_kind_once(texts: pd.Series, ignored: str = "") -> list[str]:
    """Sum up `texts`, which have a line for each message of a run, but for those that hold `ignored`.

    A kind is the first, or the second, that a run has about one key.
    """
    examples, counts = dict[tuple[str, int], str](), Counter[tuple[str, int]]()
    for text, runs in texts.value_counts(sort=False).items():
        seen = Counter[str]()
        for line in (line for line in str(text).split("\n") if line and not (ignored and ignored in line)):
            seen[key := line.partition(":")[0]] += 1
            examples.setdefault((key, seen[key]), line)
            counts[key, seen[key]] += runs
    return [f"in {counts[kind]:,} of {len(texts):,} runs, as in: {line}" for kind, line in examples.items()]


def sweep(
    scenario: ScenarioLike,
    vary: Mapping[str, Iterable[Any]] | pd.DataFrame | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    replicates: int = 1,
    independent: bool = False,
    threads: int | None = None,
    progress: bool = False,
    out: str | os.PathLike[str] | None = None,
    figures: bool = True,
    resume: bool = False,
    overwrite: bool = False,
    scheduler: Any = None,
    **changes: Any,
) -> pd.DataFrame:
    """Run every combination of the values in `vary`, or each row if it is a DataFrame. A row per run.

    The keys are those of `overrides`. The columns have them in full: {"G": [1, 2]} gives "parameters.G".
    All points of a replicate share their random numbers, unless `independent`. A run that fails has its
    message under `error`. Each of the `replicates` is a row, and pools its own run.replicates.
    The other keywords are those of `simulate`.
    """
    vary = {} if vary is None else vary
    # With nothing to vary, that is the mistake to report, as for sweep(scenario, G=[1, 2]).
    spec = load_scenario(scenario, overrides, **(changes if len(vary) or replicates != 1 else {}))
    grid = Grid.of(spec, vary, replicates, independent)
    found = sweep_grid(
        grid, threads, progress, None if out is None else Path(out), figures, resume, overwrite, scheduler
    )
    issue(found.warnings)
    return found.table


def sweep_grid(
    grid: Grid,
    threads: int | None,
    with_bar: bool,
    out: Path | None,
    figures: bool,
    resume: bool,
    overwrite: bool,
    scheduler: Any,
) -> Sweep:
    identity = identity_of(grid.scenario, **grid.identity())
    if resume and out and is_finished(out, identity):
        return Sweep(grid.scenario, read_sweep(out.expanduser() / "sweep.csv"), key_of(identity))
    with (
        kept_checkpoints(grid.scenario, out, identity, resume, overwrite) as (saved, seed),
        connected(scheduler) as cluster,
        showing(with_bar, grid.scenario.name),
    ):
        columns, are_done = follow_points(grid, threads, cluster, saved)
        if not are_done.all():
            table = run_points(grid, np.flatnonzero(~are_done), seed, threads, cluster, saved)
            if are_done.any():
                followed = pd.DataFrame(columns, np.flatnonzero(are_done.repeat(grid.replicates)))
                table = pd.concat([followed, table]).sort_index()
            columns = {str(name): column.to_numpy() for name, column in table.items()}
        table = _arranged(grid, columns | grid.labels(seed))
        remarks = _each_kind_once(table.pop("remarks"))
        found = Sweep(grid.scenario.with_run(seed=seed), table, key_of(identity), remarks)
        if out:
            with stage("writing the folder"):
                found.save(out, figures=figures, overwrite=overwrite)
    return found


def _arranged(grid: Grid, columns: dict[str, Any]) -> pd.DataFrame:
    """Put the columns in order. A run that failed has none of its numbers."""
    first, freedom = [*grid.values, "time"], columns.get("freedom", math.nan)
    is_pooled = np.any((columns.get("replicates", 1) > 1) | ((freedom >= 1) & (freedom < math.inf)))
    last = [name for name in AFTER_SUMMARY if is_pooled or name not in OF_POOLING]
    names = [*first, *(name for name in columns if name not in (*first, *AFTER_SUMMARY)), *last]
    return with_whole_counts(pd.DataFrame({name: columns.get(name, math.nan) for name in names}, copy=False))
