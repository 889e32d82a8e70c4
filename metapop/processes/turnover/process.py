"""The keys of turnover, and what follows from them."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from metapop.formulas.arithmetic import constant_value
from metapop.formulas.expression import Formula, Node
from metapop.formulas.parser import names_in
from metapop.scenario import Scenario
from metapop.scenario.base.cells import among_whom, cell_widths, cells_in_window
from metapop.scenario.base.entries import MAX_INDIVIDUALS, Reader, is_infinite
from metapop.scenario.base.generator import Terms
from metapop.scenario.base.keys import Keys, One, OneOrRow, declare
from metapop.scenario.base.process import Box, Costs, Process
from metapop.scenario.base.sliders import Slider, count_slider, default_slider
from metapop.scenario.base.state_space import StateSpace
from metapop.scenario.base.terms import Resampling
from metapop.scenario.describe import counted, shown

if TYPE_CHECKING:
    from metapop.dynamics.lowering import Slots
    from metapop.dynamics.program import Part

# Fewer soon descend from a single one, and lose the rare kinds that may take over a larger run.
_FEWEST_IN_A_TRIAL, _PER_CELL = 4096, 16
_FEW_FOUNDERS = 5
_HINTS = {
    "colonisation": "The rate at which a subpopulation's copy replaces another",
    "extinction": "The rate at which a subpopulation dies out, and is founded again",
    "founders": "How many individuals found a subpopulation; inf for an exact copy",
}


class TurnoverKeys(Keys):
    colonisation: One = declare("The rate at which a subpopulation's copy replaces one that it meets", 0)
    extinction: One = declare(
        "The rate at which a subpopulation is replaced by a copy of one that it meets", 0
    )
    cell: OneOrRow = declare("A cell's width, per axis; all of space by default", None)
    founders: One = declare(
        "How many individuals of each role found a subpopulation; an exact copy by default", None
    )


class Turnover(Process):
    section, meaning, keys = "turnover", "Subpopulations die out, and are founded again", TurnoverKeys
    counters = ("replacements",)

    def read(self, keys: TurnoverKeys, reader: Reader) -> Iterator[Resampling]:
        colonisation = reader.rate("turnover.colonisation", keys.colonisation)
        extinction = reader.rate("turnover.extinction", keys.extinction)
        if not keys.model_fields_set & {"colonisation", "extinction"}:
            reader.notes.append(
                "turnover: has no rate, so nothing is replaced; give colonisation or extinction"
            )
        cell, founders = reader.attempt(cell_widths, "turnover.cell", keys.cell, reader), None
        if not is_infinite(keys.founders):
            otherwise = ", or inf for a copy"
            founders = reader.whole("turnover.founders", keys.founders, 1, MAX_INDIVIDUALS, otherwise)
        yield Resampling(colonisation, extinction, reader.space.counter("replacements"), founders, cell=cell)

    def columns(self, space: StateSpace, terms: Terms) -> dict[str, Formula]:
        counts = super().columns(space, terms).items()
        return {name: replace(formula, text="how often it has been replaced") for name, formula in counts}

    def part(self, scenario: Scenario, slots: "Slots") -> "Part":
        from metapop.processes.turnover.coupling import TurnoverPart

        (term,) = scenario.terms.each(Resampling)
        return TurnoverPart(*map(slots.entry, term.rates))

    def costs(self, scenario: Scenario) -> Costs:
        if not (term := scenario.terms.resampling):
            return Costs()
        trial_size = max(_FEWEST_IN_A_TRIAL, _PER_CELL * cells_in_window(scenario.axes, term.cell))
        # The memory allows for an attempt of each subpopulation in one step.
        numbers = 2 if scenario.network else 4 * len(scenario.strategies) + 29 + 10 * bool(term.cell)
        return Costs(work=1, numbers=numbers, trial_size=trial_size)

    def describe(self, scenario: Scenario) -> Iterator[str]:
        for term in scenario.terms.each(Resampling):
            colonisation, extinction = map(shown, term.rates)
            yield f"colonisation at the rate {colonisation}; extinction at the rate {extinction}"
            how = counted(term.founders, "founder") if term.founders else "an exact copy"
            how += " of each role" * (len(scenario.game.roles) > 1)
            yield f"founded by {how}, {among_whom(scenario.axes, term.cell, bool(scenario.network))}"

    def boxes(self, scenario: Scenario, written: Mapping[str, Any]) -> Iterator[Box]:
        (term,) = scenario.terms.each(Resampling)

        def box(name: str, usual: float, slider: Slider | None, value: float | None) -> Box:
            words: dict[str, Any] = {"label": name, "hint": _HINTS[name]}
            return Box(f"turnover.{name}", [written.get(name, usual)], slider=slider, value=value, **words)

        for name, rate in zip(("colonisation", "extinction"), term.rates, strict=True):
            # A formula needs the room, and its parameters have sliders.
            value = constant_value(rate.node) if rate.node.is_constant else None
            yield box(name, 0, None if value is None else default_slider(value), value)
        yield box("founders", math.inf, count_slider(term.founders or _FEW_FOUNDERS), term.founders)

    def slider_of_parameter(self, keys: TurnoverKeys, terms: Terms, parameter: Node) -> Slider | None:
        is_read = not is_infinite(keys.founders) and parameter.name in names_in(str(keys.founders))
        return count_slider(parameter.value) if is_read and parameter.value.is_integer() else None


PROCESS = Turnover()
