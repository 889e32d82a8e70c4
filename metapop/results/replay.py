"""Running one subpopulation again. Its random numbers are addressed by its ID, so its path is the same."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from metapop.errors import ResultError
from metapop.results.tables import mutation_table, trajectory_table
from metapop.scenario import Scenario


class Replay(NamedTuple):
    """With the columns of a Result's tables of these names."""

    trajectories: pd.DataFrame
    mutations: pd.DataFrame


def replay(scenario: Scenario, agent_id: int, recorded: pd.DataFrame, frames: int) -> Replay:
    """`recorded` are the run's trajectories. One of them is replayed too, as a check."""
    # Here, so that reading a result does not import numba.
    from metapop.engine.ensemble import Ensemble
    from metapop.engine.plan import make_plan

    run, table = scenario.run, scenario.initial.table
    assert run.seed is not None
    if table and run.agents < table.rows:
        took_part, which = (
            agent_id in scenario.initial.fair_ids(run.seed, run.agents),
            "a sample of the table's rows",
        )
    else:
        took_part, which = 1 <= agent_id <= run.agents, f"1 to {run.agents:,}"
    if not took_part:
        raise ValueError(f"no subpopulation has the ID {agent_id}; the IDs of this run are {which}")

    witness = recorded[recorded["AgentID"] == recorded["AgentID"].min()]
    ids, plan = np.union1d([agent_id], witness["AgentID"].to_numpy()), make_plan(scenario)
    ensemble = Ensemble(
        scenario, run.seed, ids, np.arange(len(ids)), plan.grid(scenario), plan.bound, with_summary=False
    )
    paths = trajectory_table(scenario, ids, list(ensemble.all_tallies(frames)))
    again = paths[paths["AgentID"].isin(witness["AgentID"])]
    if not np.allclose(again, witness, rtol=1e-6, atol=1e-12):
        raise ResultError(
            f"{scenario.source}: a tracked path does not come out as recorded, so a replay would mislead; "
            "use the versions in run.json and the scenario as it ran"
        )
    tables = paths, mutation_table(scenario, ensemble.events)
    return Replay(*(rows[rows["AgentID"] == agent_id].reset_index(drop=True) for rows in tables))
