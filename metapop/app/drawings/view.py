"""What a tab looks at, apart from what it simulates."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from metapop.analysis.equilibria.games import game_uses
from metapop.analysis.equilibria.held import ranges_of
from metapop.model import MetapopModel
from metapop.plots.plane.plane import coordinate_of, held_by
from metapop.plots.variables import values_of
from metapop.results.frame import Frame, Windows
from metapop.results.summary import own_names
from metapop.scenario import Scenario
from metapop.scenario.variation import middle_position

ALL_OBSERVABLES = "all observables"
WIDEST = 2**20


@dataclass(frozen=True)
class View:
    """An empty name, or one that the scenario lacks, stands for the first choice."""

    main: str = ""
    role: str = ""
    strategy: str = ""
    curves: str = ""
    variable: str = ""
    # How many times wider than space.range the open axes are shown.
    widening: int = 1
    # Whether the page chooses that itself.
    follows: bool = True
    # The time and position of the phase portrait or plane, by name, where the user has chosen them.
    held: Mapping[str, float] = field(default_factory=dict)

    def role_in(self, scenario: Scenario) -> int:
        return scenario.space.roles.index(self.role) if self.role in scenario.space.roles else 0

    def strategy_in(self, scenario: Scenario) -> str:
        return self.strategy if self.strategy in scenario.strategies else scenario.strategies[0]

    def curves_in(self, scenario: Scenario) -> str:
        choices = curve_choices(scenario)
        return self.curves if self.curves in choices else next(iter(choices), "")

    def variable_in(self, scenario: Scenario) -> str:
        names = variable_names(scenario)
        return self.variable if self.variable in names else next(iter(names), "")

    def windows(self, scenario: Scenario) -> Windows:
        margins = [(self.widening - 1) * (a.high - a.low) / 2 * (a.boundary == "open") for a in scenario.axes]
        return tuple(
            (a.low - margin, a.high + margin) for a, margin in zip(scenario.axes, margins, strict=True)
        )

    def place_in(self, scenario: Scenario, subject: str = "portrait") -> dict[str, float]:
        """Return the values of its `held_ranges`. Unless chosen, they are those of the start."""
        start = {"t": 0.0} | dict(
            zip(scenario.space.coordinate_names, middle_position(scenario), strict=False)
        )
        place = {}
        for name, (low, high) in held_ranges(scenario, subject).items():
            wanted = self.held.get(name, start[name])
            if values := values_of(scenario, name):
                place[name] = values[np.abs(np.subtract(values, wanted)).argmin()]
                continue
            # On a step of its slider, so that the portrait is at the very number shown.
            step = held_step(low, high)
            steps = round(wanted / step)
            place[name] = min(max(float(f"{steps * step:.12g}"), low), high)
        return place

    def frame(self, model: MetapopModel) -> Frame:
        return model.present_frame(self.windows(model.spec) if self.widening > 1 else None)


def variable_names(scenario: Scenario) -> list[str]:
    return [variable.name for variable in scenario.space.own_variables]


def held_ranges(scenario: Scenario, subject: str = "portrait") -> dict[str, tuple[float, float]]:
    """Return the ranges of the axes, the variables and the time, as far as that plot holds them."""
    used = held_by(scenario, coordinate_of(scenario)) if subject == "plane" else game_uses(scenario)
    return {name: ends for name, ends in ranges_of(scenario).items() if name in used}


def held_step(low: float, high: float) -> float:
    return 10.0 ** math.floor(math.log10((high - low) / 50))


def curve_choices(scenario: Scenario) -> dict[str, list[str]]:
    """Return the names to draw for each choice. There is none if the frequencies show everything."""
    names = [name for name in own_names(scenario) if name not in variable_names(scenario)]
    if set(names) == set(scenario.strategies):
        return {}
    observables = [name for name in names if name in scenario.observables]
    singles = [*observables, *(name for name in names if name not in observables)]
    singles.sort(key=lambda name: name in scenario.strategies)
    together = {ALL_OBSERVABLES: observables} if len(observables) > 1 else {}
    return together | {name: [name] for name in singles}
