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


# A value, its standard error, and the verdict.
_Judged = tuple[float, float, str]


def _equal(value: float, error: float, claimed: float, roughly: float = 0) -> _Judged:
    if abs(value - claimed) <= _SIGMAS * error:
        return value, error, "holds"
    return value, error, "holds roughly" if abs(value - claimed) <= roughly else "does not hold"


def _beyond(value: float, error: float, bound: float, side: int) -> _Judged:
    """Judge whether the value is above the bound, or below it for a `side` of -1."""
    if abs(value - bound) <= _SIGMAS * error:
        return value, error, "undecided"
    return value, error, "holds" if side * (value - bound) > 0 else "does not hold"


def _mean(result: Result, name: str) -> tuple[float, float]:
    last = result.summary.iloc[-1]
    return last[f"{name}_mean"], last[f"{name}_se"]


def judge(results: Mapping[str, Result], sizes: SizeStudy) -> Iterator[Claim]:
    yield from _random_motion(results["random_motion"])

    judged = _equal(*_mean(results["drift"], "right"), 0.5, roughly=0.02)
    yield Claim("drift", "The two regions have equal mass", "mass on the right", "0.5", *judged)
    judged = _equal(*_mean(results["drift"], "hawk"), 2 / 3)
    yield Claim("drift", "The share of hawks is unchanged", "mean share of hawks", "2/3", *judged)

    first = results["mutation"].mutations.drop_duplicates("AgentID")
    judged = _equal((first["from"] == "hawk").mean(), 0.5 / math.sqrt(max(1, len(first))), 0.5)
    yield Claim("mutation", "The first mutation has equal odds", "share that hawks make", "0.5", *judged)

    for name in ("mutation", "drift_mutation"):
        measure = "mass on the right less that on the left"
        judged = _beyond(*_mean(results[name], "right_less_left"), 0, side=1)
        yield Claim(name, "The right-hand region is heavier", measure, "above 0", *judged)
        judged = _beyond(*_mean(results[name], "hawk"), 2 / 3, side=-1)
        yield Claim(name, "There are fewer hawks", "mean share of hawks", "below 2/3", *judged)

    measure = f"slope of e_n from n = {FIT_FROM:,}"
    judged = _equal(*sizes.order, 0.5, roughly=0.05)
    yield Claim("drift_mutation", "The order of convergence is ½", measure, "0.5", *judged)


def _random_motion(result: Result) -> Iterator[Claim]:
    name, spec, count = "random_motion", result.scenario, result.scenario.run.agents
    gaussian = "The marginal of y is Gaussian"
    sd = spec.parameters["sigma"].node.value * math.sqrt(spec.run.duration)
    value = result.summary["y_sd"].iloc[-1]
    yield Claim(name, gaussian, "sd of y", f"{sd:.4f}", *_equal(value, value / math.sqrt(2 * count), sd))

    shares = result.marginal("y").isel(time=-1).to_numpy()
    expected = np.diff(ndtr(np.linspace(spec.axes[0].low, spec.axes[0].high, len(shares) + 1) / sd))
    filled = count * expected > 10
    value = count * ((shares - expected)[filled] ** 2 / expected[filled]).mean()
    yield Claim(name, gaussian, "χ² per cell of y", "1", *_equal(value, math.sqrt(2 / filled.sum()), 1))

    without, _ = _mean(result, "off_start")
    measure = f"mean distance from it; {without:.3f} if x stood still"
    # x trails the curve as y wanders, so the distance is small and never 0.
    judged = _equal(*_mean(result, "off_curve"), 0, roughly=without / 2)
    yield Claim(name, "x concentrates on x∞(y)", measure, "about 0", *judged)

    measure = f"mean x less mean x∞(y), which is {_mean(result, 'limit')[0]:.4f}"
    judged = _equal(*_mean(result, "hawk_less_limit"), 0, roughly=0.02)
    yield Claim(name, "The share of hawks is about the mean of x∞(y)", measure, "about 0", *judged)
