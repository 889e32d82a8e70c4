"""One of the model's equations, solved, as a Result."""

import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from metapop.errors import MetapopWarning, Mistake, mistakes_in, suggest
from metapop.progress import showing
from metapop.results.off_map import off_map_warnings
from metapop.results.paths import Paths
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.base.terms import Resampling
from metapop.scenario.grids import bin_centres, row_sums
from metapop.scenario.internal_observables import internal_observables, rings_of
from metapop.scenario.loading import ScenarioLike
from metapop.solvers import EQUATIONS, equation_for
from metapop.solvers.common.rings import around_rings, mean_on_ring
from metapop.solvers.common.solution import Solution
from metapop.solvers.equations import solve_equation
from metapop.solvers.master.solving import solve_master
from metapop.solvers.replicator_mutator import solve_replicator_mutator
from metapop.solvers.terms import check_terms
from metapop.storage.assembly import labelled_grids
from metapop.storage.result import Result
from metapop.storage.run_json import new_record
from metapop.wording import by_weight

_LEAST_RESOLUTION, _MOST_RESOLUTION = 16, 100_000
_AGENTS_BESIDE = 10_000
_MOST_CELLS = 3e8


def solve(
    scenario: ScenarioLike,
    equation: str = "fokker-planck",
    *,
    overrides: Mapping[str, Any] | None = None,
    tolerance: float | None = None,
    resolution: int | None = None,
    beside_jumps: bool = False,
    progress: bool = False,
    **changes: Any,
) -> Result:
    """Solve "fokker-planck", "feynman-kac" or "replicator-mutator" for a scenario.

    The first two refine their mesh until each estimated error is below 1% of the quantity's spread, or else
    below `tolerance`, unless a `resolution` is given. `beside_jumps` adds a small simulation's means to the
    summary. `progress` and other keywords are those of `simulate`.

    Finite subpopulations have the "master" equation alone, which is then the default. Mixing and turnover
    are solved for one cell that holds infinitely many subpopulations.
    """
    spec, started = load_scenario(scenario, overrides, **changes), time.perf_counter()
    equation = equation_for(equation, spec.population is not None)
    spec.check_runnable()
    with mistakes_in(spec.source):
        _check(spec, equation, tolerance, resolution)
    if changes.get("agents") is not None:
        message = "run.agents: the equations are for infinitely many; for accuracy, give a tolerance instead"
        warnings.warn(message, MetapopWarning, stacklevel=2)
    with showing(progress, spec.name):
        if equation == "master":
            solution = solve_master(spec, tolerance)
        elif equation == "replicator-mutator":
            solution = solve_replicator_mutator(spec)
        else:
            solution = solve_equation(spec, equation == "feynman-kac", tolerance, resolution)
    for term in (term for term in spec.terms.each(Resampling) if not term.happens):
        solution.means[term.counter] = solution.errors[term.counter] = 0 * solution.times
    grids = _densities(spec, solution) if solution.map_times is None else _maps(spec, solution)
    summary = _summary(spec, around_rings(spec, solution), grids)
    notes = [*spec.notes, *solution.warnings, *off_map_warnings(spec, solution.times, solution.means)]
    timings = {"solve": time.perf_counter() - started}
    info = new_record(spec.name, equation=equation, **solution.facts, **by_weight(notes), timings=timings)
    if beside_jumps:
        with showing(progress):
            summary = summary.merge(_simulated_means(spec, summary), on="time")
    for message in info["warnings"]:
        warnings.warn(message, MetapopWarning, stacklevel=2)
    return Result(spec, summary, grids, info, Paths.none(spec))


def _check(scenario: Scenario, equation: str, tolerance: float | None, resolution: int | None) -> None:
    if equation not in EQUATIONS:
        raise Mistake("equation", f'"{equation}" is not a choice; {suggest(equation, EQUATIONS)}')
    check_terms(scenario, equation)
    if equation == "master" and resolution is not None:
        raise Mistake(
            "resolution", "the master equation has every count, and no mesh to choose; leave it out"
        )
    if tolerance is not None and not 0 < tolerance < np.inf:
        raise Mistake("tolerance", f"is {tolerance:g}; give a number above 0")
    if resolution is not None and not _LEAST_RESOLUTION <= resolution <= _MOST_RESOLUTION:
        raise Mistake("resolution", f"is {resolution}; give {_LEAST_RESOLUTION} to {_MOST_RESOLUTION:,}")
    record = scenario.record
    if len(record.times) * max(record.x_bins + record.y_bins) ** 2 > _MOST_CELLS:
        raise Mistake("record.frames, record.x_bins and record.y_bins", "give too many cells; ask for fewer")


def _summary(scenario: Scenario, solution: Solution, grids: xr.Dataset) -> pd.DataFrame:
    kinds = {"mean": solution.means, "sd": solution.spreads, "error": solution.errors}
    # A quantity may itself be called NAME_sd.
    kinds["sd_error"] = {n: e for n, e in solution.spread_errors.items() if f"{n}_sd" not in solution.means}
    if not solution.reports_spreads:
        del kinds["sd"], kinds["sd_error"]
    columns: dict[str, np.ndarray] = {}
    for name in scenario.quantity_names:
        columns |= {f"{name}_{kind}": values[name] for kind, values in kinds.items() if name in values}
    outside = {"outside": grids["outside"].to_numpy()} if "outside" in grids else {}
    return pd.DataFrame({"time": solution.times, **columns, **outside})


def _densities(scenario: Scenario, solution: Solution) -> xr.Dataset:
    outside = np.maximum(0, np.round(1 - row_sums(solution.grids["density"]), 10)) + 0.0
    grids = labelled_grids(scenario, solution.times, solution.grids, outside)
    if solution.density_error is not None:
        grids["density"].attrs["l1_error"] = solution.density_error
    return grids


def _maps(scenario: Scenario, solution: Solution) -> xr.Dataset:
    coordinates = {"time": solution.map_times}
    coordinates |= {scenario.state_names[row]: bin_centres(scenario, row) for row in solution.map_rows}
    layers = dict(solution.grids)
    internal = [name for name in internal_observables(scenario) if f"{name}_mean" in layers]
    means, errors = ({name: layers.pop(f"{name}_{kind}") for name in internal} for kind in ("mean", "error"))
    for axis in rings_of(scenario).values():
        layers[f"{axis.name}_mean"], layers[f"{axis.name}_error"] = mean_on_ring(axis, means, errors)
    return xr.Dataset({name: (list(coordinates), layer) for name, layer in layers.items()}, coordinates)


def _simulated_means(scenario: Scenario, solved: pd.DataFrame) -> pd.DataFrame:
    # Here, so that solving alone imports neither Mesa nor numba.
    from metapop.runs.simulation import simulate

    settings = {"run.agents": _AGENTS_BESIDE, "run.seed": scenario.run.seed or 0, "record.tracked": 0}
    with warnings.catch_warnings(action="ignore", category=MetapopWarning):
        summary = simulate(scenario, overrides=settings).summary
    both = [name for name in scenario.quantity_names if f"{name}_mean" in solved]
    names = {f"{name}_{kind}": f"{name}_jumps_{kind}" for name in both for kind in ("mean", "se")}
    return summary[["time", *names]].rename(columns=names)
