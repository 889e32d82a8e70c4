"""What no trial shows if its steps pass over it: narrow zones of small σ or of turnover, and meetings."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from metapop.accuracy.encounters import zones_of_encounters
from metapop.accuracy.setup import (
    FEWEST_STEPS,
    Setup,
    scouted_times,
    system_and_state,
)
from metapop.accuracy.turnover_zones import zones_of_turnover
from metapop.accuracy.zone import MOST_STEPS_TRIED, Zone, narrow, place_of
from metapop.dynamics.program import split_scenario
from metapop.dynamics.roughness import passes_over_a_slow_zone


@lru_cache(maxsize=1)
def narrow_zones(setup: Setup) -> list[Zone]:
    if setup.scouts is None:
        return []
    return [*_of_slow_diffusion(setup), *zones_of_turnover(setup), *zones_of_encounters(setup)]


def _of_slow_diffusion(setup: Setup) -> Iterator[Zone]:
    assert setup.scouts is not None
    scenario, steps, place = setup.scenario, FEWEST_STEPS, ""
    if not split_scenario(scenario)[0].noise_feedback:
        return
    rows = setup.scouts.swapaxes(0, 1)[:, :-1].reshape(setup.scouts.shape[1], -1)
    times = np.repeat(scouted_times(scenario)[:-1], setup.scouts.shape[-1])
    while steps < MOST_STEPS_TRIED:
        with np.errstate(all="ignore"):
            passes = passes_over_a_slow_zone(*system_and_state(scenario, rows), times, steps)
        if not np.any(passes):
            break
        place = place_of(scenario.axis_names, rows[len(scenario.strategies) :, np.argmax(passes)])
        steps *= 2
    harm = "so the share of subpopulations in it may be many times too small"
    if place:
        yield narrow(steps, place, f"motion.diffusion falls below a quarter, {harm}")
