"""What a plan fixes before its number of steps: where steps are cut, and the kind of bound for thinning."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from metapop.accuracy.hidden_hazard import cuts_for_pulses, rates_using
from metapop.accuracy.pulses import cuts_within_pulses
from metapop.dynamics.jumps import Bound, rate_at
from metapop.dynamics.lowering import split_scenario
from metapop.dynamics.migration import only_mixes_between_generations
from metapop.dynamics.program import Program
from metapop.dynamics.rate_bounds import global_bound
from metapop.dynamics.roughness import longest_step
from metapop.dynamics.system import WHOLE_TIME_SLACK, State, System
from metapop.engine.checks.error_messages import Fault
from metapop.engine.ensemble import Ensemble
from metapop.engine.time_grid import TimeGrid
from metapop.errors import Mistake, scenario_error
from metapop.formulas import array_ops
from metapop.formulas.arithmetic import JUMPING
from metapop.formulas.expression import NEAREST, Node, axes_read, walk
from metapop.formulas.features import switch_times
from metapop.scenario import Scenario
from metapop.scenario.base.axes import Axis
from metapop.scenario.base.entries import is_zero
from metapop.scenario.workload import has_exact_steps

FEWEST_STEPS, MOST_STEPS_TRIED = 256, 2**16
# Trials have a seed of their own, so that what they find does not depend on `run.seed`.
TRIAL_SEED = 1611_10236
_PILOTS, _PILOT_FRAMES, _PILOTS_AT_EACH_STEP = 128, 32, 4
# A global bound this many times the rate makes more idle candidates than bounding each step costs.
_LOOSEST_GLOBAL_BOUND = 4
# Taking steps in substeps costs several plain steps, so it must save more than that somewhere.
_WORTH_SUBSTEPS = 8
# In steps. What only sums up the noise has 13% too little spread after one step, and 0.2% after eight.
_FIRST_CUTS = np.array([*np.arange(1, 8) / 8, 1.25, 1.5, 1.75, 2.5])
_MOST_EARLY_FRAMES = 32
_STATES_AT_ONCE = 8192
_MOST_CUT_GENERATIONS = 10**7
# As a share of the duration.
_INSTANT = 20 * WHOLE_TIME_SLACK


@dataclass(frozen=True, eq=False)
class Setup:
    """It ignores `run.steps`, so that writing the chosen steps down changes nothing."""

    scenario: Scenario
    switches: np.ndarray
    # None where each step is bounded on its own.
    bound: Bound | None
    # Pilot paths with the fewest steps, by (time, row, path). None if one of them failed, or none is needed.
    pilots: np.ndarray | None
    _verdicts: dict[int, bool] = field(default_factory=dict, init=False)

    def in_substeps(self, steps: int) -> bool:
        """Return whether so many steps are each taken in substeps where the coefficients are rough."""
        if has_exact_steps(self.scenario) or only_mixes_between_generations(self.scenario):
            return False
        steps = min(max(steps, FEWEST_STEPS), MOST_STEPS_TRIED)
        if steps not in self._verdicts:
            self._verdicts[steps] = (
                self.pilots is None or _has_switches(self.scenario) or _is_rough(self, steps)
            )
        return self._verdicts[steps]

    def some_states(self) -> np.ndarray:
        """Return the states of a few pilot paths at the start, the middle and the end, by (row, state)."""
        assert self.pilots is not None
        states = self.pilots[:: _PILOT_FRAMES // 2, :, :_PILOTS_AT_EACH_STEP].swapaxes(0, 1)
        return np.unique(states.reshape(len(states), -1), axis=1)

    def grid(self, steps: int, frames: ArrayLike, as_for: int | None = None) -> TimeGrid:
        """Return the time grid. It is cut as one of `as_for` steps would be, by default its own number."""
        scenario, cuts = self.scenario, np.append(self.switches, _cuts_for_generations(self.scenario))
        if len(self.switches):
            cuts = np.append(cuts, cuts_within_pulses(scenario, steps))
        if scenario.motion.is_random and scenario.run.scheme == "heun" and (as_for or steps) >= FEWEST_STEPS:
            step, times = scenario.run.duration / steps, np.array(scenario.record.times)
            between = np.abs(times / step - np.rint(times / step)) > 1e-9 * times / step
            early = times[between & (times < 4 * step)][:_MOST_EARLY_FRAMES]
            cuts = np.concatenate([cuts, step * _FIRST_CUTS, np.outer(early, _FIRST_CUTS[:7]).ravel()])
        grid = TimeGrid.of(scenario.run.duration, steps, frames, np.unique(cuts))
        for rate in rates_using(scenario, "t") if self.pilots is not None else ():
            cuts = np.union1d(cuts, cuts_for_pulses(rate, self.some_states(), grid.times, steps))
            grid = TimeGrid.of(scenario.run.duration, steps, frames, cuts)
        return replace(grid, fineness=steps * self.in_substeps(as_for or steps))


def stepped_generations(scenario: Scenario) -> int:
    """Return how many generations must each end a step. Only finite ones that are left alone need not."""
    sweeps_many = scenario.population and not (scenario.motion.happens or scenario.interaction)
    if sweeps_many or not scenario.terms.has_generations:
        return 0
    return math.floor(scenario.run.duration * (1 + WHOLE_TIME_SLACK))


def _cuts_for_generations(scenario: Scenario) -> np.ndarray:
    """Cut at each generation, which takes the position at a step's end. Interaction ends a step earlier."""
    generations, duration = stepped_generations(scenario), scenario.run.duration
    if generations > _MOST_CUT_GENERATIONS:
        cause = (scenario.interaction or "motion") if scenario.population else "the discrete rule"
        message = (
            f"is {duration:g} generations, and with {cause} each takes a step; "
            f"give at most {_MOST_CUT_GENERATIONS:,}"
        )
        raise scenario_error(scenario.source, [Mistake("run.duration", message)])
    whole = np.arange(1.0, generations + 1)
    needs_instants = scenario.interaction and not only_mixes_between_generations(scenario)
    return np.append(whole, whole - _INSTANT * duration if needs_instants else [])


