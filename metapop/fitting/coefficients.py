"""The numbers that fix the law of a random site. Parameters that leave them as they are cannot be seen."""

from collections.abc import Iterator

import numpy as np

from metapop.dynamics.coefficients import Coefficients
from metapop.errors import MetapopError
from metapop.fitting.models import Model
from metapop.fitting.unknowns import Values
from metapop.formulas.arithmetic import Value
from metapop.scenario import Scenario
from metapop.scenario.base.roles import Role
from metapop.scenario.base.rules import Rule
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
    starts = scenario.initial.starts(0, np.arange(count) + 1)
    x = [row for own in scenario.space.spans for row in rng.dirichlet(np.ones(len(own)), count).T]
    y = starts[d:] if network else starts[d:].copy()
    for k, axis in enumerate(scenario.axes):
        y[k] = rng.uniform(axis.low, axis.high, count) if scenario.motion.is_along(k) else y[k]
    at = Coefficients(scenario, x, list(y), rng.uniform(0, scenario.run.duration, count))
    rows = [
        *starts[d * is_free :],
        *(end for axis in scenario.axes if axis.boundary != "open" for end in (axis.low, axis.high)),
        *(row for role in scenario.game.roles for row in _of_role(role, at, count)),
        *(row for _, *both in at.jumps() for row in both),
    ]
    if population := scenario.population:
        rows += [population.mutation, *np.log(population.sizes)]
    others = scenario.terms.but(without=(Game, Jumps)).declared
    rows += [at.value(formula.node) for term in others for formula in term.formulas()]
    return np.concatenate([np.broadcast_to(row, count) for row in rows])


def _of_role(role: Role, at: Coefficients, count: int) -> Iterator[Value]:
    """Yield what its rule or its finite process makes of the payoffs and the mutator."""
    population, rule = at.scenario.population, Rule(role)
    fitness = np.array([at.full_fitness[k] + np.zeros(count) for k in role.own])
    if role.dynamics == "best-response":
        # Its rates have no slopes. Gaps in fitness move their switches, unless all change by one factor.
        gaps = fitness - fitness[0]
        yield from gaps / (np.linalg.norm(gaps) or 1)
    elif not population:
        yield from map(at.value, rule.velocity())
        return
    elif role.revises:
        yield from (at.value(flux.rate) for flux in rule.law().fluxes)
        return
    else:
        w = population.intensity
        births = w * fitness if population.process == "fermi" else np.log(np.abs(1 - w + w * fitness))
        yield from births - births[0]
    yield from (at.value(q.node) for row in role.mutator for q in row)
