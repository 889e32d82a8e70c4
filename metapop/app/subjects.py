"""Which plots a scenario has on the page, and how each is named and explained."""

from collections.abc import Iterator
from typing import NamedTuple

from metapop.app.drawings.view import ALL_OBSERVABLES, View, held_ranges
from metapop.plots.portrait import MOST_STRATEGIES
from metapop.scenario import Scenario


class Subject(NamedTuple):
    name: str
    title: str
    caption: str
    # The parts of a View that it follows.
    options: tuple[str, ...] = ()


def main_and_others(scenario: Scenario, view: View) -> list[Subject]:
    subjects = list(_subjects(scenario, view))
    return sorted(subjects, key=lambda subject: subject.name != view.main)


def _subjects(scenario: Scenario, view: View) -> Iterator[Subject]:
    """Yield the most telling first."""
    count, strategy = len(scenario.strategies), view.strategy_in(scenario)
    dots = " Dots are single subpopulations." * bool(scenario.record.tracked)
    if len(scenario.axes) > 1:
        yield Subject(
            "mean-frequency",
            f"Map of {strategy}",
            f"The mean frequency of {strategy} among the subpopulations at each place.",
            ("strategy", "widening"),
        )
        yield Subject(
            "occupancy", "Where they are", f"The share of subpopulations at each place.{dots}", ("widening",)
        )
    if scenario.axes:
        axis = scenario.axis_names[0]
        yield Subject(
            "density",
            f"{strategy} along {axis}",
            f"The share of subpopulations at each {axis} and frequency of {strategy}.{dots}",
            ("strategy", "widening"),
        )
    yield from _portraits(scenario)
    if scenario.has_spread:
        band = "" if scenario.interaction else " Bands are 95% intervals of the means."
        yield Subject("frequencies", "Mean frequencies", f"The mean over all subpopulations.{band}")
    else:
        band = ""
        yield Subject(
            "frequencies", "Frequencies over time", "The share of the population that plays each strategy."
        )
    if scenario.population:
        yield Subject(
            "fixed", "Fixed over time", f"The share of subpopulations in which all play that strategy.{band}"
        )
    if count > MOST_STRATEGIES:
        yield Subject(
            "bars", "Frequencies now", f"Each strategy's {'mean ' * scenario.has_spread}frequency at present."
        )
    if not scenario.has_spread:
        yield Subject(
            "fitness",
            "Fitness over time",
            "What each strategy earns. Those above the population's mean grow.",
        )
    elif count == 3:
        yield Subject(
            "simplex",
            "On the simplex",
            f"The share of subpopulations with each mix of strategies.{dots} Click to start them all there.",
        )
    elif not scenario.axes:
        yield Subject(
            "histogram",
            f"Spread of {strategy}",
            f"The share of subpopulations with each frequency of {strategy}.",
            ("strategy",),
        )
    if curves := view.curves_in(scenario):
        kind = "The mean over all subpopulations" if scenario.has_spread else "Along the run"
        title = "Observables" if curves == ALL_OBSERVABLES else curves
        yield Subject("observables", f"{title} over time", f"{kind}.{band}", ("curves",))


def _portraits(scenario: Scenario) -> Iterator[Subject]:
    count, held = len(scenario.strategies), ", ".join(held_ranges(scenario))
    held = " and ".join(held.rsplit(", ", 1))
    flow = f"The flow of selection alone, at this {held}" if held else "The flow of selection"
    flow += f", without {scenario.interaction}" * bool(scenario.terms.resampling and not held)
    if scenario.population:
        flow = "The replicator flow of infinite subpopulations, not of these"
        flow += f", at this {held}" * bool(held)
    title = "Portrait, if infinite" if scenario.population else "Phase portrait"
    run, start = ", and the run's path", "to start there"
    if scenario.has_spread:
        run, start = ". On it, the path of the mean and single subpopulations", "to start them all there"
    if count < MOST_STRATEGIES:
        where = "the line" if count == 2 else "the simplex"
        yield Subject("portrait", title, f"{flow}{run}. Click {where} {start}.", ("held",))
    elif count == MOST_STRATEGIES:
        faces = f"{flow}, where one strategy is absent. Only a run on a face shows here. Click one {start}."
        yield Subject("tetrahedron", title, f"{flow}{run}. To click a start, use Faces.", ("held",))
        yield Subject("portrait", "Faces", faces, ("held",))
