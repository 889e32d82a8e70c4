"""The engine's records of tracked subpopulations, as tidy tables."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from metapop.scenario import Scenario

if TYPE_CHECKING:
    from metapop.engine.tally import Tally


def trajectory_table(scenario: Scenario, ids: np.ndarray, tallies: Sequence["Tally"]) -> pd.DataFrame:
    """`tallies` are those of the first frames, in order."""
    columns = {
        "Step": np.repeat(np.arange(len(tallies)), len(ids)),
        "AgentID": np.tile(ids, len(tallies)),
        "time": np.repeat([tally.time for tally in tallies], len(ids)),
    }
    states = np.concatenate([tally.tracked for tally in tallies], axis=1)
    return pd.DataFrame(columns | dict(zip(scenario.state_names, states, strict=True)), copy=False)


def mutation_table(scenario: Scenario, events: np.ndarray) -> pd.DataFrame:
    ids, times, sources, targets, amounts = events.T

    def named(indices: np.ndarray) -> pd.Series:
        return pd.Series(np.array(scenario.strategies)[indices.astype(int)], dtype=str)

    columns = {"AgentID": ids.astype(np.int64), "time": times, "from": named(sources), "to": named(targets)}
    return pd.DataFrame(columns | {"amount": amounts})


def no_paths(scenario: Scenario) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The two tables, with no rows."""
    kinds = {"Step": int, "AgentID": int} | dict.fromkeys(["time", *scenario.state_names], float)
    return pd.DataFrame(columns=list(kinds)).astype(kinds), mutation_table(scenario, np.empty((0, 5)))
