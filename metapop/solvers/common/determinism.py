"""Which quantities chance never touches. They follow from the start alone, and so need no mesh."""

from dataclasses import replace
from functools import lru_cache

from metapop.formulas.expression import ZERO, Formula, Node
from metapop.scenario import Scenario
from metapop.scenario.base.roles import Role
from metapop.scenario.base.terms import Game, Interaction, Jumps, Motion
from metapop.scenario.variation import FREQUENCIES, noisy_parts, parts_read, with_dependants
from metapop.solvers.common.solution import quantities_of
from metapop.solvers.common.start import Start


def _varied(scenario: Scenario, start: Start) -> set[int]:
    """Return the parts of the state in which subpopulations can differ."""
    free, count = scenario.space.logits, scenario.space.logits + len(scenario.axes)
    spread = [k for k in range(count) if not start.is_discrete(k) or len(start.points(k)) > 1]
    parts = {k - free if k >= free else FREQUENCIES for k in spread}
    return with_dependants(scenario, noisy_parts(scenario) | parts)


@lru_cache(maxsize=4)
def varied_axes(scenario: Scenario) -> frozenset[int]:
    return frozenset(_varied(scenario, Start(scenario)) - {FREQUENCIES})


@lru_cache(maxsize=4)
def _random_parts(scenario: Scenario) -> frozenset[int]:
    """An exact copy only changes the weights of paths, but for the position at which it lands."""
    landings = varied_axes(scenario) if scenario.terms.resampling else set()
    return frozenset(with_dependants(scenario, noisy_parts(scenario) | landings))


def is_deterministic(scenario: Scenario, node: Node) -> bool:
    return _random_parts(scenario).isdisjoint(parts_read([node]))


def certain_quantities(scenario: Scenario, start: Start) -> frozenset[str]:
    """Return the quantities that are the same for all subpopulations."""
    varied, quantities = _varied(scenario, start), quantities_of(scenario).items()
    return frozenset(name for name, f in quantities if varied.isdisjoint(parts_read([f.node])))


def deterministic_part(scenario: Scenario) -> Scenario:
    """Return the scenario in which all that is random stands still, and is not observed."""
    random, zero = _random_parts(scenario), Formula("", "0", ZERO)
    drift = tuple(zero if k in random else one for k, one in enumerate(scenario.motion.drift))
    terms = scenario.terms.but(Motion(drift, ((zero,) * len(drift),) * len(drift)), without=(Jumps,))
    if FREQUENCIES in random:
        roles = tuple(Role("game", own, own, (), (zero,) * len(own)) for own in scenario.space.spans)
        terms = terms.but(Game(roles), without=(Interaction,))
    observables = {name: f for name, f in scenario.observables.items() if is_deterministic(scenario, f.node)}
    return replace(scenario, terms=terms, observables=observables)
