"""The discrete rule has no step error, but its map can magnify rounding."""

from dataclasses import replace
from functools import partial

import numpy as np

from metapop.accuracy.promise import WITHOUT_SPREAD
from metapop.accuracy.setup import Setup, run_pilots, stepped_generations
from metapop.formulas.expression import ZERO, Formula, Node, number
from metapop.scenario import Scenario

# Fitness times these gives the same map, and keeps its symmetries, but is rounded differently.
_FACTORS = (0.7, 1.3)
_FRAMES = 1024


def doubts_of_rounding(setup: Setup) -> tuple[str, ...]:
    """Return a warning if rounding decides where the one path of a scenario goes."""
    scenario, generations = setup.scenario, stepped_generations(setup.scenario)
    if scenario.has_spread or not generations:
        return ()
    times = np.unique(np.rint([0, *np.geomspace(1, generations, _FRAMES)]))
    grid, d = setup.grid(1, times), len(scenario.strategies)
    path, *twins = (
        run_pilots(one, grid, None, 1) for one in (scenario, *map(partial(_scaled, scenario), _FACTORS))
    )
    # The run reports a fault.
    gaps = [np.abs(twin - path)[:, :d, 0] for twin in twins if twin is not None and path is not None]
    if not (gaps and (are_off := np.max(gaps, axis=0) > WITHOUT_SPREAD).any()):
        return ()
    frame, row = np.argwhere(are_off)[0]
    return (
        f"run.duration: by t = {times[frame]:.4g} rounding decides the frequency of "
        f"{scenario.strategies[row]}, since the map magnifies the least error, as in chaos or on the edge "
        "of a basin; shorten it, or draw the start at random",
    )


def _scaled(scenario: Scenario, factor: float) -> Scenario:
    def scaled(formula: Formula) -> Formula:
        return (
            formula
            if formula.node == ZERO
            else replace(formula, node=Node("*", number(factor), formula.node))
        )

    roles = (replace(r.with_formulas(scaled), mutator=r.mutator) for r in scenario.game.roles)
    return replace(scenario, terms=scenario.terms.but(replace(scenario.game, roles=tuple(roles))))
