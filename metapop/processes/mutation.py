"""[mutation]: rare jumps from one strategy to another."""

import math
from collections.abc import Iterator
from typing import Any, Literal

from metapop.formulas.expression import ZERO, Formula, Node
from metapop.scenario import Scenario
from metapop.scenario.base.entries import Reader, square
from metapop.scenario.base.keys import Keys, OneOrSquare, declare
from metapop.scenario.base.process import Process
from metapop.scenario.base.sliders import Slider, default_slider
from metapop.scenario.base.terms import Jumps, Pair, Terms
from metapop.scenario.describe import shown


class MutationKeys(Keys):
    rate: OneOrSquare = declare(
        "λ, which fitness multiplies. In a matrix, row = from and column = to",
        if_missing="rate = 0.2, or another λ, under [mutation]",
    )
    fraction: OneOrSquare = declare(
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
        d = len(reader.strategies)
        links = [(i, j) for i in range(d) for j in range(d) if i != j]

        def per_link(key: str, entry: Any, most: float = math.inf) -> list[Formula]:
            if not isinstance(entry, list):
                return [reader.rate(key, entry, most)] * len(links)
            cells = square(key, entry, reader.strategies, lambda key, cell: (key, cell))
            return [reader.rate(*cells[i][j], most) for i, j in links]

        formulas = per_link("mutation.rate", keys.rate), per_link("mutation.fraction", keys.fraction, 1)
        rows = zip(links, *formulas, strict=True)
        pairs = tuple(Pair(*link, rate, fraction) for link, rate, fraction in rows if rate.node != ZERO)
        yield Jumps(pairs, reader.space.counter("mutations"), keys.clock, keys.negative_fitness)

    def describe(self, scenario: Scenario) -> Iterator[str]:
        names, jumps, links = scenario.strategies, scenario.terms.jumps, dict[str, list[str]]()
        for pair in jumps.pairs:
            rule = f"rate ({shown(pair.rate)}) * fitness, fraction {shown(pair.fraction)}"
            links.setdefault(rule, []).append(f"{names[pair.source]} -> {names[pair.target]}")
        for rule, pairs in links.items():
            are_all = len(pairs) == len(names) * (len(names) - 1)
            yield f"{'every pair' if are_all else ', '.join(pairs)}: {rule}"
        if links:
            on_negative = jumps.negative_fitness or "clip, for up to a tenth of the time"
            yield f"{jumps.clock} clock; on negative fitness: {on_negative}"
        elif not scenario.population:
            yield "none"

    def slider_of_parameter(self, keys: MutationKeys, terms: Terms, parameter: Node) -> Slider | None:
        is_fraction = any(pair.fraction.node == parameter for pair in terms.jumps.pairs)
        return default_slider(parameter.value, is_share=True) if is_fraction else None


PROCESS = Mutation()
