"""Pilot paths as straight segments from the start to the end of each step, to see what lies on the way."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from metapop.accuracy.setup import MOST_STEPS_TRIED, Setup, run_pilots, stepped_generations
from metapop.formulas.arithmetic import Evaluator
from metapop.scenario.base.terms import Resampling

_PATHS = 32


@lru_cache(maxsize=2)
def pilot_segments(setup: Setup, steps: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the starts and ends by (row, step, path).

    The rows are x, y and t, and on a ring an end may be laps away. The result is None if the paths would take
    too long, or meet a fault, which the run reports.
    """
    scenario, d, names = setup.scenario, len(setup.scenario.strategies), setup.scenario.quantity_names
    if stepped_generations(scenario) > MOST_STEPS_TRIED:
        return None
    grid = setup.grid(steps, [0, scenario.run.duration])
    grid = replace(grid, frame_times=grid.times, frame_steps=np.arange(len(grid.times)))
    if (values := run_pilots(scenario, grid, setup.bound, _PATHS)) is None:
        return None
    values = values.swapaxes(0, 1)
    paths = np.array([*values[: len(scenario.state_names)], grid.times[:, None] + 0 * values[0]])
    starts, ends = paths[:, :-1], paths[:, 1:].copy()
    # What leaps does not pass all that lies between. An exact copy of a like one is no leap.
    differ, leaps = np.ptp(ends[:d], axis=2, keepdims=True).max(axis=0) > 0, np.zeros(ends.shape[1:], bool)
    copies = [term.counter for term in scenario.terms.each(Resampling)]
    for name in (counter.name for counter in scenario.space.counters):
        leaps |= (np.diff(values[names.index(name)], axis=0) > 0) & (differ | (name not in copies))
    ends[:d] = np.where(
        leaps | bool(scenario.population or scenario.terms.has_generations), starts[:d], ends[:d]
    )
    at_starts = Evaluator(x=starts[:d], y=starts[d:-1], t=starts[-1])
    for row, (axis, drift) in enumerate(zip(scenario.axes, scenario.motion.drift, strict=False), d):
        if axis.boundary == "periodic":
            lap = axis.high - axis.low
            expected = np.nan_to_num(at_starts(drift.node)) * (ends[-1] - starts[-1])
            ends[row] += lap * np.rint((starts[row] + expected - ends[row]) / lap)
    return starts, ends
