"""What can be read off a run's grids."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from metapop.errors import suggest
from metapop.results.cells import binning_error, cell_centres, frequency_edges
from metapop.scenario import Scenario
from metapop.scenario.grids import mirrors

# As a share of an axis's range, and of all subpopulations.
_NEARBY, _A_TRACE = 0.03, 1e-4


def require_one_of(name: str, choices: tuple[str, ...], kind: str) -> None:
    if name not in choices:
        raise ValueError(f'"{name}" is not {kind}; {suggest(name, choices)}')


def shares_over(scenario: Scenario, grids: xr.Dataset, *names: str) -> xr.DataArray | None:
    """Return the first grid of shares that has these strategies or axes among its dimensions."""
    means = {f"mean_{strategy}" for strategy in scenario.strategies}
    candidates = [grid for name, grid in grids.data_vars.items() if name not in means]
    for row, held in mirrors(scenario).items():
        first, second = scenario.strategies[held], scenario.strategies[row]
        mirrored = [grid.isel({first: slice(None, None, -1)}) for grid in candidates if first in grid.dims]
        centres = cell_centres(scenario, row) if scenario.population else grids[first].values
        candidates += [grid.assign_coords({first: centres}).rename({first: second}) for grid in mirrored]
    return next((grid for grid in candidates if set(names) <= set(grid.dims)), None)


def marginal(scenario: Scenario, grids: xr.Dataset, name: str) -> xr.DataArray:
    require_one_of(name, scenario.strategies + scenario.axis_names, "a strategy or an axis")
    shares = shares_over(scenario, grids, name)
    assert shares is not None
    others = [dimension for dimension in shares.dims if dimension not in ("time", name)]
    shares = shares.sum(others, keep_attrs=True).rename("share")
    if name not in scenario.strategies:
        return shares
    edges = frequency_edges(scenario, scenario.strategies.index(name))
    return shares.assign_coords({name: (name, shares[name].values, {"edges": edges})})


def composition(scenario: Scenario, grids: xr.Dataset, axis: str) -> xr.DataArray:
    require_one_of(axis, scenario.axis_names, "an axis")
    is_exact = "occupancy" in grids and axis in grids["occupancy"].dims
    means = {}
    for strategy in scenario.strategies:
        shares = grids["occupancy"] if is_exact else shares_over(scenario, grids, strategy, axis)
        if shares is None:
            raise ValueError(f"no grid has {strategy} along {axis}; put {axis} first or second in space.axes")
        frequencies = grids[f"mean_{strategy}"] if is_exact else shares[strategy]
        others = [dimension for dimension in shares.dims if dimension not in ("time", axis)]
        weight = shares.sum(others)
        means[strategy] = (shares * frequencies).sum(others) / weight.where(weight > 0)
    label = "strategy" if axis != "strategy" else "strategy_"
    stacked = xr.concat(list(means.values()), pd.Index(list(means), name=label, dtype=object))
    error = 0 if is_exact else binning_error(scenario)
    stacked.attrs = {"long_name": "mean frequency", "binning_error": error}
    return stacked.transpose("time", label, axis).rename("frequency")


def mean_near(scenario: Scenario, grids: xr.Dataset, place: Mapping[str, float]) -> np.ndarray:
    """Return the mean frequencies around a place, by (time, strategy), at the times that have any."""
    windows = {axis.name: axis.high - axis.low for axis in scenario.axes}
    is_exact, means = "occupancy" in grids, []
    for strategy in scenario.strategies:
        shares = grids["occupancy"] if is_exact else shares_over(scenario, grids, strategy, *place)
        if shares is None or not set(place) <= set(shares.dims):
            return np.zeros((0, len(scenario.strategies)))
        for name, value in place.items():
            reach = max(_NEARBY, 0.501 / shares.sizes[name]) * windows[name]
            shares = shares.where(abs(shares[name] - value) <= reach, 0)
        frequencies = grids[f"mean_{strategy}"] if is_exact else shares[strategy]
        means.append((shares * frequencies).sum([dim for dim in shares.dims if dim != "time"]).to_numpy())
    by_role = [np.transpose([means[k] for k in own]) for own in scenario.space.spans]
    is_held = by_role[0].sum(axis=1) > _A_TRACE
    return np.hstack([sums[is_held] / sums[is_held].sum(axis=1, keepdims=True) for sums in by_role])
