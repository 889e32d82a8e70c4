"""What a tab looks at, apart from what it simulates."""

from dataclasses import dataclass

from metapop.model import MetapopModel
from metapop.results.circular import circular_axes
from metapop.results.frame import Frame, Windows
from metapop.results.summary import reported_names
from metapop.scenario import Scenario


@dataclass(frozen=True)
class View:
    """An empty name, or one that the scenario lacks, stands for the first choice."""

    strategy: str = ""
    curves: str = ""
    # How many times wider than space.range the open axes are shown.
    widening: int = 1

    def strategy_in(self, scenario: Scenario) -> str:
        return self.strategy if self.strategy in scenario.strategies else scenario.strategies[0]

    def curves_in(self, scenario: Scenario) -> str:
        choices = curve_choices(scenario)
        return self.curves if self.curves in choices else next(iter(choices))

    def windows(self, scenario: Scenario) -> Windows:
        margins = [(self.widening - 1) * (a.high - a.low) / 2 * (a.boundary == "open") for a in scenario.axes]
        return tuple(
            (a.low - margin, a.high + margin) for a, margin in zip(scenario.axes, margins, strict=True)
        )

    def frame(self, model: MetapopModel) -> Frame:
        return model.present_frame(self.windows(model.spec) if self.widening > 1 else None)


def curve_choices(scenario: Scenario) -> dict[str, list[str]]:
    names = reported_names(scenario)
    singles = [*scenario.observables, *(name for name in names if name not in scenario.observables)]
    singles.sort(key=lambda name: name in scenario.strategies)
    together = {"all observables": list(scenario.observables)} if len(scenario.observables) > 1 else {}
    choices = together | {name: [name] for name in singles}
    for name, axis in circular_axes(scenario).items():
        choices[axis.name] = [*choices.pop(name), axis.name]
    return choices
