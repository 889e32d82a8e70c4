"""The estimated error of a simulation's steps, from its record in run.json."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from metapop.scenario import Scenario
from metapop.scenario.workload import has_exact_steps, is_deterministic_network


def step_error(info: Mapping[str, Any], name: str, times: ArrayLike, kind: str) -> Any:
    """Return the "likely", "least" or "most" error at some times, or NaN if there is no record of it.

    Between the times of the trial, the most is the greater of its two neighbours'.
    """
    record = info.get("step_error") or {"quantities": {}}
    if name not in record["quantities"]:
        return np.full(np.shape(times), np.nan)
    known, sizes = np.array(record["times"]), np.array(record["quantities"][name]["mean"][kind])
    if kind != "most":
        return np.interp(np.asarray(times, float), known, sizes)
    sides = [np.searchsorted(known, np.multiply(times, 1 + slack)) for slack in (1e-12, -1e-12)]
    return np.maximum(sizes[sides[0].clip(1) - 1], sizes[sides[1].clip(max=len(known) - 1)])


def step_error_text(scenario: Scenario, info: Mapping[str, Any], name: str, last: Mapping[str, float]) -> str:
    """Describe the step error of a row of the summary, with a size only if the trial could tell it from 0."""
    likely, least, most = (step_error(info, name, last["time"], kind) for kind in ("likely", "least", "most"))
    if np.isnan(most + last[f"{name}_mean"]) or has_exact_steps(scenario):
        return ""
    if most <= 1e-13 * abs(last[f"{name}_mean"]):
        return "none"
    return f"about {likely:.1g}" if least > 0 else f"under {_rounded_up(most):.1g}"


def _rounded_up(size: float) -> float:
    unit = 10 ** np.floor(np.log10(size))
    return unit * np.ceil(size / unit - 1e-9)


def patch_error_remark(scenario: Scenario, info: Mapping[str, Any]) -> str:
    """Give that of the patches at T, since their errors may cancel in a mean."""
    if not (is_deterministic_network(scenario) and info.get("step_error")):
        return ""
    error = max(info["step_error"]["quantities"][name]["sd"]["most"][-1] for name in scenario.strategies)
    return (
        f"The step error of the patches is under {_rounded_up(error):.1g}, in root mean square."
        if error > 1e-13
        else ""
    )


def step_error_remark(info: Mapping[str, Any], names: list[str], last: Mapping[str, float]) -> str:
    """Return a remark if the step error is so large that more subpopulations would be no help."""

    def above_chance(kind: str, times: float) -> list[str]:
        errors = {name: last.get(f"{name}_se", 0) for name in names}
        return [
            name
            for name, error in errors.items()
            if 1e-12 * abs(last[f"{name}_mean"]) < times * error < step_error(info, name, last["time"], kind)
        ]

    # An upper bound is mostly the trial's noise, so it must stand out.
    for kind, times, verb in (("least", 1, "is"), ("most", 4, "may be")):
        if info.get("steps") and (larger := above_chance(kind, times)):
            return (
                f"The step error {verb} larger than the standard error for {', '.join(larger[:5])}"
                f"{' and others' * (len(larger) > 5)}; to lower it, set run.steps above {info['steps']:,}."
            )
    return ""
