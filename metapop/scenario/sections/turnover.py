"""[turnover]: subpopulations die out and are founded again."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from metapop.errors import Mistake
from metapop.formulas.arithmetic import constant_value
from metapop.formulas.expression import REPLACEMENTS, Formula
from metapop.scenario.axes import Axis
from metapop.scenario.entries import Reader, is_zero
from metapop.scenario.sections.keys import Keys, One, OneOrRow, declare
from metapop.scenario.sections.mixing import cell_widths
from metapop.scenario.sections.population import MAX_SIZE, is_infinite
from metapop.wording import unused_name


class TurnoverSection(Keys):
    colonisation: One = declare("The rate at which a subpopulation's copy replaces one of its cell", 0)
    extinction: One = declare("The rate at which a subpopulation is replaced by a copy from its cell", 0)
    cell: OneOrRow = declare("A cell's width, per axis; all of space by default", None)
    founders: One = declare("How many individuals found a subpopulation; an exact copy by default", None)


@dataclass(frozen=True)
class Turnover:
    colonisation: Formula
    extinction: Formula
    # None for all of space, and for an exact copy.
    cell: tuple[float, ...] | None = None
    founders: int | None = None

    @property
    def rates(self) -> tuple[Formula, Formula]:
        return self.colonisation, self.extinction

    @property
    def uses(self) -> frozenset[str]:
        return self.colonisation.node.uses | self.extinction.node.uses

    @property
    def happens(self) -> bool:
        return not all(map(is_zero, self.rates))


def build_turnover(section: TurnoverSection, reader: Reader, axes: tuple[Axis, ...]) -> Turnover:
    colonisation = _rate("turnover.colonisation", section.colonisation, reader)
    extinction = _rate("turnover.extinction", section.extinction, reader)
    if not section.model_fields_set & {"colonisation", "extinction"}:
        reader.notes.append("turnover: has no rate, so nothing is replaced; give colonisation or extinction")
    cell, founders = reader.attempt(cell_widths, "turnover.cell", section.cell, reader, axes), None
    if not is_infinite(section.founders):
        founders = reader.whole("turnover.founders", section.founders, 1, MAX_SIZE, ", or inf for a copy")
    return Turnover(colonisation, extinction, cell, founders)


def _rate(key: str, entry: Any, reader: Reader) -> Formula:
    formula = reader.formula(key, entry)
    if formula.node.is_constant and (value := constant_value(formula.node)) < 0:
        raise Mistake(key, f"is {value:g}; give 0 or more")
    return formula


def counting_observable(taken: Collection[str]) -> dict[str, Formula]:
    """How often a subpopulation has been replaced. Its name gives way to the user's own."""
    name = unused_name("replacements", taken)
    return {name: Formula(f"observables.{name}", "how often it has been replaced", REPLACEMENTS)}
