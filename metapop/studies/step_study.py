"""The error of the steps: how each mean at T changes when they are halved, on the same noise and clocks."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from metapop.accuracy.plan import Plan, make_plan
from metapop.accuracy.tolerances import kinds_of
from metapop.dynamics.schemes import SCHEMES
from metapop.engine.checks.error_messages import Fault
from metapop.engine.ensemble import Ensemble
from metapop.engine.size import check_size
from metapop.engine.time_grid import TimeGrid
from metapop.progress import advance, stage
from metapop.results.cells import sizes_by_strategy
from metapop.results.circular import of_places
from metapop.results.intervals import widened
from metapop.results.standard_errors import gaps_among, least_error
from metapop.results.summary import reported_names
from metapop.scenario import Scenario
from metapop.scenario.base.axes import Axis
from metapop.scenario.internal_observables import ring_named, rings_of
from metapop.scenario.rings import angles_of, direction_of, radius_of, shorter_way
from metapop.scenario.seeds import replicate_seed
from metapop.scenario.workload import has_exact_steps, needs_replicates
from metapop.vector.threads import available_cores

LEVELS = 6
_MOST_PATHS, _FEWEST_PATHS, _AGENT_STEPS = 200_000, 2000, 1e8
# Of a run with more replicates, only some are studied.
_REPLICATES = (16, 64)
# Following every path of a replicate twice takes about so many times the memory of running it.
_OF_A_RUN = 2
# A change is resolved if it is this many standard errors from 0.
_SIGMAS = 3


@dataclass(frozen=True)
class StepStudy:
    steps: int
    promised_order: int
    # A row per number of steps and quantity: `change` and `change_se` when they are doubled, and the `sd`.
    # Where subpopulations interact, that is the one of the replicates' means.
    table: pd.DataFrame
    # The degrees of freedom of the standard errors.
    freedom: float = math.inf
    # For `least_error`, of the quantities on which the study's draws agree, or nearly all do.
    gaps: Mapping[str, float] = field(default_factory=dict)

    def order_of(self, name: str) -> tuple[float, float]:
        """Fit the order and its standard error to the three finest resolved changes. Fewer give NaN."""
        rows = self.table[self.table["quantity"] == name]
        floor = widened(_SIGMAS, self.freedom) * rows["change_se"] + 1e-12 * rows["value"].abs()
        rows = rows[rows["change"].abs() > floor].tail(3)
        if len(rows) < 3 or np.ptp(np.sign(rows["change"])):
            return np.nan, np.nan
        # The next term of the error bends each point a little, however small its noise.
        noise = np.hypot(rows["change_se"] / rows["change"], 0.02)
        (slope, offset), covariance = np.polyfit(
            x := np.log(rows["steps"]), y := np.log(rows["change"].abs()), 1, w=1 / noise, cov="unscaled"
        )
        misfit = (((y - slope * x - offset) / noise) ** 2).sum() / (len(rows) - 2)
        return -slope, np.sqrt(covariance[0, 0] * max(1, misfit))

    @property
    def order(self) -> tuple[float, float, str]:
        """Return the order of the quantity that measures it best, with its error and its name."""
        orders = [(*self.order_of(name), name) for name in self.table["quantity"].unique()]
        return min(orders, key=lambda order: np.nan_to_num(order[1], nan=np.inf))

    def error_of(self, name: str) -> tuple[float, float]:
        """Estimate cautiously a mean's error at the scenario's steps, and the order to scale it by."""
        measured, uncertainty = self.order_of(name)
        order = float(np.clip(np.fmin(measured + 2 * uncertainty, self.promised_order), 0.5, None))
        rows = self.table[self.table["quantity"] == name].tail(3)
        scale = (rows["steps"] / self.steps) ** order / (1 - 0.5**order)
        doubt = widened(2, self.freedom) * rows["change_se"]
        most, least = ((rows["change"].abs() + sign * doubt) * scale for sign in (1, -1))
        return max(most.min(), least.iloc[-1]), order


def study_steps(scenario: Scenario, seed: int, threads: int | None) -> StepStudy:
    # In shares of the finest level's work. Each other level has half that of the next.
    with stage("study of steps", sum(0.5**k for k in range(LEVELS))):
        return _studied(scenario, seed, threads or available_cores())


def _studied(scenario: Scenario, seed: int, threads: int) -> StepStudy:
    plan, rows = make_plan(scenario, threads), []
    paths = int(np.clip(_AGENT_STEPS / plan.steps, _FEWEST_PATHS, _MOST_PATHS)) if scenario.has_spread else 1
    run, count = scenario.run, 1
    if needs_replicates(scenario):
        # Their size is part of the model.
        paths, count = run.agents, min(run.replicates, int(np.clip(paths // run.agents, *_REPLICATES)))
        check_size(scenario, _OF_A_RUN * paths, 0)
    seeds = [replicate_seed(seed, index) for index in range(count)]
    for steps in sorted({max(1, round(plan.steps / 2**k)) for k in range(LEVELS)}):
        grids = plan.setup.grid(steps, [0, run.duration], as_for=plan.steps).coarse_and_fine((0.5, 0.5))
        found, draws = [], []
        try:
            for own in seeds:
                ids = scenario.initial.fair_ids(own, paths)
                coarse, fine = (_at_the_end(scenario, plan, own, ids, grid, threads) for grid in grids)
                found.append(_changes(scenario, coarse, fine))
                draws.append(_draws(scenario, coarse))
                advance(steps / plan.steps / count)
        except Fault:
            # Steps far too long may fail where the scenario's own do not.
            if steps == plan.steps:
                raise
            continue
        names = [name for name in found[0] if all(name in one for one in found)]
        for name in names:
            rows.append((steps, name, *_pooled(scenario, name, [one[name] for one in found], count * paths)))
    table = pd.DataFrame(rows, columns=pd.Index(["steps", "quantity", "value", "sd", "change", "change_se"]))
    is_smooth = not plan.setup.in_substeps(plan.steps) and not any(axis.has_walls for axis in scenario.axes)
    is_smooth &= not any(role.dynamics == "best-response" for role in scenario.game.roles)
    order, freedom = SCHEMES[scenario.run.scheme].order if is_smooth else 1, count - 1 or math.inf
    return StepStudy(plan.steps, order, table, freedom, _gaps(scenario, np.dstack(draws), freedom))


def _draws(scenario: Scenario, ends: dict[str, np.ndarray]) -> np.ndarray:
    """Return the moments by (mean or spread, quantity, independent draw)."""
    values = np.array(list(ends.values()))
    if not needs_replicates(scenario):
        return np.array([values, 0 * values])
    moments = np.array([values.mean(axis=1), values.std(axis=1)])
    for k, axis in rings_of(scenario).items():
        moments[:, k] = of_places(axis, values[k])[:2]
    return moments[..., None]


def _gaps(scenario: Scenario, draws: np.ndarray, freedom: float) -> dict[str, float]:
    if not scenario.has_spread:
        return {}
    size, count = scenario.run.agents if needs_replicates(scenario) else 1, draws.shape[2]
    gaps = gaps_among(scenario, scenario.run.duration, draws[0], draws[1], size)
    rows = zip(scenario.quantity_names, gaps, draws[0].std(axis=1) / math.sqrt(count), strict=True)
    return {name: gap for name, gap, error in rows if least_error(gap, count, freedom) > error}


def _changes(
    scenario: Scenario, coarse: dict[str, np.ndarray], fine: dict[str, np.ndarray]
) -> dict[str, tuple[float, ...]]:
    """Return each quantity's value, spread and change, and the error of that for independent paths."""
    found: dict[str, tuple[float, ...]] = {
        name: (coarse[name].mean(), coarse[name].std(), *_with_error(coarse[name] - fine[name]))
        for name in reported_names(scenario)
    }
    for name in scenario.axis_names * scenario.has_spread:
        # Where means are balanced by symmetry, a spread still shows the order.
        squares = [(run[name] - run[name].mean()) ** 2 for run in (coarse, fine)]
        change = (squares[0] - squares[1]) / (coarse[name].std() + fine[name].std() + 1e-300)
        found[f"sd of {name}"] = (coarse[name].std(), np.nan, *_with_error(change))
    for axis in rings_of(scenario).values():
        rows = _on_a_ring(axis, coarse[axis.name], fine[axis.name])
        named = zip((axis.name, f"sd of {axis.name}"), rows, strict=True)
        found |= {name: row for name, row in named if name in found}
    # An even population on a ring has no mean to study.
    return {name: row for name, row in found.items() if not math.isnan(row[2])}


