"""Fine features of the rates of interaction: fast seasons, narrow peaks, and jumps that all pass at once."""

import math
from collections.abc import Iterator

from metapop.accuracy.hidden_hazard import (
    Rate,
    hides_a_season,
    rates_using,
    shortest_stay,
    step_at_a_common_jump,
)
from metapop.accuracy.pilot_paths import pilot_segments
from metapop.accuracy.setup import (
    FEWEST_STEPS,
    Setup,
)
from metapop.accuracy.zone import MOST_STEPS_TRIED, Zone, narrow, place_of

_MOST_STEPS_FOR_SEASONS = 2**17
# A share of the steps, whose ends are elsewhere.
_ODD = 0.793


def zones_of_rates(setup: Setup) -> Iterator[Zone]:
    if rates := rates_using(setup.scenario, "t"):
        yield from _of_seasons(setup, rates)
    if rates := rates_using(setup.scenario, "x", "y"):
        yield from _on_the_way(setup, rates)


def _of_seasons(setup: Setup, rates: list[Rate]) -> Iterator[Zone]:
    scenario, states, steps = setup.scenario, setup.some_states(), FEWEST_STEPS
    ends = [0, scenario.run.duration]
    while steps <= _MOST_STEPS_FOR_SEASONS and any(
        hides_a_season(rate, states, setup.grid(round(steps * share), ends).times)
        for share in (1, _ODD)
        for rate in rates
    ):
        steps *= 2
    if steps > FEWEST_STEPS:
        harm = f"are too long for the changes in time of the rates of {scenario.interaction}"
        yield Zone(
            steps,
            _MOST_STEPS_FOR_SEASONS,
            f"to follow the rates of {scenario.interaction} in time",
            harm,
            "slow them",
        )


def _on_the_way(setup: Setup, rates: list[Rate]) -> Iterator[Zone]:
    scenario, stays = setup.scenario, []
    names = scenario.state_names
    # Two grids, since one may meet a zone by luck.
    usual, odd = (pilot_segments(setup, round(FEWEST_STEPS * share)) for share in (1, _ODD))
    if not (usual and odd):
        return
    for lines in (usual, odd):
        stays += [shortest_stay(rate, *(rows.reshape(len(rows), -1) for rows in lines)) for rate in rates]
    longest, state = min(stays, key=lambda stay: stay[0])
    if longest < scenario.run.duration / FEWEST_STEPS:
        harm = f"the rate of {scenario.interaction} has a peak, so its events are missed"
        yield narrow(math.ceil(scenario.run.duration / longest), place_of(names, state), harm)
    longest, state = step_at_a_common_jump(rates, *usual)
    if longest < scenario.run.duration / FEWEST_STEPS:
        jump = f"a jump in the rate of {scenario.interaction} near {place_of(names, state)}"
        harm = f"are too long for {jump}, which most subpopulations pass at once"
        steps = math.ceil(scenario.run.duration / longest)
        yield Zone(steps, MOST_STEPS_TRIED, f"to resolve {jump}", harm, "make it gradual")
