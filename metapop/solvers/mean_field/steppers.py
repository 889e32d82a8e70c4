"""Taking paths across a stretch of time: each at its own pace, or together where the rates are stiff."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.integrate import LSODA, DenseOutput

from metapop import progress
from metapop.errors import RunError
from metapop.solvers.mean_field.dormand_prince import ERROR, INTERPOLANT, STAGES
from metapop.solvers.mean_field.flow import Flow
from metapop.solvers.mean_field.rate_log import RateLog
from metapop.solvers.mean_field.step_guard import SHARES, StepGuard

# Of the run. A step as short as the first is taken whatever it meets.
_SHORTEST, _LONGEST = 1e-14, 1 / 32
# Progress is judged after every so many steps, by how many the whole run would take at that pace.
_STEPS_JUDGED, _MOST_STEPS, _MOST_PATH_STEPS = 1500, 300_000, 2e8


class StalledError(RunError):
    """The steps have become too short for the integration to finish."""


@dataclass(frozen=True)
class Stretch:
    """No formula switches at a fixed time within it."""

    begin: float
    end: float
    frames: np.ndarray

    def inside(self, t: np.ndarray | float) -> np.ndarray:
        inset = max(1e-12 * (self.end - self.begin), 2 * np.spacing(self.end))
        return np.minimum(np.maximum(t, self.begin + inset), self.end - inset)


@dataclass(frozen=True)
class Settings:
    tolerance: float
    # A step of this share of the run is taken whatever its error, unless it may pass over something.
    short_enough: float = _SHORTEST


class Stepper:
    def __init__(self, flow: Flow, settings: Settings, count: int) -> None:
        self.flow, self._settings, self.log = flow, settings, RateLog(count)
        self._guard, self._duration = (
            StepGuard(flow, 100 * max(settings.tolerance, settings.short_enough)),
            flow.scenario.run.duration,
        )
        self._steps, self._judged_at, self._reached = 0, 0.0, 0.0

    def across(self, stretch: Stretch, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values at the end, and those at its frames by (row, frame, path)."""
        raise NotImplementedError

    def check(self, t: np.ndarray, values: np.ndarray, paths: np.ndarray | slice = slice(None)) -> None:
        """Check and log the states that these paths have reached."""
        self.log.note(t, self.flow.check(t, values), paths)

    def _count_step(self, t: float, paths: int) -> None:
        progress.advance((t - self._reached) / self._duration)
        self._steps, self._reached = self._steps + 1, t
        if self._steps % _STEPS_JUDGED == 0:
            if (t - self._judged_at) / _STEPS_JUDGED * min(
                _MOST_STEPS, _MOST_PATH_STEPS / paths
            ) < self._duration:
                raise self._stalled(t)
            self._judged_at = t

    def _stalled(self, t: float) -> StalledError:
        return StalledError(
            f"{self.flow.scenario.source}: the equation cannot be followed past t = {t:.4g}, since "
            "its rates grow without bound or keep switching; smooth the formulas, or simulate"
        )


