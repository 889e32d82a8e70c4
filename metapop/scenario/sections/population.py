"""[population]: subpopulations of N individuals, and the process that takes the place of the replicator's."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from metapop.errors import Mistake
from metapop.formulas.expression import Formula, Node, number
from metapop.scenario.entries import Reader
from metapop.scenario.sections.keys import Keys, One, declare
from metapop.wording import unused_name

MAX_SIZE = 10**9
_INFINITE = ("inf", "infinite", "infinity", "∞")
PROCESS_NAMES = {"fermi": "Fermi", "moran": "Moran", "wright-fisher": "Wright-Fisher"}


class PopulationSection(Keys):
    size: One = declare("N, the individuals in each subpopulation; infinite by default", None)
    process: Literal["fermi", "moran", "wright-fisher"] = declare("How individuals are replaced", "fermi")
    intensity: One = declare("w, the intensity of selection", 1)
    mutation: One = declare("μ, the chance that a new individual takes another strategy", 0)
    self_interaction: bool = declare("Whether an individual also plays against itself", False)


@dataclass(frozen=True)
class Population:
    size: int
    process: str = "fermi"
    intensity: float = 1.0
    mutation: float = 0.0
    self_interaction: bool = False

    @property
    def has_generations(self) -> bool:
        """Whether all are replaced at whole times, and not one by one."""
        return self.process == "wright-fisher"


def build_population(section: PopulationSection, reader: Reader) -> Population | None:
    """None for infinite subpopulations."""
    intensity = reader.attempt(reader.non_negative, "population.intensity", section.intensity)
    mutation = reader.attempt(_chance, section.mutation, reader)
    if not is_infinite(section.size):
        size = _size(section.size, reader)
        return Population(size, section.process, intensity, mutation, section.self_interaction)
    if idle := [key for key in PopulationSection.model_fields if key in section.model_fields_set - {"size"}]:
        reader.notes.append(
            f"population.size: is infinite, so the replicator equation holds, without {', '.join(idle)} "
            "of [population]; give a size to use them"
        )
    return None


def is_infinite(entry: Any) -> bool:
    return entry.strip().lower() in _INFINITE if isinstance(entry, str) else entry in (None, math.inf)


def _size(entry: Any, reader: Reader) -> int:
    return reader.whole(
        "population.size", entry, 2, MAX_SIZE, otherwise=", or inf for the replicator equation"
    )


def _chance(entry: Any, reader: Reader) -> float:
    if not 0 <= (value := reader.constant("population.mutation", entry)) <= 1:
        raise Mistake("population.mutation", f"is {value:g}; give a chance from 0 to 1")
    return value


def fixed_names(strategies: Sequence[str], taken: Collection[str]) -> tuple[str, ...]:
    """Of the observables that say whether a strategy has fixed. They give way to the user's own names."""
    names: list[str] = []
    for strategy in strategies:
        names.append(unused_name(f"fixed_{strategy}", {*taken, *names}))
    return tuple(names)


def fixed_observables(strategies: Sequence[str], taken: Collection[str]) -> dict[str, Formula]:
    return {
        name: Formula(f"observables.{name}", f"{strategy} == 1", Node(">=", Node("x", index=k), number(1)))
        for k, (strategy, name) in enumerate(zip(strategies, fixed_names(strategies, taken), strict=True))
    }
