"""What a simulation or a solver says of negative fitness, with the baseline that would mend it."""

from decimal import ROUND_CEILING, Context
from functools import lru_cache

import numpy as np

from metapop.dynamics.jumps import CANCELLED
from metapop.dynamics.least_fitness import fitness_candidates, least_fitness, with_the_player
from metapop.formulas.arithmetic import constant_value
from metapop.formulas.expression import ZERO, Node, number
from metapop.scenario import Scenario
from metapop.scenario.base.entries import is_zero
from metapop.scenario.base.roles import Role
from metapop.wording import Remark, percent

KEY = "mutation.negative_fitness"
# An F = 1 - w + w π that is 0 up to rounding is not negative.
NEGATIVE_BIRTHS = -1e-12
OF_THE_MASS = "for {} of the mass, on average over time"
# At the usual rate, the clipped share of the time would hold that share of a subpopulation's jumps. If so few
# subpopulations miss one, no mean moves by more than this share of its range.
_HARMLESS = 1e-3
# Beyond this share of the time, the game is outside a model in which fitness sets the rate.
_MOST_CLIPPED = 0.1
# A rule that divides by the mean fitness needs a baseline that is more than just enough, by this share.
_MARGIN = 0.1


def note_of_clipping(scenario: Scenario, share: float, where: str, jumps: float) -> str:
    """Word the note. `where` has {} for the `share`. `jumps` is their mean number per subpopulation."""
    note = (
        f"{KEY}: fitness was negative {where.format(percent(share))}, and the mutation rate there was 0; "
        f"{_baselines_for_jumps(scenario)[1]}"
    )
    return Remark(note) if share * max(jumps, 1) < _HARMLESS else note


def refusal_of_clipping(scenario: Scenario, share: float) -> str:
    """Return the refusal, or "" if fitness is seldom negative or the scenario asks for clipping."""
    if scenario.terms.jumps.negative_fitness or share <= _MOST_CLIPPED:
        return ""
    key, remedy = _baselines_for_jumps(scenario)
    return (
        f"{scenario.source}: {key}: the rate of mutation is in proportion to fitness, which is "
        f'negative for over a tenth of the time; {remedy}, or set {KEY} = "clip" to have no mutation there'
    )


def remedy_of_refusal(scenario: Scenario) -> str:
    return f'choose "clip" to make the mutation rate 0 there, or {_baselines_for_jumps(scenario)[1]}'


def remedy_of_negative_births(scenario: Scenario, role: Role) -> str:
    """Say how to keep F = 1 - w + w π from being negative, in a role of the played game."""
    assert scenario.population
    added = Node("+", _kept(role), number(1 / scenario.population.intensity - 1))
    nodes = fitness_candidates(role, {k: with_the_player(scenario, added, k) for k in role.own})
    return f"lower population.intensity, or {_baseline_that_would_do(scenario, role, nodes)}"


def remedy_of_sign(scenario: Scenario, role: Role) -> str:
    """Say how to keep all fitnesses of a role above 0, in an infinite subpopulation."""
    nodes = fitness_candidates(role, dict.fromkeys(role.own, _kept(role)))
    return _baseline_that_would_do(scenario, role, nodes, is_strict=True)


@lru_cache(maxsize=4)
def _baselines_for_jumps(scenario: Scenario) -> tuple[str, str]:
    """Return the first key and the remedy, for the roles in which a source of jumps may be negative."""
    sources = {pair.source for pair in scenario.terms.jumps.pairs if not is_zero(pair.rate)}

    def candidates(role: Role, added: Node) -> list[Node]:
        return fitness_candidates(role, {k: added for k in role.own if k in sources})

    roles = [role for role in scenario.game.roles if not sources.isdisjoint(role.own)]
    if len(roles) > 1:
        at_fault = [r for r in roles if least_fitness(scenario, candidates(r, r.baseline.node), False) < 0]
        roles = at_fault or roles
    remedies = (_baseline_that_would_do(scenario, role, candidates(role, _kept(role))) for role in roles)
    return f"{(roles or scenario.game.roles)[0].key}.baseline", ", and ".join(remedies)


def _kept(role: Role) -> Node:
    """A constant baseline is replaced, and a formula is added to."""
    return ZERO if role.baseline.node.is_constant else role.baseline.node


def _baseline_that_would_do(
    scenario: Scenario, role: Role, nodes: list[Node], is_strict: bool = False
) -> str:
    """The `nodes` have what is kept of the baseline."""
    baseline, key, is_replaced = role.baseline, f"{role.key}.baseline", _kept(role) == ZERO

    def needed(in_window: bool) -> float:
        value = -least_fitness(scenario, nodes, in_window)
        return (value + _MARGIN * abs(value) or 1.0) if is_strict else value

    def setting(value: float) -> str:
        formula = f'"({" ".join(baseline.text.split())}) + {_rounded_up(value)}"'
        return f"set {key} = {_rounded_up(value) if is_replaced else formula}"

    if (enough := needed(in_window=False)) < np.inf:
        return f"{setting(enough)} to keep it {'above' if is_strict else 'from falling below'} 0"
    if (constant_value(baseline.node) if is_replaced else 0) < (enough := needed(in_window=True)) < np.inf:
        return (
            f"{setting(enough)}, which is enough within space.range; beyond, fitness may be unbounded below"
        )
    return f"put a floor under it with max(...): it may be unbounded below, so no {key} is sure to do"


def _rounded_up(value: float) -> str:
    """Round up to three digits."""
    digits = Context(prec=3, rounding=ROUND_CEILING).create_decimal(value * (1 - CANCELLED / 4))
    return f"{float(digits) + 0.0:.15g}"
