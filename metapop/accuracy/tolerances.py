"""How large a step error may be: what is promised, and what the choice of steps aims for."""

from dataclasses import dataclass

import numpy as np

from metapop.accuracy.promise import AIMS, OF_EVEN_PATCHES, PROMISE, WITHOUT_SPREAD
from metapop.accuracy.trial import Trial, metapopulation_size
from metapop.formulas.arithmetic import CONDITIONS, JUMPING
from metapop.formulas.expression import walk
from metapop.scenario import Scenario
from metapop.scenario.base.entries import is_zero
from metapop.scenario.base.terms import Resampling
from metapop.scenario.base.variables import Variable
from metapop.scenario.internal_observables import rings_of
from metapop.scenario.rings import radius_of
from metapop.scenario.workload import may_spiral_into_a_tie

_AIM_OF_PROMISE = 0.5
# A ratio may be off by this many times what a frequency may.
_LOG_SCALE = 30
# As a share of space.range, or of 1.
_SCALE_OF_ZERO = 0.01
# A spread is none below these shares: of the mean, and of what it was, for a mean and for a spread.
_ROUNDING, _COLLAPSED = 1e-12, np.array([1e-3, 1e-6])[:, None, None]
# Paths circle a tie of best responses at a distance of about a step, so there any scheme has Euler's order.
_COLLAPSED_AT_A_TIE = 0.02
# No error need be below this share of the way that a mean has come.
_OF_THE_WAY = 1e-8
# Where fewer than one path in so many makes the spread, a trial need only resolve it as if that many did.
_RARE = 25


@dataclass(frozen=True)
class Tolerances:
    """The allowed errors, by (mean or spread, time, quantity)."""

    promised: np.ndarray
    # What a trial must show the error to be below, despite its noise.
    to_show: np.ndarray
    aimed_for: np.ndarray
    # By (time, quantity): the spread, and how far a path that the trial lacks might be off.
    spread: np.ndarray
    surprise: np.ndarray
    # By quantity: whether it changes by jumps.
    jumps: np.ndarray


def tolerances_of(scenario: Scenario, finer: Trial, largest: Trial, ease: float) -> Tolerances:
    """Return the tolerances for the spreads of the `largest` trial.

    `ease` loosens the aims of costly runs.
    """
    d, with_finer = len(scenario.strategies), finer.pooled()
    mean, variance, kurtosis, _, _ = with_finer if largest is finer else largest.pooled()
    spread, deviation = np.sqrt(variance), np.sqrt(kurtosis)
    way, scale = np.ptp(mean, axis=0), _scales(scenario, mean, spread, with_finer.mean_change)
    is_noisy, jumps = kinds_of(scenario)
    # A condition that holds only for the steps' sake has the spread that they give it.
    is_spurious = jumps & (variance == 0) & (with_finer.variance_change > 0)
    spread = np.where(is_spurious, np.sqrt(np.abs(with_finer.variance_change)), spread)
    deviation = np.where(is_spurious, spread * finer.paths_by_time[:, None] ** 0.5, deviation)

    # Steps leave a spread of their own where paths slide along a switch. It shrinks with them.
    is_artefact = (with_finer.variance_change > 3 * with_finer.variance) & ~jumps
    # It is erratic, so if that shows at most times, any spread of its size is taken for it.
    of_steps = np.sqrt(np.where(is_artefact, with_finer.variance_change, 0).max(axis=0))
    is_artefact |= (spread < of_steps) & (is_artefact.mean(axis=0) > 0.5)
    spirals = may_spiral_into_a_tie(scenario) and not scenario.population
    least = _COLLAPSED.clip(min=_COLLAPSED_AT_A_TIE * spirals)
    has_collapsed = (spread < least * np.maximum.accumulate(spread)) | is_artefact
    has_none = (spread <= _ROUNDING * np.abs(mean)) | (has_collapsed & ~is_noisy)
    # Euler's first steps leave out a spread that others have, so it is held to the greatest.
    yardstick = spread if scenario.run.scheme == "heun" else np.broadcast_to(spread.max(axis=0), spread.shape)
    floor = np.stack([_OF_THE_WAY * way + 0 * mean, 0 * mean]) + _ROUNDING * np.abs(mean) + 1e-300
    promised = np.maximum(PROMISE * yardstick, np.where(has_none, WITHOUT_SPREAD * scale, 0) + floor)
    if scenario.network:
        # Strong migration leaves the patches all but equal, and they are then as good as one path.
        promised = np.maximum(promised, OF_EVEN_PATCHES * scale)
    # Without any spread, a condition can only be off by all or nothing. What it reads is judged itself.
    promised[has_none & jumps] = np.inf
    # With interaction, the tail that runs ahead of a front is as rare as the steps happen to make it.
    # Among individuals, a rare strategy is one that is often absent.
    of_logs = WITHOUT_SPREAD * scale[:, -d:] + 2 * PROMISE * spread[:, -d:]
    promised[..., -d:] = np.inf if scenario.interaction or scenario.population else of_logs

    as_if_common = np.minimum(deviation / _RARE**0.5, np.where(jumps, np.inf, spread.max(axis=0)))
    to_show = np.maximum(promised, PROMISE * as_if_common)
    if together := metapopulation_size(scenario):
        # Metapopulations that are chaotic as wholes differ by more than that from one run to the next.
        groups, are_there = largest.groups, largest.sizes[:, None] > 0
        with np.errstate(all="ignore"):
            scatter = np.std([groups.mean, np.sqrt(groups.variance)], axis=-1, where=are_there)
        scatter = np.nan_to_num(scatter, posinf=0)
        to_show = np.maximum(to_show, scatter * (together / scenario.run.pooled_agents) ** 0.5)
    to_show[..., -d:] = np.inf
    if scenario.population:
        # Two runs of individuals drift apart, which hides the spread of a rare condition. Its mean sets it.
        to_show[1, :, _conditions(scenario)] = np.inf
    of_scale, of_spread = AIMS["euler" if spirals else scenario.run.scheme]
    aim = np.where(np.isinf(promised), np.inf, ease * (of_scale * scale + of_spread * spread) + floor)
    surprise = np.where(jumps, deviation, spread) * scenario.is_random
    return Tolerances(promised, to_show, np.minimum(aim, _AIM_OF_PROMISE * promised), spread, surprise, jumps)


