"""The mean of a payoff over the ways to fill a group, with or without replacement, as ordinary nodes."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial, reduce

from metapop.formulas.expression import ONE, ZERO, Node, number
from metapop.formulas.rounding import nearest_whole

# How many players are of each kind.
Counts = tuple[int, ...]
# The chance that one player is counted as each kind. The last kind is that of the uncounted.
Chances = tuple[Node, ...]

# The `index` of the sums and products of a mean. It changes no value, and lets intervals find the payoffs.
_PART, _WHOLE = 1, 2


def compositions(total: int, parts: int) -> Iterator[Counts]:
    if parts == 1:
        yield (total,)
        return
    for first in range(total + 1):
        yield from ((first, *rest) for rest in compositions(total - first, parts - 1))


def averaged_in(node: Node) -> list[Node]:
    """Return the payoffs other than 0 that a group's mean averages, or none for any other node."""
    payoffs, parts = [], [node] * (node.index == _WHOLE)
    while parts:
        part = parts.pop()
        if not part.index or part.op not in ("+", "*"):
            return []
        if part.op == "+":
            parts += part.args
        else:
            payoffs.append(part.args[0])
    return list(dict.fromkeys(payoffs))


def _mean(payoffs: Mapping[Counts, Node], chance_of: Callable[[Counts], Node]) -> Node:
    terms = [
        Node("*", earned, chance_of(at), index=_PART) for at, earned in payoffs.items() if earned != ZERO
    ]
    total = reduce(partial(Node, "+", index=_PART), terms or [ZERO])
    return Node(total.op, *total.args, index=_WHOLE) if terms else ZERO


def _multinomial(chances: Chances) -> Callable[[Counts], Node]:
    @cache
    def power(kind: int, exponent: int) -> Node:
        # As products, which all solvers know to be smooth, and which are exact at 0 and 1.
        half = exponent // 2
        return Node("*", power(kind, half), power(kind, exponent - half)) if half else chances[kind]

    @cache
    def chance_of(counts: Counts) -> Node:
        ways = math.prod(math.comb(sum(counts[: k + 1]), count) for k, count in enumerate(counts))
        powers = [power(kind, count) for kind, count in enumerate(counts) if count]
        return reduce(partial(Node, "*"), powers, number(ways))

    return chance_of


def _hypergeometric(shares: Sequence[Node], players: int, pool: int) -> Callable[[Counts], Node]:
    """Return Π C(n, k) / C(pool, players). A factor r^k in each makes the divisor 1, without overflow."""
    # As parameters, so that another size of the pool compiles nothing.
    size = Node("parameter", name="group_mean/pool", value=float(pool))
    root = math.exp(-math.log(math.comb(pool, players)) / players)
    r = Node("parameter", name=f"group_mean/root/{players}", value=root)

    def binomials(n: Node) -> list[Node]:
        row = [ONE]
        for k in range(players):
            # Past n the product is 0 already. The sign is dropped for the sake of intervals.
            factor = Node("*", Node("abs", Node("-", n, number(k))), Node("/", r, number(k + 1)))
            row.append(Node("*", row[-1], factor))
        return row

    rows = [binomials(nearest_whole(Node("*", size, share))) for share in shares]
    for row in rows:
        # A pool of one kind then gives exactly 1.
        row[-1] = Node("/", row[-1], binomials(size)[-1])
    return lambda drawn: reduce(partial(Node, "*"), [row[k] for row, k in zip(rows, drawn, strict=True) if k])


def with_replacement(payoffs: Mapping[Counts, Node], chances: Chances) -> Node:
    return _mean(payoffs, _multinomial(chances))


def without_replacement(
    payoffs: Mapping[Counts, Node], classes: Mapping[Chances, Node], players: int, pool: int
) -> Node:
    """`classes` has the share of the pool whose members are counted with the same chances.

    The players are drawn by class, and then each is counted by its own chances.
    """
    laws = [(chances, _multinomial(chances)) for chances in classes]

    @cache
    def expected(drawn: Counts, counted: Counts) -> Node:
        """Return the mean once all are counted but the last few classes, of which so many were `drawn`."""
        if not drawn:
            return payoffs[counted]
        chances, chance_of = laws[-len(drawn)]
        outcomes = {
            more: expected(drawn[1:], tuple(map(sum, zip(counted, more, strict=True))))
            for more in _possible(drawn[0], chances)
        }
        return _mean(outcomes, chance_of) if len(outcomes) > 1 else outcomes.popitem()[1]

    nobody = (0,) * len(laws[0][0])
    by_class = {drawn: expected(drawn, nobody) for drawn in compositions(players, len(classes))}
    return _mean(by_class, _hypergeometric(list(classes.values()), players, pool))


def terms_without_replacement(classes: Sequence[Chances], players: int) -> int:
    """Bound the terms by the ways to give each player a class, and a kind that is possible in it."""
    options = sum(chance != ZERO for chances in classes for chance in chances)
    return math.comb(players + options - 1, players)


def _possible(players: int, chances: Chances) -> Iterator[Counts]:
    kinds = [kind for kind, chance in enumerate(chances) if chance != ZERO]
    for counts in compositions(players, len(kinds)):
        by_kind = dict(zip(kinds, counts, strict=True))
        yield tuple(by_kind.get(kind, 0) for kind in range(len(chances)))
