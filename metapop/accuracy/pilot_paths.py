"""Pilot paths as straight segments from the start to the end of each step, to see what lies on the way."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from metapop.accuracy.setup import TRIAL_SEED, Setup, stepped_generations, trial_ids
from metapop.accuracy.zone import MOST_STEPS_TRIED
from metapop.engine.checks.error_messages import Fault
from metapop.engine.ensemble import Ensemble
from metapop.formulas.arithmetic import Evaluator
from metapop.scenario.base.terms import Resampling

_PATHS = 32


@lru_cache(maxsize=2)
def pilot_segments(setup: Setup, steps: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the starts and ends by (row, step, path).

    The rows are x, y and t, and on a ring an end may be laps away. The result is None if the paths would take
    too long, or meet a fault, which the run reports.
    """
    if stepped_generations(setup.scenario) <= MOST_STEPS_TRIED:
        with suppress(Fault):
            return _segments(setup, steps)
    return None


def _segments(setup: Setup, steps: int) -> tuple[np.ndarray, np.ndarray]:
    scenario, d = setup.scenario, len(setup.scenario.strategies)
    grid = setup.grid(steps, [0, scenario.run.duration])
    grid = replace(grid, frame_times=grid.times, frame_steps=np.arange(len(grid.times)))
    ids, names = trial_ids(scenario, 0, _PATHS), scenario.quantity_names
    ensemble = Ensemble(scenario, TRIAL_SEED, ids, np.arange(len(ids)), grid, setup.bound, with_summary=False)
    values = ensemble.follow(np.empty((len(grid.times), len(names), len(ids)))).swapaxes(0, 1)
    paths = np.array([*values[: len(scenario.state_names)], grid.times[:, None] + 0 * values[0]])
    starts, ends = paths[:, :-1], paths[:, 1:].copy()
    # What leaps does not pass all that lies between. An exact copy of a like one is no leap.
    differ, leaps = np.ptp(ends[:d], axis=2, keepdims=True).max(axis=0) > 0, np.zeros(ends.shape[1:], bool)
    copies = [term.counter for term in scenario.terms.each(Resampling)]
    for name in (counter.name for counter in scenario.space.counters):
        leaps |= (np.diff(values[names.index(name)], axis=0) > 0) & (differ | (name not in copies))
    ends[:d] = np.where(leaps | bool(scenario.population), starts[:d], ends[:d])
    at_starts = Evaluator(x=starts[:d], y=starts[d:-1], t=starts[-1])
    for row, (axis, drift) in enumerate(zip(scenario.axes, scenario.motion.drift, strict=False), d):
        if axis.boundary == "periodic":
            lap, expected = (
                axis.high - axis.low,
                np.nan_to_num(at_starts(drift.node)) * (ends[-1] - starts[-1]),
            )
            ends[row] += lap * np.rint((starts[row] + expected - ends[row]) / lap)
    return starts, ends
