"""Which plots a scenario has on the page, and how each is named and explained."""

from collections.abc import Iterator
from typing import NamedTuple

from metapop.app.drawings.view import ALL_OBSERVABLES, View, held_ranges
from metapop.plots.captions import is_lone, rules_by_role
from metapop.plots.patches.history import F_ST_MEANING
from metapop.plots.patches.layout import FEW_PATCHES, is_in_a_row
from metapop.plots.plane.figure import flow_caption
from metapop.plots.plane.plane import has_plane, replaces_portrait
from metapop.plots.portrait.charts import CUBE, LINE, SIMPLEX, SQUARE, TETRAHEDRON, has_portrait, shape_of
from metapop.plots.portrait.panel import keeps_faces
from metapop.plots.variables import has_one_path, values_of
from metapop.scenario import Scenario
from metapop.scenario.base.network import Network
from metapop.wording import listed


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
    strategy, role = view.strategy_in(scenario), scenario.space.roles[view.role_in(scenario)]
    role *= len(scenario.space.roles) > 1
    dots = " Dots are single subpopulations." * bool(scenario.record.tracked)
    mixes = f"The share of subpopulations with each mix of strategies.{dots}"
    each = "patches" if scenario.network else "subpopulations"
    if scenario.network:
        yield from _of_network(scenario.network, strategy, role)
    elif len(scenario.axes) > 1:
        yield Subject(
            "mean-frequency",
            f"Map of {strategy}",
            f"The mean frequency of {strategy} among the subpopulations at each place.",
            ("strategy", "widening"),
        )
        yield Subject(
            "occupancy", "Where they are", f"The share of subpopulations at each place.{dots}", ("widening",)
        )
    if scenario.axes and not scenario.network:
        axis = scenario.axis_names[0]
        yield Subject(
            "density",
            f"{strategy} along {axis}",
            f"The share of subpopulations at each {axis} and frequency of {strategy}.{dots}",
            ("strategy", "widening"),
        )
    # Where its variable feeds back on the game, the plane takes the place of the portrait.
    yield from () if replaces_portrait(scenario) else _portraits(scenario)
    if has_plane(scenario):
        yield _plane(scenario)
    has_spread = scenario.has_spread and not is_lone(scenario)
    if has_spread:
        has_bands = scenario.is_random and not scenario.interaction
        band = " Bands are 95% intervals of the means." * has_bands
        yield Subject("frequencies", "Mean frequencies", f"The mean over all {each}.{band}")
    else:
        band = ""
        caption = f"The share of {'its role' if role else 'the population'} that plays each strategy."
        yield Subject("frequencies", "Frequencies over time", caption)
    kind = f"The mean over all {each}" if has_spread else "Along the run"
    if variable := view.variable_in(scenario):
        caption = "Along the run." if has_one_path(scenario, variable) else f"{kind}.{band}"
        yield Subject("variables", f"{variable} over time", caption, ("variable",))
    if scenario.population:
        whom = "all of its role" if role else "all"
        caption = f"The share of {each} in which {whom} play that strategy.{band}"
        yield Subject("fixed", "Fixed over time", caption)
    if not has_portrait(scenario):
        yield Subject(
            "bars", "Frequencies now", f"Each strategy's {'mean ' * has_spread}frequency at present."
        )
    if scenario.network:
        yield Subject("f-st", "F_ST over time", F_ST_MEANING)
    elif not has_spread:
        grow = f" Those above {'their role' if role else 'the population'}'s mean grow."
        caption = "What each strategy earns." + grow * keeps_faces(scenario)
        yield Subject("fitness", "Fitness over time", caption)
    elif (shape := shape_of(scenario)) in (SIMPLEX, SQUARE):
        name, title = ("simplex", "On the simplex") if shape == SIMPLEX else ("joint", "In the square")
        yield Subject(name, title, f"{mixes} Click to start them all there.")
    elif set(shape) == set(SIMPLEX):
        yield Subject("role-simplex", f"Simplex of {role}", mixes, ("role",))
    elif not scenario.axes:
        yield Subject(
            "histogram",
            f"Spread of {strategy}",
            f"The share of subpopulations with each frequency of {strategy}.",
            ("strategy",),
        )
    if curves := view.curves_in(scenario):
        title = "Observables" if curves == ALL_OBSERVABLES else curves
        yield Subject("observables", f"{title} over time", f"{kind}.{band}", ("curves",))


def _of_network(network: Network, strategy: str, role: str) -> Iterator[Subject]:
    whose = f": {role}" * bool(role)
    yield Subject("patches", f"Patches{whose}", "The mix of strategies in each patch.", ("role",))
    if is_in_a_row(network):
        caption = "The mix in each patch, with time running upwards."
        yield Subject("space-time", f"Space and time{whose}", caption, ("role",))
    if network.size <= FEW_PATCHES:
        caption = f"The frequency of {strategy}, with a curve for each patch."
        yield Subject("patch-means", f"{strategy} by patch", caption, ("strategy",))


def _plane(scenario: Scenario) -> Subject:
    switching = [name for name in held_ranges(scenario, "plane") if values_of(scenario, name)]
    meanwhile = f", while at this {listed(switching)}" if switching else ""
    run = f" Dots are single subpopulations{meanwhile}. Click to start them all there."
    if not scenario.has_spread or scenario.run.agents == 1:
        run = f" On it, the run's path{meanwhile}. Click to start there."
    return Subject("plane", "Phase plane", flow_caption(scenario) + run, ("held",))


def _portraits(scenario: Scenario) -> Iterator[Subject]:
    shape, held = shape_of(scenario), ", ".join(held_ranges(scenario))
    held = " and ".join(held.rsplit(", ", 1))
    is_plain, rule = scenario.terms.infinite_game.is_plain, rules_by_role(scenario)
    flow = "The flow of selection" if is_plain else f"The {rule}"
    flow += f"{' alone' * is_plain}, at this {held}" * bool(held)
    flow += f", without {scenario.interaction}" * bool(scenario.terms.resampling and not held)
    if scenario.population:
        flow = f"The {'replicator flow' if is_plain else rule} of infinite subpopulations, not of these"
        flow += f", at this {held}" * bool(held)
    title = "Portrait, if infinite" if scenario.population else "Phase portrait"
    run, start = ", and the run's path", "to start there"
    if scenario.has_spread and not is_lone(scenario):
        each = "patches" if scenario.network else "subpopulations"
        run, start = f". On it, the path of the mean and single {each}", "to start them all there"
    if where := {LINE: "line", SIMPLEX: "simplex", SQUARE: "square"}.get(shape):
        yield Subject("portrait", title, f"{flow}{run}. Click the {where} {start}.", ("held",))
    elif shape == CUBE:
        yield Subject("cube", title, f"{flow}{run}.", ("held",))
    elif shape == TETRAHEDRON and not keeps_faces(scenario):
        yield Subject("tetrahedron", title, f"{flow}{run}.", ("held",))
    elif shape == TETRAHEDRON:
        faces = f"{flow}, where one strategy is absent. Only a run on a face shows here. Click one {start}."
        yield Subject("tetrahedron", title, f"{flow}{run}. To click a start, use Faces.", ("held",))
        yield Subject("portrait", "Faces", faces, ("held",))
