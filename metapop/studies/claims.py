"""The claims of the paper's numerical study, each measured and judged."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from metapop.storage.result import Result
from metapop.studies.size_study import FIT_FROM, SizeStudy

_SIGMAS = 4
_REST = "min(1, G/C)"
# What each experiment records, besides its own observables.
OBSERVABLES = {
    "random_motion": {
        "limit": _REST,
        "hawk_less_limit": f"hawk - {_REST}",
        "off_curve": f"abs(hawk - {_REST})",
        "off_start": f"abs(2/3 - {_REST})",
    },
    "drift": {"right": "y > 0"},
    # Those that never jumped are still at 0, up to rounding.
    "mutation": {"right_less_left": "(y > 1e-6) - (y < -1e-6)"},
    "drift_mutation": {"right_less_left": "sign(y)"},
}


class Claim(NamedTuple):
    experiment: str
    claim: str
    measure: str
    paper: str
    value: float
    error: float
    verdict: str


def _equal(value: float, error: float, claimed: float, roughly: float) -> str:
    if abs(value - claimed) <= _SIGMAS * error:
        return "holds"
    return "holds roughly" if abs(value - claimed) <= roughly else "does not hold"


def _beyond(margin: float, error: float) -> str:
    return "undecided" if abs(margin) <= _SIGMAS * error else "holds" if margin > 0 else "does not hold"


def _mean(result: Result, name: str) -> tuple[float, float]:
    last = result.summary.iloc[-1]
    return last[f"{name}_mean"], last[f"{name}_se"]


def judge(results: Mapping[str, Result], sizes: SizeStudy) -> Iterator[Claim]:
    yield from _random_motion(results["random_motion"])
    yield from _drift(results["drift"])
    yield _first_mutation(results["mutation"])
    for name in ("mutation", "drift_mutation"):
        value, error = _mean(results[name], "right_less_left")
        yield Claim(
            name,
            "The right-hand region is heavier",
            "mass on the right less that on the left",
            "above 0",
            value,
            error,
            _beyond(value, error),
        )
        value, error = _mean(results[name], "hawk")
        yield Claim(
            name,
            "There are fewer hawks",
            "mean share of hawks",
            "below 2/3",
            value,
            error,
            _beyond(2 / 3 - value, error),
        )
    value, error = sizes.order
    yield Claim(
        "drift_mutation",
        "The order of convergence is ½",
        f"slope of e_n from n = {FIT_FROM:,}",
        "0.5",
        value,
        error,
        _equal(value, error, 0.5, 0.05),
    )


def _random_motion(result: Result) -> Iterator[Claim]:
    name, spec, count = "random_motion", result.scenario, result.scenario.run.agents
    sd, gaussian = (
        spec.parameters["sigma"].node.value * math.sqrt(spec.run.duration),
        "The marginal of y is Gaussian",
    )
    value = result.summary["y_sd"].iloc[-1]
    error = value / math.sqrt(2 * count)
    yield Claim(name, gaussian, "sd of y", f"{sd:.4f}", value, error, _equal(value, error, sd, 0))

    shares = result.marginal("y").isel(time=-1).to_numpy()
    expected = np.diff(ndtr(np.linspace(spec.axes[0].low, spec.axes[0].high, len(shares) + 1) / sd))
    filled = count * expected > 10
    value = count * ((shares - expected)[filled] ** 2 / expected[filled]).mean()
    error = math.sqrt(2 / filled.sum())
    yield Claim(name, gaussian, "χ² per cell of y", "1", value, error, _equal(value, error, 1, 0))

    (value, error), (without, _) = _mean(result, "off_curve"), _mean(result, "off_start")
    # x trails the curve as y wanders, so the distance is small and never 0.
    verdict = _equal(value, error, 0, without / 2)
    yield Claim(
        name,
        "x concentrates on x∞(y)",
        f"mean distance from it; {without:.3f} if x stood still",
        "about 0",
        value,
        error,
        verdict,
    )
    value, error = _mean(result, "hawk_less_limit")
    measure = f"mean x less mean x∞(y), which is {_mean(result, 'limit')[0]:.4f}"
    yield Claim(
        name,
        "The share of hawks is about the mean of x∞(y)",
        measure,
        "about 0",
        value,
        error,
        _equal(value, error, 0, 0.02),
    )


def _drift(result: Result) -> Iterator[Claim]:
    value, error = _mean(result, "right")
    yield Claim(
        "drift",
        "The two regions have equal mass",
        "mass on the right",
        "0.5",
        value,
        error,
        _equal(value, error, 0.5, 0.02),
    )
    value, error = _mean(result, "hawk")
    yield Claim(
        "drift",
        "The share of hawks is unchanged",
        "mean share of hawks",
        "2/3",
        value,
        error,
        _equal(value, error, 2 / 3, 0),
    )


def _first_mutation(result: Result) -> Claim:
    first = result.mutations.drop_duplicates("AgentID")
    value, error = (first["from"] == "hawk").mean(), 0.5 / math.sqrt(max(1, len(first)))
    return Claim(
        "mutation",
        "The first mutation has equal odds",
        "share that hawks make",
        "0.5",
        value,
        error,
        _equal(value, error, 0.5, 0),
    )
