"""Mass that lies exactly where a formula jumps, as founders may at a = 1/2.

Every mesh takes half of it to each side, so their differences do not show the error. What shows it is that
the mass around the jump does not shrink with the gaps.
"""

import numpy as np

from metapop.formulas.expression import Formula
from metapop.scenario import Scenario
from metapop.solvers.common.solution import Solution, quantities_of

# That mass shrinks at order 1 if it is spread out, and at no less than this.
_LEAST_ORDER = 0.4
# In replacements of each subpopulation.
_WORTH_A_WARNING = 3e-3


def formulas_watched(scenario: Scenario) -> dict[str, Formula]:
    """Return the observables, and the rates of interaction by their keys."""
    if not scenario.interaction:
        return {}
    observables = {name: f for name, f in quantities_of(scenario).items() if name in scenario.averaged}
    return observables | {rate.key: rate for rate in scenario.terms.interaction_formulas()}


def lasting_blurs(fine: Solution, coarse: Solution, ratio: float) -> dict[str, np.ndarray]:
    """Return the blurs that do not shrink between two meshes whose resolutions have this ratio."""
    return {
        name: np.where(blur * ratio**_LEAST_ORDER > coarse.blurs[name], blur, 0)
        for name, blur in fine.blurs.items()
    }


def doubts_of_rates(scenario: Scenario, solution: Solution) -> list[str]:
    return [
        f'{rate.key}: "{rate.text}" jumps at a state that holds mass of its own, and a mesh cannot tell on '
        "which side that lies, so any mean may be off; move the threshold a little, or simulate"
        for rate in scenario.terms.interaction_formulas()
        if scenario.interaction
        and np.median(solution.blurs[rate.key]) * scenario.run.duration > _WORTH_A_WARNING
    ]
