"""What no trial shows if its steps pass over it: narrow zones of small σ or of a high rate, and meetings."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from metapop.accuracy.hidden_hazard import (
    Rate,
    hides_a_season,
    rates_using,
    shortest_stay,
    step_at_a_common_jump,
)
from metapop.accuracy.pilot_paths import pilot_segments
from metapop.accuracy.promise import PROMISE
from metapop.accuracy.rare_states import steps_for_rare_states
from metapop.accuracy.setup import FEWEST_STEPS, MOST_STEPS_TRIED, Setup, pilot_times, system_and_state
from metapop.dynamics.lowering import split_scenario
from metapop.dynamics.migration import Rates
from metapop.dynamics.roughness import slow_zone_in_reach
from metapop.scenario import Scenario
from metapop.scenario.base.entries import is_zero
from metapop.scenario.workload import has_only_generations

# Beyond the first, the work of a path that resolves the zone is sure to be too much.
_MOST_STEPS_FOR_A_ZONE, _MOST_STEPS_FOR_SEASONS = 2**12, 2**17
_MOST_STEPS_FOR_DEMES = 2**20
# Of two processes that take turns, a step may hold so many events of the slower, or so many of the faster.
_OF_THE_SLOWER, _OF_THE_FASTER = 0.01, 0.25
# With less than this share of the σ around it, a zone matters however narrow it is.
_TRAP = 1 / 4
# Two numbers of steps whose ends are in different places, since one may meet a zone by luck.
_TWO_GRIDS = (1, 0.793)
# Paths are in clusters if most have so many beside them, themselves included.
_CLUSTER = 4
# In cells: how far two clusters may move against each other in a step, for a trial to see them meet.
_MOST_PASSING = 0.5
# Without noise, a stay in a cell is off by up to one step, with nothing to even that out.
_STEPS_PER_CELL_WITHOUT_NOISE = 50


class Zone(NamedTuple):
    """A feature that steps can pass over."""

    # So many resolve it. They are chosen only if they are no more than the second number.
    steps: int
    most_chosen: int
    reason: str
    # What fewer steps do, and what else would help.
    harm: str
    remedy: str


@lru_cache(maxsize=1)
def narrow_zones(setup: Setup) -> list[Zone]:
    if setup.pilots is None:
        return []
    return [
        *_of_slow_diffusion(setup),
        *_of_seasons(setup),
        *_on_the_way(setup),
        *_of_encounters(setup),
        *_of_demes(setup),
        *_of_rare_states(setup),
    ]


def _narrow(steps: int, place: str, harm: str) -> Zone:
    zone = f"a narrow zone near {place}"
    harm = f"pass over {zone} where {harm}"
    return Zone(steps, _MOST_STEPS_FOR_A_ZONE, f"to resolve {zone}", harm, "widen the zone")


def _place_of(names: Sequence[str], values: np.ndarray) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, values, strict=False))


def _of_slow_diffusion(setup: Setup) -> Iterator[Zone]:
    assert setup.pilots is not None
    scenario, d, steps, place = setup.scenario, len(setup.scenario.strategies), FEWEST_STEPS, ""
    if not split_scenario(scenario)[0].noise_feedback:
        return
    rows = setup.pilots.swapaxes(0, 1)[:, :-1].reshape(setup.pilots.shape[1], -1)
    times = np.repeat(pilot_times(scenario)[:-1], setup.pilots.shape[-1])
    while steps < MOST_STEPS_TRIED:
        with np.errstate(all="ignore"):
            zone = slow_zone_in_reach(*system_and_state(scenario, rows), times, steps)
        # The true density goes as 1/σ², and that of a run which passes over a zone does not.
        lacks_many = np.mean(1 / zone.here**2 - 1) > PROMISE
        passes = (zone.least < _TRAP) | zone.is_observed | (lacks_many & (zone.here < 1))
        if not np.any(passes):
            break
        place = _place_of(scenario.space.coordinate_names, rows[d:, np.argmax(passes)])
        steps *= 2
    harm = "so the share of subpopulations in it is too small"
    if place:
        yield _narrow(steps, place, f"motion.diffusion is slower, {harm}")


def _of_seasons(setup: Setup) -> Iterator[Zone]:
    """Find rates of interaction that change too fast in time."""
    if not (rates := rates_using(setup.scenario, "t")):
        return
    scenario, states, steps = setup.scenario, setup.some_states(), FEWEST_STEPS
    ends = [0, scenario.run.duration]
    while steps <= _MOST_STEPS_FOR_SEASONS and any(
        hides_a_season(rate, states, setup.grid(round(steps * share), ends).times)
        for share in _TWO_GRIDS
        for rate in rates
    ):
        steps *= 2
    if steps > FEWEST_STEPS:
        what = f"the rates of {scenario.interaction}"
        harm = f"are too long for the changes in time of {what}"
        yield Zone(steps, _MOST_STEPS_FOR_SEASONS, f"to follow {what} in time", harm, "slow them")


def _on_the_way(setup: Setup) -> Iterator[Zone]:
    """Find narrow peaks of the rates of interaction, and jumps in them that all paths pass at once."""
    scenario, names, stays = setup.scenario, setup.scenario.state_names, []
    if not (rates := rates_using(scenario, "x", *"y" * (not scenario.network))):
        return
    usual, odd = (pilot_segments(setup, round(FEWEST_STEPS * share)) for share in _TWO_GRIDS)
    if not (usual and odd):
        return
    for lines in (usual, odd):
        stays += [shortest_stay(rate, *(rows.reshape(len(rows), -1) for rows in lines)) for rate in rates]
    longest, state = min(stays, key=lambda stay: stay[0])
    if longest < scenario.run.duration / FEWEST_STEPS:
        harm = f"the rate of {scenario.interaction} has a peak, so its events are missed"
        yield _narrow(math.ceil(scenario.run.duration / longest), _place_of(names, state), harm)
    longest, state = step_at_a_common_jump(rates, *usual)
    if longest < scenario.run.duration / FEWEST_STEPS:
        jump = f"a jump in the rate of {scenario.interaction} near {_place_of(names, state)}"
        harm = f"are too long for {jump}, which most subpopulations pass at once"
        steps = math.ceil(scenario.run.duration / longest)
        yield Zone(steps, MOST_STEPS_TRIED, f"to resolve {jump}", harm, "make it gradual")


def _of_demes(setup: Setup) -> Iterator[Zone]:
    """Keep births within patches, which have the rate 1, and events along links from coming in long turns.

    Two runs of individuals drift apart, so a trial of few replicates can pass a large bias.
    """
    scenario, population = setup.scenario, setup.scenario.population
    if not (scenario.network and population and setup.pilots is not None) or has_only_generations(scenario):
        return
    rate = Rates(scenario).fastest() if scenario.terms.relaxation else 0.0
    if term := scenario.terms.resampling:
        times = np.broadcast_to(pilot_times(scenario)[:, None], setup.pilots[:, 0].shape)
        rows = np.array([*setup.pilots.swapaxes(0, 1), times])
        rate += float(np.sum([Rate(scenario, f.node).values(rows) for f in term.rates], axis=0).max())
    per_time = min(min(rate, 1) / _OF_THE_SLOWER, max(rate, 1) / _OF_THE_FASTER)
    turns, remedy = (
        f"births and {scenario.interaction} to take turns",
        "shorten run.duration or lower the rates",
    )
    if (steps := math.ceil(scenario.run.duration * per_time)) > FEWEST_STEPS:
        yield Zone(steps, _MOST_STEPS_FOR_DEMES, f"for {turns}", f"are too long for {turns}", remedy)


def _of_rare_states(setup: Setup) -> Iterator[Zone]:
    for steps, state in steps_for_rare_states(setup):
        if steps > FEWEST_STEPS:
            what, remedy = f"the rare spells of {state}", "make those spells longer and milder"
            yield Zone(
                math.ceil(steps),
                _MOST_STEPS_FOR_DEMES,
                f"to follow {what}",
                f"are too long for {what}",
                remedy,
            )


def _of_encounters(setup: Setup) -> Iterator[Zone]:
    """Find clusters that pass through each other within a step, and so are never seen to share a cell.

    A crowd that is spread over many cells meets others at the ends of steps too, so it is left to the trial.
    """
    scenario, cells = setup.scenario, setup.scenario.terms.cells
    drifts = not all(map(is_zero, scenario.motion.drift))
    if not (cells and drifts and (lines := pilot_segments(setup, FEWEST_STEPS))):
        return
    starts, ends = (rows[len(scenario.strategies) :][: len(scenario.axes)] for rows in lines)
    for key, widths in cells.items():
        passing = _passing(scenario, starts, ends, np.array(widths)[:, None, None, None])
        if passing.max() > _MOST_PASSING:
            step, path, _ = np.unravel_index(passing.argmax(), passing.shape)
            meeting = (
                f"a brief meeting in a cell near {_place_of(scenario.axis_names, starts[:, step, path])}"
            )
            per_cell = 1 / _MOST_PASSING if scenario.motion.is_random else _STEPS_PER_CELL_WITHOUT_NOISE
            steps = math.ceil(FEWEST_STEPS * passing.max() * per_cell)
            yield Zone(
                steps, MOST_STEPS_TRIED, f"to resolve {meeting}", f"pass over {meeting}", f"widen {key}"
            )


def _passing(scenario: Scenario, starts: np.ndarray, ends: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return, by (step, path, path), how many cells two clusters that meet move against each other, or 0."""
    before, change = (rows[..., None] - rows[..., None, :] for rows in (starts, ends - starts))
    for k, axis in enumerate(scenario.axes):
        if axis.boundary == "periodic":
            lap = axis.high - axis.low
            before[k] -= lap * np.rint((before[k] + change[k] / 2) / lap)
    before, change = before / widths, change / widths
    with np.errstate(all="ignore"):
        nearest = np.nan_to_num(-(before * change).sum(axis=0) / (change * change).sum(axis=0)).clip(0, 1)
    apart, together, end_apart = (np.abs(before + s * change).max(axis=0) for s in (0, nearest, 1))
    in_cluster = (np.maximum(apart, end_apart) < _MOST_PASSING).sum(axis=2) >= _CLUSTER
    are_clusters = in_cluster.mean(axis=1)[:, None, None] > 0.5
    return np.abs(change).max(axis=0) * ((together < 1) & (apart > 1) & are_clusters & in_cluster[..., None])
