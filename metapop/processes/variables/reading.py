"""The keys of one [variables.NAME] to its terms."""

import math
from dataclasses import replace
from itertools import permutations
from typing import Annotated, Any, Literal

import numpy as np

from metapop.errors import Mistake
from metapop.formulas.arithmetic import constant_value
from metapop.formulas.expression import ZERO, Formula, number
from metapop.scenario.base.entries import Reader, describe_entry, is_infinite, is_nested, listed, square
from metapop.scenario.base.keys import Keys, Number, One, OneOrSquare, Row, Shape, declare
from metapop.scenario.base.terms import Change, Reset
from metapop.scenario.base.variables import Start, Variable

# Each is one more level of a formula.
MAX_VALUES = 32
_TERMS_OF_LAWS = {"normal": ("mean", "sd"), "uniform": ("low", "high")}
_TERMS_OF_CHOICES = {"uniform": (), "stationary": (), "categorical": ("weights",)}


class StartKeys(Keys):
    distribution: Literal["normal", "uniform", "stationary", "categorical"] = declare("The law")
    mean: One = declare("Of a normal law", None)
    sd: One = declare("Of a normal law", None)
    low: One = declare("Of a continuous variable's uniform law", None)
    high: One = declare("Of a continuous variable's uniform law", None)
    weights: Row = declare("Of a categorical law: one for each of the values", None)


class VariableKeys(Keys):
    start: Annotated[Any, Shape(Number | StartKeys)] = declare("A number, a formula or a distribution", None)
    change: One = declare("Of a continuous one: du = change dt + noise dW", None)
    noise: One = declare("Of a continuous one: Itô's σ", None)
    range: Row = declare("Of a continuous one: the ends at which it is reflected. Either may be inf", None)
    values: Row = declare("Of a switching one: the numbers among which it jumps", None)
    switching: OneOrSquare = declare("The rate to each other value, or a matrix with row = from", None)
    shared: bool = declare("Whether all subpopulations have one path of it", False)


def read_variable(name: str, keys: VariableKeys, reader: Reader) -> list[Change | Reset]:
    key = f"variables.{name}"
    continuous, switching = (
        [word for word in words if getattr(keys, word) is not None]
        for words in (("change", "noise", "range"), ("values", "switching"))
    )
    if continuous and switching:
        fault = f"is for a continuous variable, and {key}.{switching[0]} for a switching one"
        raise Mistake(f"{key}.{continuous[0]}", f"{fault}; keep one kind, or make two variables")
    if switching:
        variable, rates = _switching(name, keys, reader)
    else:
        low, high = _range(f"{key}.range", keys.range, reader)
        variable, rates = Variable(name, low, high, "reflect" if min(-low, high) < math.inf else "open"), []
    variable = replace(variable, is_shared=keys.shared)
    if keys.start is not None:
        start = _start(f"{key}.start", keys.start, variable, rates, reader)
        sizes = [abs(constant_value(node)) for node in start.terms if node.is_constant]
        variable = replace(variable, start=start, size=max(sizes, default=0) or 1.0)
    drift, noise = (
        reader.formula(f"{key}.{word}", 0 if entry is None else entry)
        for word, entry in (("change", keys.change), ("noise", keys.noise))
    )
    return [Change(variable, drift, noise), *(_resets(name, keys, rates, reader) if switching else ())]


def _range(key: str, entry: Any, reader: Reader) -> tuple[float, ...]:
    def end(key: str, entry: Any) -> float:
        text = str(entry).strip().replace("−", "-")
        if is_infinite(text.lstrip("+-")):
            return -math.inf if text.startswith("-") else math.inf
        return reader.constant(key, entry)

    low, high = (-math.inf, math.inf) if entry is None else listed(key, entry, ["low", "high"], end)
    if not low < high:
        raise Mistake(key, f"is [{low:g}, {high:g}]; give the low end first, and then a higher one")
    return low, high


