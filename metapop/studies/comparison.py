"""Two results side by side: do they agree within their errors?"""

import math
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from metapop.errors import ResultError
from metapop.results.intervals import widened
from metapop.results.summary import FOR_ERRORS, NO_ERRORS, error_of, how_computed, reported_names, with_error
from metapop.scenario.grids import row_sums
from metapop.scenario.internal_observables import ring_named
from metapop.scenario.workload import needs_replicates
from metapop.storage.result import Result, load_result
from metapop.storage.study import Figures, Study, Table
from metapop.studies.allowances import (
    SIGMAS,
    allowed_in_density,
    errors_of,
    is_sampled,
    known_noise,
    on_a_ring,
)

# With fewer replicates than this, little but the grossest difference shows.
_TELLING_REPLICATES = 6
_NOT_THE_MODEL = ("description", "run", "record", "sliders", "observables")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Study):
    a: Result
    b: Result
    labels: tuple[str, str]
    # The rows of each summary at the times that both have.
    _rows: tuple[np.ndarray, np.ndarray]

    command = "compare"
    scenario = None

    @property
    def title(self) -> str:
        return f"A = {self.labels[0]} beside B = {self.labels[1]}"

    @property
    def _sides(self) -> list[tuple[Result, np.ndarray]]:
        return [(self.a, self._rows[0]), (self.b, self._rows[1])]

    @property
    def names(self) -> list[str]:
        others = reported_names(self.b.scenario, self.b.summary)
        ours, theirs = self.a.scenario, self.b.scenario
        names = reported_names(self.a.scenario, self.a.summary)
        return [
            name for name in names if name in others and ring_named(ours, name) == ring_named(theirs, name)
        ]

    @cached_property
    def means(self) -> pd.DataFrame:
        """Return a row per quantity and time: both means, their errors, `difference` and `allowed`."""
        first, second = (result.summary.iloc[rows].reset_index(drop=True) for result, rows in self._sides)
        tables = []
        for name in self.names:
            noise_a, bias_a = errors_of(self.a, first, name)
            noise_b, bias_b = errors_of(self.b, second, name)
            noise_a = np.maximum(noise_a, known_noise(self.a, self.b, second, name))
            noise_b = np.maximum(noise_b, known_noise(self.b, self.a, first, name))
            columns = {"quantity": name, "time": first["time"]}
            for side, summary in (("a", first), ("b", second)):
                columns |= {side: summary[f"{name}_mean"], f"{side}_error": error_of(summary, name)}
            columns["difference"] = columns["a"] - columns["b"]
            columns["allowed"] = SIGMAS * np.hypot(noise_a, noise_b) + bias_a + bias_b
            table, ring = pd.DataFrame(columns), ring_named(self.a.scenario, name)
            tables.append(on_a_ring(table, ring) if ring else table)
        table = pd.concat(tables, ignore_index=True)
        return table.assign(
            agree=(table["difference"].abs() <= table["allowed"]) | (table["allowed"] == np.inf)
        )

    @cached_property
    def density_difference(self) -> xr.DataArray | None:
        """Return A's density less B's, if both have one on the same grid."""
        if "density" not in self.a.grids or "density" not in self.b.grids:
            return None
        first, second = (result.density.isel(time=rows) for result, rows in self._sides)
        if first.dims != second.dims or not all(np.array_equal(first[d], second[d]) for d in first.dims[1:]):
            return None
        return (first - second.to_numpy()).drop_attrs().rename("difference")

    @cached_property
    def densities(self) -> pd.DataFrame | None:
        """Return a row per time: the L¹ `distance` between the densities, and how much is `allowed`."""
        if (difference := self.density_difference) is None:
            return None
        allowed = allowed_in_density(self._sides)
        distance = row_sums(np.abs(difference.to_numpy()))
        table = pd.DataFrame({"time": difference["time"], "distance": distance, "allowed": allowed})
        return table.assign(agree=distance <= allowed)

    @property
    def agree(self) -> bool:
        """Return whether every mean agrees at every time, and the densities too."""
        return bool(self.means["agree"].all() and (self.densities is None or self.densities["agree"].all()))

    @property
    def warnings(self) -> list[str]:  # type: ignore[override]
        first, second = self.a.scenario, self.b.scenario
        sections = [key for key in {**first.document, **second.document} if key not in _NOT_THE_MODEL]
        differing = [key for key in sections if first.document.get(key) != second.document.get(key)]
        differing += [
            f"observables.{name}"
            for name in first.observables.keys() & second.observables.keys()
            if first.observables[name].text != second.observables[name].text
        ]
        found = [f"the scenarios differ in {', '.join(differing)}"] * bool(differing)
        return found + _notes_on_errors("A", self.a) + _notes_on_errors("B", self.b)

    def findings(self) -> list[str | Table]:
        rows = []
        for name, table in self.means.groupby("quantity", sort=False):
            shares = (table["difference"].abs() / table["allowed"].fillna(1)).fillna(np.inf)
            last, worst = table.iloc[-1], table.loc[shares.mask(table["allowed"] == np.inf, -1).idxmax()]
            gap = _gap(f"{worst['difference']:+.2g}", worst)
            sides = [with_error(last[side], last[f"{side}_error"]) for side in "ab"]
            rows.append((name, *sides, gap, _verdict(table)))
        if (densities := self.densities) is None:
            note = ["The densities are not compared, since they are not both there on one grid."]
        else:
            worst, note = densities.loc[(densities["distance"] / densities["allowed"].fillna(1)).idxmax()], []
            rows.append(
                ("density, in L¹", "", "", _gap(f"{worst['distance']:.2g}", worst), _verdict(densities))
            )
        verb = "agree" if self.agree else "do not agree"
        conclusion = f"They {verb} within their errors, over {len(self._rows[0])} recorded times."
        if self.means["allowed"].isna().any():
            conclusion = "Without standard errors it cannot be told whether they agree."
        return [
            *(f"{side}: {how_computed(r.scenario, r.info)}" for side, r in (("A", self.a), ("B", self.b))),
            Table(("", f"A at t = {self.means['time'].max():g}", "B", "Worst A - B", ""), rows),
            *note,
            *self._on_size(),
            conclusion,
        ]

    def _on_size(self) -> list[str]:
        """Remark on the number of subpopulations, which is part of the model where they interact."""
        sizes = {math.inf if r.equation else r.scenario.run.agents for r in (self.a, self.b)}
        if len(sizes) == 1 or not (needs_replicates(self.a.scenario) and needs_replicates(self.b.scenario)):
            return []
        if math.inf not in sizes:
            return [
                "The number of subpopulations that interact is part of the model, and the two differ in it."
            ]
        remedy = (
            " A difference that comes of that shrinks with more run.agents, and not with more replicates."
        )
        return [
            f"The equation is for infinitely many subpopulations, and a replicate has {min(sizes):,}."
            + remedy * (not self.agree)
        ]

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"means": self.means} | ({} if self.densities is None else {"densities": self.densities})

    def notes(self) -> dict[str, Any]:
        return {"a": self.labels[0], "b": self.labels[1], "agree": self.agree}

    def figures(self) -> Figures:
        from metapop.plots.comparison import comparison_figures

        return comparison_figures(self.title, self.a, self.b, self.means, self.density_difference)


