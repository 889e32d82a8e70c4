"""What a run draws on its plane, and the window that holds it."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from metapop.plots.plane.plane import Plane, Window
from metapop.plots.sample_paths import samples_of
from metapop.plots.variables import needs_log_scale, values_of, variable_named
from metapop.results.recording import Recording
from metapop.results.summary import is_one_path
from metapop.scenario import Scenario
from metapop.scenario.workload import may_spiral_into_a_tie

_SHOWN = 6
_FIRST_POINTS, _MOST_POINTS, _ROUNDS = 2049, 40_000, 4
# A longer chord of an orbit shows, as a share of all that it spans.
_CHORD = 0.01
# The share of a random run on each side that may be left out, where a few would squeeze the rest.
_STRAYS = 0.005


class Run(NamedTuple):
    # By (row of the state, path, time), and by (row, subpopulation) at the last time.
    paths: np.ndarray
    cloud: np.ndarray
    label: str
    # Whether the points of a path are close enough to be joined.
    is_dense: bool = True


def has_orbit(scenario: Scenario) -> bool:
    """Return whether one path follows the flow, and so can be had at any times."""
    is_stepped = (
        scenario.terms.has_generations or scenario.run.scheme == "euler" or may_spiral_into_a_tie(scenario)
    )
    return not (scenario.has_spread or is_stepped)


@lru_cache(maxsize=4)
def orbit_of(scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
    """Return times that are close enough to draw a curve, and the states by (row, time)."""
    # They import numba, which a plane without an orbit does not need.
    from metapop.dynamics.lowering import Slots
    from metapop.ode.flow import flow_of
    from metapop.ode.paths import ONE_PATH, Paths

    start, slots = scenario.initial.starts(0, np.array([1])), Slots()
    flow, finer = flow_of(scenario, slots), np.linspace(0, scenario.run.duration, _FIRST_POINTS)
    for _ in range(_ROUNDS):
        times = finer
        found = Paths(flow, np.array(slots.values), times).follow(start, times, ONE_PATH)
        states = found.states[:, :, 0].T
        chords = np.abs(np.diff(states)) / np.maximum(np.ptp(states, axis=1, keepdims=True), 1e-9)
        parts = np.ceil(np.nan_to_num(chords).max(axis=0) / _CHORD).clip(1, 16)
        if not len(parts) < parts.sum() <= _MOST_POINTS:
            break
        finer = np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), times)
    return times, states


def run_of(source: Scenario | Recording) -> Run:
    scenario = source if isinstance(source, Scenario) else source.scenario
    names = scenario.state_names
    none = Run(np.empty((len(names), 0, 1)), np.empty((len(names), 0)), "")
    if isinstance(source, Scenario):
        if not has_orbit(source):
            return none
        return Run(orbit_of(source)[1][:, None], none.cloud, "from the start")
    if source.equation:
        return none
    if is_one_path(scenario, source.info):
        if has_orbit(scenario):
            times, states = orbit_of(scenario)
            return Run(states[:, None, times <= source.summary["time"].iloc[-1]], none.cloud, "this run")
        means = source.summary[[f"{name}_mean" for name in names]].to_numpy().T
        return Run(means[:, None], none.cloud, "this run", is_dense=False)
    table = samples_of(source).trajectories.sort_values(["AgentID", "Step"])
    if not (count := table["AgentID"].nunique()):
        return none
    paths = table[list(names)].to_numpy().T.reshape(len(names), count, -1)
    if count == 1:
        return Run(paths, none.cloud, "this run", is_dense=False)
    return Run(paths, paths[..., -1], "sample paths", is_dense=False)


def in_plane(plane: Plane, states: np.ndarray) -> np.ndarray:
    """Return the plane's two rows, with NaN where a switching variable has another value than it holds."""
    rows = dict(zip(plane.scenario.state_names, states, strict=True))
    is_here = np.ones(states.shape[1:], bool)
    for name, value in plane.held.items():
        is_here &= np.isclose(rows[name], value, atol=0) if values_of(plane.scenario, name) else True
    return np.where(is_here, [states[0], rows[plane.name]], np.nan)


def shown_of(plane: Plane, run: Run) -> Run:
    """Keep a few paths. If subpopulations differ in what the plane holds, keep the nearest third of all."""
    scenario, count = plane.scenario, run.paths.shape[1]
    gaps = np.zeros(count)
    for name, row in zip(scenario.state_names, run.paths, strict=True):
        if name in plane.held and not values_of(scenario, name) and count and np.ptp(row):
            gaps += np.abs(row - plane.held[name]).mean(axis=1) / np.ptp(row)
    near = np.flatnonzero(gaps <= np.quantile(gaps, 1 / 3)) if count else np.arange(0)
    # Paths that switch come back again and again.
    most = _SHOWN // 2 if any(values_of(scenario, name) for name in plane.held) else _SHOWN
    few = near[np.linspace(0, len(near), min(most, len(near)), endpoint=False).astype(int)]
    return run._replace(paths=run.paths[:, few], cloud=run.cloud[:, near] if run.cloud.size else run.cloud)


def window_of(planes: Sequence[Plane], run: Run, spare: float = 0.15) -> Window:
    """Return the range. In place of an infinite end, hold the run and the rest points with room to spare."""
    plane = planes[0]
    axis, scenario = plane.axis, plane.scenario
    if not variable_named(scenario, plane.name):
        return Window(axis.low, axis.high)
    path = run.paths[len(scenario.strategies) + plane.index].ravel()
    path = path[np.isfinite(path)] if np.isfinite(path).any() else np.array([plane.place[plane.name]])
    ends = np.quantile(path, [_STRAYS, 1 - _STRAYS] if run.cloud.size else [0, 1])
    is_log = needs_log_scale(scenario, plane.name, path)
    rests = np.concatenate([one.rests.y[one.rests.dimension == 0, 0] for one in planes])
    seen = [*ends, path[0], *(y for y in rests if y > 0 or not is_log)]
    least, most = min(seen), max(seen)
    if is_log:
        low, high = Window(least, most, True).value(np.array([-spare, 1 + spare]) / [2, 1])
        return Window(max(low, axis.low), min(high, axis.high), True)
    room = spare * (most - least) if most - least > 1e-3 * abs(most) else abs(most) / 2 or 1.0
    return Window(
        axis.low if np.isfinite(axis.low) else least - room,
        axis.high if np.isfinite(axis.high) else most + room,
    )
