"""A Result from what a model recorded."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from metapop.engine.grids import bin_centres, grids_of
from metapop.results.record import new_record
from metapop.results.result import Result
from metapop.results.summary import summary_columns, summary_row
from metapop.results.tables import mutation_table
from metapop.scenario import Scenario

if TYPE_CHECKING:
    from metapop.engine.tally import Tally


def assemble_result(
    scenario: Scenario, tallies: list["Tally"], trajectories: pd.DataFrame, events: np.ndarray, **notes: Any
) -> Result:
    run = scenario.run
    info = new_record(
        scenario.name, agents=run.agents, steps=run.steps, scheme=run.scheme, seed=run.seed, **notes
    )
    summary = np.array([summary_row(scenario, tally) for tally in tallies])
    return Result(
        scenario=scenario,
        summary=pd.DataFrame(summary, columns=summary_columns(scenario)),
        trajectories=trajectories,
        mutations=mutation_table(scenario, events[events[:, 1] <= tallies[-1].time]),
        grids=_grids(scenario, tallies),
        info=info,
    )


def labelled_grids(
    scenario: Scenario, times: Sequence[float] | np.ndarray, grids: Mapping[str, np.ndarray], outside: Any
) -> xr.Dataset:
    """`grids` are by (time, ...)."""
    names = scenario.state_names
    coordinates: dict[str, Any] = {"time": times}
    variables: dict[str, Any] = {}
    for grid in grids_of(scenario):
        dimensions = ("time", *(names[row] for row in grid.rows))
        meanings = {name: f"mean frequency of {of}" for name, of in zip(grid.means, names, strict=False)}
        for name, meaning in {grid.name: "share of all subpopulations", **meanings}.items():
            variables[name] = dimensions, grids[name], {"long_name": meaning}
        coordinates |= {names[row]: bin_centres(scenario, row) for row in grid.rows}
    variables["outside"] = "time", outside, {"long_name": "share beyond space.range"}
    return xr.Dataset(variables, coordinates)


def _grids(scenario: Scenario, tallies: list["Tally"]) -> xr.Dataset:
    grids = {name: np.stack([tally.grids[name] for tally in tallies]) for name in tallies[0].grids}
    times, outside = [tally.time for tally in tallies], [tally.outside for tally in tallies]
    return labelled_grids(scenario, times, grids, outside).assign_attrs(agents=scenario.run.agents)
