"""The keys of mixing, and what follows from them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from metapop.errors import Mistake
from metapop.formulas.arithmetic import constant_value
from metapop.formulas.expression import ZERO, Formula, Node, walk
from metapop.formulas.parser import names_in
from metapop.scenario import Scenario
from metapop.scenario.base.cells import among_whom, cell_widths, cells_in_window
from metapop.scenario.base.entries import Reader
from metapop.scenario.base.keys import Keys, One, OneOrRow, declare
from metapop.scenario.base.network import DEGREE
from metapop.scenario.base.process import Box, Costs, Process
from metapop.scenario.base.sliders import default_slider
from metapop.scenario.base.terms import Relaxation
from metapop.scenario.describe import shown

if TYPE_CHECKING:
    from metapop.dynamics.lowering import Slots
    from metapop.dynamics.program import Part

# A trial's metapopulation has 16 to a cell. If that makes over 4,096, it has fewer, but at least 2.
_PER_CELL, _CHEAP_TRIAL, _FEWEST_PER_CELL = 16, 4096, 2


class MixingKeys(Keys):
    rate: One = declare(
        "At which frequencies move towards the mean of their cell, or along each link",
        if_missing="rate = 0.5, or another m, under [mixing]",
    )
    cell: OneOrRow = declare("A cell's width, per axis; all of space by default", None)


class Mixing(Process):
    section, meaning, keys = "mixing", "Exchange within a cell, or along links", MixingKeys

    def read(self, keys: MixingKeys, reader: Reader) -> Iterator[Relaxation]:
        widths = cell_widths("mixing.cell", keys.cell, reader)
        rate = reader.rate("mixing.rate", keys.rate)
        kinds, variable = ["x"] if reader.has_network else ["x", "y"], reader.variable_in(rate.node)
        if variable or not rate.node.uses.isdisjoint(kinds):
            fault = f'"{rate.text}" depends on {variable or reader.first_read(rate.node, *kinds)}'
            allowed = "a patch's position, columns and degree" + ", if there is a [network]" * (
                not reader.has_network
            )
            raise Mistake(rate.key, f"{fault}; it may read t, and {allowed}")
        yield Relaxation(_where_reached(rate, reader), cell=widths)

    def part(self, scenario: Scenario, slots: "Slots") -> "Part":
        from metapop.processes.mixing.coupling import MixingPart

        return MixingPart(bool(scenario.network))

    def costs(self, scenario: Scenario) -> Costs:
        if not (term := scenario.terms.relaxation):
            return Costs()
        d, cells = len(scenario.strategies), cells_in_window(scenario.axes, term.cell)
        trial_size = max(min(_PER_CELL * cells, _CHEAP_TRIAL), _FEWEST_PER_CELL * cells)
        # The memory allows for a cell for each subpopulation.
        return Costs(
            work=4 * d if scenario.population else 2,
            numbers=4 * d + 2 if scenario.network else 2 * d + 17,
            trial_size=trial_size,
        )

    def describe(self, scenario: Scenario) -> Iterator[str]:
        for term in scenario.terms.each(Relaxation):
            yield f"rate {shown(term.rate)}, {among_whom(scenario.axes, term.cell, bool(scenario.network))}"

    def boxes(self, scenario: Scenario, written: Mapping[str, Any]) -> Iterator[Box]:
        (term,) = scenario.terms.each(Relaxation)
        if scenario.parameters.keys().isdisjoint(names_in(str(scenario.document["mixing"]["rate"]))):
            value = constant_value(term.rate.node) if term.rate.node.is_constant else None
            yield Box(
                "mixing.rate",
                [written["rate"]],
                label="mixing",
                hint="The rate at which frequencies move towards the mean of their neighbours",
                heading="Parameters",
                slider=None if value is None else default_slider(value),
                value=value,
            )


def _where_reached(rate: Formula, reader: Reader) -> Formula:
    """Take 0 where nothing leads to a patch, so that m/degree serves there too."""
    network, degree = reader.network, reader.space.nodes.get(DEGREE)
    if (
        not (network and degree in set(walk([rate.node])))
        or DEGREE in network.columns
        or network.degree.all()
    ):
        return rate
    return replace(rate, node=Node("where", Node(">", reader.space.nodes[DEGREE], ZERO), rate.node, ZERO))


PROCESS = Mixing()
