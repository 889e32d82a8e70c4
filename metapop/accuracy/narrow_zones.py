"""What no trial shows if its steps pass over it: narrow zones of small σ or of a high rate, and meetings."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from metapop.accuracy.encounters import zones_of_encounters
from metapop.accuracy.promise import PROMISE
from metapop.accuracy.rate_zones import zones_of_rates
from metapop.accuracy.setup import (
    FEWEST_STEPS,
    Setup,
    pilot_times,
    system_and_state,
)
from metapop.accuracy.zone import MOST_STEPS_TRIED, Zone, narrow, place_of
from metapop.dynamics.program import split_scenario
from metapop.dynamics.roughness import slow_zone_in_reach

# With less than this share of the σ around it, a zone matters however narrow it is.
_TRAP = 1 / 4


@lru_cache(maxsize=1)
def narrow_zones(setup: Setup) -> list[Zone]:
    if setup.pilots is None:
        return []
    return [*_of_slow_diffusion(setup), *zones_of_rates(setup), *zones_of_encounters(setup)]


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
        place = place_of(scenario.space.coordinate_names, rows[d:, np.argmax(passes)])
        steps *= 2
    harm = "so the share of subpopulations in it is too small"
    if place:
        yield narrow(steps, place, f"motion.diffusion is slower, {harm}")
