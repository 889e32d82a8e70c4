"""What a run on a network recorded of each patch, and how much the patches differ."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from metapop.engine.sums.per_patch import PatchSums, patch_quantities
from metapop.results.intervals import BAND, widened
from metapop.results.standard_errors import least_error
from metapop.scenario import Scenario
from metapop.scenario.variation import possible_strategies

FILE = "patches.nc"
F_ST = ["F_ST", "F_ST_se"]
_FEWEST_HOLDERS = 1.5


def patch_dataset(scenario: Scenario, sums: PatchSums) -> xr.Dataset:
    network, errors, variables = scenario.network, _errors(scenario, sums), {}
    assert network
    for k, name in enumerate(patch_quantities(scenario)):
        for kind, values in (("mean", sums.means), ("se", errors)):
            variables[f"{name}_{kind}"] = ("time", "patch"), values[:, k]
    places = {name: ("patch", network.numbers(name)) for name in scenario.space.place_names}
    return xr.Dataset(
        variables, {"time": list(scenario.record.times[: len(errors)]), "patch": network.names, **places}
    )


def _errors(scenario: Scenario, sums: PatchSums) -> np.ndarray:
    if (count := sums.replicates) == 1:
        return np.broadcast_to(math.nan if scenario.is_random else 0.0, sums.means.shape)
    errors = np.sqrt(sums.squares / (count * (count - 1)))
    # Replicates that all have a frequency at 0 or 1 say little of a rare one that differs.
    by_role = (sorted(possible_strategies(scenario).intersection(own)) for own in scenario.space.spans)
    if possible := [k for own in by_role if len(own) > 1 for k in own]:
        means, later = sums.means[1:, possible], errors[1:, possible]
        is_at_an_end = count * np.minimum(means, 1 - means) < 1e-9
        errors[1:, possible] = np.where(is_at_an_end, least_error(1, count, count - 1), later)
    return errors


def patch_table(patches: xr.Dataset) -> pd.DataFrame:
    table = patches.to_dataframe(["time", "patch"]).reset_index()
    return table[[*dict.fromkeys(["time", "patch", *patches.coords, *patches.data_vars])]]


def fixation_index(
    scenario: Scenario,
    means: Sequence[float] | np.ndarray,
    spreads: Sequence[float] | np.ndarray,
    time: float,
) -> list[float]:
    """Return Nei's (H_T − H_S) / H_T and its error, from the moments over patches by (quantity, replicate).

    Replicates are pooled in the numerator and in the denominator, so that those which have fixed add nothing.
    So are roles, as loci are.
    """
    d, patches = len(scenario.strategies), scenario.run.agents
    x, sd = (np.reshape(rows[:d], (d, -1)) for rows in (means, spreads))
    between = (sd * sd).sum(axis=0) * (patches - 1) / patches
    # Not 1 − x, which would lose a rare strategy.
    by_role = (x[own.start : own.stop] for own in scenario.space.spans)
    total = 2 * np.vstack([own[1:] * own[:-1].cumsum(axis=0) for own in by_role]).sum(axis=0)
    if not (whole := total.sum()) > 0:
        return [math.nan, math.nan]
    index, count = min(1.0, between.sum() / whole), len(total)
    if count == 1 or not scenario.is_random:
        return [index, math.nan if scenario.is_random else 0.0]
    # Few may hold all diversity that is left. The jackknife, and Student's t for those few, allow for that.
    shares = total / whole
    if (holders := 1 / (shares @ shares)) < _FEWEST_HOLDERS:
        return [index, math.nan]
    without = (between.sum() - between) / (whole - total)
    error = float(np.std(without)) * math.sqrt(count - 1)
    if scenario.population and time and index > 1 - 1e-9:
        # All patches are pure, but a rare one may not be.
        error = least_error(1, holders, holders - 1)
    return [index, error * widened(BAND, holders - 1) / widened(BAND, count - 1)]
