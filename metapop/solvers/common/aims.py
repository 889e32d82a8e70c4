"""How small a solver's errors should be, and where they are not."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from metapop.accuracy.promise import PROMISE
from metapop.formulas.arithmetic import CONDITIONS
from metapop.scenario import Scenario
from metapop.scenario.internal_observables import internal_observables
from metapop.solvers.common.rings import as_chords
from metapop.solvers.common.solution import Solution

DEFAULT_TOLERANCE = 1e-3
# A spread counts as no less than these shares of what it soon grows to, and of the most that it ever is.
_OF_COMING, OF_GREATEST = 0.5, {"mean": 0.01, "spread": 0.1}
_SOON = 0.25
# Where it costs little, both count this many times less.
_STRICTER = 20
# The spread of a condition is the root of its chance, so near 0 it magnifies any error without bound.
_LEAST_OF_CONDITION = 0.01


@dataclass(frozen=True)
class WorstError:
    """The error that is greatest against its aim."""

    times_aim: float
    words: str
    # The tolerance that asks for that aim.
    tolerance: float


def _size(scenario: Scenario, solution: Solution, name: str) -> float:
    """Return what a tolerance is a share of: 1 for a frequency or a probability."""
    if name in scenario.strategies or _is_condition(scenario, name):
        return 1.0
    origin = sum(axis.origin for axis in scenario.axes if axis.name == name)
    spread = solution.spreads.get(name, np.zeros(1))
    return max(np.abs(solution.means[name] - origin).max(), spread.max(), 1e-300)


def _is_condition(scenario: Scenario, name: str) -> bool:
    return name in scenario.averaged and scenario.averaged[name].node.op in CONDITIONS


def _aims(scenario: Scenario, solution: Solution, name: str, kind: str, leeway: float) -> np.ndarray:
    means, times = solution.means[name], solution.times
    if any(name == counter.name for counter in scenario.space.counters):
        # That of a Poisson count.
        spread = np.sqrt(np.abs(means))
    elif name in solution.certain:
        return np.full(len(times), DEFAULT_TOLERANCE * _size(scenario, solution, name) + 1e-14)
    else:
        spread = np.maximum(solution.spreads[name] - solution.spread_errors[name], 0)
    soon = np.searchsorted(times, times + _SOON * times[-1], side="right")
    coming = np.maximum.reduceat(np.append(spread, 0), np.column_stack([np.arange(len(times)), soon]).ravel())
    least = max(
        leeway * OF_GREATEST[kind] * spread.max(), _LEAST_OF_CONDITION * _is_condition(scenario, name)
    )
    rounding = 1e-11 * np.abs(means).max() + 1e-14
    return PROMISE * np.maximum(np.maximum(spread, leeway * _OF_COMING * coming[::2]), least) + rounding


def against_spreads(scenario: Scenario, solution: Solution, strictly: bool = False) -> WorstError:
    leeway, solution = 1 / _STRICTER if strictly else 1, as_chords(scenario, solution)
    return _worst(scenario, solution, lambda name, kind: _aims(scenario, solution, name, kind, leeway))


def against_sizes(scenario: Scenario, solution: Solution, tolerance: float) -> WorstError:
    solution = as_chords(scenario, solution)
    return _worst(scenario, solution, lambda name, _: tolerance * _size(scenario, solution, name) + 1e-12)


def worst_error(scenario: Scenario, solution: Solution, tolerance: float | None) -> WorstError:
    return against_sizes(scenario, solution, tolerance) if tolerance else against_spreads(scenario, solution)


def _worst(
    scenario: Scenario, solution: Solution, aims_of: Callable[[str, str], np.ndarray | float]
) -> WorstError:
    candidates = []
    for name in (name for name in solution.means if name not in internal_observables(scenario)):
        kinds = {"mean": solution.errors[name]}
        if name in solution.spreads and solution.reports_spreads and not _is_condition(scenario, name):
            kinds["spread"] = solution.spread_errors[name]
        for kind, errors in kinds.items():
            aims = aims_of(name, kind)
            shares = np.nan_to_num(errors / aims, nan=math.inf, posinf=math.inf)
            worst = shares.argmax()
            words = (
                f"the {kind} of {name} may be off by {errors[worst]:.2g} at t = {solution.times[worst]:.4g}"
            )
            aim = np.broadcast_to(aims, errors.shape)[worst]
            candidates.append(WorstError(shares[worst], words, aim / _size(scenario, solution, name)))
    return max(candidates, key=lambda worst: worst.times_aim)


def widened(differences: np.ndarray) -> np.ndarray:
    """Turn the difference of two solutions into an error over time. Where they cross, neither is exact."""
    nearby = maximum_filter1d(differences[1:], 1 + 2 * max(1, len(differences) // 32))
    return np.append(differences[0], nearby)