def trial_ids(scenario: Scenario, first: int, count: int) -> np.ndarray:
    """Return ids of which any run is a fair sample, by skipping a table's first, ordered pass."""
    table = scenario.initial.table
    return np.arange(count) + first + 1 + (table.rows if table else 0)


def some_of(count: int, most: int) -> np.ndarray:
    """Return a position from each of `most` equal parts. Even ones could lie on one line of a lattice."""
    if count <= most:
        return np.arange(count)
    edges = np.arange(most + 1) * count // most
    return np.random.default_rng(TRIAL_SEED).integers(edges[:-1], edges[1:])


def pilot_times(scenario: Scenario) -> np.ndarray:
    return np.linspace(0, scenario.run.duration, _PILOT_FRAMES + 1)


def run_pilots(scenario: Scenario, grid: TimeGrid, bound: Bound | None, paths: int) -> np.ndarray | None:
    """Return their quantities by (frame, row, path), or None if they meet a fault, which the run reports."""
    size = scenario.network.size if scenario.network else 1
    ids = trial_ids(scenario, 0, size * math.ceil(paths / size))
    try:
        ensemble = Ensemble(
            scenario,
            TRIAL_SEED,
            ids,
            some_of(len(ids), paths),
            grid,
            bound,
            1,
            False,
            1 if scenario.only_shares else None,
        )
        return ensemble.follow(np.empty((len(grid.frame_times), len(scenario.quantity_names), paths)))
    except Fault:
        return None


def set_up(scenario: Scenario) -> Setup:
    if has_exact_steps(scenario) or only_mixes_between_generations(scenario):
        return Setup(scenario, np.array([]), None, None)
    duration, times = scenario.run.duration, pilot_times(scenario)
    switches = switch_times(scenario.terms.formulas(), duration)
    proven = proven_bound(scenario, *split_scenario(scenario))
    bound = proven if is_low(scenario, proven) else None
    cuts = switches if scenario.population else np.union1d(switches, _cuts_for_generations(scenario))
    cuts = np.union1d(cuts, cuts_within_pulses(scenario, FEWEST_STEPS))
    pilots = run_pilots(scenario, TimeGrid.of(duration, FEWEST_STEPS, times, cuts), bound, _PILOTS)
    if pilots is None:
        return Setup(scenario, switches, bound, None)
    pilots = pilots[:, : len(scenario.state_names)].copy()
    if proven and not bound and proven.total <= _LOOSEST_GLOBAL_BOUND * peak_rate(scenario, pilots, times):
        bound = proven
    return Setup(scenario, switches, bound, pilots)


