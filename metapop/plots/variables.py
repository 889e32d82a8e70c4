"""What all figures do alike for variables: their scales, and the values at which they are held."""

from collections.abc import Collection
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from metapop.analysis.equilibria.games import game_uses
from metapop.scenario import Scenario
from metapop.scenario.base.variables import Variable
from metapop.scenario.workload import distinct_replicates

_MANY_DECADES = 1e3
_MOST_COMBINATIONS, _MOST_TICKS = 9, 6


def variable_named(scenario: Scenario, name: str) -> Variable | None:
    return next((variable for variable in scenario.space.own_variables if variable.name == name), None)


def read_by_game(scenario: Scenario) -> list[str]:
    """Return the variables that a picture of the game alone has to hold still."""
    return [one.name for one in scenario.space.own_variables if one.name in game_uses(scenario)]


def values_of(scenario: Scenario, name: str) -> tuple[float, ...]:
    """Return those among which a variable switches. Any other name has none."""
    return tuple(dict.fromkeys(variable.values)) if (variable := variable_named(scenario, name)) else ()


def has_one_path(scenario: Scenario, name: str) -> bool:
    """Return whether a variable's mean is one path of it."""
    variable = variable_named(scenario, name)
    is_alike = not scenario.has_spread or scenario.run.agents == 1 or bool(variable and variable.is_shared)
    return is_alike and distinct_replicates(scenario) == 1


def tick_values(axes: Axes, scenario: Scenario, name: str) -> None:
    if len(values := values_of(scenario, name)) <= _MOST_TICKS:
        axes.set_yticks(values, [f"{value:.4g}" for value in values])


def combinations_of(scenario: Scenario, names: Collection[str]) -> list[dict[str, float]]:
    """Return the combinations of values of those that switch, or a few if there are many."""
    values = {name: own for name in names if (own := values_of(scenario, name))}
    if np.prod([*map(len, values.values())], dtype=float) <= _MOST_COMBINATIONS:
        return [dict(zip(values, row, strict=True)) for row in product(*values.values())]
    count = min(_MOST_COMBINATIONS, max(map(len, values.values())))
    shares = np.linspace(0, 1, count)
    return [{name: own[round(share * (len(own) - 1))] for name, own in values.items()} for share in shares]


def needs_log_scale(scenario: Scenario, name: str, values: Any) -> bool:
    """Return whether a variable spans many decades in these values, as an abundance may and a share not."""
    variable, values = variable_named(scenario, name), np.asarray(values, float)
    values = values[np.isfinite(values)]
    if not variable or variable.values or variable.high < _MANY_DECADES or not values.size:
        return False
    # Noise may bring it near 0 for a moment, which says nothing of its scale.
    least = min(values[0], np.quantile(values, 0.1))
    return bool(values.min() > 0 and values.max() > _MANY_DECADES * least)
