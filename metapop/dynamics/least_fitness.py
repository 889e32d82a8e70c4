"""A proven floor under the fitness of some strategies, by branch and bound on intervals."""

from functools import reduce

import numpy as np

from metapop.formulas.expression import ONE, Node, axes_read, number, row_times_x, walk, with_frequencies
from metapop.formulas.intervals import Interval, IntervalEvaluator
from metapop.scenario import Scenario
from metapop.scenario.base.entries import is_zero

# The search ends when the floor is within this share of a value that is reached.
_CLOSE = 1e-3
_MOST_ROUNDS, _MOST_BOXES, _MOST_OPERATIONS = 64, 4096, 10_000


def least_fitness(scenario: Scenario, added: Node, in_window: bool, of_all: bool) -> float:
    """Bound fitness + `added` from below, over all x and t, and all positions or those in space.range.

    With `of_all` it is that of what any individual earns among its company. Otherwise only strategies that
    mutate count, with their fitness at x. It is -inf if there is no proof of any.
    """
    nodes = _candidates(scenario, added, of_all)
    parts, free = list(walk(nodes)), len(scenario.strategies) - 1
    uses = {part.op for part in parts}
    searched = [*range(free * ("x" in uses)), *(free + axis for axis in sorted(axes_read(nodes)))]
    searched += [-1] * ("t" in uses)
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


def _candidates(scenario: Scenario, added: Node, of_all: bool) -> list[Node]:
    game, nodes = scenario.terms.played_game if of_all else scenario.game, list[Node]()
    sources = {pair.source for pair in scenario.terms.jumps.pairs if not is_zero(pair.rate)}
    for k in range(len(scenario.strategies)) if of_all else sorted(sources):
        row = tuple(entry.node for entry in game.payoff[k]) if game.payoff else (game.fitness[k].node,)
        # What is linear in x is least at a pure strategy.
        is_linear = not any("x" in node.uses for node in (*row, added))
        own = _with_the_player(scenario, added, k) if of_all else added
        parts = row if is_linear or not game.payoff else [row_times_x(row)]
        nodes += [Node("+", part, own) for part in parts]
    return list(dict.fromkeys(nodes))


def _with_the_player(scenario: Scenario, node: Node, strategy: int) -> Node:
    """Rewrite a formula of x in terms of the company that an individual of this strategy has."""
    if not (population := scenario.population) or population.self_interaction:
        return node
    counts = [
        Node("*", number(population.size - 1), Node("x", index=k)) for k in range(len(scenario.strategies))
    ]
    counts[strategy] = Node("+", counts[strategy], ONE)
    return with_frequencies(node, [Node("/", count, number(population.size)) for count in counts])


def _evaluator(scenario: Scenario, low: np.ndarray, high: np.ndarray, in_window: bool) -> IntervalEvaluator:
    """Map a box of the unit cube to x, y and t. A strategy takes its share of what the earlier ones leave."""
    free, x, y, rest = len(scenario.strategies) - 1, [], [], Interval(1.0, 1.0)
    for least, most in zip(low[:free], high[:free], strict=True):
        x.append(Interval(rest.low * least, rest.high * most))
        rest = Interval(rest.low * (1 - most), rest.high * (1 - least))
    for k, axis in enumerate(scenario.space.coordinates, free):
        shares = np.array([low[k], high[k]])
        if axis.boundary == "open" and not in_window:
            with np.errstate(divide="ignore"):
                shares = 0.5 + (shares - 0.5) / (1 - np.abs(2 * shares - 1))
        y.append(Interval(*(axis.low + (axis.high - axis.low) * shares)))
    duration = scenario.run.duration
    return IntervalEvaluator(x=[*x, rest], y=y, t=Interval(duration * low[-1], duration * high[-1]))
