"""The rows of the summary."""

import math
from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from metapop.engine.sums.per_frame import Draws
from metapop.results.intervals import FEWEST_REPLICATES, band_of, freedom_of
from metapop.results.mutant import error_of_fixed, is_fate_final, mutant_of
from metapop.results.patches import F_ST, fixation_index
from metapop.results.standard_errors import estimates_at
from metapop.results.step_error import patch_error_remark, step_error_remark
from metapop.scenario import Scenario
from metapop.scenario.describe import counted, process_of, size_of_run, sizes_of
from metapop.scenario.internal_observables import rings_of
from metapop.scenario.workload import against_sobol, distinct_replicates, needs_replicates, uses_sobol
from metapop.wording import percent

# A solver leaves traces of this size where nothing happens.
_LEAST_FIXED = 1e-12
_NONE_FIXED = "No strategy has fixed in any subpopulation, at any recorded time."
FIXED_HEADING = "Shares of subpopulations in which a strategy has fixed:"
NO_ERRORS = "one replicate has no standard errors"
FOR_ERRORS = f"set run.replicates to {FEWEST_REPLICATES} or more, as with --replicates {FEWEST_REPLICATES}"


def summary_columns(scenario: Scenario) -> list[str]:
    statistics = [f"{name}_{kind}" for name in scenario.quantity_names for kind in ("mean", "sd", "se")]
    return ["time", *statistics, *F_ST * bool(scenario.network), "outside"]


def reported_names(scenario: Scenario, columns: Container[str] | None = None) -> list[str]:
    """Return the means worth showing to a person, of those that a summary with these columns has."""
    idle = {counter.name for counter in scenario.space.counters} - scenario.terms.counting
    # Patches stay where they are, and as they are.
    idle |= set(scenario.space.place_names if scenario.network else ())
    names = [name for name in scenario.quantity_names if name not in idle]
    return [name for name in names if columns is None or f"{name}_mean" in columns]


def fixed_names(scenario: Scenario) -> list[str]:
    """Return, by strategy, the column of the share of finite subpopulations in which it has fixed."""
    population = scenario.population
    return [
        name for name, formula in scenario.columns.items() if population and formula.key == population.section
    ]


def own_names(scenario: Scenario, columns: Container[str] | None = None) -> list[str]:
    """Return the `reported_names` without the shares fixed, which are shown together."""
    return [name for name in reported_names(scenario, columns) if name not in fixed_names(scenario)]


def fixed_strategies(scenario: Scenario, summary: Any) -> list[str]:
    """Return those of `fixed_names` that some subpopulation has at some time of the summary."""
    known = [name for name in fixed_names(scenario) if f"{name}_mean" in summary]
    return [name for name in known if np.max(summary[f"{name}_mean"]) > _LEAST_FIXED]


def is_one_path(scenario: Scenario, info: Mapping[str, Any]) -> bool:
    """Return whether all subpopulations are alike, so that a result has no distribution or sampling."""
    if info.get("equation") == "replicator-mutator":
        return scenario.initial.is_point and not scenario.motion.is_random
    return not (scenario.has_spread or info.get("set_by_hand"))


def outside_remark(scenario: Scenario, last: Mapping[str, float]) -> str:
    """Return a remark on the share outside the window, for a row of the summary."""
    if not (can_leave(scenario) and last.get("outside", 0) > 1e-9):
        return ""
    return f"Outside space.range, and so not in the density: {percent(last['outside'])}"


def can_leave(scenario: Scenario) -> bool:
    """Return whether there is anything beyond space.range."""
    return any(axis.boundary == "open" for axis in scenario.axes)


def error_of(summary: Mapping[str, Any], name: str) -> Any:
    """Return a simulation's standard error, or a solver's estimate of its own error."""
    return summary[f"{name}_se"] if f"{name}_se" in summary else summary[f"{name}_error"]


def error_name(info: Mapping[str, Any]) -> str:
    return "estimated error" if "equation" in info else "standard error"


def has_errors(scenario: Scenario, info: Mapping[str, Any]) -> bool:
    """Return whether a result's means come with the errors of `error_name`."""
    is_alone = scenario.interaction and distinct_replicates(scenario) == 1
    return "equation" in info or not (is_alone or is_one_path(scenario, info))


