"""Dormand and Prince's method for coupled paths, which all take the same steps, by their mean error."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from metapop import progress
from metapop.dynamics.coefficients import shaping_formulas
from metapop.formulas.features import switch_times
from metapop.ode.tableaux import DORMAND_PRINCE, ESTIMATE, INTERPOLANT
from metapop.solvers.mean_field.coupled_flow import CoupledFlow
from metapop.solvers.mean_field.faults import check_states, stalled
from metapop.solvers.mean_field.step_guard import SHARES, StepGuard

# Of the run. A step as short as the first is taken whatever it meets.
_SHORTEST, _LONGEST = 1e-14, 1 / 32
# Progress is judged after every so many steps, by how many the whole run would take at that pace.
_STEPS_JUDGED, _MOST_STEPS, _MOST_PATH_STEPS = 1500, 300_000, 2e8
_POWERS = np.arange(1, 5)


class Settings(NamedTuple):
    tolerance: float
    # A step of this share of the run is taken whatever its error, unless it may pass over something.
    short_enough: float = _SHORTEST


class SharedSteps:
    def __init__(self, flow: CoupledFlow, settings: Settings) -> None:
        self._flow, self._settings, self._guard = flow, settings, StepGuard(flow, 100 * max(settings))
        self._duration, self._steps, self._judged_at = flow.scenario.run.duration, 0, 0.0

    def frames(self, starts: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the values at each recorded time."""
        flow, scenario, duration = self._flow, self._flow.scenario, self._duration
        values, pending = flow.values_of(starts), list(reversed(scenario.record.times))
        for t, stop in pairwise(
            np.union1d([0, duration], switch_times(shaping_formulas(scenario), duration))
        ):
            # Formulas are taken a little inside the stretch between two switches.
            inset, length = max(1e-12 * (stop - t), 2 * np.spacing(stop)), duration * _LONGEST / 8
            inside = t + inset, stop - inset
            check_states(scenario, flow.states_of(values), inside[0])
            while t < stop:
                self._count_step(t, values)
                end = min(t + length, stop)
                after, curve, error, is_suspect = self._step(t, end - t, inside, values)
                least = (_SHORTEST if is_suspect else self._settings.short_enough) * duration
                is_taken = error <= 1 or length <= least
                length = np.clip((end - t) * np.clip(0.9 * error**-0.2, 0.2, 5), least, _LONGEST * duration)
                if not is_taken:
                    continue
                states = flow.states_of(np.where(np.isfinite(after), after, values))
                check_states(scenario, states, np.clip(end, *inside))
                if not np.isfinite(error):
                    raise stalled(scenario, flow.states_of(values), t)
                while pending and pending[-1] <= end:
                    yield values + np.tensordot(((pending.pop() - t) / (end - t)) ** _POWERS, curve, 1)
                t, values = end, flow.settled(values, after)

    @np.errstate(all="ignore")
    def _step(
        self, t: float, h: float, inside: tuple[float, float], before: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float, bool]:
        """Return the new values, the path as a polynomial, the error against 1, and whether it is suspect."""
        flow, moves = self._flow, np.zeros((len(DORMAND_PRINCE), *before.shape))
        for stage, row in enumerate(DORMAND_PRINCE):
            after = before + np.tensordot(row, moves[:stage], 1)
            moves[stage] = h * flow.rates(np.clip(t + sum(row) * h, *inside), after)
        curve = np.tensordot(INTERPOLANT.T, moves, 1)
        allowed = flow.allowed_errors(before, after, self._settings.tolerance)
        errors = np.max(np.abs(np.tensordot(ESTIMATE, moves, 1)) / allowed, axis=0)
        suspects = np.zeros(len(errors), bool)
        if self._guard.is_needed:
            along = before + np.tensordot(SHARES[:, None] ** _POWERS, curve, 1)
            suspects = self._guard.suspects(np.clip(t + SHARES[:, None] * h, *inside), along.swapaxes(0, 1))
        # A path that has no weight yet counts as well.
        weights = flow.weights_of(before)
        shares = (weights.ravel() / len(weights) + 1 / len(errors)) / 2
        error = np.nan_to_num(shares @ np.maximum(errors, 100 * suspects), nan=np.inf, posinf=np.inf)
        return after, curve, max(error, 1e-10), error > 1 and shares @ suspects > 0.01

    def _count_step(self, t: float, values: np.ndarray) -> None:
        progress.reach(t / self._duration)
        self._steps += 1
        if self._steps % _STEPS_JUDGED == 0:
            pace = (t - self._judged_at) / _STEPS_JUDGED
            if pace * min(_MOST_STEPS, _MOST_PATH_STEPS / values.shape[1]) < self._duration:
                raise stalled(self._flow.scenario, self._flow.states_of(values), t)
            self._judged_at = t
