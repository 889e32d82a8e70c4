"""The same subpopulations on the same noise, run with some steps and with each of them cut in four."""

import logging
import math
from collections.abc import Sequence
from functools import partial
from itertools import starmap
from typing import NamedTuple

import numpy as np

from metapop.accuracy.setup import TRIAL_SEED, Setup, peak_rate, some_of, trial_ids
from metapop.dynamics.replicator import SMALLEST_FREQUENCY
from metapop.dynamics.underflow import true_log
from metapop.engine.blocks import job as code
from metapop.engine.ensemble import Ensemble
from metapop.engine.time_grid import TimeGrid
from metapop.formulas import array_ops
from metapop.formulas.expression import walk
from metapop.formulas.intervals import CUT
from metapop.scenario import Scenario
from metapop.scenario.base.axes import Axis
from metapop.scenario.base.terms import Interaction, Sharing
from metapop.scenario.internal_observables import rings_of
from metapop.scenario.rings import angles_of, direction_of, place_of, radius_of
from metapop.scenario.workload import costs_of, is_deterministic_network
from metapop.vector.threads import in_parallel

# The shares of a step in its finer ones. Uneven, so that no period in t fits both a step and its parts.
FINER = (CUT * CUT, CUT * (1 - CUT), (1 - CUT) * CUT, (1 - CUT) * (1 - CUT))
# From the change that they make to the error, at order 1, which is the worst that the methods have.
BY_FINER = 1 / (1 - sum(share * share for share in FINER))
# Errors are taken from the scatter between groups of paths, which is cheaper, and holds when they interact.
_GROUPS_PER_BATCH = 32
_FEWEST_METAPOPULATIONS = 6
_FEWEST_TOGETHER, _MOST_TOGETHER = 256, 65_536
_MOST_WATCHED = 8192
_MOST_NUMBERS_PER_BATCH = 4_000_000
# In plain steps.
_WORTH_A_NOTICE, _BRIEF = 1e8, 4e6
_COST_OF_A_SUBSTEP, _COST_OF_A_SUBSTEP_ON_A_MAP, _COST_OF_AN_ATTEMPT = 3, 12, 10


class Groups(NamedTuple):
    """Moments by (time, quantity, group). The quantities are the summary's, then each strategy's log."""

    # Of the run with the finer steps. The moments are central.
    mean: np.ndarray
    variance: np.ndarray
    # Times the variance. As a ratio, it cannot overflow.
    kurtosis: np.ndarray
    # Of the run with the coarser steps, less that.
    mean_change: np.ndarray
    variance_change: np.ndarray


