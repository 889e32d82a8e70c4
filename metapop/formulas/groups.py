"""group_mean: the mean of a payoff over groups drawn at random, written out as a sum of ordinary nodes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import islice, product

import numpy as np

from metapop.errors import Mistake
from metapop.formulas import sampling
from metapop.formulas.arithmetic import Evaluator, constant_value
from metapop.formulas.expression import COUNT, ONE, ZERO, Node, degree_in_x, number, walk
from metapop.formulas.rounding import with_exact_ties

GROUP_MEAN, SIZE = "group_mean", "among"
USAGE = f"{GROUP_MEAN}(PAYOFF, k = STRATEGY, {SIZE} = n - 1)"
# Beyond it the binomial coefficients overflow.
MAX_SIZE = 1000
_MOST_TERMS, _MOST_NODES = 5000, 200_000
# How far rounding may take a share past 0 or 1.
_ROUNDING = 1e-9
# Of a draw in which players are counted only with a chance. Most of them are constants.
_MOST_TERMS_BY_CHANCE = 50_000
_OR_REPLACE = "or set population.self_interaction = true to draw with replacement"
_MIXES_ROLES = f"one {GROUP_MEAN} counts strategies of several roles"
_BY_ROLE = (
    "give each role a group of its own, as in "
    f"{GROUP_MEAN}({GROUP_MEAN}(PAYOFF, j = ANOTHER, {SIZE} = m), k = ONE, {SIZE} = n - 1)"
)
_MOST_CORNERS = 4096


@dataclass(frozen=True)
class Pool:
    """The individuals of a finite subpopulation from whom groups are drawn without replacement."""

    # By role.
    sizes: tuple[int, ...]
    # Why a group cannot be drawn from it. That stops a run, and not the reading of a scenario.
    refusals: list[Mistake] = field(default_factory=list)


def free_counts(node: Node) -> list[str]:
    return [leaf.name for leaf in walk([node]) if leaf.op == COUNT] if COUNT in node.uses else []


def group_mean(
    key: str, payoff: Node, shares: Mapping[str, Node], size: Node, spans: Sequence[range], pool: Pool | None
) -> Node:
    """Each of `size` players is of a counted kind with its share, or of none. `spans` are the roles."""
    if own := [name for share in shares.values() for name in free_counts(share) if name in shares]:
        raise Mistake(key, f'a share depends on the count "{own[0]}"; write {USAGE}')
    players = _whole_size(key, size)
    _check_length(key, players, len(shares), sum(COUNT in node.uses for node in walk([payoff])))
    chances = (*shares.values(), reduce(partial(Node, "-"), shares.values(), ONE))
    read = {node.index for node in walk(chances) if node.op == "x"}
    roles = [role for role, own in enumerate(spans) if not read.isdisjoint(own)]
    pure = [range(spans[role].start, 1 + max(read.intersection(spans[role]))) for role in roles]
    guarded = _unsure_chances(key, shares, chances, pure)
    payoffs = _by_counts(key, payoff, list(shares), players)
    if pool and players and roles:
        available = pool.sizes[roles[0]]
        try:
            if len(roles) > 1:
                raise Mistake(
                    key,
                    f"{_MIXES_ROLES}, so it does not say which individuals count; {_BY_ROLE}, {_OR_REPLACE}",
                )
            classes = _classes(key, chances, players, spans[roles[0]], available)
        except Mistake as refusal:
            pool.refusals.append(refusal)
        else:
            guarded = [chance for of in classes for chance in of if chance not in (ZERO, ONE)]
            return _guarded(sampling.without_replacement(payoffs, classes, players, available), guarded)
    return _guarded(sampling.with_replacement(payoffs, chances), guarded)


def _guarded(mean: Node, chances: Sequence[Node]) -> Node:
    """Make the mean undefined where one of the chances is negative, which ends the run."""
    guards = (Node("*", ZERO, Node("sqrt", Node("+", chance, number(_ROUNDING)))) for chance in chances)
    return reduce(partial(Node, "+"), guards, mean)


def _by_counts(key: str, payoff: Node, names: Sequence[str], players: int) -> dict[sampling.Counts, Node]:
    payoff = with_exact_ties(payoff, lambda node: node.uses - {"number", "parameter"} == {COUNT})
    varying, constants, payoffs = [node for node in walk([payoff]) if COUNT in node.uses], Evaluator(), {}
    for counts in sampling.compositions(players, len(names) + 1):
        named = dict(zip(names, counts, strict=False))
        leaves = {Node(COUNT, name=name): count for name, count in named.items()}
        payoffs[counts] = earned = _with_numbers(payoff, varying, leaves, constants)
        if earned.is_constant and not math.isfinite(constants(earned)):
            at = " and ".join(f"{name} = {count}" for name, count in named.items())
            guard = f"where({at.replace('=', '==')}, 0, ...)"
            raise Mistake(key, f"the payoff is not finite at {at}; say what it is there, as in {guard}")
    return payoffs


def _classes(
    key: str, chances: sampling.Chances, players: int, own: range, available: int
) -> dict[sampling.Chances, Node]:
    """Return the frequency of each class of strategies whose individuals count with the same chances."""
    if players > available:
        raise Mistake(
            key,
            f"{SIZE} is {players:,}, but there are only {available:,} individuals to draw from; "
            f"make the group smaller, raise population.size by {players - available:,}, {_OR_REPLACE}",
        )
    if degree_in_x(chances) > 1:
        raise Mistake(
            key,
            "a count's chance is not linear in the frequencies, so it does not say which individuals count; "
            "give each count a sum such as ONE + p*ANOTHER, and work out the rest in the payoff, "
            f"{_OR_REPLACE}",
        )
    x, classes = [Node("x", index=k) for k in own], dict[sampling.Chances, Node]()
    varying, constants = [node for node in walk(chances) if "x" in node.uses], Evaluator()
    for one in x:
        pure = {other: int(other == one) for other in x}
        of = tuple(_with_numbers(chance, varying, pure, constants) for chance in chances)
        classes[of] = Node("+", classes[of], one) if of in classes else one
    fitting = (
        size
        for size in range(players, 0, -1)
        if sampling.terms_without_replacement(list(classes), size) <= _MOST_TERMS_BY_CHANCE
    )
    if (most := next(fitting)) < players:
        raise Mistake(
            key,
            f"{GROUP_MEAN} among {players} has too many terms, since players count only with a chance; "
            f"lower {SIZE} to {most}, {_OR_REPLACE}",
        )
    return classes


def _whole_size(key: str, size: Node) -> int:
    if COUNT in size.uses:
        raise Mistake(
            key,
            f"{SIZE} depends on a count; count several strategies at once, as in "
            f"{GROUP_MEAN}(PAYOFF, k = ONE, j = ANOTHER, {SIZE} = n - 1)",
        )
    if not size.is_constant:
        raise Mistake(key, f"{SIZE} changes during the run; give a whole number, or a formula of constants")
    value = constant_value(size)
    if not (0 <= value <= MAX_SIZE and abs(value - round(value)) < _ROUNDING):
        given = "".join(f", with {n.name} = {n.value:.12g}" for n in walk([size]) if n.op == "parameter")
        raise Mistake(
            key,
            f"{SIZE} is {value:.12g}{given}; make it a whole number of players, from 0 to {MAX_SIZE:,}",
        )
    return round(value)


def _check_length(key: str, players: int, kinds: int, operations: int) -> None:
    most_terms = min(_MOST_TERMS, _MOST_NODES // (operations + kinds))
    if (terms := math.comb(players + kinds, kinds)) > most_terms:
        most = sum(math.comb(size + kinds, kinds) <= most_terms for size in range(1, players))
        raise Mistake(
            key,
            f"{GROUP_MEAN} among {players} has {terms:,} terms, which is too many; "
            f"count fewer strategies, or make the group smaller: no more than {SIZE} = {most} can fit",
        )


def _with_numbers(
    root: Node, varying: Sequence[Node], leaves: Mapping[Node, int], constants: Evaluator
) -> Node:
    """What is then a plain number is worked out. Parameters stay, so that changing one compiles nothing."""
    new: dict[Node, Node] = {}
    for node in varying:
        args = [new.get(arg, arg) for arg in node.args]
        if not args:
            new[node] = number(leaves[node]) if node in leaves else node
        elif node.op == "where" and args[0].op == "number" and not math.isnan(args[0].value):
            new[node] = args[1] if args[0].value else args[2]
        elif all(arg.op == "number" for arg in args):
            new[node] = number(constants(Node(node.op, *args)) + 0.0)
        elif COUNT not in node.uses and ZERO in {"*": args, "/": args[:1]}.get(node.op, ()):
            # Those of another strategy have no chance under p*a, whatever p is.
            new[node] = ZERO
        else:
            new[node] = Node(node.op, *args, index=node.index)
    return new.get(root, root)


def _unsure_chances(
    key: str, shares: Mapping[str, Node], chances: Sequence[Node], pure: Sequence[range]
) -> list[Node]:
    """Return the chances that must be checked during the run. `pure` has the strategies to try, by role."""
    parts = list(walk(shares.values()))
    if all(part.uses <= {"x", "number", "parameter"} for part in parts):
        corners = list(islice(product(*pure), _MOST_CORNERS))
        rows = range(pure[-1].stop if pure else 0)
        x = np.array([[k in corner for corner in corners] for k in rows], float)
        if any(np.any(value < -_ROUNDING) for value in Evaluator(x=x).each(chances)):
            remedy = "give each count a frequency of its own, such as a strategy's name"
            raise Mistake(
                key,
                f"the chance of being counted in {' or '.join(shares)} can leave the range 0 to 1"
                + (f", since {_MIXES_ROLES}; {_BY_ROLE}" if len(pure) > 1 else f"; {remedy}"),
            )
        if (len(pure) == 1 and all(part.op in ("x", "+") for part in parts)) or chances[-1].is_constant:
            return []
    return list(chances)