def _with_error(change: np.ndarray) -> tuple[float, float]:
    return change.mean(), change.std() / np.sqrt(len(change))


def _on_a_ring(axis: Axis, coarse: np.ndarray, fine: np.ndarray) -> list[tuple[float, ...]]:
    """Return the `_changes` of the circular mean and spread, from each path's first-order part in them."""
    (mean, spread, error), radius = of_places(axis, coarse), radius_of(axis)
    angles, length = angles_of(axis, np.array([coarse, fine])), np.exp(-((spread / radius) ** 2) / 2)
    along = radius / length * np.sin(angles - direction_of(angles[0]))
    squares = (2 * radius * np.sin((angles - direction_of(angles)) / 2)) ** 2 / length
    both_spreads = spread + of_places(axis, fine)[1] + 1e-300
    return [
        (mean, error * math.sqrt(len(coarse)), *_with_error(along[0] - along[1])),
        (spread, np.nan, *_with_error((squares[0] - squares[1]) / both_spreads)),
    ]


def _pooled(
    scenario: Scenario, name: str, replicates: list[tuple[float, ...]], paths: int
) -> tuple[float, ...]:
    """Pool the replicates. If they are several, the spread and the error come from their scatter."""
    value, spread, change, error = replicates[0]
    if len(replicates) > 1:
        values, _, changes, _ = np.array(replicates).T
        ring = ring_named(scenario, name)
        offsets = shorter_way(ring, values - value) if ring else values - value
        value, spread = value + offsets.mean(), np.nan if np.isnan(spread) else offsets.std(ddof=1)
        change, error = changes.mean(), changes.std(ddof=1) / np.sqrt(len(changes))
    jumping = itertools.compress(scenario.quantity_names, kinds_of(scenario)[1])
    if name in jumping and scenario.has_spread and not has_exact_steps(scenario):
        # What jumps may differ between the two runs on few paths, or on none of these.
        size = dict(zip(scenario.strategies, sizes_by_strategy(scenario), strict=False)).get(name, 1)
        error = max(error, least_error(1 / size, paths))
    return value, spread, change, error


def _at_the_end(
    scenario: Scenario, plan: Plan, seed: int, ids: np.ndarray, grid: TimeGrid, threads: int
) -> dict[str, np.ndarray]:
    """Return each quantity at T, for each path."""
    everyone, names = np.arange(len(ids)), scenario.quantity_names
    ensemble = Ensemble(scenario, seed, ids, everyone, grid, plan.bound, threads, with_summary=False)
    values = ensemble.follow(np.empty((len(grid.frame_times), len(names), len(ids))))
    return dict(zip(names, values[-1], strict=True))