def averaged(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Average over the groups. `values` end in (time, quantity, group); `weights` are by (time, group)."""
    return (values @ weights[..., None])[..., 0]


def metapopulation_size(scenario: Scenario) -> int | None:
    """Return how many interact in a trial: all, or enough for each cell, or None if they are independent."""
    if not scenario.interaction or scenario.only_shares or not scenario.has_spread:
        return None
    if scenario.network:
        return scenario.network.size
    return min(scenario.run.agents, _MOST_TOGETHER, max(_FEWEST_TOGETHER, costs_of(scenario).trial_size))


def _fewest_metapopulations(size: int) -> int:
    """Take fewer of a very large network. The estimates allow for that, by Student's t."""
    return _FEWEST_METAPOPULATIONS // (1 + (size > _MOST_TOGETHER))


def _cost_of_a_substep(scenario: Scenario) -> int:
    reads_a_map = any(node.field for node in walk(formula.node for formula in scenario.terms.formulas()))
    return _COST_OF_A_SUBSTEP_ON_A_MAP if reads_a_map else _COST_OF_A_SUBSTEP


class Trial:
    def __init__(
        self,
        setup: Setup,
        grid: TimeGrid,
        shares: Sequence[float],
        threads: int,
        groups: int = _GROUPS_PER_BATCH,
    ) -> None:
        self._setup, self._threads, self._groups_per_batch = setup, threads, groups
        self._grids, self.times = grid.coarse_and_fine(shares), grid.frame_times
        self._together = metapopulation_size(setup.scenario)
        self._cost_of_a_step = _cost_of_a_substep(setup.scenario) if grid.fineness else 1
        quantities = len(setup.scenario.quantity_names) + len(setup.scenario.strategies)
        self._groups: np.ndarray = np.zeros((len(Groups._fields), len(self.times), quantities, 0))
        # By (time, group): the number of paths. A group that was stopped early has none at later times.
        self.sizes = np.zeros((len(self.times), 0), int)
        # By time: the work in plain steps of the paths that ended there, and how many they are.
        self._spent, self._ended = np.zeros((2, len(self.times)))
        # Of the coarser run and of the finer, for paths that went to the end: the work, and the steps
        # flagged as too long.
        self.work, self.rough_steps = np.zeros(2), np.zeros(2, int)
        self.peak_rate = 0.0

    @property
    def paths(self) -> int:
        """Return how many paths went to the end."""
        return int(self._ended[-1])

    @property
    def paths_by_time(self) -> np.ndarray:
        return self.sizes.sum(axis=1)

    @property
    def weights(self) -> np.ndarray:
        return self.sizes / np.maximum(self.paths_by_time, 1)[:, None]

    @property
    def spent(self) -> float:
        return float(self._spent.sum())

    def cost(self, last: int = -1) -> float:
        """Return the work for one more path, up to the time with this index."""
        known = last + int(np.argmax(self._ended[last:] > 0))
        return float(self._spent[known] / max(self._ended[known], 1) * self.times[last] / self.times[known])

    @property
    def groups(self) -> Groups:
        return Groups(*self._groups)

    def pooled(self) -> Groups:
        """Pool the groups into one, without that dimension. What is not finite counts as 0."""
        with np.errstate(all="ignore"):
            values = averaged(self._groups, self.weights)
        return Groups(*np.where(np.isfinite(values), values, 0))

    def grow(self, paths: float, last: int = -1) -> None:
        """Grow to at least so many paths, up to the time with index `last`. A failed run raises its Fault."""
        scenario, together, last = self._setup.scenario, self._together, last % len(self.times)
        most = _MOST_NUMBERS_PER_BATCH / ((last + 1) * len(scenario.quantity_names))
        paths = max(paths, _fewest_metapopulations(together) * together if together else 0)
        while (wanted := min(paths - self.sizes[last].sum(), most)) > 0:
            if not scenario.is_random:
                return self._add(1, together or 1, last)
            if together:
                self._add(math.ceil(wanted / together), together, last)
            else:
                self._add(self._groups_per_batch, max(2, math.ceil(wanted / self._groups_per_batch)), last)

    def _add(self, count: int, size: int, last: int) -> None:
        scenario = self._setup.scenario
        ids = trial_ids(scenario, int(self._ended.sum()), count * size)
        if self.spent + len(ids) * max(self.cost(last), self._grids[1].frame_steps[last]) > _WORTH_A_NOTICE:
            logging.getLogger("metapop.accuracy").info("checking %s", scenario.name)
        # Of a large network, some patches stand for all.
        watched = some_of(size, _MOST_WATCHED if scenario.network else size)
        coarse, fine = self._both_runs(ids, (size * np.arange(count)[:, None] + watched).ravel(), last)
        are_exact, d = is_deterministic_network(scenario), len(scenario.strategies)
        apart = np.std(coarse[:, :d] - fine[:, :d], axis=-1, keepdims=True) if are_exact else None
        if not self.paths:
            self.peak_rate = peak_rate(scenario, fine, self.times[: last + 1])
        with np.errstate(all="ignore"):
            rings = {
                row: self._ring_moments(axis, coarse[:, row], fine[:, row], count)
                for row, axis in rings_of(scenario).items()
            }
            both = [self._moments(run, count) for run in (coarse, fine)]
            for row, of_ring in rings.items():
                for plain, circular in zip((*both[0], *both[1]), of_ring, strict=True):
                    plain[:, row] = circular
            (means, variances, _), (mean, variance, squares) = both
            typical = variance.mean(axis=-1, keepdims=True) + 1e-300
            squares /= typical[..., None]
            kurtosis = np.einsum("...k,...k", squares, squares) / len(watched) * typical
            if apart is not None:
                # Each patch is a result, so the error of the spread is taken to be that of the patches.
                variances[:, :d] = (np.sqrt(variance[:, :d]) + apart) ** 2
            batch = np.zeros((len(Groups._fields), len(self.times), *mean.shape[1:]))
            batch[:, : last + 1] = mean, variance, kurtosis, means - mean, variances - variance
        self._groups = np.concatenate([self._groups, batch], axis=-1) if self.sizes.size else batch
        self.sizes = np.hstack([self.sizes, np.outer(np.arange(len(self.times)) <= last, [size] * count)])
        self._ended[last] += len(ids)

    def _both_runs(self, ids: np.ndarray, watched: np.ndarray, last: int) -> list[np.ndarray]:
        scenario, bound, finer = self._setup.scenario, self._setup.bound, self._grids[1]
        ensemble_on = partial(Ensemble, scenario, TRIAL_SEED, ids, watched)
        calls = (
            (which, ensemble_on(grid, bound, self._threads, False, self._together or 1), len(watched), last)
            for which, grid in enumerate(self._grids)
        )
        # A small run cannot use two cores by itself. Only a brief one may go where Ctrl-C does not reach it.
        is_plain = not (finer.fineness or scenario.terms.each(Interaction))
        if self._threads > 1 and is_plain and len(ids) * finer.steps < _BRIEF:
            runs = in_parallel(self._run, list(calls))
        else:
            # Unlike a loop, it lets go of one ensemble before the next is made.
            runs = list(starmap(self._run, calls))
        self._spent[last] += sum(work for _, work in runs)
        return [values for values, _ in runs]

    def _run(self, which: int, ensemble: Ensemble, watched: int, last: int) -> tuple[np.ndarray, float]:
        """Return the values by (time, quantity, path), and the work."""
        scenario, ids = self._setup.scenario, ensemble.ids
        d, quantities = len(scenario.strategies), len(scenario.quantity_names)
        values = np.empty((last + 1, quantities + d, watched))
        ensemble.follow(values[:, :quantities])
        x, logs = values[:, :d], values[:, quantities:]
        np.log(np.maximum(x, SMALLEST_FREQUENCY, out=logs), out=logs)
        if x.min() < SMALLEST_FREQUENCY and (are_deep := (x > 0) & (x < SMALLEST_FREQUENCY)).any():
            logs[are_deep] = true_log(array_ops, x[are_deep])

        counts, steps = ensemble.counts, len(ids) * ensemble.steps_computed
        of_steps = (steps + counts[code.EXTRA_SUBSTEPS]) * self._cost_of_a_step
        work = of_steps + (d / 2 if scenario.population else _COST_OF_A_SUBSTEP) * counts[code.CANDIDATES]
        work += costs_of(scenario).work * steps + _COST_OF_AN_ATTEMPT * counts[code.ATTEMPTS]
        if last + 1 == len(self.times):
            self.work[which] += work
            self.rough_steps[which] += counts[code.ROUGH_STEPS] + counts[code.CROWDED_STEPS]
        return values, work

    def _ring_moments(
        self, axis: Axis, coarse: np.ndarray, fine: np.ndarray, groups: int
    ) -> list[np.ndarray]:
        """Return the `_moments` of both runs on a circle: the mean along it, and the whole variance.

        They know no seam. They are the circular ones for a narrow population, and finite for an even one.
        """
        angles, radius, found = angles_of(axis, np.array([coarse, fine])), radius_of(axis), []
        # Each metapopulation may have its own direction.
        angles = angles.reshape(2, len(fine), groups if self._together else 1, -1)
        direction = direction_of(angles[1])
        place = place_of(axis, np.cos(direction), np.sin(direction))[..., 0]
        for turned in (angles - direction).reshape(2, *fine.shape):
            points = radius * np.stack([np.sin(turned), 2 * np.sin(turned / 2) ** 2], axis=1)
            mean, variance, squares = self._moments(points, groups)
            found += [place + mean[:, 0], variance.sum(axis=1), squares.sum(axis=1)]
        return found

    def _moments(self, values: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each group's mean and variance, and the squared deviations, which overwrite `values`."""
        values = values.reshape(*values.shape[:2], groups, -1)
        # About a member, so that a small spread far from 0 is kept, and none is exactly none.
        member = values[:, :, :1, 0].copy()
        values -= member[..., None]
        means = np.einsum("...k->...", values) / values.shape[-1]
        # A small network is often all of one kind, and its replicates make the summary's spread.
        # So do those that share a variable.
        scenario = self._setup.scenario
        are_apart = self._together and not (scenario.network or scenario.terms.each(Sharing))
        values -= (means if are_apart else means.mean(axis=-1, keepdims=True))[..., None]
        values *= values
        return member + means, np.einsum("...k->...", values) / values.shape[-1], values
