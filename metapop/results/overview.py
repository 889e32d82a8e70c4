"""The whole population of a run that left space.range, which its grids do not hold.

A subpopulation's random numbers are addressed by its ID, so a fair sample of any run can be had again
afterwards, at no cost to the run and from any folder. Where it cannot, the tracked ones serve.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from metapop.errors import MetapopError
from metapop.results.frame import Frame, Windows
from metapop.results.recording import Recording
from metapop.results.replay import ensemble_again
from metapop.scenario import Scenario
from metapop.scenario.base.axes import Axis
from metapop.scenario.grids import bin_states
from metapop.scenario.internal_observables import rings_of
from metapop.scenario.workload import distinct_agents, updates_of

# With a smaller share outside, space.range shows all that matters.
_WORTH_SHOWING = 0.01
# The work is in updates of one variable, which makes some tenths of a second.
_MOST_AGENTS, _MOST_WORK, _MOST_NUMBERS = 100_000, 8e7, 8e6
_COST_OF_PARTS, _ADAPTIVE_WORK = 4, 2048
# The share on each side that may be left out, where a few that have run away would squeeze the rest.
_STRAYS = 0.002
_STANDARD_ERRORS = 6
_DOTS = 200
# Up to this many times as wide as space.range, the picture has cells of the same size.
_MOST_WIDENING, _MOST_CELLS = 4, 400


@dataclass(frozen=True)
class Overview:
    # With the cells per axis that suit `windows`.
    scenario: Scenario
    times: np.ndarray
    # By (time, row, subpopulation).
    states: np.ndarray
    windows: Windows
    # Otherwise they are the tracked ones.
    was_run_again: bool

    @property
    def size(self) -> int:
        return self.states.shape[2]

    def frame(self, index: int) -> Frame:
        states = self.states[index]
        grids = bin_states(self.scenario, states, np.full(self.size, 1 / self.size), self.windows)
        outside = max(0.0, round(1 - grids["density"].sum(), 9))
        return Frame(self.times[index], outside, self.windows, grids, states[:, :_DOTS])


def leaves_window(result: Recording, frames: np.ndarray) -> bool:
    """Return whether much is outside at any of the recorded times with these numbers."""
    return bool(result.summary["outside"].to_numpy()[frames].max() >= _WORTH_SHOWING)


def overview_of(result: Recording, frames: np.ndarray) -> Overview | None:
    """Return the overview at these ascending frames, or None if no subpopulation can be had."""
    if result.equation:
        return None
    scenario, tracked = result.scenario, _tracked(result, frames)
    again = _run_again(result, frames, more_than=tracked.shape[2])
    states = tracked if again is None else again
    if not states.size:
        return None
    times = result.summary["time"].to_numpy()[frames]
    d = len(scenario.strategies)
    rows = zip(scenario.axes, scenario.record.y_bins, states[:, d:].swapaxes(0, 1), strict=False)
    windows, bins = zip(*(_widened(*row) for row in rows), strict=True)
    wide = replace(scenario, record=replace(scenario.record, y_bins=bins))
    return Overview(wide, times, states, windows, again is not None)


def _tracked(result: Recording, frames: np.ndarray) -> np.ndarray:
    paths, names = result._paths.sample.trajectories, list(result.scenario.state_names)
    rows = paths.loc[paths["Step"].isin(frames), names].to_numpy()
    return rows.reshape(len(frames), -1, len(names)).transpose(0, 2, 1)


def _run_again(result: Recording, frames: np.ndarray, more_than: int) -> np.ndarray | None:
    scenario, run = result.scenario, result.scenario.run
    if result.info.get("set_by_hand") or run.seed is None:
        return None
    variables, steps = len(scenario.state_names), run.steps or _ADAPTIVE_WORK
    numbers = max(len(scenario.quantity_names), len(frames) * variables)
    work = variables * steps + len(scenario.strategies) * updates_of(scenario)

    def affordable(cost_of_a_step: int) -> int:
        most = min(_MOST_AGENTS, _MOST_NUMBERS / numbers, _MOST_WORK / (work * cost_of_a_step))
        if most >= distinct_agents(scenario):
            return distinct_agents(scenario)
        unit = 10 ** math.floor(math.log10(max(most, 1)))
        # A part of those that interact would be another model.
        return 0 if scenario.interaction else int(most // unit * unit)

    if affordable(1) <= more_than:
        return None
    # Here, so that reading a result does not import numba.
    from metapop.accuracy.adaptive import setup_of

    try:
        setup = setup_of(scenario)
        if (size := affordable(_COST_OF_PARTS if setup.in_substeps(steps) else 1)) <= more_than:
            return None
        ensemble = ensemble_again(setup, scenario.initial.fair_ids(run.seed, size), frames)
        states = ensemble.follow(np.empty((len(frames), variables, size)))
    except MetapopError:
        return None
    return states if _fits_summary(result, frames, states) else None


def _fits_summary(result: Recording, frames: np.ndarray, states: np.ndarray) -> bool:
    """Check the states against the summary. An edited scenario, or another version, may give others."""
    # The first replicate's rows come first.
    rows, names = result.replicates.iloc[frames], result.scenario.state_names
    means, spreads = (rows[[f"{name}_{kind}" for name in names]].to_numpy() for kind in ("mean", "sd"))
    allowed = _STANDARD_ERRORS * spreads / math.sqrt(states.shape[2]) + 1e-6 * np.abs(means) + 1e-9
    fits = np.abs(states.mean(axis=2) - means) <= allowed
    # A ring's mean is not the plain one.
    return bool(np.delete(fits, list(rings_of(result.scenario)), axis=1).all())


def _widened(axis: Axis, bins: int, places: np.ndarray) -> tuple[tuple[float, float], int]:
    """Return a window that holds space.range and `places`, by (time, subpopulation), and its cells."""
    low, high = min(axis.low, places.min()), max(axis.high, places.max())
    ends = np.quantile(places, [_STRAYS, 1 - _STRAYS], axis=1)
    bulk = min(axis.low, ends.min()), max(axis.high, ends.max())
    if high - low > 3 * (bulk[1] - bulk[0]):
        low, high = bulk
    cell, margin = (axis.high - axis.low) / bins, 0.02 * (high - low)
    below, above = (
        math.ceil((beyond + margin) / cell) if beyond > 0 else 0
        for beyond in (axis.low - low, high - axis.high)
    )
    most = max(bins, min(_MOST_WIDENING * bins, _MOST_CELLS))
    return (axis.low - below * cell, axis.high + above * cell), min(below + bins + above, most)
