"""The error of adaptive steps. They bound what each adds, and a twin shows what the flow makes of that."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from metapop.accuracy.promise import PROMISE, WITHOUT_SPREAD
from metapop.accuracy.setup import FEWEST_STEPS, TRIAL_SEED, Setup, set_up, trial_ids
from metapop.accuracy.sliding_observables import refusal_of_sliding_observables
from metapop.dynamics.lowering import Slots
from metapop.dynamics.replicator import SMALLEST_FREQUENCY
from metapop.engine.checks.error_messages import (
    NEAR_ZERO,
    Fault,
    fault_at,
    not_finite,
    sign_fault,
    to_infinity,
)
from metapop.engine.time_grid import TimeGrid
from metapop.errors import mistakes_in
from metapop.formulas.arithmetic import Evaluator, Value
from metapop.formulas.expression import Node
from metapop.formulas.features import may_jump
from metapop.ode.equations import EARLIEST
from metapop.ode.flow import flow_of
from metapop.ode.paths import LOOSER, MANY_PATHS, ONE_PATH, Accuracy, Paths
from metapop.scenario import Scenario
from metapop.scenario.rings import radius_of, shorter_way
from metapop.scenario.workload import is_adaptive

_TWINS, _OF_RANDOM_STARTS = 16, 1e-7
# In windows. A path that fails so far out has run away.
_FAR = 1e6


def accuracy_of(scenario: Scenario) -> Accuracy:
    return MANY_PATHS if scenario.has_spread else ONE_PATH


def observes_jumps(scenario: Scenario) -> bool:
    """Return whether an observable may have no value on a switch along which a path slides."""
    return any(may_jump(formula.node) for formula in scenario.observables.values())


class Twins(NamedTuple):
    """Paths, each beside one in looser steps."""

    # By (quantity, time, path): the summary's quantities, and how far the twin's are from them.
    values: np.ndarray
    gaps: np.ndarray
    # By (row of the state, time, path): the likely error, as a share of what is promised.
    of_promise: np.ndarray
    # By path: when it failed, or NaN; and whether it slid along a switch.
    failures: np.ndarray
    have_slid: np.ndarray


class CheckedPaths:
    """The paths of a scenario that `is_adaptive`."""

    def __init__(self, scenario: Scenario) -> None:
        scenario.check_runnable()
        self._scenario, self._slots, accuracy = scenario, Slots(), accuracy_of(scenario)
        flow = flow_of(scenario, self._slots)
        self._paths = Paths(flow, np.array(self._slots.values), np.array(scenario.record.times))
        self._accuracies = np.transpose([accuracy, accuracy.looser()])

    def follow(
        self,
        starts: np.ndarray,
        times: np.ndarray,
        parameters: Mapping[Node, Value],
        on_pause: Callable[[], object] = lambda: None,
    ) -> Twins:
        """Follow a path from each column of `starts`, whose `parameters` may differ from the scenario's."""
        scenario, count, d = self._scenario, starts.shape[1], len(self._scenario.strategies)
        varied = np.tile(self._slots.varied(parameters, count), 2)
        accuracies = self._accuracies.repeat(count, axis=1)
        found = self._paths.follow(np.hstack([starts, starts]), times, accuracies, varied, on_pause)
        both = np.empty((len(scenario.quantity_names), len(times), 2, count))
        states = both[: len(starts)]
        states[:] = found.states.reshape(len(times), -1, 2, count).swapaxes(0, 1)
        if not times[0]:
            states[:, 0] = starts[:, None]
        point = Evaluator(x=states[:d], y=states[d:], t=times[:, None, None], known=parameters.items())
        for row, formula in zip(both[len(starts) :], scenario.averaged.values(), strict=True):
            row[:] = point(formula.node)
        with np.errstate(all="ignore"):
            values, gaps = both[:, :, 0], both[:, :, 1] - both[:, :, 0]
            scales = np.ones((len(starts), 1, count))
            for k, axis in enumerate(scenario.space.coordinates, d):
                scales[k] = np.abs(values[k] - axis.origin).max(axis=0) + 0.01 * axis.width
                if axis.boundary == "periodic":
                    gaps[k], scales[k] = shorter_way(axis, gaps[k]), radius_of(axis)
            # Where switches meet, a path may circle them at a distance that goes as the root of its strides.
            looser = np.where(have_slid := found.slides[:count] > 0, LOOSER**0.5, LOOSER)
            of_promise = np.abs(gaps, out=gaps)[: len(starts)] / (looser * WITHOUT_SPREAD * scales)
            # The twins have different floors, which an observable such as log(a) shows.
            are_apart = gaps[len(starts) :] > WITHOUT_SPREAD * (1 + np.abs(values[len(starts) :]))
            of_promise[:d][(values[:d] == SMALLEST_FREQUENCY) & are_apart.any(axis=0)] = math.inf
        return Twins(values, gaps, of_promise, found.failures[:count], have_slid)


