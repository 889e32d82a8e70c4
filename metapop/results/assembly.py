"""A Result from what a model recorded."""

import platform
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from metapop.engine.grids import bin_counts, bin_ranges, grids_of
from metapop.engine.tally import Tally
from metapop.results.folder import FORMAT
from metapop.results.result import Result
from metapop.results.summary import summary_columns, summary_row
from metapop.results.tables import mutation_table
from metapop.scenario import Scenario
from metapop.version import __version__


def assemble_result(
    scenario: Scenario, tallies: list[Tally], trajectories: pd.DataFrame, events: np.ndarray, **notes: Any
) -> Result:
    run = scenario.run
    info = {
        "format": FORMAT,
        "name": scenario.name,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": dict(_versions()),
        **{"agents": run.agents, "steps": run.steps, "scheme": run.scheme, "seed": run.seed},
        **notes,
    }
    summary = np.array([summary_row(scenario, tally) for tally in tallies])
    return Result(
        scenario=scenario,
        summary=pd.DataFrame(summary, columns=summary_columns(scenario)),
        trajectories=trajectories,
        mutations=mutation_table(scenario, events[events[:, 1] <= tallies[-1].time]),
        grids=_grids(scenario, tallies),
        info=info,
    )


@cache
def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("mesa", "numba", "numpy", "pandas", "xarray")}
    return {"metapop": __version__, "python": platform.python_version(), **libraries}


def _grids(scenario: Scenario, tallies: list[Tally]) -> xr.Dataset:
    names = scenario.state_names
    coordinates: dict[str, Any] = {"time": [tally.time for tally in tallies]}
    variables: dict[str, Any] = {}
    for grid in grids_of(scenario):
        dimensions = ("time", *(names[row] for row in grid.rows))
        meanings = {name: f"mean frequency of {of}" for name, of in zip(grid.means, names, strict=False)}
        for name, meaning in {grid.name: "share of all subpopulations", **meanings}.items():
            variables[name] = (
                dimensions,
                np.stack([tally.grids[name] for tally in tallies]),
                {"long_name": meaning},
            )
        for row in grid.rows:
            (low, high), bins = bin_ranges(scenario)[row], bin_counts(scenario)[row]
            coordinates[names[row]] = low + (high - low) * (np.arange(bins) + 0.5) / bins
    variables["outside"] = (
        "time",
        [tally.outside for tally in tallies],
        {"long_name": "share beyond space.range"},
    )
    return xr.Dataset(variables, coordinates, attrs={"agents": scenario.run.agents})
