"""The keys of finite subpopulations, and what follows from them."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

from metapop.errors import Mistake
from metapop.formulas.expression import Formula, Node, number
from metapop.formulas.parser import names_in
from metapop.scenario import Scenario
from metapop.scenario.base.entries import MAX_INDIVIDUALS, Reader, is_infinite, listed
from metapop.scenario.base.keys import Keys, One, OneOrRow, declare
from metapop.scenario.base.process import Box, Process
from metapop.scenario.base.sliders import Slider, count_slider, default_slider
from metapop.scenario.base.state_space import StateSpace
from metapop.scenario.base.terms import PROCESS_NAMES, Population, Terms
from metapop.scenario.describe import process_of

if TYPE_CHECKING:
    from metapop.dynamics.lowering import Slots
    from metapop.dynamics.program import Part

_WORDS = {
    "size": ("size", "N, the individuals in each subpopulation; inf for the replicator equation"),
    "process": ("process", "How individuals are replaced"),
    "intensity": ("intensity", "The intensity of selection. At 0 only chance acts"),
    "mutation": ("mutation", "The chance that a new individual takes another strategy"),
    "self_interaction": ("self-play", "Whether an individual also plays against itself"),
}
_MENUS = {"process": PROCESS_NAMES, "self_interaction": {"false": "no", "true": "yes"}}


class PopulationKeys(Keys):
    size: OneOrRow = declare("N, the individuals in each subpopulation; infinite by default", None)
    process: Literal["fermi", "moran", "wright-fisher"] = declare("How individuals are replaced", "fermi")
    intensity: One = declare("w, the intensity of selection", 1)
    mutation: One = declare("μ, the chance that a new individual takes another strategy", 0)
    self_interaction: bool = declare("Whether an individual also plays against itself", False)


class FiniteSize(Process):
    section, meaning, keys = "population", "Subpopulations of N individuals", PopulationKeys

    def read(self, keys: PopulationKeys, reader: Reader) -> Iterator[Population]:
        intensity = reader.attempt(reader.non_negative, "population.intensity", keys.intensity)
        mutation = reader.attempt(_chance, keys.mutation, reader)
        if not is_infinite(keys.size):
            otherwise = ", or inf for the replicator equation"
            read = partial(reader.whole, least=2, most=MAX_INDIVIDUALS, otherwise=otherwise)
            if isinstance(keys.size, list) and len(reader.space.roles) > 1:
                sizes = listed("population.size", keys.size, reader.space.roles, read)
            else:
                sizes = (read("population.size", keys.size),) * len(reader.space.roles)
            yield Population(sizes, keys.process, intensity, mutation, keys.self_interaction)
        elif idle := [key for key in PopulationKeys.model_fields if key in keys.model_fields_set - {"size"}]:
            reader.notes.append(
                f"population.size: is infinite, so the replicator equation holds, without {', '.join(idle)} "
                "of [population]; give a size to use them"
            )

    def columns(self, space: StateSpace, terms: Terms) -> dict[str, Formula]:
        meaning = "whether all play that strategy"
        return {
            f"fixed_{name}": Formula(self.section, meaning, Node(">=", space.nodes[name], number(1)))
            for name in space.strategies * bool(terms.one(Population))
        }

    def part(self, scenario: Scenario, slots: "Slots") -> "Part | None":
        from metapop.processes.finite.events import FinitePart

        return FinitePart.of(scenario, scenario.population, slots) if scenario.population else None

    def describe(self, scenario: Scenario) -> Iterator[str]:
        if population := scenario.population:
            yield f"{population.size:,} individuals each, by the {process_of(scenario)}"
            w, mu = population.intensity, population.mutation
            yield f"intensity of selection {w:g}; chance of mutation {mu:g}"
            yield f"{'each also' if population.self_interaction else 'none'} plays against itself"

    def boxes(self, scenario: Scenario, written: Mapping[str, Any]) -> Iterator[Box]:
        sliders, values = dict[str, Slider](), dict[str, Any]()
        if population := scenario.population:
            values = vars(population) | {"size": population.sizes[0]}
            sliders["size"] = _size_slider(max(population.sizes))
            sliders["intensity"] = default_slider(population.intensity)
            sliders["mutation"] = default_slider(min(population.mutation, 0.25) or 0.025)
        for name, (label, hint) in _WORDS.items():
            usual = math.inf if name == "size" else PopulationKeys.model_fields[name].default
            if name == "size" and len(roles := scenario.space.roles) > 1:
                size = written.get(name, usual)
                sizes = size if isinstance(size, list) else [size] * len(roles)
                hint = "The individuals of each role. With inf in all boxes, they are infinitely many."
                yield Box("population.size", sizes, roles, label="Sizes", hint=hint, together=True)
                continue
            yield Box(
                f"population.{name}",
                [written.get(name, usual)],
                label=label,
                hint=hint,
                menu=_MENUS.get(name, {}),
                slider=sliders.get(name),
                value=values.get(name),
            )

    def slider_of_parameter(self, keys: PopulationKeys, terms: Terms, parameter: Node) -> Slider | None:
        size = str(keys.size).strip()
        if not (terms.one(Population) and parameter.name in names_in(size) and parameter.value.is_integer()):
            return None
        return _size_slider(parameter.value) if parameter.name == size else count_slider(parameter.value)


def _chance(entry: Any, reader: Reader) -> float:
    if not 0 <= (value := reader.constant("population.mutation", entry)) <= 1:
        raise Mistake("population.mutation", f"is {value:g}; give a chance from 0 to 1")
    return value


def _size_slider(size: float) -> Slider:
    return Slider(2.0, min(default_slider(size).high, float(MAX_INDIVIDUALS)), 1.0, is_whole=True)


PROCESS = FiniteSize()
