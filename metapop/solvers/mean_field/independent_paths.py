"""Paths that do not feel each other, in compiled steps of their own. Each has a twin in looser steps."""

from collections.abc import Iterator

import numpy as np

from metapop import progress
from metapop.dynamics.lowering import Slots
from metapop.ode.equations import EARLIEST
from metapop.ode.paths import OTHER_FLOOR, Accuracy, Followed, Paths
from metapop.ode.stepper import FREE_ATTEMPTS
from metapop.scenario import Scenario
from metapop.scenario.grids import bin_states
from metapop.solvers.common.solution import Solution, moments_of, tallied_of
from metapop.solvers.mean_field.faults import check_states, stalled
from metapop.solvers.mean_field.fluxes import mutating_flow
from metapop.solvers.mean_field.frames import quantities_at, solution_of
from metapop.solvers.mean_field.sample import Sample

# Accuracies, and the looser ones that check them.
_FEW = Accuracy(1e-7, 2**-20), Accuracy(1e-5, 2**-16, OTHER_FLOOR)
_MANY = Accuracy(1e-7, 2**-14), Accuracy(1e-5, 2**-11, OTHER_FLOOR)
_FEW_PATHS = 16
# As a share of the range of a mean, in case a twin agrees by chance.
_LEAST_ERROR = 1e-9
# The most numbers that are recorded at once, and how often at least the paths are looked at.
_MOST_RECORDED, _LOOKS = 2**18, 8
# The attempts that all paths together may take without getting on, and the least for each.
_FREE_IN_ALL, _LEAST_FREE = 2e8, 3e4
# What an attempt costs for each number, in NumPy's evaluations.
_PER_ATTEMPT = 0.5


def solve_independent(
    scenario: Scenario, starts: np.ndarray, weights: np.ndarray, sample: Sample | None
) -> tuple[Solution, float]:
    """Return the solution, and its cost in evaluations."""
    (rows, count), tallies, grids, grains = starts.shape, list[np.ndarray](), [], []
    tight, loose = _FEW if count <= _FEW_PATHS else _MANY
    for times, found in _legs(scenario, np.hstack([starts, starts]), np.repeat([tight, loose], count, 0).T):
        # By (row, time, path or twin, path).
        both = found.states[: len(times), :rows].reshape(len(times), rows, 2, count).swapaxes(0, 1)
        both[:, times == 0] = starts[:, None, None]
        tally = np.zeros((len(times), len(tallied_of(scenario)), 3, 2))
        quantities = zip(
            tallied_of(scenario), quantities_at(scenario, both, times[:, None, None]), strict=True
        )
        for own, (name, pair) in zip(tally.swapaxes(0, 1), quantities, strict=True):
            (values, check), (own[:, 0], theirs) = (
                pair.swapaxes(0, 1),
                np.transpose(moments_of(pair, weights)),
            )
            # Errors of single paths may cancel by chance in one mean.
            apart = (np.abs(values - check) + 1e-13 * np.abs(values)) @ weights
            own[:, 1] = np.abs(own[:, 0] - theirs) + apart[:, None]
            if sample:
                for frame in range(len(times)):
                    own[frame, 2] = sample.errors(name, values[frame], *own[frame, 0])
        tallies.extend(tally)
        for states in both[:, :, 0].swapaxes(0, 1):
            grids.append(bin_states(scenario, states, weights))
            grains.append(sample.density_error(states) if sample else 0.0)
    # On a slide, both cross to and fro in strides that shrink alike towards each recorded time.
    least = tight.stride if found.slides.any() else _LEAST_ERROR
    solution = solution_of(scenario, tallies, grids, least, weights, found.states[-1, rows:, :count])
    solution.density_error = np.array(grains) if sample else None
    return solution, _PER_ATTEMPT * found.states.shape[1] * found.attempts.sum()


def _legs(
    scenario: Scenario, starts: np.ndarray, accuracies: np.ndarray
) -> Iterator[tuple[np.ndarray, Followed]]:
    """Yield a few recorded times, and the paths at those and then at the end of the leg."""
    slots, times, kept = Slots(), np.array(scenario.record.times), dict[int, np.ndarray]()
    flow = mutating_flow(scenario, slots)
    free = np.clip(_FREE_IN_ALL / starts.shape[1], _LEAST_FREE, FREE_ATTEMPTS)
    paths, most = Paths(flow, np.array(slots.values), times, free), max(1, _MOST_RECORDED // starts.size)
    ends = np.union1d(times[most::most], np.linspace(0, times[-1], _LOOKS + 1)[1:])
    for end, frames in zip(ends, np.split(times, np.searchsorted(times, ends[:-1], "right")), strict=True):
        found = paths.follow(starts, np.union1d(frames, end), accuracies, kept=kept)
        if not np.isnan(found.failures).all():
            first = np.nanargmin(found.failures)
            state, t = found.states[-1, : len(starts), [first]].T, found.failures[first]
            if np.isfinite(state).all():
                check_states(scenario, state, max(t, EARLIEST * times[-1]))
            raise stalled(scenario, state, t if t > EARLIEST * times[-1] else 0)
        progress.reach(end / times[-1])
        yield frames, found
