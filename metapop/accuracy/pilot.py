"""Small trial runs, which measure a scenario's jump rate and the error of a given number of steps.

They use their own seed and size, so what they find depends on neither `run.seed` nor `run.agents`.
"""

from dataclasses import dataclass

import numpy as np

from metapop.accuracy.pulses import Pulse, briefest_pulse
from metapop.dynamics.mutation import Bound, rate_at
from metapop.dynamics.program import split_scenario
from metapop.dynamics.schemes import SCHEMES
from metapop.dynamics.selection import SMALLEST_FREQUENCY
from metapop.dynamics.system import State, System
from metapop.engine import job as code
from metapop.engine.ensemble import Ensemble
from metapop.engine.time_grid import CUT, TimeGrid
from metapop.formulas import array_ops
from metapop.scenario import Scenario

_SEED = 1611_10236
_MOST_PATHS, _FEWEST_PATHS = 768, 64
_AGENT_STEPS = 3_000_000
# A difference counts only beyond this many standard errors.
_SIGMAS = 4
# When the paths are compared, as shares of the duration.
_CHECKS = np.array([0, 1, 2, 4, *range(8, 257, 8)]) / 256
_MOST_EXTRA_CHECKS = 32
# A ratio may be off by this many times what a frequency may.
_LOG_SCALE = 30


@dataclass(frozen=True)
class Tolerance:
    """An error is tolerable up to `absolute` plus `relative` times the ensemble's spread."""

    absolute: float
    relative: float


@dataclass(frozen=True)
class Trial:
    """Errors of the means and spreads, by (check, quantity), and what they are to be held against."""

    names: list[str]
    times: np.ndarray
    error: np.ndarray
    scale: np.ndarray
    spread: np.ndarray
    rough: bool
    # One that is briefer than a step.
    pulse: Pulse | None
    peak_rate: float

    def excess(self, tolerance: Tolerance) -> np.ndarray:
        return self.error / (tolerance.absolute * self.scale + tolerance.relative * self.spread)


@dataclass(frozen=True, eq=False)
class Pilot:
    scenario: Scenario
    cuts: np.ndarray

    def try_steps(self, steps: int, bound: Bound | None) -> Trial:
        """Run with these steps and with each cut in two, on the same noise and the same clocks."""
        scenario, size = self.scenario, int(np.clip(_AGENT_STEPS // steps, _FEWEST_PATHS, _MOST_PATHS))
        grids = self._grid(steps).coarse_and_fine()
        (coarse, rough), (fine, _) = (self._paths(grid, bound, size) for grid in grids)
        d, times = len(scenario.strategies), grids[0].frame_times
        for row, axis in enumerate(scenario.axes, d):
            if axis.boundary == "periodic":
                width = axis.high - axis.low
                coarse[:, row] -= width * np.rint((coarse[:, row] - fine[:, row]) / width)

        # A rare strategy's frequency matters by its ratio, so logarithms are compared too.
        names = [*scenario.state_names, *(f"log {name}" for name in scenario.strategies)]
        both = [
            np.hstack([run, np.log(np.maximum(run[:, :d], SMALLEST_FREQUENCY))]) for run in (coarse, fine)
        ]
        scale = np.ones(both[1].shape[:2])
        scale[:, d:-d] = np.abs(fine[:, d:] - [[a.origin] for a in scenario.axes]).mean(axis=(0, 2)) + [
            1e-3 * (a.high - a.low) for a in scenario.axes
        ]
        scale[:, -d:] = _LOG_SCALE + np.abs(both[1][:, -d:].mean(axis=2))

        order = SCHEMES[scenario.run.scheme].order
        removed_share = 1 - CUT ** (order + 1) - (1 - CUT) ** (order + 1)
        change, spread = _weak_error(*both)
        pulse = briefest_pulse(scenario, times, fine, self.cuts)
        missed = pulse if pulse and pulse.length < scenario.run.duration / steps else None
        rate = _peak_rate(scenario, fine, times)
        return Trial(names, times, change / removed_share, scale, spread, rough, missed, rate)

    def peak_rate(self, steps: int) -> float:
        grid = self._grid(steps)
        return _peak_rate(self.scenario, self._paths(grid, None, _FEWEST_PATHS)[0], grid.frame_times)

    def _grid(self, steps: int) -> TimeGrid:
        duration, record = self.scenario.run.duration, self.scenario.record
        checks = duration * (np.unique(np.ceil(_CHECKS * steps)) / steps)
        if not record.evenly_spaced:
            extra = np.array(record.times[:_MOST_EXTRA_CHECKS])
            checks = np.union1d(checks, extra[np.abs(extra[:, None] - checks).min(axis=1) > 1e-12 * duration])
        return TimeGrid.of(duration, steps, checks, self.cuts)

    def _paths(self, grid: TimeGrid, bound: Bound | None, size: int) -> tuple[np.ndarray, bool]:
        """x and y by (check, row, path), and whether any step was rough."""
        ids = self.scenario.initial.fair_ids(_SEED, size if self.scenario.is_random else 1)
        ensemble = Ensemble(
            self.scenario, _SEED, ids, np.arange(len(ids)), grid, bound, with_summary=False, with_mixing=False
        )
        if self.scenario.mixes:
            # So few would mix quite unlike the whole. They run alone, and half of them start as if mixed.
            x = ensemble.columns()[: len(self.scenario.strategies)]
            x[:, ::2] = (x[:, ::2] + x.mean(axis=1, keepdims=True)) / 2
            ensemble.set_all(0, x)
        paths = np.array([tally.tracked for tally in ensemble.all_tallies()])
        return paths, bool(ensemble.counts[code.ROUGH_STEPS])


def _weak_error(coarse: np.ndarray, fine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The larger of the errors in the mean and in the spread, less what chance explains; and the spread."""
    centred = [paths - paths.mean(axis=2, keepdims=True) for paths in (coarse, fine)]
    spreads = [np.sqrt((paths * paths).mean(axis=2)) for paths in centred]
    spread_change = (centred[0] ** 2 - centred[1] ** 2) / (spreads[0] + spreads[1] + 1e-300)[..., None]

    def beyond_chance(change: np.ndarray) -> np.ndarray:
        return np.abs(change.mean(axis=-1)) - _SIGMAS * change.std(axis=-1) / np.sqrt(change.shape[-1])

    error = np.zeros_like(spreads[1])
    for change in (coarse - fine, spread_change):
        error = np.maximum(error, beyond_chance(change))
        # Where noise hides a lasting bias at each time, the average over time shows it.
        worst = spreads[1].argmax(axis=0), np.arange(error.shape[1])
        error[worst] = np.maximum(error[worst], beyond_chance(change.mean(axis=0)))
    return error, spreads[1]


def _peak_rate(scenario: Scenario, paths: np.ndarray, times: np.ndarray) -> float:
    """The highest root mean square of the total jump rate at any check."""
    if not scenario.mutation.happens:
        return 0.0
    program, constants = split_scenario(scenario)
    rows = list(paths.transpose(1, 0, 2))
    state = State(rows[: program.strategies], rows[program.strategies :])
    with np.errstate(all="ignore"):
        rates = np.nan_to_num(rate_at(System(program, array_ops, constants), state, times[:, None]), posinf=0)
        return float(np.sqrt((np.broadcast_to(rates, rows[0].shape) ** 2).mean(axis=1)).max())
