"""Running one subpopulation again. Its random numbers are addressed by its ID, so its path is the same."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from metapop.errors import ResultError
from metapop.results.track_tables import mutation_table, trajectory_table
from metapop.scenario import Scenario
from metapop.scenario.workload import uses_sobol

if TYPE_CHECKING:
    from metapop.accuracy.setup import Setup
    from metapop.engine.ensemble import Ensemble


class Replay(NamedTuple):
    """One subpopulation's tables, with the columns that a Result's tables of these names have."""

    trajectories: pd.DataFrame
    mutations: pd.DataFrame


def ensemble_again(setup: "Setup", ids: np.ndarray, frames: np.ndarray) -> "Ensemble":
    """Set up some subpopulations of a scenario as it ran, to follow at the frames with these numbers."""
    from metapop.engine.ensemble import Ensemble

    scenario, run = setup.scenario, setup.scenario.run
    assert run.seed is not None
    grid = setup.grid(run.steps or 0, scenario.record.times)
    grid = replace(grid, frame_times=grid.frame_times[frames], frame_steps=grid.frame_steps[frames])
    everyone, sobol = np.arange(len(ids)), uses_sobol(scenario)
    return Ensemble(scenario, run.seed, ids, everyone, grid, setup.bound, with_summary=False, sobol=sobol)


def replay(scenario: Scenario, agent_id: int, recorded: pd.DataFrame, frames: int) -> Replay:
    """`recorded` are the run's trajectories. One of them is replayed too, as a check."""
    # Here, so that reading a result does not import numba.
    from metapop.accuracy.adaptive import setup_of

    run = scenario.run
    assert run.seed is not None
    if not scenario.initial.in_sample(run.seed, run.agents, np.array([agent_id]))[0]:
        table = scenario.initial.table
        which = (
            "a sample of the table's rows" if table and run.agents < table.rows else f"1 to {run.agents:,}"
        )
        raise ValueError(f"no subpopulation has the ID {agent_id}; the IDs of this run are {which}")

    witness = recorded[recorded["AgentID"] == recorded["AgentID"].min()]
    ids = np.union1d([agent_id], witness["AgentID"].to_numpy())
    ensemble = ensemble_again(setup_of(scenario), ids, np.arange(frames))
    states = ensemble.follow(np.empty((frames, len(scenario.state_names), len(ids))))
    paths = trajectory_table(scenario, ids, states)
    again = paths[paths["AgentID"].isin(witness["AgentID"])]
    if not np.allclose(again, witness[again.columns], rtol=1e-6, atol=1e-12):
        raise ResultError(
            f"{scenario.source}: a tracked path does not come out as recorded, so a replay would mislead; "
            "use the versions in run.json and the scenario as it ran"
        )
    tables = paths, mutation_table(scenario, ensemble.events)
    return Replay(*(rows[rows["AgentID"] == agent_id].reset_index(drop=True) for rows in tables))