def _switching(name: str, keys: VariableKeys, reader: Reader) -> tuple[Variable, list[list[Formula]]]:
    """Return the variable, and its rates by (from, to)."""
    key = f"variables.{name}"
    if keys.values is None:
        raise Mistake(f"{key}.values", "missing; list the numbers among which it switches, as in [0, 1]")
    if not (isinstance(keys.values, list) and 2 <= len(keys.values) <= MAX_VALUES):
        raise Mistake(f"{key}.values", f"is {describe_entry(keys.values)}; list 2 to {MAX_VALUES} numbers")
    if keys.switching is None:
        raise Mistake(f"{key}.switching", "missing; give one rate, or a matrix of them with row = from")
    places = [str(k + 1) for k in range(len(keys.values))]
    values = listed(f"{key}.values", keys.values, places, reader.constant)
    low, high = min(values), max(values)
    variable = Variable(name, low, high if high > low else low + max(1, abs(low)), "reflect", values=values)
    if not isinstance(keys.switching, list):
        return variable, [[reader.rate(f"{key}.switching", keys.switching)] * len(values)] * len(values)
    if not is_nested(keys.switching):
        remedy = "give one rate, or a matrix with row = from, as in [[0, 0.1], [0.3, 0]]"
        raise Mistake(f"{key}.switching", f"is {describe_entry(keys.switching)}; {remedy}")
    if 1 < len(set(values)) < len(values):
        twice = next(value for value in values if values.count(value) > 1)
        remedy = "number the states, and make what they stand for a formula under [parameters]"
        raise Mistake(f"{key}.values", f"has {twice:g} twice, so it cannot tell which row applies; {remedy}")
    labels = [f"{value:g}" for value in values]
    cells = square(f"{key}.switching", keys.switching, labels, lambda key, cell: (key, cell))
    rates = [
        [(reader.formula if i == j else reader.rate)(*cell) for j, cell in enumerate(row)]
        for i, row in enumerate(cells)
    ]
    _check_diagonal(f"{key}.switching", rates, reader)
    return variable, rates


def _check_diagonal(key: str, rates: list[list[Formula]], reader: Reader) -> None:
    """It is idle, but may show that the matrix is a transposed generator, or holds probabilities."""
    if not all(rate.node.is_constant for row in rates for rate in row):
        return
    matrix = np.array([[constant_value(rate.node) for rate in row] for row in rates])
    sums = matrix.sum(axis=1)
    if (wrong := (matrix.diagonal() < 0) & (np.abs(sums) > 1e-6 * np.abs(matrix).max())).any():
        remedy = "write 0 on the diagonal, and check that a row gives the rates from its value"
        raise Mistake(
            rates[wrong.argmax()][wrong.argmax()].key, f"is negative, but its row does not sum to 0; {remedy}"
        )
    if (matrix.diagonal() > 0).any() and np.allclose(sums, 1):
        reader.notes.append(
            f"{key}: its rows sum to 1, but it gives rates in continuous time, and its diagonal is idle; "
            "a value lasts 1 / (the sum of its other rates) on average"
        )


def _resets(name: str, keys: VariableKeys, rates: list[list[Formula]], reader: Reader) -> list[Reset]:
    """Give one kind of jump for each number of places ahead in the list of values.

    Its rate is then a constant wherever the rows allow it, and thinning wastes few candidates.
    """

    def by_value(word: str, texts: list[Any]) -> Formula:
        # As text, since finite subpopulations read their formulas again.
        text = f"{texts[-1]}"
        for value, own in zip(keys.values[-2::-1], texts[-2::-1], strict=True):
            text = text if own == texts[-1] == text else f"where({name} == ({value}), {own}, {text})"
        return reader.formula(f"variables.{name}.{word}", text)

    count, resets = len(rates), []
    for ahead in range(1, count):
        targets = [(k + ahead) % count for k in range(count)]
        own = [row[k] for row, k in zip(rates, targets, strict=True)]
        if any(rate.node != ZERO for rate in own):
            rate = by_value("switching", [rate.text for rate in own])
            resets.append(Reset(name, rate, by_value("values", [keys.values[k] for k in targets])))
    return resets