@dataclass(frozen=True, eq=False)
class _AdaptiveSetup(Setup):
    def in_substeps(self, steps: int) -> bool:
        return False

    def grid(self, steps: int, frames: ArrayLike, as_for: int | None = None) -> TimeGrid:
        times = np.array(self.scenario.record.times)
        return TimeGrid(times, np.array(frames, float), np.searchsorted(times, frames))


def setup_of(scenario: Scenario) -> Setup:
    return _AdaptiveSetup(scenario, np.array([]), None, None) if is_adaptive(scenario) else set_up(scenario)


def in_equal_steps(scenario: Scenario) -> Scenario:
    return scenario.with_least_steps(FEWEST_STEPS) if is_adaptive(scenario) else scenario


def check_twins(scenario: Scenario) -> tuple[tuple[str, ...], dict[str, Any], str]:
    """Return the warnings, the record of the step error, and any refusal. A fault is left to the run."""
    count, times = _TWINS if scenario.has_spread else 1, np.array(scenario.record.times)
    times = times[np.unique(np.linspace(0, len(times) - 1, 33).astype(int))]
    twins = CheckedPaths(scenario).follow(
        starts_of(scenario, TRIAL_SEED, trial_ids(scenario, 0, count)), times, {}
    )
    if not np.isnan(twins.failures).all():
        return (), {}, ""
    if (
        twins.have_slid.any()
        and observes_jumps(scenario)
        and (refusal := refusal_of_sliding_observables(set_up(in_equal_steps(scenario))))
    ):
        return (), {}, refusal
    most = np.nan_to_num(twins.gaps.mean(axis=2), nan=1e300).clip(max=1e300)
    if scenario.has_spread:
        # So few twins may all have settled, where some paths have not.
        least = _OF_RANDOM_STARTS * np.nan_to_num(np.abs(twins.values).max(axis=2), posinf=0) * (times > 0)
        least[len(scenario.strategies) : len(scenario.state_names)] *= scenario.motion.happens
        most = np.maximum(most, least)
    quantities = {}
    for name, row in zip(scenario.quantity_names, most.tolist(), strict=True):
        likely, at_most = ([gap and float(f"{gap / by:.2g}") for gap in row] for by in (LOOSER, 1))
        sizes = {"least": [0.0] * len(row), "likely": likely, "most": at_most}
        quantities[name] = {
            "mean": sizes,
            "sd": sizes if scenario.has_spread else dict.fromkeys(sizes, sizes["least"]),
        }
    record = {"times": times.tolist(), "quantities": quantities}
    if not (are_off := twins.of_promise.mean(axis=2) > 1).any():
        return (), record, ""
    frame, row = np.argwhere(are_off.T)[0]
    # Chaos leaves the law of many paths as it is. The other two would bias it.
    if has_slid := twins.have_slid.any():
        cause = "it slides along a switch for too long"
    elif is_floored := (twins.values[: len(scenario.strategies), : frame + 1] == SMALLEST_FREQUENCY).any():
        cause = (
            f"a formula reads a frequency below {SMALLEST_FREQUENCY:g}, or the flow magnifies the least error"
        )
    else:
        cause = "the flow magnifies the least error, as in chaos or on the edge of a basin"
    doubt = (
        f"run.duration: by t = {times[frame]:.4g} no steps give a path's {scenario.state_names[row]} to "
        f"{PROMISE:.0%}, since {cause}; shorten it"
    )
    if scenario.has_spread and not (has_slid or is_floored):
        return (f"{doubt}, unless only the means over many starts matter",), record, ""
    return (), record, f"{doubt}, or set run.steps. The run then goes ahead, and warns of its error"


def starts_of(scenario: Scenario, seed: int, ids: np.ndarray) -> np.ndarray:
    with mistakes_in(scenario.source):
        return scenario.initial.starts(seed, ids)


def fault_of_path(scenario: Scenario, state: np.ndarray, time: float) -> Fault:
    """Return the error for the state at which a path has failed."""
    d, place = len(scenario.strategies), list(state)
    point = Evaluator(x=state[:d], y=state[d:], t=max(time, EARLIEST * scenario.run.duration))
    for formula in scenario.terms.own_formulas() if np.isfinite(state).all() else ():
        if not math.isfinite(value := float(point(formula.node))):
            return not_finite(scenario, formula, value, place, time)
    if np.isfinite(state).all() and (fault := sign_fault(scenario, place, time, NEAR_ZERO)):
        return fault
    keys = [drift.key.partition("[")[0] for drift in scenario.motion.drift]
    for k, axis in enumerate(scenario.space.coordinates):
        if not abs(state[d + k] - axis.origin) < _FAR * axis.width:
            remedy = "scale it down, or shorten run.duration"
            return fault_at(scenario, keys[k], to_infinity(scenario, k), place, time, remedy)
    moving = (key for k, key in enumerate(keys) if scenario.motion.is_along(k))
    key = " or ".join(dict.fromkeys([scenario.game.key, *moving]))
    what = "changes too fast to be followed, or is too large to compute with,"
    return fault_at(scenario, key, what, place, time, "scale it down, smooth it, or shorten run.duration")
