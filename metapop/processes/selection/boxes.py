"""What the browser page can edit of each role."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from metapop.formulas.arithmetic import constant_value
from metapop.scenario import Scenario
from metapop.scenario.base.process import Box
from metapop.scenario.base.roles import RULE_NAMES, Role
from metapop.scenario.base.sliders import default_slider
from metapop.scenario.document.toml_text import parse_value

_RULES = {rule: name.removesuffix(" dynamics") for rule, name in RULE_NAMES.items()}
# It sets the reach of the slider, where the file gives no precision.
_TYPICAL_PRECISION = 5


def boxes_of_role(
    scenario: Scenario, index: int, in_file: Mapping[str, Any], written: Mapping[str, Any]
) -> Iterator[Box]:
    """The file's section decides the shapes of the boxes, and the edited one what they hold."""
    role, space = scenario.game.roles[index], scenario.space
    boxes = _earnings(scenario, role, written), *_rule(role, space.simplices[index], in_file, written)
    heading = f"Role: {space.roles[index]}" * (len(space.roles) > 1)
    return (replace(box, key=f"{role.key}.{box.key}", heading=heading) for box in boxes)


def _earnings(scenario: Scenario, role: Role, written: Mapping[str, Any]) -> Box:
    own, against = (scenario.strategies[rows.start : rows.stop] for rows in (role.own, role.against))
    if role.fitness:
        hint = "Each strategy's fitness. In a formula, a name stands for its frequency."
        return Box("fitness", written["fitness"], own, hint=hint, is_wide=True)
    if isinstance(rows := written["payoff"], dict):
        rows = [[parse_value(formula.text) for formula in row] for row in role.payoff]
    hint = "What the row's strategy earns against the column's: a number or a formula."
    if len(scenario.game.roles) > 1:
        hint = "What the row earns against the column."
    return Box("payoff", [value for row in rows for value in row], against, own, hint=hint)


def _rule(
    role: Role, own: tuple[str, ...], in_file: Mapping[str, Any], written: Mapping[str, Any]
) -> Iterator[Box]:
    rule = written.get("dynamics", "replicator")
    yield Box("dynamics", [rule], label="rule", hint="The rule by which frequencies change", menu=_RULES)
    precision = constant_value(role.precision.node) if role.precision.node.is_constant else None
    yield Box(
        "precision",
        [written.get("precision", 1)],
        label="precision",
        hint="β of the logit rule. At 0 players choose at random, and at a large one nearly the best",
        slider=default_slider(("precision" in in_file and precision) or _TYPICAL_PRECISION),
        value=precision,
        is_idle=rule != "logit",
    )
    hint = "Added to every fitness, for what is in proportion to it: births, jumps and mutation"
    yield Box("baseline", [written.get("baseline", 0)], label="baseline", hint=hint)
    if isinstance(in_file.get("mutator"), list):
        chances = [value for row in written["mutator"] for value in row]
        hint = "The chance that the row's strategy gives the column's. Each row sums to 1."
        yield Box("mutator", chances, own, own, label="mutator", hint=hint, relation="to", together=True)
    else:
        hint = "The chance that a birth or a revision gives another strategy, spread evenly over them"
        yield Box("mutator", [written.get("mutator", 0)], label="mutator", hint=hint)
