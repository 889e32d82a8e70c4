"""A proven floor under the fitness of some strategies, by branch and bound on intervals."""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from metapop.formulas.expression import Node, axes_read, number, row_times_x, sum_of, walk, with_frequencies
from metapop.formulas.intervals import Interval, IntervalEvaluator
from metapop.scenario import Scenario
from metapop.scenario.base.roles import Role

# The search ends when the floor is within this share of a value that is reached.
_CLOSE = 1e-3
_MOST_ROUNDS, _MOST_BOXES, _MOST_OPERATIONS = 64, 4096, 10_000


def least_fitness(scenario: Scenario, nodes: Sequence[Node], in_window: bool) -> float:
    """Bound these formulas from below, over all x and t, and all positions or those in space.range.

    It is -inf if there is no proof of any.
    """
    parts, spans = list(walk(nodes)), scenario.space.spans
    read, free = {part.index for part in parts if part.op == "x"}, len(scenario.strategies)
    searched = [k for own in spans if not read.isdisjoint(own) for k in own[:-1]]
    searched += [free + axis for axis in sorted(axes_read(nodes))]
    searched += [-1] * any(part.op == "t" for part in parts)
    low = np.zeros((free + len(scenario.space.coordinates) + 1, 1))
    high, reached = np.ones_like(low), np.inf
    for turn in range(int(np.clip(_MOST_OPERATIONS // len(parts), 1, _MOST_ROUNDS))):
        # The boxes, and then a point in each: at first, two corners.
        point = (low + high) / 2 if turn else np.hstack([low, high])
        box = _evaluator(scenario, np.hstack([low, point]), np.hstack([high, point]), in_window)
        found = reduce(
            np.minimum, (box(n).low for n in nodes), np.full(low.shape[1] + point.shape[1], np.inf)
        )
        floors, values = found[: low.shape[1]], found[low.shape[1] :]
        reached = min(reached, values[np.isfinite(values)].min(initial=np.inf))
        floor = min(floors.min(), reached)
        kept = floors < reached
        is_close = floor >= min(0, reached - _CLOSE * abs(reached))
        if is_close or not searched or not 0 < kept.sum() <= _MOST_BOXES:
            break
        k, count = searched[turn % len(searched)], kept.sum()
        low, high = np.tile(low[:, kept], 2), np.tile(high[:, kept], 2)
        low[k, count:] = high[k, :count] = (low[k, :count] + high[k, :count]) / 2
    return float(floor)


def fitness_candidates(role: Role, added: Mapping[int, Node]) -> list[Node]:
    """Return formulas whose least is that of the fitnesses of these strategies, each with what is added."""
    nodes = list[Node]()
    for k, own in added.items():
        row = [entry.node for entry in role.entries_of(k)]
        # What is linear in x is least at a pure strategy.
        is_linear = not any("x" in node.uses for node in (*row, own))
        parts = row if is_linear or not role.payoff else [row_times_x(row, role.against.start)]
        nodes += [Node("+", part, own) for part in parts]
    return list(dict.fromkeys(nodes))


def with_the_player(scenario: Scenario, node: Node, strategy: int) -> Node:
    """Rewrite a formula of x in terms of the company that an individual of this strategy has."""
    if not (population := scenario.population) or population.self_interaction:
        return node
    x = [Node("x", index=k) for k in range(len(scenario.strategies))]
    for own, size in zip(scenario.space.spans, population.sizes, strict=True):
        for k in own if strategy in own else ():
            count = sum_of([Node("*", number(size - 1), x[k]), number(k == strategy)])
            x[k] = Node("/", count, number(size))
    return with_frequencies(node, x)


def _evaluator(scenario: Scenario, low: np.ndarray, high: np.ndarray, in_window: bool) -> IntervalEvaluator:
    """Map a box of the unit cube to x, y and t. A strategy takes its share of what is left of its role."""
    x, y = [], []
    for own in scenario.space.spans:
        rest = Interval(1.0, 1.0)
        for k in own[:-1]:
            x.append(Interval(rest.low * low[k], rest.high * high[k]))
            rest = Interval(rest.low * (1 - high[k]), rest.high * (1 - low[k]))
        x.append(rest)
    for k, axis in enumerate(scenario.space.coordinates, len(x)):
        shares = np.array([low[k], high[k]])
        if (axis.boundary == "open" or axis.high - axis.low == np.inf) and not in_window:
            with np.errstate(divide="ignore"):
                shares = 0.5 + (shares - 0.5) / (1 - np.abs(2 * shares - 1))
        ends = axis.window[0] + axis.width * shares
        y.append(Interval(*(ends.clip(axis.low, axis.high) if axis.has_walls else ends)))
    duration = scenario.run.duration
    return IntervalEvaluator(x=x, y=y, t=Interval(duration * low[-1], duration * high[-1]))
