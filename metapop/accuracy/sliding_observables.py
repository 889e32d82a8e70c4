"""Observables that jump on a switch along which paths slide. No number of steps gives them a value there."""

import numpy as np

from metapop.accuracy.setup import FEWEST_STEPS, Setup, run_pilots, system_and_state
from metapop.dynamics.lowering import split_scenario
from metapop.dynamics.sliding import feedbacks, jumps_on_a_slide

_PATHS = 32


def refusal_of_sliding_observables(setup: Setup) -> str:
    """Return the refusal, or an empty string if there is no such observable."""
    scenario, program = setup.scenario, split_scenario(setup.scenario)[0]
    observables = {
        formula: node
        for formula, node in zip(scenario.averaged.values(), program.observables, strict=True)
        if node.uses & {"x", "y"}
    }
    if not (observables and feedbacks(program) and setup.in_substeps(FEWEST_STEPS)):
        return ""
    times = np.linspace(0, scenario.run.duration, FEWEST_STEPS + 1)
    grid = setup.grid(FEWEST_STEPS, times)
    paths = run_pilots(scenario, grid, setup.bound, _PATHS if scenario.has_spread else 1)
    if paths is None:
        return ""
    system, states = system_and_state(scenario, paths.swapaxes(0, 1))
    with np.errstate(all="ignore"):
        jumps = jumps_on_a_slide(system, states, times[:, None], times[1], list(observables.values()))
    for formula, jump in zip(observables, jumps, strict=True):
        # A path that jumps at one time alone may just be passing another threshold.
        is_on_it = np.broadcast_to(jump, paths[:, 0].shape)
        if (is_on_it := is_on_it[:-1] & is_on_it[1:]).any():
            return (
                f'{formula.key}: "{formula.text}" jumps on a switch along which paths slide from about '
                f"t = {times[is_on_it.any(axis=1).argmax()]:.3g}, so it has no value there; move its "
                "threshold off the switch, or smooth both, as with (1 + tanh(100*u))/2 for u > 0"
            )
    return ""
