"""Reading a sweep's table: the varied keys, the last row of each run's summary, and how it was run."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.csv

from metapop.results.analysis import require_one_of
from metapop.results.circular import of_places
from metapop.results.patches import F_ST
from metapop.results.standard_errors import gaps_among, least_error
from metapop.results.summary import fixed_names
from metapop.scenario import Scenario
from metapop.scenario.base.axes import Axis
from metapop.scenario.base.generator import Terms
from metapop.scenario.base.terms import Population
from metapop.scenario.build import columns_of
from metapop.scenario.internal_observables import rings_of
from metapop.scenario.rings import shorter_way

SIZE, FOUNDERS, PROCESS = "population.size", "turnover.founders", "population.process"
# The keys that are whole numbers or inf, with what that stands for.
COUNTS = {SIZE: "At size ∞: the replicator equation.", FOUNDERS: "With ∞ founders: an exact copy."}
# Only a sweep with a run of several replicates, or on Sobol points, has these.
OF_POOLING = ("replicates", "freedom")
AFTER_SUMMARY = ("replicate", "seed", "agents", "steps", *OF_POOLING, "warnings", "error")
_F_ST = F_ST[0]
# Differences count as real if noise alone would give them less often than this.
_SIGNIFICANCE = 0.01


def read_sweep(path: Path) -> pd.DataFrame:
    """Read the table with pyarrow's parser, which gives each number back to the bit."""
    table = pyarrow.csv.read_csv(
        path,
        parse_options=pyarrow.csv.ParseOptions(newlines_in_values=True),
        convert_options=pyarrow.csv.ConvertOptions(column_types={"warnings": "string", "error": "string"}),
    )
    empty = [field.name for field in table.schema if pyarrow.types.is_null(field.type)]
    return with_whole_counts(table.to_pandas().astype(dict.fromkeys(empty, float)))


