"""How far two results may differ by chance, by the steps, and by a solver's own error."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import correlate1d

from metapop.accuracy.promise import AIMS, PROMISE, WITHOUT_SPREAD
from metapop.results.intervals import freedom_of, widened
from metapop.results.step_error import step_error
from metapop.scenario.base.axes import Axis
from metapop.scenario.base.entries import is_zero
from metapop.scenario.grids import row_sums
from metapop.scenario.internal_observables import ring_named
from metapop.scenario.rings import shorter_way
from metapop.scenario.workload import needs_replicates
from metapop.storage.result import Result

# Many means are compared at many times, so chance alone would pass fewer standard errors now and then.
SIGMAS = 4
# A solver only estimates its error.
_TIMES_ESTIMATE = 2
# The error of a circular mean, as a share of the ring: a tenth of a radian.
_FAINT = 1 / 63


def allowed_in_density(results: list[tuple[Result, np.ndarray]]) -> np.ndarray:
    """Return the L¹ distance allowed at each time. Each result comes with its rows at the shared times."""
    shares = sum(result.density.to_numpy()[rows] for result, rows in results) / 2
    variances = [
        shares * np.maximum(1 - shares, 0) * is_sampled(r) / r.scenario.run.pooled_agents for r, _ in results
    ]
    of_a, of_b = (_density_noise(*side, own) for side, own in zip(results, variances, strict=True))
    allowed = np.hypot(of_a, of_b).sum(axis=0) + 1e-9
    for result, rows in results:
        from_steps = 0 if result.equation else 5 * AIMS[result.scenario.run.scheme][1]
        own = _TIMES_ESTIMATE * result.density.attrs.get("l1_error", 0) + from_steps
        allowed += np.broadcast_to(own, len(result.summary))[rows]
    first, second = (result.density.to_numpy()[rows] for result, rows in results)
    sharp = [1] * any(_may_cross_bins(result) for result, _ in results)
    sharp += [2] * any(result.scenario.axes and _lacks_noise(result) for result, _ in results)
    noise = SIGMAS * np.sqrt(sum(variances))
    allowed += _across_edges(first, second, noise, sharp) + _across_edges(second, first, noise, sharp)
    return allowed


def _density_noise(result: Result, rows: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return, by time, the mean L¹ distance that chance gives a density, and the most that it adds.

    `variances` are those of the cells, were its subpopulations independent.
    """
    # From the mean and the standard deviation of a sum of absolute normal variables.
    noise = np.array([row_sums(np.sqrt(2 / np.pi * variances)), SIGMAS * np.sqrt(row_sums(variances))])
    if result.equation or not needs_replicates(result.scenario):
        return noise
    mean, spread = (
        np.broadcast_to(result.density.attrs.get(name, np.nan), len(result.summary))[rows]
        for name in ("l1_noise", "l1_noise_sd")
    )
    # The spread is that of one distance fewer than there are replicates.
    return np.maximum(noise, [mean, widened(SIGMAS, max(1, freedom_of(result.scenario) - 1)) * spread])


def on_a_ring(table: pd.DataFrame, ring: Axis) -> pd.DataFrame:
    """Wrap the differences. Allow any where a direction is missing, or too faint to trust its error."""
    period = ring.high - ring.low
    is_faint = table[["a", "b"]].isna().any(axis=1) | (
        table[["a_error", "b_error"]].max(axis=1) > _FAINT * period
    )
    return table.assign(
        difference=shorter_way(ring, table["difference"]), allowed=table["allowed"].mask(is_faint, np.inf)
    )


def is_sampled(result: Result) -> bool:
    return not result.equation and result.scenario.is_random


def _lacks_noise(result: Result) -> bool:
    """Return whether the axis of the density has no diffusion."""
    return all(map(is_zero, result.scenario.motion.diffusion[0]))


def _may_cross_bins(result: Result) -> bool:
    """Return whether a tiny error can carry a frequency over an edge. Whole counts are never near one."""
    return result.scenario.record.x_ranges[0] == (0, 1)


def _across_edges(own: np.ndarray, other: np.ndarray, noise: np.ndarray, sharp: list[int]) -> np.ndarray:
    """Return, by time, the L¹ distance due to spikes in `own` that `other` has in the next cells.

    Along the `sharp` dimensions mass can lie on one point, and the least error may carry it over an edge.
    """
    if not sharp:
        return np.zeros(len(own))
    excess, lack = np.maximum(own - other - noise, 0), np.maximum(other - own, 0)
    spikes = np.max([correlate1d(own, [-0.5, 1, -0.5], k, mode="constant") for k in sharp], axis=0)
    for k in sharp:
        lack = correlate1d(lack, [1, 1, 1], k, mode="constant")
    return 2 * row_sums(np.minimum(np.minimum(excess, lack), spikes.clip(0)))


def known_noise(result: Result, other: Result, summary: pd.DataFrame, name: str) -> Any:
    """Return a sample's standard error by the `summary` of the `other`, if that is the master equation.

    A sample that has too few of a rare event, such as a fixation, also puts its own error too low.
    """
    if not (is_sampled(result) and other.equation == "master" and f"{name}_sd" in summary):
        return 0.0
    return summary[f"{name}_sd"] / math.sqrt(result.scenario.run.pooled_agents)


def errors_of(result: Result, summary: pd.DataFrame, name: str) -> tuple[Any, Any]:
    """Return the part that is chance, as a normal law's standard deviation, and the part that is not."""
    origin = sum(axis.origin for axis in result.scenario.axes if axis.name == name)
    size = np.maximum((summary[f"{name}_mean"] - origin).abs(), name in result.scenario.strategies)
    if ring := ring_named(result.scenario, name):
        size = ring.high - ring.low
    if result.equation:
        return 0.0, _TIMES_ESTIMATE * summary[f"{name}_error"] + 1e-9 * (
            size + summary[f"{name}_mean"].abs().max() + 1e-3
        )
    run = result.scenario.run
    error = summary[f"{name}_se"] * (widened(SIGMAS, freedom_of(result.scenario)) / SIGMAS)
    of_size, of_spread = AIMS[run.scheme]
    spread = summary[f"{name}_sd"].fillna(0)
    # The count of a rare event is skewed, so it is off by many standard errors more often than a normal one.
    unseen = spread.max() * 2 / run.pooled_agents * is_sampled(result)
    aimed_for = of_size * size + of_spread * spread + 1e-12
    recorded = step_error(result.info, name, summary["time"].to_numpy(), "most")
    # Steps that were too coarse are no excuse for a difference.
    promised = PROMISE * spread.max() + WITHOUT_SPREAD * size
    return error + unseen, aimed_for + np.minimum(np.nan_to_num(recorded), promised)