def _start(key: str, entry: Any, variable: Variable, rates: list[list[Formula]], reader: Reader) -> Start:
    def term(key: str, entry: Any) -> Formula:
        formula = reader.formula(key, entry)
        if name := reader.variable_in(formula.node):
            remedy = "name what the starts have in common under [parameters]"
            raise Mistake(key, f'"{formula.text}" depends on the variable {name}; {remedy}')
        return formula

    if variable.values and entry in ("stationary", "uniform"):
        entry = {"distribution": entry}
    if not isinstance(entry, dict):
        formula = term(key, entry)
        return Start(key, formula.text, "formula", (formula.node,))
    law = _law(key, entry, _TERMS_OF_CHOICES if variable.values else _TERMS_OF_LAWS)
    if variable.values:
        return Start(key, law, "categorical", tuple(map(number, _weights(key, entry, rates, reader))))
    first, second = (term(f"{key}.{word}", entry[word]) for word in _TERMS_OF_LAWS[law])
    for formula in (first, second)[: 1 + (law == "uniform")]:
        if formula.node.is_constant and (fault := variable.fault_in(constant_value(formula.node))):
            raise Mistake(formula.key, fault)
    if law == "normal":
        reader.rate(second.key, second.text)
        return Start(
            key, f"normal with mean {first.text} and sd {second.text}", "normal", (first.node, second.node)
        )
    if (
        first.node.is_constant
        and second.node.is_constant
        and constant_value(first.node) > constant_value(second.node)
    ):
        raise Mistake(first.key, f"is above {second.key}; swap them")
    return Start(key, f"uniform on [{first.text}, {second.text}]", "uniform", (first.node, second.node))


def _law(key: str, entry: dict[str, Any], laws: dict[str, Any]) -> str:
    if not isinstance(law := entry.get("distribution"), str) or law not in laws:
        fault = "missing" if law is None else f'"{law}" is not a choice for this kind of variable'
        raise Mistake(f"{key}.distribution", f"{fault}; choose from {', '.join(laws)}")
    needs = f"a {law} distribution takes {' and '.join(laws[law]) or 'no other key here'}"
    for word in sorted(entry.keys() ^ {"distribution", *laws[law]}, key=lambda word: word not in entry):
        raise Mistake(f"{key}.{word}", f"{'unknown key' if word in entry else 'missing'}; {needs}")
    return law


def _weights(key: str, entry: dict[str, Any], rates: list[list[Formula]], reader: Reader) -> Any:
    count = len(rates)
    if entry["distribution"] == "uniform":
        return [1] * count
    if entry["distribution"] == "categorical":
        places = [str(k + 1) for k in range(count)]
        if not any(weights := listed(f"{key}.weights", entry["weights"], places, reader.non_negative)):
            raise Mistake(f"{key}.weights", "are all 0; give one above 0")
        return weights
    generator, otherwise = (
        np.zeros((count, count)),
        'give a value, or the distribution "categorical" with weights',
    )
    for i, j in permutations(range(count), 2):
        if not rates[i][j].node.is_constant:
            raise Mistake(key, f"has no stationary law, since {rates[i][j].key} varies; {otherwise}")
        generator[i, j] = constant_value(rates[i][j].node)
    generator -= np.diag(generator.sum(axis=1))
    balance = np.vstack([generator.T / (np.abs(generator).max() or 1), np.ones(count)])
    weights, _, rank, _ = np.linalg.lstsq(balance, np.eye(count + 1)[-1])
    if rank < count:
        raise Mistake(
            key, f"has no single stationary law, since some values never lead to others; {otherwise}"
        )
    return np.where(weights > 1e-14, weights, 0)
