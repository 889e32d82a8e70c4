"""Flocks that pass through each other within a step. Neither a run nor a trial would see them share a cell.

A crowd that is spread over many cells meets others at the ends of steps too, so it is left to the trial.
"""

import math
from collections.abc import Iterator

import numpy as np

from metapop.accuracy.pilot_paths import pilot_segments
from metapop.accuracy.setup import FEWEST_STEPS, Setup
from metapop.accuracy.zone import MOST_STEPS_TRIED, Zone, place_of
from metapop.scenario import Scenario
from metapop.scenario.base.entries import is_zero

# Paths are in flocks if most have so many beside it, itself included.
_FLOCK = 4
# In cells: how far two flocks may move against each other in a step, for a trial to see them meet.
_MOST_PASSING = 0.5
# Without noise, a stay in a cell is off by up to one step, with nothing to even that out.
_STEPS_PER_CELL_WITHOUT_NOISE = 50


def zones_of_encounters(setup: Setup) -> Iterator[Zone]:
    scenario, cells = setup.scenario, setup.scenario.terms.cells
    if (
        not cells
        or all(map(is_zero, scenario.motion.drift))
        or not (lines := pilot_segments(setup, FEWEST_STEPS))
    ):
        return
    starts, ends = (rows[len(scenario.strategies) :][: len(scenario.axes)] for rows in lines)
    for key, widths in cells.items():
        passing = _passing(scenario, starts, ends, np.array(widths)[:, None, None, None])
        if passing.max() > _MOST_PASSING:
            step, path, _ = np.unravel_index(passing.argmax(), passing.shape)
            meeting = f"a brief meeting in a cell near {place_of(scenario.axis_names, starts[:, step, path])}"
            per_cell = 1 / _MOST_PASSING if scenario.motion.is_random else _STEPS_PER_CELL_WITHOUT_NOISE
            steps = math.ceil(FEWEST_STEPS * passing.max() * per_cell)
            yield Zone(
                steps, MOST_STEPS_TRIED, f"to resolve {meeting}", f"pass over {meeting}", f"widen {key}"
            )


def _passing(scenario: Scenario, starts: np.ndarray, ends: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return, by (step, path, path), how many cells two flocks that meet move against each other, or 0."""
    before, change = (rows[..., None] - rows[..., None, :] for rows in (starts, ends - starts))
    for k, axis in enumerate(scenario.axes):
        if axis.boundary == "periodic":
            lap = axis.high - axis.low
            before[k] -= lap * np.rint((before[k] + change[k] / 2) / lap)
    before, change = before / widths, change / widths
    with np.errstate(all="ignore"):
        nearest = np.nan_to_num(-(before * change).sum(axis=0) / (change * change).sum(axis=0)).clip(0, 1)
    apart, together, end_apart = (np.abs(before + s * change).max(axis=0) for s in (0, nearest, 1))
    in_flock = (np.maximum(apart, end_apart) < _MOST_PASSING).sum(axis=2) >= _FLOCK
    are_flocks = in_flock.mean(axis=1)[:, None, None] > 0.5
    return np.abs(change).max(axis=0) * ((together < 1) & (apart > 1) & are_flocks & in_flock[..., None])