class DormandPrince(Stepper):
    """Dormand and Prince's method. A path that meets a switch or a wall does not hold up the others."""

    def across(self, stretch: Stretch, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flow, count = self.flow, values.shape[1]
        values, frames = values.copy(), np.append(stretch.frames, np.inf)
        recorded, pending = np.empty((len(values), len(stretch.frames), count)), np.zeros(count, int)
        times, lengths = np.full(count, stretch.begin), np.full(count, self._duration * _LONGEST / 8)
        while len(paths := np.flatnonzero(times < stretch.end)):
            t, before = times[paths], values[:, paths]
            self._count_step(t.min(), len(paths))
            ends = np.minimum(t + lengths[paths], stretch.end)
            after, curve, error, is_suspect = self._step(stretch, t, ends - t, before)
            least = np.where(is_suspect, _SHORTEST, self._settings.short_enough) * self._duration
            is_forced = lengths[paths] <= least
            if not np.isfinite(error[is_forced]).all():
                flow.check(stretch.inside(ends), np.where(np.isfinite(after), after, before))
                raise self._stalled(t[is_forced].min())
            factors = np.clip(0.9 * error**-0.2, 0.2, 5)
            lengths[paths] = np.clip((ends - t) * factors, least, _LONGEST * self._duration)

            taken = np.flatnonzero((error <= 1) | is_forced)
            due = taken
            while len(due := due[frames[pending[paths[due]]] <= ends[due]]):
                shares = (frames[pending[paths[due]]] - t[due]) / (ends - t)[due]
                change = (curve[..., due] * shares ** np.arange(1, 5)[:, None, None]).sum(axis=0)
                recorded[:, pending[paths[due]], paths[due]] = before[:, due] + change
                pending[paths[due]] += 1
            if len(taken):
                self.check(stretch.inside(ends[taken]), after[:, taken], paths[taken])
                values[:, paths[taken]] = flow.settled(before[:, taken], after[:, taken])[0]
                times[paths[taken]] = ends[taken]
        return values, recorded

    def _step(
        self, stretch: Stretch, t: np.ndarray, h: np.ndarray, before: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the new values, the path as a polynomial, the error against 1, and whether it is suspect."""
        moves = np.zeros((7, *before.shape))
        for stage, (share, weights) in enumerate(STAGES):
            after = before + np.tensordot(weights, moves[:stage], 1)
            moves[stage] = h * self.flow.rates(stretch.inside(t + share * h), after)
        curve = np.tensordot(INTERPOLANT.T, moves, 1)
        size = np.maximum(np.abs(before), np.abs(after))
        relative, absolute = self.flow.tolerances(before, self._settings.tolerance)
        error = np.max(np.abs(np.tensordot(ERROR, moves, 1)) / (absolute + relative * size), axis=0)
        error = np.nan_to_num(error, nan=np.inf, posinf=np.inf)
        suspect = np.zeros(len(t), bool)
        if self._guard.is_needed:
            along = before + np.tensordot(SHARES[:, None] ** np.arange(1, 5), curve, 1)
            suspect = self._guard.suspects(stretch.inside(t + SHARES[:, None] * h), along.transpose(1, 0, 2))
            error = np.where(suspect, np.maximum(error, 100), error)
        return after, curve, error, suspect


class Lsoda(Stepper):
    """LSODA, which turns to implicit steps where the rates are stiff."""

    def across(self, stretch: Stretch, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (rows, count), t = values.shape, stretch.begin
        recorded, done = np.empty((rows, len(stretch.frames), count)), 0
        # After a suspect step, steps are short until its end.
        longest, wary_until, solver = _LONGEST * self._duration, np.inf, None
        while t < stretch.end:
            solver = solver or self._solver(stretch, t, values, longest)
            self._count_step(t, count)
            with warnings.catch_warnings(action="ignore"):
                solver.step()
            if solver.status == "failed" or not np.isfinite(solver.y).all():
                raise self._stalled(t)
            end, path = solver.t, solver.dense_output()

            def along(times: np.ndarray, path: DenseOutput = path) -> np.ndarray:
                return path(times).reshape(count, rows, -1).transpose(1, 2, 0)

            if self._guard.is_needed and end - t > _SHORTEST * self._duration:
                times = t + SHARES * (end - t)
                inside = np.broadcast_to(stretch.inside(times)[:, None], (len(times), count))
                if self._guard.suspects(inside, along(times)).any():
                    longest, wary_until, solver = (end - t) / 4, end, None
                    continue
            due = int(np.searchsorted(stretch.frames, end, side="right"))
            if due > done:
                recorded[:, done:due], done = along(stretch.frames[done:due]), due
            after = solver.y.reshape(count, rows).T
            self.check(np.full(count, stretch.inside(end)), after)
            t, (values, changed) = end, self.flow.settled(values, after)
            if t >= wary_until:
                longest = min(8 * longest, _LONGEST * self._duration)
                wary_until, solver = t + 4 * longest if longest < _LONGEST * self._duration else np.inf, None
            if changed.any():
                solver = None
        return values, recorded

    def _solver(self, stretch: Stretch, t: float, values: np.ndarray, longest: float) -> LSODA:
        rows, count = values.shape

        def rates(t: float, flat: np.ndarray) -> np.ndarray:
            return self.flow.rates(stretch.inside(t), flat.reshape(count, rows).T).T.ravel()

        relative, absolute = (one.T.ravel() for one in self.flow.tolerances(values, self._settings.tolerance))
        # Paths do not affect each other.
        band = {"lband": rows - 1, "uband": rows - 1} if count > 1 else {}
        first = min(1e-4 * longest, stretch.end - t)
        return LSODA(
            rates,
            t,
            values.T.ravel(),
            stretch.end,
            first,
            max_step=longest,
            rtol=relative,
            atol=absolute,
            **band,
        )
