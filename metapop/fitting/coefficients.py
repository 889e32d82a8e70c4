"""The numbers that fix the law of a random site. Parameters that leave them as they are cannot be seen."""

from collections.abc import Iterator

import numpy as np

from metapop.dynamics.coefficients import Coefficients
from metapop.errors import MetapopError
from metapop.fitting.design import Design
from metapop.fitting.models import Model
from metapop.fitting.unknowns import Values
from metapop.fitting.variables import felt_variables, variable_of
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
            known.append((places, _coefficients(model.variants.at(setting), model.design)))
        except MetapopError:
            continue
    trials, sites = next(iter(values.parameters.values())).shape
    found = np.full((trials * sites, len(known[0][1]) if known else 1), np.nan)
    for places, row in known:
        found[places] = row
    return found.reshape(trials, sites, -1)


def _coefficients(scenario: Scenario, design: Design) -> np.ndarray:
    rng, d, network = np.random.default_rng(0), len(scenario.strategies), scenario.network
    count = max(_STATES, network.size if network else 0)
    starts = scenario.initial.starts(0, np.arange(count) + 1)
    x = [row for own in scenario.space.spans for row in rng.dirichlet(np.ones(len(own)), count).T]
    y = starts[d:].copy()
    for k, axis in enumerate(scenario.axes):
        y[k] = rng.uniform(axis.low, axis.high, count) if scenario.motion.is_along(k) else y[k]
    felt, free = felt_variables(design, scenario), [design.names[k] for k in design.free_columns]
    variables = [variable for variable in scenario.space.variables if variable.name in felt]
    for k, (law, variable) in enumerate(
        zip(design.laws, scenario.space.variables, strict=False), len(scenario.axes)
    ):
        # Within the first guess's window, which no trial moves.
        y[k] = (
            rng.choice(variable.values, count)
            if variable.values
            else rng.uniform(*law.variable.window, count)
        )
    ignored = {*free * design.is_free, *(set(design.names[d:]) - felt)}
    at = Coefficients(scenario, x, list(y), rng.uniform(0, scenario.run.duration, count))
    rows = [
        *(row for name, row in zip(scenario.state_names, starts, strict=True) if name not in ignored),
        *(end for v in variables for end in v.values or (v.low, v.high) if np.isfinite(end)),
        *(end for axis in scenario.axes if axis.boundary != "open" for end in (axis.low, axis.high)),
        *(row for role in scenario.game.roles for row in _of_role(role, at, count)),
        *(row for _, *both in at.jumps() for row in both),
    ]
    if population := scenario.population:
        rows += [population.mutation, *np.log(population.sizes)]
    others = [t for t in scenario.terms.but(without=(Game, Jumps)).declared if variable_of(t) in {"", *felt}]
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