def scatter_remark(scenario: Scenario, info: Mapping[str, Any]) -> str:
    if "equation" in info or not 0 < freedom_of(scenario) < math.inf:
        return ""
    groups = "scrambles" if uses_sobol(scenario) else "replicates"
    return (
        f"The standard errors are from the scatter of {freedom_of(scenario) + 1:,} {groups}, "
        f"so a 95% interval is ± {band_of(scenario):.3g} of them."
    )


def how_computed(scenario: Scenario, info: Mapping[str, Any]) -> str:
    if "equation" not in info:
        return size_of_run(scenario, is_one_path(scenario, info))
    if "mesh" not in info:
        return f"{info['equation']} equation from {counted(info['starts'], 'start')}"
    nodes = " × ".join(str(line["nodes"]) for line in info["mesh"].values())
    if scenario.population:
        states = counted(info["states"], "state")
        return f"{info['equation']} equation on {states}, N = {sizes_of(scenario)}, {process_of(scenario)}"
    return f"{info['equation']} equation on {f'{nodes} nodes' if nodes else 'one node'}"


def summary_row(
    scenario: Scenario,
    time: float,
    count: int,
    means: list[float],
    spreads: list[float],
    outside: float,
    draws: Draws,
) -> list[float]:
    found = estimates_at(scenario, time, count, means, spreads, draws)
    index = fixation_index(scenario, means, spreads, time) if scenario.network else ()
    return [time, *(value for one in found for value in (one.mean, one.spread, one.error)), *index, outside]


def closing_remarks(scenario: Scenario, summary: Any, info: Mapping[str, Any]) -> list[str]:
    """Return what the terminal and the report say below the last means."""
    last, fixed = summary.iloc[-1], fixed_strategies(scenario, summary)
    rings = () if scenario.network else rings_of(scenario).values()
    even = " and ".join(a.name for a in rings if math.isnan(last[f"{a.name}_mean"]))
    remarks = (
        _NONE_FIXED if scenario.population and not fixed else "",
        "F_ST" in last
        and not math.isnan(last["F_ST"])
        and f"F_ST: {with_error(last['F_ST'], last['F_ST_se'])}",
        _mutant_remark(scenario, info),
        scatter_remark(scenario, info),
        even and f"There is no mean of {even}. A population that is too even around a ring has none.",
        step_error_remark(info, own_names(scenario, summary) + fixed, last),
        patch_error_remark(scenario, info),
        outside_remark(scenario, last),
    )
    return [remark for remark in remarks if remark]


def _mutant_remark(scenario: Scenario, info: Mapping[str, Any]) -> str:
    if not (shares := info.get("mutant")):
        return ""
    fixed = with_error(shares["fixed"], error_of_fixed(shares, scenario.run.replicates))
    rest = f" Undecided: {percent(shares['undecided'])}, so a longer run may give more." * (
        shares["undecided"] > 0
    )
    if not is_fate_final(scenario):
        rest = " That is at the last time only, since a strategy that is gone can arise again."
    within = " in its role" * (len(scenario.game.roles) > 1)
    return f"Share of replicates that {mutant_of(scenario)} has taken over{within}: {fixed}.{rest}"


def run_notes(scenario: Scenario) -> list[str]:
    """Return the warnings that any simulation of the scenario has."""
    which = "that interact" if scenario.terms.relaxation or scenario.terms.resampling else "of one replicate"
    no_errors = f"{scenario.interaction}: subpopulations {which} are not independent, so {NO_ERRORS}"
    is_alone = needs_replicates(scenario) and scenario.run.replicates == 1
    notes = [*scenario.notes, *[f"{no_errors}; {FOR_ERRORS}"] * is_alone]
    if scenario.run.sampling == "sobol" and not uses_sobol(scenario):
        reason = f"Sobol points cannot help, since {against_sobol(scenario)}"
        notes.append(f'run.sampling: {reason}; the run is as with "random", so leave the key out')
    return notes


def with_error(mean: float, error: float) -> str:
    """Write a mean to the two digits of its standard error."""
    if math.isnan(mean):
        return "none"
    if not error > 1e-12 * abs(mean):
        return f"{mean:.6g}" if abs(mean) < 1e5 else f"{mean:.9g}"
    decimals = 1 - math.floor(math.log10(error * 1.005))
    if decimals > 9 and abs(mean) >= 1e-3:
        return f"{mean:.{decimals}f} ± {error:.1e}"
    if not 0 <= decimals <= 9:
        digits = max(1, math.floor(math.log10(max(abs(mean), error))) + decimals)
        return f"{mean:.{digits}e} ± {error:.1e}"
    return f"{mean:.{decimals}f} ± {error:.{decimals}f}"