def with_whole_counts(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the counts whole. A run that failed has none, which would make their columns floats."""
    for name in {"agents", "steps", "replicates"}.intersection(table.columns):
        table[name] = table[name].astype("Int64")
    return table


def varied_keys(table: pd.DataFrame) -> list[str]:
    return list(table.columns[: table.columns.get_loc("time")])


def quantities(table: pd.DataFrame) -> tuple[str, ...]:
    summary = table.columns[table.columns.get_loc("time") :]
    return tuple(name.removesuffix("_mean") for name in summary if name.endswith("_mean") or name == _F_ST)


def reported_quantities(scenario: Scenario, table: pd.DataFrame) -> list[str]:
    """Return the quantities that some run has: a varied key may add space or mutation to `scenario`."""
    own, fixed = (
        {*scenario.state_names, *scenario.observables},
        scenario.space.place_names * bool(scenario.network),
    )
    names = [name for name in quantities(table) if name not in fixed]
    return [n for n in names if n in own or table.filter([_column(table, n), f"{n}_sd"]).any(axis=None)]


def _column(table: pd.DataFrame, name: str) -> str:
    """F_ST is no mean."""
    return f"{name}_mean" if f"{name}_mean" in table else name


def fixed_quantities(scenario: Scenario, table: pd.DataFrame) -> dict[str, str]:
    """Return the shares fixed, each with its strategy. A varied key may make the subpopulations finite."""
    terms = Terms((Population((2,) * len(scenario.space.roles), section=SIZE.partition(".")[0]),))
    names = fixed_names(
        replace(scenario, terms=terms, columns=columns_of(scenario.space, terms, scenario.observables))
    )
    return {name: of for name, of in zip(names, scenario.strategies, strict=True) if f"{name}_mean" in table}


def ring_columns(scenario: Scenario) -> dict[str, float]:
    """Return the range of each periodic axis, without which the table alone could not be pooled."""
    rings = rings_of(scenario).values()
    return {f"{axis.name}_{end}": getattr(axis, end) for axis in rings for end in ("low", "high")}


def gap_columns(scenario: Scenario, rows: list[dict[str, Any]]) -> dict[str, float]:
    """Return what `by_point` needs for a least error, for one point's runs that have no errors."""
    names = scenario.quantity_names
    means, spreads = (
        np.array([[row[f"{n}_{kind}"] for row in rows] for n in names]) for kind in ("mean", "sd")
    )
    gaps = gaps_among(scenario, rows[0]["time"], means, spreads, scenario.run.agents)
    return {f"{name}_gap": gap for name, gap in zip(names, gaps, strict=True)}


def ring_of(table: pd.DataFrame, name: str) -> Axis | None:
    """Return the ring of a periodic axis, if all these runs have the same."""
    ends = table.reindex(columns=[f"{name}_low", f"{name}_high"]).dropna().drop_duplicates().to_numpy()
    return Axis(name, ends[0, 0], ends[0, 1], "periodic") if len(ends) == 1 else None


def by_point(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return the varied keys, and the `mean` of one quantity over the replicates, with its `se`.

    Where runs have no standard error of their own, it comes from the spread of the replicates.
    """
    require_one_of(name, quantities(table), "in the sweep")
    keys, means, errors = varied_keys(table), table[_column(table, name)], table[f"{name}_se"]
    points = [table[key] for key in keys] or [np.zeros(len(table))]
    runs, squares = (column.groupby(points, sort=False) for column in (means, errors**2))
    own = np.sqrt(squares.sum(min_count=1)) / runs.count()
    pooled = pd.DataFrame({"mean": runs.mean(), "se": runs.sem()})
    if f"{name}_low" in table:
        pooled[:] = [_circular_mean(rows, name) for _, rows in table.groupby(points, sort=False)]
    if f"{name}_gap" in table:
        gaps = table[f"{name}_gap"].fillna(0).groupby(points, sort=False).max()
        least = [
            least_error(gap, n, n - 1) if n > 1 else 0 for gap, n in zip(gaps, runs.count(), strict=True)
        ]
        pooled["se"] = np.maximum(pooled["se"], least)
    pooled["se"] = own.fillna(pooled["se"]).where(pooled["mean"].notna())
    # A standard error from a few replicates is itself uncertain.
    within = np.inf
    if "freedom" in table:
        within = table["freedom"].where(errors.notna()).groupby(points, sort=False).sum()
    pooled["freedom"] = (runs.count() - 1).where(own.isna(), within)
    return pooled.reset_index(drop=not keys)


def noise_of(points: pd.DataFrame, ring: Axis | None = None) -> float | None:
    """Return the typical standard error of the rows of `by_point`, if it explains how their means differ.

    They are taken for independent. Runs that share a seed differ less, so a faint real trend may pass too.
    """
    from scipy.special import fdtrc

    points = points.dropna(subset="mean")
    if len(points) < 2 or points["se"].isna().any() or not points["se"].any():
        return None
    offsets, errors = (points["mean"] - points["mean"].iloc[0]).to_numpy(), points["se"].to_numpy()
    if ring:
        offsets = shorter_way(ring, offsets)
    # Satterthwaite's, for equal errors: the sum of their degrees of freedom, if those are equal too.
    typical, doubt = float(np.sqrt(np.mean(errors**2))), (1 / points["freedom"]).sum()
    freedom = len(points) ** 2 / doubt if doubt else np.inf
    # Errors from a few replicates are pooled. So is an error of 0, as where a key turns all chance off.
    variances = np.where((errors > 0) & np.isinf(freedom), errors, typical) ** 2
    scatter = np.sum((offsets - np.average(offsets, weights=1 / variances)) ** 2 / variances)
    chance = fdtrc(len(points) - 1, min(freedom, 1e6), scatter / (len(points) - 1))
    return typical if chance > _SIGNIFICANCE else None


def _circular_mean(runs: pd.DataFrame, name: str) -> tuple[float, float]:
    """Return the mean of one point's replicates, around their ring if any, and its error by scatter."""
    places = runs[f"{name}_mean"].dropna()
    if not (ring := ring_of(runs, name)):
        return places.mean(), places.sem()
    # Of many even populations, a few show a direction by chance.
    if 2 * len(places) <= runs[f"{name}_low"].count():
        return np.nan, np.nan
    mean, _, error = of_places(ring, places.to_numpy())
    return mean, error if len(places) > 1 else np.nan
