"""What can differ between subpopulations, as far as the scenario's structure tells.

A part of the state is the number of an axis, or `FREQUENCIES`, which vary together.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.expression import Node, degree_in_x, walk
from metapop.formulas.intervals import Interval, IntervalEvaluator
from metapop.scenario.base.axes import Axis
from metapop.scenario.base.entries import is_zero
from metapop.scenario.base.terms import Interaction, Mutant, Reset, Term
from metapop.scenario.scenario import Scenario
from metapop.scenario.starts import laws
from metapop.scenario.starts.patches import OnPatches
from metapop.scenario.workload import brings_in_strategies

FREQUENCIES = -1
# Nobody is ever drawn so many standard deviations from the mean.
_NEVER_DRAWN = 9
_SAMPLE_OF_STARTS = 1001


def parts_read(nodes: Iterable[Node]) -> set[int]:
    return {FREQUENCIES if leaf.op == "x" else leaf.index for leaf in walk(nodes) if leaf.op in ("x", "y")}


def noisy_parts(scenario: Scenario) -> set[int]:
    """Return the parts of the state that have noise of their own."""
    scenario = scenario.unshared
    axes = {k for k, row in enumerate(scenario.motion.diffusion) if not all(map(is_zero, row))}
    axes |= {scenario.space.nodes[term.variable].index for term in scenario.terms.active(Reset)}
    is_scattered = any(term.scatters_frequencies for term in scenario.terms.active(Term))
    return axes | ({FREQUENCIES} if is_scattered else set())


def with_dependants(scenario: Scenario, parts: set[int]) -> set[int]:
    """Return these parts, and all whose change depends on them."""
    scenario = scenario.unshared
    formulas = (*scenario.game.formulas(), *scenario.terms.interaction_formulas())
    needs = {FREQUENCIES: parts_read(formula.node for formula in formulas)}
    walls = {k for k, axis in enumerate(scenario.axes) if axis.boundary == "absorb"}
    for k, drift in enumerate(scenario.motion.drift):
        needs[k] = set() if is_zero(drift) else parts_read([drift.node]) | walls
    while more := {k for k, needed in needs.items() if needed & parts} - parts:
        parts = parts | more
    return parts


def possible_strategies(scenario: Scenario) -> set[int]:
    """Return the strategies that are there at the start, or can arise."""
    d = len(scenario.strategies)
    if brings_in_strategies(scenario):
        return set(range(d))
    found = set(np.flatnonzero(start_box(scenario)[:d, 1]).tolist())
    pairs = [
        pair for pair in scenario.terms.jumps.pairs if not (is_zero(pair.rate) or is_zero(pair.fraction))
    ]
    while more := {pair.target for pair in pairs if pair.source in found} - found:
        found |= more
    return found


@lru_cache(maxsize=4)
def has_one_outcome(scenario: Scenario) -> bool:
    """Return whether selection has no second basin that chance could take a whole metapopulation to.

    That is known of infinite subpopulations that only mix, in a constant matrix game that has a dominant
    strategy or is negative semidefinite.
    """
    (game, *others), d = scenario.game.roles, len(scenario.strategies)
    if others or not game.is_plain:
        return False
    nodes = [formula.node for formula in game.formulas()]
    is_random = scenario.population or any(term.is_random for term in scenario.terms.active(Interaction))
    if is_random or scenario.network or any(node.uses & {"y", "t"} for node in nodes):
        return False
    if degree_in_x(nodes) > (0 if game.payoff else 1):
        return False
    values = Evaluator(x=np.eye(d)).each(nodes)
    payoff = np.reshape(values if game.payoff else np.broadcast_arrays(*values, np.ones(d))[:d], (d, d))
    has_dominant = ((payoff[:, None] > payoff).all(axis=2).sum(axis=1) == d - 1).any()
    on_simplex = (np.eye(d) - 1 / d) @ payoff @ (np.eye(d) - 1 / d)
    return has_dominant or np.linalg.eigvalsh(on_simplex + on_simplex.T).max() <= 1e-12 * abs(payoff).max()


def with_rows_set(scenario: Scenario, rows: Iterable[int]) -> Scenario:
    """Return the scenario as if these rows could start anywhere, since they were set from outside."""
    initial, rows_of_law = scenario.initial, len(scenario.strategies) + len(scenario.axes)
    box = start_box(scenario)[:rows_of_law].copy()
    variables = list(scenario.space.variables)
    for row in rows:
        if row < rows_of_law:
            box[row] = [*[(0, 1)] * len(scenario.strategies), *scenario.windows][row]
        else:
            variables[row - rows_of_law] = replace(variables[row - rows_of_law], start=None)
    space = replace(scenario.space, variables=tuple(variables))
    parts = {"components": (*initial.components, laws.Table(box)), "weights": (*initial.weights, 1)}
    return replace(scenario, initial=replace(initial, space=space, **parts))  # type: ignore[arg-type]


@lru_cache(maxsize=4)
def start_box(scenario: Scenario) -> np.ndarray:
    """Return the least and the greatest start, by (row, end), before it is rounded to individuals."""
    initial, d = scenario.initial, len(scenario.strategies)
    if isinstance(initial, OnPatches):
        box = initial.box(d)
    else:
        weighted = zip(initial.weights, initial.components, strict=True)
        boxes = np.hstack([box_of(scenario, law) for weight, law in weighted if weight > 0])
        box = np.column_stack([boxes.min(axis=1), boxes.max(axis=1)])
    box = _with_variables(initial, box)
    for mutant in scenario.terms.each(Mutant):
        box[scenario.game.role_of(mutant.strategy).own, 0], box[mutant.strategy, 1] = 0, 1
    return box


def _with_variables(initial: laws.InitialLaw, box: np.ndarray) -> np.ndarray:
    space, table = initial.space, initial.table
    d, first = len(space.strategies), space.axis_rows.stop
    box = np.vstack([box[:first], *(variable.window for variable in space.own_variables), box[first:]])
    within = IntervalEvaluator(
        x=[Interval(*row) for row in box[:d]], y=[Interval(*row) for row in box[d:]], t=Interval(0.0, 0.0)
    )
    for row, variable in zip(box[first:], space.own_variables, strict=False):
        if table and variable.name in table.variables:
            row[:] = table.variables[variable.name].min(), table.variables[variable.name].max()
        elif (start := variable.start) and start.law != "categorical":
            (low, high), *others = np.array(within.each(start.terms), float)
            reach = _NEVER_DRAWN * others[0][1] if start.law == "normal" else 0.0
            ends = [low - reach, others[0][1] if start.law == "uniform" else high + reach]
            row[:] = np.clip(ends, variable.low, variable.high)
    return box


def box_of(scenario: Scenario, law: laws.Law) -> np.ndarray:
    """Return the `start_box` of one part of a mixture."""
    if isinstance(law, laws.Table):
        return np.column_stack([law.states.min(axis=1), law.states.max(axis=1)])
    x = np.tile([0.0, 1.0], (len(scenario.strategies), 1))
    if not isinstance(law, laws.Composed):
        return np.vstack([x, *scenario.windows])
    match law.y:
        case laws.Point(values):
            places = np.column_stack([values, values])
        case laws.Uniform(lows, highs):
            places = np.column_stack([lows, highs])
        case laws.Normal(mean, sd):
            places = np.array(mean)[:, None] + np.outer(sd, [-_NEVER_DRAWN, _NEVER_DRAWN])
    y = [_confined(axis, ends) for axis, ends in zip(scenario.axes, places, strict=True)]
    if isinstance(law.x, laws.Point):
        x = np.column_stack([law.x.values] * 2)
    elif isinstance(law.x, laws.Profile):
        box = IntervalEvaluator(y=[Interval(*ends) for ends in y])
        x = np.array(box.each(formula.node for formula in law.x.formulas), float).clip(0, 1)
    return np.vstack([x, *y])


def _confined(axis: Axis, ends: np.ndarray) -> np.ndarray:
    if ends[0] == ends[1]:
        return axis.confine(ends.astype(float))
    is_within = axis.boundary == "open" or (axis.low <= ends[0] and ends[1] <= axis.high)
    return ends if is_within else np.array([axis.low, axis.high])


@lru_cache(maxsize=4)
def middle_position(scenario: Scenario) -> tuple[float, ...]:
    """Return the median of the starts of each axis and variable."""
    starts = scenario.initial.starts(0, scenario.initial.fair_ids(0, _SAMPLE_OF_STARTS))
    return tuple(np.median(starts[len(scenario.strategies) :], axis=1).tolist())
