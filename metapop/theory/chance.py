"""Which quantities chance never touches. They follow from the start alone, and so need no mesh."""

from dataclasses import replace
from functools import lru_cache

from metapop.formulas.expression import ZERO, Formula, Node
from metapop.scenario import Scenario
from metapop.scenario.entries import is_zero
from metapop.scenario.sections.game import Game
from metapop.scenario.sections.motion import Motion
from metapop.scenario.sections.mutation import Mutation
from metapop.theory.enclosures import coordinates_of
from metapop.theory.solution import quantities_of
from metapop.theory.start import Start


def _noisy(scenario: Scenario) -> set[int]:
    free = len(scenario.strategies) - 1
    noisy = {k for k, row in enumerate(scenario.motion.diffusion, free) if not all(map(is_zero, row))}
    return noisy | set(range(free) if scenario.mutation.happens else ())


def _with_dependants(scenario: Scenario, coordinates: set[int]) -> set[int]:
    free, game = len(scenario.strategies) - 1, scenario.game
    selection = coordinates_of(scenario, (f.node for row in (*game.payoff, game.fitness) for f in row))
    needs = dict.fromkeys(range(free), selection | set(range(free)))
    walls = {k for k, axis in enumerate(scenario.axes, free) if axis.boundary == "absorb"}
    for k, drift in enumerate(scenario.motion.drift, free):
        needs[k] = set() if is_zero(drift) else coordinates_of(scenario, [drift.node]) | walls
    while more := {k for k, needed in needs.items() if needed & coordinates} - coordinates:
        coordinates = coordinates | more
    return coordinates


@lru_cache(maxsize=4)
def _touched(scenario: Scenario) -> frozenset[int]:
    return frozenset(_with_dependants(scenario, _noisy(scenario)))


def is_untouched(scenario: Scenario, node: Node) -> bool:
    return _touched(scenario).isdisjoint(coordinates_of(scenario, [node]))


def certain_quantities(scenario: Scenario, start: Start) -> frozenset[str]:
    """Those that are the same for all subpopulations."""
    free, spread = len(scenario.strategies) - 1, _noisy(scenario)
    spread |= {
        k for k in range(free + len(scenario.axes)) if not start.is_discrete(k) or len(start.points(k)) > 1
    }
    varied, quantities = _with_dependants(scenario, spread), quantities_of(scenario).items()
    return frozenset(name for name, f in quantities if varied.isdisjoint(coordinates_of(scenario, [f.node])))


def without_chance(scenario: Scenario) -> Scenario:
    """What chance touches stands still, and the observables of it are gone."""
    touched, free, zero = _touched(scenario), len(scenario.strategies) - 1, Formula("", "0", ZERO)
    drift = tuple(zero if k in touched else one for k, one in enumerate(scenario.motion.drift, free))
    return replace(
        scenario,
        game=Game((), (zero,) * (free + 1)) if 0 in touched else scenario.game,
        motion=Motion(drift, ((zero,) * len(drift),) * len(drift)),
        mutation=Mutation(),
        observables={name: f for name, f in scenario.observables.items() if is_untouched(scenario, f.node)},
    )
