"""Selection: within each role, fitter strategies spread, by the rule of change."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from metapop.formulas.arithmetic import constant_value
from metapop.formulas.expression import ZERO, Node
from metapop.processes.selection.boxes import boxes_of_role
from metapop.processes.selection.reading import GameKeys, read_role
from metapop.scenario import Scenario
from metapop.scenario.base.entries import Reader
from metapop.scenario.base.generator import Terms
from metapop.scenario.base.process import Box, Process
from metapop.scenario.base.roles import RULE_NAMES
from metapop.scenario.base.sliders import Slider, default_slider
from metapop.scenario.base.terms import Game
from metapop.scenario.base.unchecked import sections_of
from metapop.scenario.describe import shown, weighted_sum
from metapop.scenario.workload import is_adaptive

if TYPE_CHECKING:
    from metapop.dynamics.lowering import Slots
    from metapop.dynamics.program import Part


class Selection(Process):
    section, meaning, keys = "game", "The strategies, and what they earn", GameKeys
    if_missing = "a [game] section with strategies and payoff"
    repeats = True

    def simplices(self, keys: list[GameKeys]) -> list[tuple[str, list[str]]]:
        return [(role.name, role.strategies) for role in keys]

    def read(self, keys: list[GameKeys], reader: Reader) -> Iterator[Game]:
        yield Game(tuple(reader.attempt(read_role, k, role, reader) for k, role in enumerate(keys)))

    def part(self, scenario: Scenario, slots: "Slots") -> "Part | None":
        if not is_adaptive(scenario):
            return None
        from metapop.ode.flow import flow_of
        from metapop.processes.selection.adaptive import AdaptivePart

        return AdaptivePart(flow_of(scenario, slots))

    def slider_of_parameter(self, keys: list[GameKeys], terms: Terms, parameter: Node) -> Slider | None:
        chances = (q.node for role in terms.game.roles for row in role.mutator for q in row)
        is_chance = any(parameter in (node, *node.args[:1] * (node.op == "/")) for node in chances)
        return default_slider(min(parameter.value, 0.25) or 0.025) if is_chance else None

    def describe(self, scenario: Scenario) -> Iterator[str]:
        for name, role in zip(scenario.space.roles, scenario.game.roles, strict=True):
            own, against = ([scenario.strategies[k] for k in rows] for rows in (role.own, role.against))
            heading = [f"role {name}"] * (len(scenario.game.roles) > 1)
            if role.revises or ((heading or not role.is_plain) and not scenario.population):
                precision = f", with precision {shown(role.precision)}" * (role.dynamics == "logit")
                heading.append(RULE_NAMES[role.dynamics] + precision)
            if heading:
                yield ": ".join(heading)
            fitness = [weighted_sum(row, against) for row in role.payoff] or map(shown, role.fitness)
            yield from (f"fitness of {k} = {text}" for k, text in zip(own, fitness, strict=True))
            if role.baseline.node != ZERO:
                yield f"baseline, added to each: {shown(role.baseline)}"
            for k, row in zip(own, role.mutator, strict=False):
                shares = (f"{constant_value(q.node):.6g} {j}" for q, j in zip(row, own, strict=True))
                yield f"after mutation, {k} is {', '.join(shares)}"

    def boxes(self, scenario: Scenario, written: Any) -> Iterator[Box]:
        in_file, edited = (
            sections_of(document, "game") for document in (scenario.document, {"game": written})
        )
        for index, sections in enumerate(zip(in_file, edited, strict=True)):
            yield from boxes_of_role(scenario, index, *sections)


PROCESS = Selection()
