"""The numbers that fix the law of a random site. Parameters that leave them as they are cannot be seen."""

import numpy as np

from metapop.errors import MetapopError
from metapop.fitting.models import Model
from metapop.fitting.unknowns import Values
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.expression import row_times_x
from metapop.scenario import Scenario
from metapop.scenario.base.terms import Game, Jumps

_STATES = 64


def coefficients_by_site(model: Model, values: Values) -> np.ndarray:
    """Return them by (trial, site, coefficient), with NaN where the values are not allowed."""
    known = []
    for setting, places in model.settings(values, values.parameters):
        try:
            known.append((places, _coefficients(model.variants.at(setting), model.design.is_free)))
        except MetapopError:
            continue
    trials, sites = next(iter(values.parameters.values())).shape
    found = np.full((trials * sites, len(known[0][1]) if known else 1), np.nan)
    for places, row in known:
        found[places] = row
    return found.reshape(trials, sites, -1)


def _coefficients(scenario: Scenario, is_free: bool) -> np.ndarray:
    rng, d, network = np.random.default_rng(0), len(scenario.strategies), scenario.network
    count = max(_STATES, network.size if network else 0)
    starts, x = scenario.initial.starts(0, np.arange(count) + 1), rng.dirichlet(np.ones(d), count).T
    y = starts[d:] if network else starts[d:].copy()
    for k, axis in enumerate(scenario.axes):
        y[k] = rng.uniform(axis.low, axis.high, count) if scenario.motion.is_along(k) else y[k]
    at, game = Evaluator(x=x, y=y, t=rng.uniform(0, scenario.run.duration, count)), scenario.game
    nodes = [row_times_x(entry.node for entry in row) for row in game.payoff] or [
        f.node for f in game.fitness
    ]
    fitness = np.array([value + at(game.baseline.node) + np.zeros(count) for value in at.each(nodes)])
    rows = [
        *starts[d * is_free :],
        *(end for axis in scenario.axes if axis.boundary != "open" for end in (axis.low, axis.high)),
    ]
    if population := scenario.population:
        w = population.intensity
        births = w * fitness if population.process == "fermi" else np.log(np.abs(1 - w + w * fitness))
        rows += [*(births - births[0]), population.mutation, np.log(population.size)]
    else:
        rows += [*(fitness - fitness[0])]
    for pair in scenario.terms.jumps.pairs:
        rows += [at(pair.rate.node) * np.maximum(fitness[pair.source], 0), at(pair.fraction.node)]
    others = scenario.terms.but(without=(Game, Jumps)).declared
    rows += [at(formula.node) for term in others for formula in term.formulas()]
    return np.concatenate([np.broadcast_to(row, count) for row in rows])