def compare(a: Result | str | os.PathLike[str], b: Result | str | os.PathLike[str]) -> Comparison:
    """Compare two results or their folders, at the recorded times and for the names that both have."""
    first, second = (side if isinstance(side, Result) else load_result(side) for side in (a, b))
    labels = [
        f"{side.scenario.name} ({side.equation or 'simulation'})"
        if isinstance(side, Result)
        else os.fspath(side)
        for side in (a, b)
    ]
    times, others = (result.summary["time"].to_numpy() for result in (first, second))
    nearest = np.searchsorted(others, times * (1 - 1e-12)).clip(max=len(others) - 1)
    shared = np.isclose(times, others[nearest], rtol=1e-11, atol=0)
    comparison = Comparison(first, second, (labels[0], labels[1]), (np.flatnonzero(shared), nearest[shared]))
    both = " and ".join(labels)
    if shared.sum() < 2:
        raise ResultError(f"{both}: share no recorded time after 0; give both the same record.times")
    if not comparison.names:
        raise ResultError(f"{both}: share no strategy, axis or observable; compare others")
    return comparison


def _gap(size: str, worst: pd.Series) -> str:
    if worst["allowed"] == np.inf:
        return "no clear direction"
    allowed = "" if math.isnan(worst["allowed"]) else f", of {worst['allowed']:.2g} allowed"
    return f"{size} at t = {worst['time']:.4g}{allowed}"


def _verdict(table: pd.DataFrame) -> str:
    return "unknown" if table["allowed"].isna().any() else "agree" if table["agree"].all() else "DIFFER"


def _notes_on_errors(side: str, result: Result) -> list[str]:
    scenario, count = result.scenario, result.scenario.run.replicates
    if not is_sampled(result):
        return []
    if not needs_replicates(scenario):
        lack = (
            f"run.agents: {side} is one subpopulation, which has no standard errors; run it again with more"
        )
        return [lack] * (scenario.run.pooled_agents == 1)
    if count == 1:
        return [f"run.replicates: {side} has {scenario.interaction}, so its {NO_ERRORS}; {FOR_ERRORS}"]
    few = (
        f"run.replicates: {side} has only {count}, so a difference shows only from "
        f"{widened(SIGMAS, count - 1):,.0f} standard errors up; {FOR_ERRORS}"
    )
    return [few] * (count < _TELLING_REPLICATES)
