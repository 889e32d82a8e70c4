"""What a simulation or a solver says of negative fitness, with the baseline that would mend it."""

from decimal import ROUND_CEILING, Context
from functools import lru_cache

import numpy as np

from metapop.dynamics.jumps import CANCELLED
from metapop.dynamics.least_fitness import least_fitness
from metapop.formulas.arithmetic import constant_value
from metapop.formulas.expression import ZERO, Node, number
from metapop.scenario import Scenario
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


def note_of_clipping(scenario: Scenario, share: float, where: str, jumps: float) -> str:
    """Word the note. `where` has {} for the `share`. `jumps` is their mean number per subpopulation."""
    note = (
        f"{KEY}: fitness was negative {where.format(percent(share))}, and the mutation rate there was 0; "
        f"{_baseline_that_would_do(scenario)}"
    )
    return Remark(note) if share * max(jumps, 1) < _HARMLESS else note


def refusal_of_clipping(scenario: Scenario, share: float) -> str:
    """Return the refusal, or "" if fitness is seldom negative or the scenario asks for clipping."""
    if scenario.terms.jumps.negative_fitness or share <= _MOST_CLIPPED:
        return ""
    return (
        f"{scenario.source}: game.baseline: the rate of mutation is in proportion to fitness, which is "
        f"negative for over a tenth of the time; {_baseline_that_would_do(scenario)}, or set "
        f'{KEY} = "clip" to have no mutation there'
    )


def remedy_of_refusal(scenario: Scenario) -> str:
    return f'choose "clip" to make the mutation rate 0 there, or {_baseline_that_would_do(scenario)}'


def remedy_of_negative_births(scenario: Scenario) -> str:
    """Say how to keep F = 1 - w + w π from being negative."""
    return f"lower population.intensity, or {_baseline_that_would_do(scenario, for_births=True)}"


@lru_cache(maxsize=4)
def _baseline_that_would_do(scenario: Scenario, for_births: bool = False) -> str:
    baseline = scenario.game.baseline
    # A constant is replaced, and a formula is added to.
    kept, replaced = (
        (ZERO, constant_value(baseline.node)) if baseline.node.is_constant else (baseline.node, 0)
    )

    def setting(value: float) -> str:
        formula = f'"({" ".join(baseline.text.split())}) + {_rounded_up(value)}"'
        return f"set game.baseline = {_rounded_up(value) if kept == ZERO else formula}"

    added = kept
    if for_births and scenario.population:
        added = Node("+", kept, number(1 / scenario.population.intensity - 1))
    if (enough := -least_fitness(scenario, added, in_window=False, of_all=for_births)) < np.inf:
        return f"{setting(enough)} to keep it from falling below 0"
    if replaced < (enough := -least_fitness(scenario, added, in_window=True, of_all=for_births)) < np.inf:
        return (
            f"{setting(enough)}, which is enough within space.range; beyond, fitness may be unbounded below"
        )
    return "put a floor under it with max(...): it may be unbounded below, so no game.baseline is sure to do"


def _rounded_up(value: float) -> str:
    """Round up to three digits."""
    digits = Context(prec=3, rounding=ROUND_CEILING).create_decimal(value * (1 - CANCELLED / 4))
    return f"{float(digits) + 0.0:.15g}"
