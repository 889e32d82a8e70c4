"""The scenario of each point. Between some that were read, new numbers are put into the formulas of one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np

from metapop.dynamics.lowering import Slots, lower, split_scenario
from metapop.dynamics.program import Program
from metapop.formulas.arithmetic import Evaluator, constant_value
from metapop.formulas.expression import Formula, Node, walk, with_nodes
from metapop.formulas.rounding import Rounding
from metapop.scenario import Scenario
from metapop.scenario.base.generator import Terms
from metapop.scenario.rereading import definitions, fixed_by, needs_of
from metapop.scenario.saving import data_digests

# These keep their formulas as such, and ask of a constant only that it lie in some interval.
_OF_FORMULAS = ("description", "parameters", "game", "motion", "mutation", "variables")
_PREFIX = "parameters."


class Point(NamedTuple):
    scenario: Scenario
    program: Program
    constants: np.ndarray
    # One that was read, and differs from it at most in numbers of the dynamics that are not 0.
    model: Scenario

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        return cls(scenario, *split_scenario(scenario), scenario)


class Substitution:
    """It gives what reading would, several times as fast. `_affected` lists the parameters that change."""

    def __init__(self, model: Scenario, affected: Sequence[str], others: Sequence[Scenario]) -> None:
        self._model, self._slots, self._definitions = model, Slots(), definitions(model, affected)
        self._program, parameters = lower(model, self._slots), model.parameters
        changed = {parameters[name].node for name in self._definitions}
        self._nodes = []
        for node in walk(formula.node for formula in _formulas(model)):
            if not changed.isdisjoint(node.args):
                changed.add(node)
                self._nodes.append(node)
        self._is_checked = [f.node.is_constant and f.node in changed for f in _formulas(model)]
        self._checked = [f.node for f in compress(_formulas(model), self._is_checked)]
        values = [[constant_value(f.node) for f in compress(_formulas(s), self._is_checked)] for s in others]
        self._low, self._high, self._are_zero = np.min(values, 0), np.max(values, 0), np.equal(values[0], 0)

    @classmethod
    def between(cls, read: Sequence[tuple[Mapping[str, Any], Scenario]]) -> Self | None:
        """Take some points' settings and scenarios. Return None unless it gives each of them exactly."""
        settings, model = read[0]
        if data_digests(model) or not (affected := _affected(model, settings)):
            return None
        if any(len(_formulas(scenario)) != len(_formulas(model)) for _, scenario in read):
            return None
        found = cls(model, affected, [scenario for _, scenario in read])
        for settings, scenario in read:
            point, (program, constants) = found.at(settings), split_scenario(scenario)
            own = scenario.terms, program, constants.tobytes()
            if not point or (point.scenario.terms, point.program, point.constants.tobytes()) != own:
                return None
        return found

    def at(self, settings: Mapping[str, Any]) -> Point | None:
        """Return None if some constant is beyond those that were read, or has become 0."""
        model, given = self._model, {key.removeprefix(_PREFIX): value for key, value in settings.items()}
        new: dict[Node, Node] = {}
        for name, definition in self._definitions.items():
            if name in given:
                value, error = float(given[name]), 0.0
            else:
                definition = with_nodes(definition, new)
                value = constant_value(definition)
                error = constant_value(Rounding()(definition)) if definition.args else definition.error
            new[model.parameters[name].node] = Node("parameter", name=name, value=value, error=error)
        evaluate = Evaluator(known=[(old, np.float64(node.value)) for old, node in new.items()])
        values = np.array(evaluate.each(self._checked))
        is_between = (self._low <= values) & (values <= self._high) & ((values == 0) == self._are_zero)
        if not (is_between.all() and all(role.is_valid_at(evaluate) for role in model.game.roles)):
            return None
        constants = np.array(self._slots.values)
        constants[list(self._slots.sources)] = evaluate.each(self._slots.sources.values())
        for node in self._nodes:
            new[node] = Node(
                node.op, *(new.get(arg, arg) for arg in node.args), index=node.index, name=node.name
            )

        def change(formula: Formula) -> Formula:
            return Formula(formula.key, formula.text, new[formula.node]) if formula.node in new else formula

        parameters = {
            name: Formula(f.key, str(given[name]), new[f.node]) if name in given else change(f)
            for name, f in model.parameters.items()
        }
        terms = Terms(tuple(term.with_formulas(change) for term in model.terms.declared))
        terms = terms.but(terms.game.with_baselines(change(role.baseline) for role in model.game.roles))
        document = {**model.document, "parameters": model.document["parameters"] | given}
        scenario = replace(model, terms=terms, parameters=parameters, document=document)
        return Point(scenario, self._program, constants, model)


def _formulas(scenario: Scenario) -> list[Formula]:
    of_terms = (formula for term in scenario.terms.declared for formula in term.formulas())
    return [*scenario.parameters.values(), *(role.baseline for role in scenario.game.roles), *of_terms]


def _affected(model: Scenario, settings: Mapping[str, Any]) -> list[str]:
    """List the parameters that change, each after those that it reads, or none if more than formulas do."""
    if not all(key.startswith(_PREFIX) and type(value) in (int, float) for key, value in settings.items()):
        return []
    found = dict[str, None]()
    for name, needs in needs_of(model).items():
        if _PREFIX + name in settings or not needs.isdisjoint(found):
            found[name] = None
    return list(found) if fixed_by(model, model.document, but=_OF_FORMULAS).isdisjoint(found) else []
