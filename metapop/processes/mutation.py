"""[mutation]: rare jumps from one strategy to another."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import permutations
from typing import Annotated, Any, Literal

from metapop.formulas.expression import ZERO, Formula, Node
from metapop.scenario import Scenario
from metapop.scenario.base.entries import Read, Reader, is_nested, listed, square
from metapop.scenario.base.generator import Terms
from metapop.scenario.base.keys import Keys, Number, Shape, declare
from metapop.scenario.base.process import Process
from metapop.scenario.base.roles import ROW_TOLERANCE
from metapop.scenario.base.sliders import Slider, default_slider
from metapop.scenario.base.terms import Jumps, Pair
from metapop.scenario.describe import shown

# With roles, a list has one value or matrix for each.
PerPair = Annotated[Any, Shape(Number | list[Number | list[Number] | list[list[Number]]])]


class MutationKeys(Keys):
    rate: PerPair = declare(
        "λ, which fitness multiplies. In a matrix, row = from and column = to",
        if_missing="rate = 0.2, or another λ, under [mutation]",
    )
    fraction: PerPair = declare(
        "γ: the share of a strategy that one jump moves",
        if_missing="fraction = 0.1, or another γ, under [mutation]",
    )
    clock: Literal["single", "pairwise"] = declare("Two forms of thinning with the same law", "single")
    negative_fitness: Literal["clip", "error"] | None = declare(
        "A rate of 0 there, or the end of the run. By default it is clipped for up to a tenth of the time",
        None,
    )


class Mutation(Process):
    section, meaning, keys = "mutation", "Rare jumps from one strategy to another", MutationKeys
    counters, always_counts = ("mutations",), True

    def read(self, keys: MutationKeys, reader: Reader) -> Iterator[Jumps]:
        space = reader.space
        links = [pair for own in space.spans for pair in permutations(own, 2)]

        def per_link(key: str, entry: Any, most: float = math.inf) -> list[Formula]:
            parts: Sequence[tuple[str, Any]] = [(key, entry)] * len(space.roles)
            if len(space.roles) > 1 and isinstance(entry, list):
                parts = listed(key, entry, space.roles, lambda key, part: (key, part))
            read, of_roles = partial(reader.rate, most=most), zip(parts, space.simplices, strict=True)
            return [formula for part, own in of_roles for formula in _within(*part, own, read)]

        formulas = per_link("mutation.rate", keys.rate), per_link("mutation.fraction", keys.fraction, 1)
        rows = zip(links, *formulas, strict=True)
        pairs = tuple(Pair(*link, rate, fraction) for link, rate, fraction in rows if rate.node != ZERO)
        if len(space.roles) == 1 and _is_a_mutator(keys.rate):
            reader.notes.append(
                "mutation.rate: its rows sum to 1, but it gives the rates of jumps, in which a fraction of a "
                "strategy turns at once; for a matrix Q of ordinary mutation, write game.mutator instead"
            )
        yield Jumps(pairs, reader.space.counter("mutations"), keys.clock, keys.negative_fitness)

    def describe(self, scenario: Scenario) -> Iterator[str]:
        names, jumps, links = scenario.strategies, scenario.terms.jumps, dict[str, list[str]]()
        for pair in jumps.pairs:
            rule = f"rate ({shown(pair.rate)}) * fitness, fraction {shown(pair.fraction)}"
            links.setdefault(rule, []).append(f"{names[pair.source]} -> {names[pair.target]}")
        for rule, pairs in links.items():
            are_all = len(pairs) == sum(len(own) * (len(own) - 1) for own in scenario.space.spans)
            yield f"{'every pair' if are_all else ', '.join(pairs)}: {rule}"
        if links:
            on_negative = jumps.negative_fitness or "clip, for up to a tenth of the time"
            yield f"{jumps.clock} clock; on negative fitness: {on_negative}"
        elif not (scenario.population or any(role.mutator for role in scenario.game.roles)):
            yield "none"

    def slider_of_parameter(self, keys: MutationKeys, terms: Terms, parameter: Node) -> Slider | None:
        is_fraction = any(pair.fraction.node == parameter for pair in terms.jumps.pairs)
        return default_slider(parameter.value, is_share=True) if is_fraction else None


def _is_a_mutator(entry: Any) -> bool:
    """Return whether it looks like Q. Rates have no use for a diagonal."""
    rows = entry if is_nested(entry) and all(isinstance(row, list) for row in entry) else []
    if not (rows and all(type(cell) in (int, float) for row in rows for cell in row)):
        return False
    return all(abs(sum(row) - 1) < ROW_TOLERANCE and row[k] > 0.5 for k, row in enumerate(rows))


def _within(key: str, entry: Any, names: Sequence[str], read: Read[Formula]) -> list[Formula]:
    """Read one value or a matrix, and return a formula for each ordered pair of these strategies."""
    pairs = list(permutations(range(len(names)), 2))
    if not isinstance(entry, list):
        return [read(key, entry)] * len(pairs)
    cells = square(key, entry, names, lambda key, cell: (key, cell))
    return [read(*cells[i][j]) for i, j in pairs]


PROCESS = Mutation()
