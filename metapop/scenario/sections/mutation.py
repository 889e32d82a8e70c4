"""[mutation]: rare jumps from one strategy to another."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from metapop.errors import Mistake
from metapop.formulas.arithmetic import constant_value
from metapop.formulas.expression import ZERO, Formula
from metapop.scenario.entries import Reader, is_zero, square
from metapop.scenario.sections.keys import Keys, OneOrSquare, declare


class MutationSection(Keys):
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


@dataclass(frozen=True)
class Pair:
    source: int
    target: int
    rate: Formula
    fraction: Formula


@dataclass(frozen=True)
class Mutation:
    pairs: tuple[Pair, ...] = ()
    clock: str = "single"
    negative_fitness: str | None = None

    @property
    def happens(self) -> bool:
        return not all(is_zero(pair.rate) for pair in self.pairs)


def build_mutation(section: MutationSection, reader: Reader) -> Mutation:
    d = len(reader.strategies)
    links = [(i, j) for i in range(d) for j in range(d) if i != j]

    def per_link(key: str, entry: Any, most: float, allowed: str) -> list[Formula]:
        if isinstance(entry, list):
            cells = square(key, entry, reader.strategies, lambda key, cell: (key, cell))
            formulas = [reader.formula(*cells[i][j]) for i, j in links]
        else:
            formulas = [reader.formula(key, entry)] * len(links)
        for formula in dict.fromkeys(formulas):
            if formula.node.is_constant and not 0 <= (value := constant_value(formula.node)) <= most:
                raise Mistake(formula.key, f"is {value:g}; give {allowed}")
        return formulas

    rates = per_link("mutation.rate", section.rate, math.inf, "0 or more")
    fractions = per_link("mutation.fraction", section.fraction, 1, "a share from 0 to 1")
    pairs = [
        Pair(*link, rate, fraction) for link, rate, fraction in zip(links, rates, fractions, strict=True)
    ]
    return Mutation(
        tuple(pair for pair in pairs if pair.rate.node != ZERO), section.clock, section.negative_fitness
    )
