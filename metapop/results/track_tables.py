"""The engine's records of tracked subpopulations, as tidy tables."""

import numpy as np
import pandas as pd

from metapop.scenario import Scenario
from metapop.scenario.base.terms import COLONISATION


def trajectory_table(scenario: Scenario, ids: np.ndarray, states: np.ndarray) -> pd.DataFrame:
    """`states` are those of the first frames, by (frame, row, subpopulation)."""
    frames = len(states)
    columns = {
        "Step": np.repeat(np.arange(frames), len(ids)),
        "AgentID": np.tile(ids, frames),
        "time": np.repeat(scenario.record.times[:frames], len(ids)),
    }
    rows = {name: states[:, row].flatten() for row, name in enumerate(scenario.state_names)}
    return pd.DataFrame(columns | rows, copy=False)


def mutation_table(scenario: Scenario, events: np.ndarray) -> pd.DataFrame:
    ids, times, sources, targets, amounts = events[events[:, 2] >= 0].T

    def named(indices: np.ndarray) -> pd.Series:
        return pd.Series(np.array(scenario.strategies)[indices.astype(int)], dtype=str)

    columns = {"AgentID": ids.astype(np.int64), "time": times, "from": named(sources), "to": named(targets)}
    return pd.DataFrame(columns | {"amount": amounts})


def replacement_table(events: np.ndarray) -> pd.DataFrame:
    ids, times, causes, sources, _ = events[events[:, 2] < 0].T
    columns = {"AgentID": ids.astype(np.int64), "time": times, "source": sources.astype(np.int64)}
    cause = pd.Series(np.where(causes == COLONISATION, "colonisation", "extinction"), dtype=str)
    return pd.DataFrame(columns | {"cause": cause})
