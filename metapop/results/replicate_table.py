"""Each replicate's own part of the summary."""

import numpy as np
import pandas as pd

from metapop.results.circular import of_moments, ring_rows
from metapop.results.summary import summary_columns
from metapop.scenario import Scenario
from metapop.scenario.internal_observables import rings_of

FILE = "replicates.parquet"


def replicate_table(
    scenario: Scenario, seeds: list[int], means: np.ndarray, spreads: np.ndarray, outside: np.ndarray
) -> pd.DataFrame:
    """`means` and `spreads` are by (tallied name, replicate, frame)."""
    count, frames = outside.shape
    columns = {"time": np.tile(scenario.record.times, count), "outside": outside.ravel()}
    means, spreads = (values.reshape(-1, count * frames) for values in (means, spreads))
    for name, mean, spread in zip(scenario.quantity_names, means, spreads, strict=False):
        columns |= {f"{name}_mean": mean, f"{name}_sd": spread}
    for axis in rings_of(scenario).values():
        rows, agents = ring_rows(scenario, axis), scenario.run.agents
        mean, spread, _ = of_moments(axis, agents, means[rows], spreads[rows], spreads[rows] / agents**0.5)
        columns |= {f"{axis.name}_mean": mean, f"{axis.name}_sd": spread}
    in_order = {name: columns[name] for name in summary_columns(scenario) if name in columns}
    return _labelled(pd.DataFrame(in_order, copy=False), seeds)


def of_only_replicate(scenario: Scenario, summary: pd.DataFrame) -> pd.DataFrame:
    return _labelled(summary.loc[:, ~summary.columns.str.endswith("_se")].copy(), [scenario.run.seed or 0])


def _labelled(table: pd.DataFrame, seeds: list[int]) -> pd.DataFrame:
    frames = len(table) // len(seeds)
    table.insert(0, "seed", np.repeat(np.array(seeds, np.int64), frames))
    table.insert(0, "replicate", np.repeat(np.arange(1, len(seeds) + 1), frames))
    return table
