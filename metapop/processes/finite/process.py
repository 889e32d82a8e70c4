"""The keys of finite subpopulations, and what follows from them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from metapop.errors import Mistake
from metapop.formulas.expression import Formula, Node, number
from metapop.formulas.parser import names_in
from metapop.scenario import Scenario
from metapop.scenario.base.entries import MAX_INDIVIDUALS, Reader, is_infinite, listed
from metapop.scenario.base.generator import Terms
from metapop.scenario.base.keys import Keys, One, OneOrRow, declare
from metapop.scenario.base.process import Box, Process
from metapop.scenario.base.roles import RULE_NAMES, Role
from metapop.scenario.base.sliders import Slider, count_slider, default_slider
from metapop.scenario.base.state_space import StateSpace
from metapop.scenario.base.terms import PROCESS_NAMES, Game, Population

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
_PROCESS_OF_RULE = {"adjusted": "moran", "discrete": "wright-fisher"}
_MENUS = {"process": PROCESS_NAMES, "self_interaction": {"false": "no", "true": "yes"}}


class PopulationKeys(Keys):
    size: OneOrRow = declare(
        "N, the individuals in each subpopulation, or a list with one per role; infinite by default", None
    )
    process: Literal["fermi", "moran", "wright-fisher"] = declare("How individuals are replaced", "fermi")
    intensity: One = declare("w, the intensity of selection", 1)
    mutation: One = declare("μ, the chance that a new individual takes another strategy", 0)
    self_interaction: bool = declare("Whether an individual also plays against itself", False)


class FiniteSize(Process):
    section, meaning, keys = "population", "Subpopulations of N individuals", PopulationKeys

    def read(self, keys: PopulationKeys, reader: Reader) -> Iterator[Population]:
        intensity = reader.attempt(reader.non_negative, "population.intensity", keys.intensity)
        mutation = reader.attempt(_chance, keys.mutation, reader)
        given = [key for key in PopulationKeys.model_fields if key in keys.model_fields_set - {"size"}]
        roles = [role for term in reader.declared if isinstance(term, Game) for role in term.roles if role]
        if not (sizes := _sizes(keys.size, reader)):
            reader.notes += [_note_of_infinity(given, roles)] if given else []
            return
        reader.mistakes += _conflicts(roles, mutation)
        all_revise = all(role.revises for role in roles)
        reader.notes += (
            f"population.{key}: is idle, since individuals revise their strategies by game.dynamics; "
            'remove it, or choose dynamics = "replicator" to use it'
            for key in ("process", "intensity")
            if all_revise and key in given
        )
        process = Population.process if all_revise else keys.process
        yield Population(sizes, process, intensity, mutation, keys.self_interaction)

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
            roles, names = scenario.game.roles, scenario.space.roles
            process = f"the {PROCESS_NAMES[population.process]} process"
            for name, role, size in zip(names, roles, population.sizes, strict=True):
                rule = RULE_NAMES[role.dynamics] if role.revises else process
                yield f"role {name}: " * (len(roles) > 1) + f"{size:,} individuals each, by {rule}"
            numbers = [
                f"intensity of selection {population.intensity:g}" * (not all(r.revises for r in roles)),
                f"chance of mutation {population.mutation:g}" * (not any(r.mutates for r in roles)),
            ]
            yield from filter(None, ["; ".join(filter(None, numbers))])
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


def _sizes(entry: Any, reader: Reader) -> tuple[int, ...]:
    """Return each role's N, or none if they are infinite."""
    key, roles = "population.size", reader.space.roles

    def size(key: str, entry: Any) -> int:
        otherwise = ", or inf for the replicator equation"
        return 0 if is_infinite(entry) else reader.whole(key, entry, 2, MAX_INDIVIDUALS, otherwise)

    if isinstance(entry, dict):
        raise Mistake(key, "is a table; give one number, or a list with one for each role, in their order")
    if not isinstance(entry, list):
        sizes = (size(key, entry),) * len(roles)
    elif len(roles) > 1:
        sizes = listed(key, entry, roles, size)
    elif len(entry) == 1:
        sizes = (size(key, entry[0]),)
    else:
        remedy = "give one number, or a [[game]] section for each size; to try several sizes, sweep over them"
        raise Mistake(key, f"is a list of {len(entry)}, but the game has one role; {remedy}")
    if any(sizes) and not all(sizes):
        raise Mistake(
            f"{key}[{roles[sizes.index(0)]}]",
            "is infinite, but roles are all finite or all infinite; give it a large size, or inf for all",
        )
    return sizes if all(sizes) else ()


def _note_of_infinity(idle: Sequence[str], roles: Sequence[Role]) -> str:
    rule = "the replicator equation" if all(r.dynamics == "replicator" for r in roles) else "game.dynamics"
    return (
        f"population.size: is infinite, so {rule} holds, without {', '.join(idle)} of [population]; "
        f"give a size to use them{', or game.mutator for mutation' * ('mutation' in idle)}"
    )


def _conflicts(roles: Sequence[Role], mutation: float) -> Iterator[Mistake]:
    for role in roles:
        if process := _PROCESS_OF_RULE.get(role.dynamics):
            yield Mistake(
                f"{role.key}.dynamics",
                f'"{role.dynamics}" is for infinite subpopulations, and its finite form is '
                f'population.process = "{process}"; choose that with dynamics = "replicator", '
                "or set population.size = inf",
            )
    if mutation and (key := next((role.key for role in roles if role.mutates), "")):
        remedy = "keep one" if len(roles) == 1 else "remove it, and give a mutator to each role that mutates"
        yield Mistake("population.mutation", f"and {key}.mutator both give the chance of mutation; {remedy}")


def _chance(entry: Any, reader: Reader) -> float:
    if not 0 <= (value := reader.constant("population.mutation", entry)) <= 1:
        raise Mistake("population.mutation", f"is {value:g}; give a chance from 0 to 1")
    return value


def _size_slider(size: float) -> Slider:
    return Slider(2.0, min(default_slider(size).high, float(MAX_INDIVIDUALS)), 1.0, is_whole=True)


PROCESS = FiniteSize()