def _scales(scenario: Scenario, mean: np.ndarray, spread: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return by (time, quantity) 1 for a frequency, and else the size, unless that keeps far from 0."""
    d, axes = len(scenario.strategies), scenario.space.coordinates
    origins, windows = np.zeros((2, mean.shape[1]))
    origins[d : d + len(axes)] = [axis.origin for axis in axes]
    windows[d : d + len(axes)] = [axis.width for axis in axes]
    size = np.minimum(
        np.hypot(mean - origins, spread).mean(axis=0), np.ptp(mean, axis=0) + spread.max(axis=0)
    )
    for row, axis in rings_of(scenario).items():
        # A mean that crosses the seam has not come the length of the ring.
        size[row] = min(size[row], radius_of(axis))
    # An observable that should stay as it is, such as a conserved one, has no other scale than its value.
    observed = slice(d + len(axes), -d)
    size[observed] = np.abs(mean[:, observed]).max(axis=0) + spread[:, observed].max(axis=0)
    # What should stay at 0 is all step error, and so is no scale for it. Finer steps shrink it by far.
    is_zero_in_truth = np.abs(mean).max(axis=0) < np.abs(change).max(axis=0)
    size += _SCALE_OF_ZERO * np.where(windows > 0, windows, 1) * is_zero_in_truth
    scale = np.tile(size + 1e-3 * np.minimum(windows, np.abs(mean).max(axis=0)), (len(mean), 1))
    scale[:, :d], scale[:, -d:] = 1, _LOG_SCALE + np.abs(mean[:, -d:])
    return scale


def _conditions(scenario: Scenario) -> list[int]:
    observables = enumerate(scenario.averaged.values(), len(scenario.state_names))
    return [k for k, formula in observables if formula.node.op in CONDITIONS]


def kinds_of(scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
    """Return for each quantity whether it has noise of its own, and whether it changes by jumps."""
    none, rows = [False] * len(scenario.strategies), scenario.unshared.motion.diffusion
    switch = [isinstance(y, Variable) and bool(y.values) for y in scenario.space.coordinates]
    # Copies are so many that their count is as good as smooth.
    of_copies = [term.counter for term in scenario.terms.each(Resampling)]
    counts = {counter.name for counter in scenario.space.counters}.difference(of_copies)
    observed = [
        name in counts or any(n.op in JUMPING for n in walk([f.node]))
        for name, f in scenario.averaged.items()
    ]
    x = [scenario.population is not None] * len(none)
    is_noisy = [*x, *(not all(map(is_zero, row)) for row in rows), *[False] * len(observed), *none]
    return np.array(is_noisy), np.array([*x, *switch, *observed, *none])
