"""A scenario at many values of its parameters, without reading it again for each."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from metapop.formulas.arithmetic import Evaluator, Value
from metapop.formulas.expression import COUNT, EVENTS, Node, walk
from metapop.formulas.groups import GROUP_MEAN
from metapop.scenario.base.unchecked import section_of
from metapop.scenario.rereading import definitions, fixed_by, needs_of, read_by, reader_for
from metapop.scenario.scenario import Scenario
from metapop.scenario.sections.initial import formulas_of_a_point
from metapop.scenario.starts.laws import onto_simplex

# What only these, the drift, and a variable's start and change read cannot alter the kind of run.
_PLAIN_SECTIONS = ("description", "name", "parameters", "sliders", "game", "initial", "observables")
# A start that is further off the simplex gets a note or an error, for which it must be read.
_ROUNDING = 1e-9


class Points(NamedTuple):
    # The values of those parameters that are not as in the scenario, by their nodes.
    parameters: dict[Node, Value]
    # By (row, point).
    starts: np.ndarray
    # Whether reading the scenario with those values would give this start, and nothing to say.
    are_sound: np.ndarray


class Parametric:
    """The scenario must start at one point, and have no map, whose table may hold a parameter's value."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, reader, parameters = scenario, reader_for(scenario, (), None), scenario.parameters
        motion = {k: v for k, v in section_of(scenario.document, "motion").items() if k != "drift"}
        variables = [
            {k: v for k, v in keys.items() if k not in ("start", "change")}
            for keys in section_of(scenario.document, "variables").values()
        ]
        document = {**scenario.document, "motion": motion, "variables": variables}
        fixed = fixed_by(scenario, document, but=_PLAIN_SECTIONS)
        formulas = [
            *scenario.terms.formulas(),
            *(role.baseline for role in scenario.game.roles),
            *scenario.observables.values(),
        ]
        # The chances of a group are checked as it is read.
        for formula in (*parameters.values(), *formulas):
            if GROUP_MEAN in formula.text:
                reader.formula(formula.key, formula.text, EVENTS, COUNT)
        fixed |= read_by(scenario, (leaf.name for leaf in walk(reader.chances) if leaf.op == "parameter"))
        # Those that may differ between points.
        self.free = frozenset(name for name, f in parameters.items() if f.node.is_constant) - fixed
        derived = definitions(scenario, (name for name, needs in needs_of(scenario).items() if needs))
        self._derived = {parameters[name].node: definition for name, definition in derived.items()}
        self._x, self._y = formulas_of_a_point(scenario.document["initial"], reader)
        self._constants = [f.node for f in formulas if f.node.is_constant and f.node.args]
        of_variables = [node for v in scenario.space.variables if v.start for node in v.start.terms]
        self._varies_start = any("parameter" in node.uses for node in (*self._x, *self._y, *of_variables))
        self._start = self._starts({}, 1)

    def at(self, values: Mapping[str, Value], count: int, x: np.ndarray | None = None) -> Points:
        """Take a number, or `count` of them, for each of some `free` parameters; and other frequencies."""
        known = {self._scenario.parameters[name].node: value for name, value in values.items()}
        for node, definition in self._derived.items():
            if node not in known:
                known[node] = Evaluator(known=known.items())(definition)
        starts, are_sound = self._starts(known, count) if self._varies_start else self._start
        starts = starts.repeat(count // starts.shape[1], axis=1)
        if x is not None:
            starts[: len(x)] = x
            are_sound = are_sound & self._fill_variables(starts, known)
        for value in (*known.values(), *Evaluator(known=known.items()).each(self._constants)):
            are_sound = are_sound & np.isfinite(value)
        for role in self._scenario.game.roles:
            are_sound = are_sound & role.is_valid_at(Evaluator(known=known.items()))
        return Points(known, starts, np.resize(are_sound, count))

    @np.errstate(all="ignore")
    def _starts(self, known: Mapping[Node, Value], count: int) -> tuple[np.ndarray, np.ndarray]:
        space, d = self._scenario.space, len(self._x)
        rows, are_sound = np.empty((len(space.state_names), count)), np.ones(count, bool)
        for k, (axis, node) in enumerate(zip(space.axes, self._y, strict=True), d):
            rows[k] = Evaluator(known=known.items())(node)
            are_sound &= ~axis.walls_exclude(rows[k])
            rows[k] = axis.confine(rows[k])
        there = Evaluator(y=rows[d:], known=known.items())
        for k, node in enumerate(self._x):
            rows[k] = there(node)
        for x in (rows[own.start : own.stop] for own in space.spans):
            are_sound &= (np.abs(x.sum(axis=0) - 1) <= _ROUNDING) & (x >= -1e-12).all(axis=0)
            x[:] = onto_simplex(x)
        are_sound &= self._fill_variables(rows, known)
        return rows, are_sound & np.isfinite(rows).all(axis=0)

    def _fill_variables(self, rows: np.ndarray, known: Mapping[Node, Value]) -> np.ndarray:
        """Write their starts, which may read the other rows, and return where those are allowed."""
        space, d, are_sound = self._scenario.space, len(self._x), np.ones(rows.shape[1], bool)
        there = Evaluator(x=rows[:d], y=rows[d:], t=0.0, known=known.items())
        for k, variable in enumerate(space.variables, space.axis_rows.stop):
            rows[k] = variable.start_at(there)
            are_sound &= ~variable.excludes(rows[k])
        return are_sound
