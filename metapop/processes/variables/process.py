"""Variables: continuous or switching, and each subpopulation's own or shared by all."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from metapop.errors import Mistake
from metapop.formulas.expression import ZERO, Formula, walk
from metapop.processes.variables.boxes import boxes_of_variable
from metapop.processes.variables.reading import VariableKeys, read_variable
from metapop.scenario import Scenario
from metapop.scenario.base.entries import Reader, is_zero
from metapop.scenario.base.process import Box, Process
from metapop.scenario.base.terms import Change, Reset, Sharing, Term
from metapop.scenario.describe import weighted_sum

if TYPE_CHECKING:
    from metapop.dynamics.lowering import Slots
    from metapop.dynamics.program import Part


class Variables(Process):
    section, meaning, keys = "variables", "Further numbers, such as a resource or the weather", VariableKeys
    is_named = True

    def variables(self, keys: dict[str, VariableKeys]) -> list[str]:
        return list(keys)

    def read(self, keys: dict[str, VariableKeys], reader: Reader) -> Iterator[Term]:
        shared, names = list[Change | Reset](), [name for name in keys if keys[name].shared]
        for name, own in keys.items():
            if terms := reader.attempt(read_variable, name, own, reader):
                if own.shared:
                    reader.attempt(_check_shared, terms, names, reader)
                    shared += terms
                else:
                    yield from terms
        sharing = Sharing(tuple(shared))
        starts = (change.variable.start for change in sharing.changes)
        if any(term.is_random for term in shared) or any(start and start.is_random for start in starts):
            still = Formula(self.section, "0", ZERO)
            yield from (replace(change, drift=still, noise=still) for change in sharing.changes)
            yield sharing
        else:
            # With no chance in them, each subpopulation finds the same path by itself.
            yield from shared

    def part(self, scenario: Scenario, slots: "Slots") -> "Part | None":
        if not scenario.terms.each(Sharing):
            return None
        from metapop.processes.variables.sharing import SharingPart

        return SharingPart()

    def describe(self, scenario: Scenario) -> Iterator[str]:
        changes = {change.variable.name: change for change in scenario.terms.unshared.each(Change)}
        for name, keys in scenario.document.get(self.section, {}).items():
            change, variable = changes[name], changes[name].variable
            if variable.values:
                law = f"{name} switches among {', '.join(f'{value:.10g}' for value in variable.values)}"
                rates = str(keys.get("switching", 0)).replace("'", "")
                law += (
                    f" at the rates {rates}, with row = from"
                    if "[" in rates
                    else f" at the rate {rates} to each"
                )
            else:
                noise = [change.noise] * (not is_zero(change.noise))
                law = f"d{name} = {weighted_sum([change.drift, *noise], ['dt', 'dW'][: 1 + len(noise)])}"
                law += f", reflected within [{variable.low:.10g}, {variable.high:.10g}]" * variable.has_walls
            start = variable.start.text if variable.start else "from the table"
            yield f"{law}; start {start}{'; shared by all' * variable.is_shared}"

    def boxes(self, scenario: Scenario, written: Mapping[str, Any]) -> Iterator[Box]:
        for name, in_file in scenario.document[self.section].items():
            yield from boxes_of_variable(name, in_file, written[name])


def _check_shared(terms: list[Change | Reset], shared: list[str], reader: Reader) -> None:
    start = next(term.variable.start for term in terms if isinstance(term, Change))
    read = [(formula.key, formula.node) for term in terms for formula in term.formulas()]
    read += [(start.key, node) for node in start.terms] if start else []
    own = {leaf: name for name, leaf in reader.space.nodes.items() if name not in shared}
    for key, node in read:
        if name := next((own[leaf] for leaf in walk([node]) if leaf in own), ""):
            fault = f"reads {name}, which belongs to one subpopulation, but the variable is shared by all"
            raise Mistake(
                key, f"{fault}; write it with t and shared variables alone, or remove shared = true"
            )


PROCESS = Variables()
