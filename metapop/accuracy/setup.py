"""What a plan fixes before its number of steps: where steps are cut, and the kind of bound for thinning."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from metapop.accuracy.switches import switch_times
from metapop.dynamics.mutation import Bound, rate_at
from metapop.dynamics.program import split_scenario
from metapop.dynamics.rate_bounds import global_bound
from metapop.dynamics.roughness import longest_step
from metapop.dynamics.system import State, System
from metapop.engine.checks.error_messages import Fault
from metapop.engine.ensemble import Ensemble
from metapop.engine.time_grid import TimeGrid
from metapop.formulas import array_ops
from metapop.formulas.arithmetic import JUMPING
from metapop.formulas.expression import walk
from metapop.scenario import Scenario

FEWEST_STEPS = 256
# Trials have a seed of their own, so that what they find does not depend on `run.seed`.
TRIAL_SEED = 1611_10236
_SCOUTS, _SCOUT_FRAMES, _SCOUTS_AT_EACH_STEP = 128, 32, 4
# A global bound this many times the rate makes more idle candidates than bounding each step costs.
_LOOSEST_GLOBAL_BOUND = 4
# Taking steps in parts costs several plain steps, so it must save more than that somewhere.
_WORTH_PARTS = 8
# In steps. What only sums up the noise has 13% too little spread after one step, and 0.2% after eight.
_FIRST_CUTS = np.array([*np.arange(1, 8) / 8, 1.25, 1.5, 1.75, 2.5])
_MOST_EARLY_FRAMES = 32


@dataclass(frozen=True, eq=False)
class Setup:
    """It ignores `run.steps`, so that writing the chosen steps down changes nothing."""

    scenario: Scenario
    switches: np.ndarray
    # None where each step is bounded on its own.
    bound: Bound | None
    # Whether a step is taken in parts where the coefficients are rough.
    in_parts: bool

    def grid(self, steps: int, frames: ArrayLike, as_for: int | None = None) -> TimeGrid:
        """Its first steps are cut as those of `as_for` steps are, by default its own."""
        scenario, cuts = self.scenario, self.switches
        if scenario.motion.is_random and scenario.run.scheme == "heun" and (as_for or steps) >= FEWEST_STEPS:
            step, times = scenario.run.duration / steps, np.array(scenario.record.times)
            between = np.abs(times / step - np.rint(times / step)) > 1e-9 * times / step
            early = times[between & (times < 4 * step)][:_MOST_EARLY_FRAMES]
            cuts = np.concatenate([cuts, step * _FIRST_CUTS, np.outer(early, _FIRST_CUTS[:7]).ravel()])
        grid = TimeGrid.of(scenario.run.duration, steps, frames, np.unique(cuts))
        return replace(grid, fineness=steps * self.in_parts)


def trial_ids(scenario: Scenario, first: int, count: int) -> np.ndarray:
    """Any run of them is a fair sample. A table's first pass, which is in its own order, is left out."""
    table = scenario.initial.table
    return np.arange(count) + first + 1 + (table.rows if table else 0)


def set_up(scenario: Scenario) -> Setup:
    plain = Setup(scenario, switch_times(scenario), None, in_parts=False)
    bound = (
        global_bound(*split_scenario(scenario), scenario.run.duration) if scenario.mutation.happens else None
    )
    is_cheap = bound and bound.total * scenario.run.duration <= 0.1 * FEWEST_STEPS
    times, ids = np.linspace(0, scenario.run.duration, _SCOUT_FRAMES + 1), trial_ids(scenario, 0, _SCOUTS)
    grid = TimeGrid.of(scenario.run.duration, FEWEST_STEPS, times, plain.switches)
    try:
        scouts = Ensemble(
            scenario, TRIAL_SEED, ids, np.arange(_SCOUTS), grid, bound if is_cheap else None, 1, False
        )
        paths = np.array([tally.tracked for tally in scouts.all_tallies()])
    except Fault:
        return replace(plain, bound=bound if is_cheap else None, in_parts=True)
    if (
        bound
        and not is_cheap
        and not bound.total <= _LOOSEST_GLOBAL_BOUND * peak_rate(scenario, paths, times)
    ):
        bound = None
    return replace(
        plain, bound=bound, in_parts=_has_switches(scenario) or _is_rough(scenario, paths, times, grid)
    )


def _system_and_state(scenario: Scenario, rows: np.ndarray) -> tuple[System, State]:
    program, constants = split_scenario(scenario)
    d = program.strategies
    return System(program, array_ops, constants), State(list(rows[:d]), list(rows[d : d + program.axes]))


def peak_rate(scenario: Scenario, paths: np.ndarray, times: np.ndarray) -> float:
    """The highest root mean square of the total jump rate. `paths` are by (time, row, path)."""
    if not scenario.mutation.happens:
        return 0.0
    with np.errstate(all="ignore"):
        rates = rate_at(*_system_and_state(scenario, paths.transpose(1, 0, 2)), times[:, None])
        squares = np.broadcast_to(np.nan_to_num(rates, posinf=0), paths[:, 0].shape) ** 2
        return float(np.sqrt(squares.mean(axis=1)).max())


def _has_switches(scenario: Scenario) -> bool:
    """Of the kinds that plain steps follow at less than order 1, and that scouts could pass by."""
    motion = scenario.motion
    formulas = (
        [f for row in motion.diffusion for f in row] if motion.is_random else scenario.dynamic_formulas()
    )
    return any(node.op in JUMPING and node.uses & {"x", "y"} for node in walk(f.node for f in formulas))


def _is_rough(scenario: Scenario, paths: np.ndarray, times: np.ndarray, grid: TimeGrid) -> bool:
    """At the scouts' frames, and for a few of them at every step, on straight lines between the frames."""
    starts, lengths = grid.times[:-1], np.diff(grid.times)
    lines = [
        [np.interp(starts, times, path) for path in row.T[:_SCOUTS_AT_EACH_STEP]]
        for row in paths.swapaxes(0, 1)
    ]
    rows = np.hstack([np.reshape(lines, (len(lines), -1)), paths[:-1].swapaxes(0, 1).reshape(len(lines), -1)])
    at_frames = np.repeat(grid.frame_steps[:-1], _SCOUTS)
    steps = np.append(np.tile(np.arange(len(starts)), _SCOUTS_AT_EACH_STEP), at_frames)
    with np.errstate(all="ignore"):
        allowed = longest_step(
            *_system_and_state(scenario, rows), starts[steps], lengths[steps], FEWEST_STEPS
        )
    return bool(np.any(allowed * _WORTH_PARTS < lengths[steps]))
