"""A Result from what a model recorded."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from metapop.engine.sums.histograms import Histograms
from metapop.engine.sums.per_replicate import Replicates
from metapop.engine.sums.per_run import Totals
from metapop.results.cells import cell_centres
from metapop.results.circular import with_ring_step_errors
from metapop.results.mutant import fates, mutant_of
from metapop.results.patches import F_ST, fixation_index, patch_dataset
from metapop.results.paths import AnyPaths
from metapop.results.replicate_table import replicate_table
from metapop.results.summary import summary_columns, summary_row
from metapop.scenario import Scenario
from metapop.scenario.grids import grids_of
from metapop.scenario.internal_observables import rings_of
from metapop.scenario.seeds import replicate_seeds
from metapop.scenario.workload import is_adaptive, uses_sobol
from metapop.storage.result import Result
from metapop.storage.run_json import new_record


def assemble_result(
    scenario: Scenario,
    totals: Totals,
    paths: AnyPaths,
    replicates: Replicates | None = None,
    for_errors: Scenario | None = None,
    /,
    **notes: Any,
) -> Result:
    """Make a Result, using up the histograms. `for_errors` says what can vary, if `scenario` does not."""
    run, summary = scenario.run, summary_table(for_errors or scenario, totals, replicates)
    info = new_record(
        scenario.name,
        agents=run.agents,
        replicates=run.replicates,
        steps=run.steps,
        scheme="adaptive" if is_adaptive(scenario) else run.scheme,
        sampling="sobol" if uses_sobol(scenario) else "random",
        seed=run.seed,
        **notes,
    )
    info["step_error"] = with_ring_step_errors(scenario, totals.step_error, summary)
    grids = Histograms(grids_of(scenario)).grids(totals.histograms, totals.size, overwrite=True)
    times, outside = summary.to_numpy()[:, [0, -1]].T.copy()
    labelled, each = labelled_grids(scenario, times, grids, outside).assign_attrs(agents=run.agents), None
    if replicates:
        assert run.seed is not None
        labelled.attrs["replicates"] = run.replicates
        seeds = replicate_seeds(run.seed, range(run.replicates))
        each = replicate_table(scenario, seeds, *replicates.statistics())
        if replicates.density:
            noise, spread = replicates.density.noise(run.agents)
            labelled["density"].attrs |= {"l1_noise": noise, "l1_noise_sd": spread}
        if mutant := mutant_of(scenario):
            info["mutant"] = fates(each[each["time"] == times[-1]], mutant).iloc[0].to_dict()
    patches = patch_dataset(scenario, totals.patches) if totals.patches else None
    return Result(scenario, summary, labelled, info, paths, _replicates=each, _patches=patches)


def summary_table(scenario: Scenario, totals: Totals, replicates: Replicates | None = None) -> pd.DataFrame:
    moments, outside = totals.moments, Histograms.outside(totals.histograms, totals.size)
    if not (scenario.has_spread or rings_of(scenario)):
        # No error has a floor then, so all frames go at once.
        named, times = len(scenario.quantity_names), scenario.record.times[: len(outside)]
        kinds = np.stack([moments.means, moments.spreads, moments.spreads / math.sqrt(moments.count)], axis=2)
        table = np.column_stack([times, kinds[:, :named].reshape(len(times), -1), outside])
        return pd.DataFrame(table, columns=summary_columns(scenario))
    columns = [moments.means.tolist(), moments.spreads.tolist(), outside.tolist()]
    columns.append((replicates and replicates.draws()) or moments.draws())
    frames = zip(scenario.record.times, *columns, strict=False)
    rows = [summary_row(scenario, time, totals.size, *rest) for time, *rest in frames]
    summary = pd.DataFrame(np.array(rows), columns=summary_columns(scenario))
    if scenario.network and replicates:
        means, spreads, _ = (np.moveaxis(each, -1, 0) for each in replicates.statistics())
        summary[F_ST] = [
            fixation_index(scenario, *frame) for frame in zip(means, spreads, summary["time"], strict=True)
        ]
    return summary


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
        coordinates |= {names[row]: cell_centres(scenario, row) for row in grid.rows}
    variables["outside"] = "time", outside, {"long_name": "share beyond space.range"}
    return xr.Dataset(variables, coordinates)