def proven_bound(scenario: Scenario, program: Program, constants: np.ndarray) -> Bound | None:
    return global_bound(program, constants, scenario.run.duration) if _thins(scenario) else None


def is_low(scenario: Scenario, bound: Bound | None) -> bool:
    """Return whether a global bound makes so few candidates that it is taken however loose it is."""
    return bool(bound and bound.total * scenario.run.duration <= 0.1 * FEWEST_STEPS)


def needs_pilots(scenario: Scenario, bound: Bound | None) -> bool:
    """Return whether it takes them to tell if a global bound is too loose."""
    return bool(bound and bound.total < math.inf and not is_low(scenario, bound))


def _thins(scenario: Scenario) -> bool:
    return scenario.terms.has_jumps and not scenario.population


def system_and_state(scenario: Scenario, rows: np.ndarray) -> tuple[System, State]:
    program, constants = split_scenario(scenario)
    d = program.strategies
    state = State(list(rows[:d]), list(rows[d : d + program.coordinates]))
    return System(program, array_ops, constants), state


def peak_rate(scenario: Scenario, paths: np.ndarray, times: np.ndarray) -> float:
    """Return the highest root mean square of the total jump rate. `paths` are by (time, row, path)."""
    if not _thins(scenario):
        return 0.0
    with np.errstate(all="ignore"):
        rates = rate_at(*system_and_state(scenario, paths.transpose(1, 0, 2)), times[:, None])
        squares = np.broadcast_to(np.nan_to_num(rates, posinf=0), paths[:, 0].shape) ** 2
        return float(np.sqrt(squares.mean(axis=1)).max())


def _has_switches(scenario: Scenario) -> bool:
    """Return whether a switch lowers the order of plain steps below 1, though pilots may miss it."""
    motion = scenario.motion
    moving = {k for k in range(len(motion.drift)) if motion.is_along(k)}
    noisy = {axis for axis, row in enumerate(motion.diffusion) if not all(map(is_zero, row))}
    in_sigma = set(walk(entry.node for row in motion.diffusion for entry in row))

    def is_blurred(node: Node) -> bool:
        # A border on a map may lie across any one of its axes.
        return axes_read([node]) <= noisy if node.op == NEAREST else bool(axes_read([node]) & noisy)

    def flows(node: Node) -> bool:
        return ("x" in node.uses and not scenario.population) or bool(axes_read([node]) & moving)

    return any(
        node.op in JUMPING and flows(node) and (node in in_sigma or not is_blurred(node))
        for node in walk(formula.node for formula in scenario.terms.own_formulas())
    )


def _between_frames(at: np.ndarray, times: np.ndarray, path: np.ndarray, axis: Axis | None) -> np.ndarray:
    """Interpolate a path, on a ring by the shorter way round."""
    if not axis or axis.boundary != "periodic":
        return np.interp(at, times, path)
    return axis.confine(np.interp(at, times, np.unwrap(path, period=axis.high - axis.low)))


def _is_rough(setup: Setup, steps: int) -> bool:
    """Test for roughness at the pilots' frames, and for a few pilots at every step between them."""
    assert setup.pilots is not None
    scenario, rows, times = setup.scenario, setup.pilots.swapaxes(0, 1), pilot_times(setup.scenario)
    grid = TimeGrid.of(scenario.run.duration, steps, times, setup.switches)
    starts, lengths = grid.times[:-1], np.diff(grid.times)
    axes = [*[None] * len(scenario.strategies), *scenario.space.coordinates]
    lines = [
        [_between_frames(starts, times, path, axis) for path in row.T[:_PILOTS_AT_EACH_STEP]]
        for row, axis in zip(rows, axes, strict=True)
    ]
    states = np.hstack([np.reshape(part, (len(rows), -1)) for part in (lines, rows[:, :-1])])
    on_lines = np.tile(np.arange(len(starts)), _PILOTS_AT_EACH_STEP)
    at = np.append(on_lines, np.repeat(grid.frame_steps[:-1], _PILOTS))
    # Some at a time, since every part of every formula is kept for each.
    for some in np.array_split(np.arange(len(at)), math.ceil(len(at) / _STATES_AT_ONCE)):
        t, h = starts[at[some]], lengths[at[some]]
        with np.errstate(all="ignore"):
            allowed = longest_step(*system_and_state(scenario, states[:, some]), t, h, steps)
            if np.any(_WORTH_SUBSTEPS * allowed < h):
                return True
    return False
