"""Narrow zones of small σ. They hold many subpopulations, which no trial shows if its steps pass over."""

import numpy as np

from metapop.accuracy.setup import FEWEST_STEPS, Setup, scouted_times, system_and_state
from metapop.dynamics.program import split_scenario
from metapop.dynamics.roughness import passes_over_a_slow_zone

_MOST_STEPS_TRIED = 2**16


def steps_for_slow_zones(setup: Setup) -> tuple[int, str]:
    """So many that no scout would pass over one, and where the last was seen. 0 if there is none."""
    scenario, steps, place = setup.scenario, FEWEST_STEPS, ""
    if setup.scouts is None or not split_scenario(scenario)[0].noise_feedback:
        return 0, place
    rows = setup.scouts.swapaxes(0, 1)[:, :-1].reshape(setup.scouts.shape[1], -1)
    times = np.repeat(scouted_times(scenario)[:-1], setup.scouts.shape[-1])
    while steps < _MOST_STEPS_TRIED:
        with np.errstate(all="ignore"):
            passes = passes_over_a_slow_zone(*system_and_state(scenario, rows), times, steps)
        if not np.any(passes):
            break
        position = rows[len(scenario.strategies) :, np.argmax(passes)]
        place = ", ".join(f"{name} = {y:.4g}" for name, y in zip(scenario.axis_names, position, strict=False))
        steps *= 2
    return steps * bool(place), place


def warnings_of_slow_zones(setup: Setup, steps: int) -> tuple[str, ...]:
    needed, place = steps_for_slow_zones(setup)
    if steps >= needed:
        return ()
    return (
        f"run.steps: {steps:,} steps pass over a narrow zone near {place} where motion.diffusion falls "
        "below a quarter, so the share of subpopulations in it may be many times too small; "
        f"set {needed:,} or more, or widen the zone",
    )
