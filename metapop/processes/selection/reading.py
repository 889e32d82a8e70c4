"""The keys of [game], or of one [[game]], to a Role."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np

from metapop.errors import Mistake, suggest
from metapop.formulas.arithmetic import constant_value
from metapop.formulas.expression import ZERO, Formula
from metapop.processes.selection.payoff_file import PayoffFile, instead_of_pairs, payoff_rows
from metapop.readers.names import which
from metapop.scenario.base.entries import Matrix, Reader, is_nested, listed, square
from metapop.scenario.base.keys import Keys, Number, One, OneOrSquare, Row, Shape, declare
from metapop.scenario.base.roles import ROW_TOLERANCE, Role, even_mutator
from metapop.scenario.document.names import MAX_STRATEGIES

# Both players' payoffs, as textbooks print them.
_PAIR = re.compile(r"\([^(),]*[,;][^(),]*\)|[^(),]*(, |;)[^(),]*")
_WITH_A_COMMA = re.compile(r"-?[0-9.]+,-?[0-9.]+")
# With a mutator, each of these rules has a rate for every three strategies.
_CUBIC, _MOST_IF_CUBIC = ("smith", "bnn"), 20


class GameKeys(Keys):
    name: str = declare("With several [[game]] sections: the name of this role", "")
    strategies: list[str] = declare(
        "Their names",
        if_missing='strategies = ["hawk", "dove"] under [game]',
        minItems=2,
        maxItems=MAX_STRATEGIES,
    )
    payoff: Annotated[Any, Shape(list[list[Number]] | PayoffFile)] = declare(
        "The row's strategy earns the entry against the column's", None
    )
    against: str = declare("The role whose strategies are the columns of payoff; of two, the other", "")
    fitness: Row = declare("In place of payoff: a formula per strategy", None)
    baseline: One = declare(
        "Added to every fitness. It leaves replicator selection as it is, and keeps mutation rates positive",
        0,
    )
    dynamics: Literal["replicator", "adjusted", "discrete", "logit", "best-response", "smith", "bnn"] = (
        declare("The rule of change", "replicator")
    )
    precision: One = declare("β of the logit rule. At 0 players choose at random", 1)
    mutator: OneOrSquare = declare(
        "Ordinary mutation: its chance, or a matrix whose row i gives what the young of i are", None
    )

    rivals = ({"payoff"}, {"fitness"})


def read_role(index: int, keys: GameKeys, reader: Reader) -> Role:
    space = reader.space
    key, against = space.key_of_role(index), index
    baseline = reader.attempt(reader.formula, f"{key}.baseline", keys.baseline)
    precision = reader.attempt(reader.rate, f"{key}.precision", keys.precision)
    mutator = reader.attempt(_mutator, f"{key}.mutator", keys.mutator, keys.strategies, reader)
    if mutator and keys.dynamics in _CUBIC and len(mutator) > _MOST_IF_CUBIC:
        fault = (
            f'takes at most {_MOST_IF_CUBIC} strategies under "{keys.dynamics}", and there are {len(mutator)}'
        )
        raise Mistake(f"{key}.mutator", f'{fault}; give fewer, or choose "logit" for players who err')
    if "precision" in keys.model_fields_set and keys.dynamics != "logit":
        reader.notes.append(f'{key}.precision: is for dynamics = "logit", and idle under "{keys.dynamics}"')
    payoff: Matrix = ()
    fitness: tuple[Formula, ...] = ()
    if keys.fitness is None:
        if keys.payoff is None:
            raise Mistake(f"{key}.payoff", f"missing; give a row of payoffs per strategy, or {key}.fitness")
        against = _opponent(f"{key}.against", keys.against, index, space.roles)
        payoff = _payoffs(f"{key}.payoff", keys.payoff, index, against, reader)
    elif keys.payoff is None:
        fitness = listed(f"{key}.fitness", keys.fitness, keys.strategies, reader.formula)
    else:
        raise Mistake(f"{key}.fitness", f"and {key}.payoff both define the game; keep one")
    spans = space.spans[index], space.spans[against]
    return Role(key, *spans, payoff, fitness, baseline, keys.dynamics, precision, mutator)


def _opponent(key: str, name: str, own: int, roles: Sequence[str]) -> int:
    if not name and len(roles) <= 2:
        return len(roles) - 1 - own
    if not name:
        raise Mistake(key, f"missing; name the role whose strategies are the columns: {', '.join(roles)}")
    if (found := which(name, roles)) < 0:
        remedy = suggest(name, roles) if len(roles) > 1 else "give that role a [[game]] section, or remove it"
        raise Mistake(key, f'"{name}" is not the name of a role; {remedy}')
    return found


def _payoffs(key: str, entry: Any, own: int, against: int, reader: Reader) -> Matrix:
    (rows, columns), read = (reader.space.simplices[k] for k in (own, against)), partial(_payoff, reader)
    if isinstance(entry, dict):
        entry = payoff_rows(key, entry, rows, columns, reader)
    if own == against:
        return square(key, entry, rows, read)
    shape = [len(row) if isinstance(row, list) else 0 for row in entry] if is_nested(entry) else []
    if shape != [len(columns)] * len(rows):
        wanted = (
            f"give {len(rows)} rows of {len(columns)}, each in brackets: a row for each of "
            f"{', '.join(rows)}, and a column for each of {reader.space.roles[against]}'s "
            f"{', '.join(columns)}"
        )
        if shape == [len(rows)] * len(columns):
            raise Mistake(key, f"has {len(shape)} rows of {shape[0]}, so it seems transposed; {wanted}")
        raise Mistake(key, f"does not fit the two roles; {wanted}")
    return listed(key, entry, rows, lambda row_key, row: listed(row_key, row, columns, read))


def _payoff(reader: Reader, key: str, entry: Any) -> Formula:
    if (isinstance(entry, list) and len(entry) == 2) or (isinstance(entry, str) and _PAIR.fullmatch(entry)):
        raise Mistake(key, f"is a pair; {instead_of_pairs(reader)}")
    if isinstance(entry, str) and _WITH_A_COMMA.fullmatch(entry):
        remedy = "write decimals with a point, and thousands with no comma. If it is a pair"
        raise Mistake(key, f'"{entry}" has a comma; {remedy}, {instead_of_pairs(reader)}')
    return reader.formula(key, entry)


def _mutator(key: str, entry: Any, names: Sequence[str], reader: Reader) -> Matrix:
    def chance(key: str, entry: Any) -> Formula:
        reader.constant(key, entry)
        return reader.rate(key, entry, 1)

    if entry is None:
        return ()
    if not isinstance(entry, list):
        mutation = chance(key, entry)
        return even_mutator(mutation, len(names)) if mutation.node != ZERO else ()
    matrix = square(key, entry, names, chance)
    values = np.array([[constant_value(q.node) for q in row] for row in matrix])
    for name, total in zip(names, values.sum(axis=1), strict=True):
        if abs(total - 1) > ROW_TOLERANCE:
            is_transposed = np.allclose(values.sum(axis=0), 1, rtol=0, atol=ROW_TOLERANCE)
            remedy = (
                "its columns do, so transpose it: a row gives what the young of its strategy are"
                if is_transposed
                else 'make it sum to 1, with the chance of no mutation on the diagonal. A third is "1/3"'
            )
            raise Mistake(f"{key}[{name}]", f"sums to {total:.10g}, and not to 1; {remedy}")
    return matrix
