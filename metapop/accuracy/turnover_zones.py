"""Fine features of the rates of turnover: fast seasons, narrow peaks, and jumps that all pass at once."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from metapop.accuracy.hidden_hazard import hides_a_season, shortest_stay, step_at_a_common_jump, total_rate
from metapop.accuracy.setup import (
    FEWEST_STEPS,
    TRIAL_SEED,
    Setup,
    stepped_generations,
    trial_ids,
)
from metapop.accuracy.zone import MOST_STEPS_TRIED, Zone, narrow, place_of
from metapop.engine.checks.error_messages import Fault
from metapop.engine.ensemble import Ensemble

_MOST_STEPS_FOR_SEASONS = 2**17
_SCOUTS_ON_LINES = 32
# A share of the steps, whose ends are elsewhere.
_ODD = 0.793


def zones_of_turnover(setup: Setup) -> Iterator[Zone]:
    uses = total_rate(setup.scenario).uses if setup.scenario.turns_over else frozenset()
    if "t" in uses:
        yield from _of_seasons(setup)
    if uses & {"x", "y"}:
        yield from _on_the_way(setup)


def _of_seasons(setup: Setup) -> Iterator[Zone]:
    scenario, states, steps = setup.scenario, setup.some_states(), FEWEST_STEPS
    ends = [0, scenario.run.duration]
    while steps <= _MOST_STEPS_FOR_SEASONS and any(
        hides_a_season(scenario, states, setup.grid(round(steps * share), ends).times) for share in (1, _ODD)
    ):
        steps *= 2
    if steps > FEWEST_STEPS:
        harm = "are too long for the changes in time of the rates of turnover"
        yield Zone(
            steps, _MOST_STEPS_FOR_SEASONS, "to follow the rates of turnover in time", harm, "slow them"
        )


def _lines(setup: Setup, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Some paths at the start and at the end of each step, by (row, step, path). The rows are x, y and t."""
    scenario, d = setup.scenario, len(setup.scenario.strategies)
    grid = setup.grid(steps, [0, scenario.run.duration])
    grid = replace(grid, frame_times=grid.times, frame_steps=np.arange(len(grid.times)))
    ids, names = trial_ids(scenario, 0, _SCOUTS_ON_LINES), scenario.quantity_names
    ensemble = Ensemble(scenario, TRIAL_SEED, ids, np.arange(len(ids)), grid, setup.bound, with_summary=False)
    values = ensemble.follow(np.empty((len(grid.times), len(names), len(ids)))).swapaxes(0, 1)
    paths = np.array([*values[: len(scenario.state_names)], grid.times[:, None] + 0 * values[0]])
    starts, ends = paths[:, :-1], paths[:, 1:].copy()
    # What leaps does not pass all that lies between. An exact copy of a like one is no leap.
    leaps = np.diff(values[names.index("mutations")], axis=0) > 0
    leaps |= (np.diff(values[names.index(str(scenario.replacements_name))], axis=0) > 0) & (
        np.ptp(ends[:d], axis=2, keepdims=True).max(axis=0) > 0
    )
    ends[:d] = np.where(leaps | bool(scenario.population), starts[:d], ends[:d])
    for row, axis in enumerate(scenario.axes, d):
        is_far = np.abs(ends[row] - starts[row]) > (axis.high - axis.low) / 2
        ends[row] = np.where(is_far & (axis.boundary == "periodic"), starts[row], ends[row])
    return starts, ends


def _on_the_way(setup: Setup) -> Iterator[Zone]:
    scenario, stays = setup.scenario, []
    names = scenario.state_names if scenario.has_space else scenario.strategies
    if stepped_generations(scenario) > MOST_STEPS_TRIED:
        return
    try:
        # Two grids, since one may meet a zone by luck.
        both = [_lines(setup, round(FEWEST_STEPS * share)) for share in (1, _ODD)]
    except Fault:
        return
    for lines in both:
        stays.append(shortest_stay(scenario, *(rows.reshape(len(rows), -1) for rows in lines)))
    longest, state = min(stays, key=lambda stay: stay[0])
    if longest < scenario.run.duration / FEWEST_STEPS:
        harm = "the rate of turnover has a peak, so replacements are missed"
        yield narrow(math.ceil(scenario.run.duration / longest), place_of(names, state), harm)
    longest, state = step_at_a_common_jump(scenario, *both[0])
    if longest < scenario.run.duration / FEWEST_STEPS:
        jump = f"a jump in the rate of turnover near {place_of(names, state)}"
        harm = f"are too long for {jump}, which most subpopulations pass at once"
        steps = math.ceil(scenario.run.duration / longest)
        yield Zone(steps, MOST_STEPS_TRIED, f"to resolve {jump}", harm, "make it gradual")
