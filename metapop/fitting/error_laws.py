"""How each variable's column of the data errs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from metapop.errors import Mistake, suggest
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.expression import walk
from metapop.readers.samples.observed import Observations
from metapop.readers.table import groups
from metapop.scenario import Scenario
from metapop.scenario.base.terms import Change
from metapop.scenario.base.variables import Variable
from metapop.scenario.rereading import read_by
from metapop.wording import Remark

# A column that is this close to a sum, by ratio, is that sum as it was rounded.
_ROUNDING = 2e-3


@dataclass(frozen=True)
class ErrorLaw:
    variable: Variable
    # "normal", "lognormal" or "exact"; empty where the data lack the variable.
    kind: str = ""
    # The strategies whose amounts add up to it. It then has no measurement of its own.
    parts: range = range(0)
    # On the scale of the errors: a change that is not negligible, and the unit of the residuals.
    size: float = 1.0
    unit: float = 0.1

    @property
    def has_variance(self) -> bool:
        return self.kind in ("normal", "lognormal")

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """Return them on the scale on which the errors are normal."""
        return np.log(np.maximum(values, 1e-300)) if self.kind == "lognormal" else values

    def unscaled(self, values: np.ndarray) -> np.ndarray:
        values = np.exp(np.minimum(values, 700)) if self.kind == "lognormal" else values
        return np.clip(values, self.variable.low, self.variable.high)


def sums_in(scenario: Scenario, columns: Mapping[str, str]) -> dict[str, range]:
    """Return the variables that fit.columns gives as "A + B", each with those strategies."""
    space, found = scenario.space, {}
    for name in (variable.name for variable in space.own_variables):
        parts = sorted(part.strip() for part in columns.get(name, "").split("+"))
        if len(parts) > 1 and set(parts) <= set(space.strategies):
            own = next(own for own in space.spans if space.strategies.index(parts[0]) in own)
            if parts != sorted(names := space.strategies[own.start : own.stop]):
                remedy = f'add up all strategies of one role, as in "{" + ".join(names)}"'
                raise Mistake(f"fit.columns.{name}", f'is "{columns[name]}"; {remedy}')
            found[name] = own
    return found


def with_error_laws(
    scenario: Scenario, data: Observations, sums: Mapping[str, range]
) -> tuple[Observations, tuple[ErrorLaw, ...]]:
    """Return the data with the `sums` filled in, and a law for each variable."""
    assert scenario.fit
    keys, values, laws, notes = scenario.fit.keys, data.values.copy(), [], list(data.notes)
    totals = {own: data.amounts[:, own].sum(axis=1) for own in scenario.space.spans}
    for variable, column in zip(scenario.space.own_variables, values.T, strict=True):
        if (name := variable.name) in sums:
            column[:] = np.where(totals[sums[name]] > 0, totals[sums[name]], np.nan)
        if variable.is_shared:
            # One measurement may be copied to the rows of all sites.
            firsts = groups([data.times, column], len(column))[1]
            column[~np.isin(np.arange(len(column)), firsts)] = np.nan
        law = _law(scenario, variable, column, data)
        own = next((own for own, total in totals.items() if _is_sum(column, total)), range(0))
        if own and keys.observed == "amounts" and law.kind == "lognormal":
            law = replace(law, parts=own)
            notes += [Remark(f"{name} is the sum of the amounts, and shares their errors")] * (
                name not in sums
            )
        elif own and keys.observed == "counts" and name not in keys.columns:
            notes.append(
                f"{name} equals the size of each sample, and was read as the variable; if it is only that "
                f'size, set fit.columns = {{ {name} = "" }}, and otherwise {{ {name} = "{name}" }}'
            )
        laws.append(law)
    seen = [law.variable.name for law in laws if law.has_variance]
    for name in sorted(keys.errors.keys() - seen):
        remedy = suggest(name, seen) if seen else "leave it out"
        raise Mistake(f"fit.errors.{name}", f"is no continuous variable that the data have; {remedy}")
    return replace(data, values=values, notes=tuple(notes)), tuple(laws)


def _is_sum(column: np.ndarray, total: np.ndarray) -> bool:
    both = (total > 0) & ~np.isnan(column)
    return bool(both.any() and np.allclose(column[both], total[both], rtol=_ROUNDING, atol=0))


def _law(scenario: Scenario, variable: Variable, column: np.ndarray, data: Observations) -> ErrorLaw:
    assert scenario.fit
    name, is_seen = variable.name, ~np.isnan(column)

    def refuse(is_wrong: np.ndarray, fault: str) -> None:
        if is_wrong.any():
            raise Mistake("fit.data", f"{data.unit} {data.lines[is_wrong.argmax()]}: {name} = {fault}")

    if not (seen := column[is_seen]).size:
        return ErrorLaw(variable)
    if variable.values:
        texts = map(str, scenario.document["variables"][name]["values"])
        for other in sorted(read_by(scenario, texts) & {*scenario.fit.bounds, *data.covariates}):
            remedy = f"number the states, and make what they stand for a formula with {other}"
            raise Mistake(f"variables.{name}.values", f'reads "{other}", but the data give them; {remedy}')
        for value in variable.values:
            column[np.isclose(column, value, rtol=1e-5, atol=0)] = value
        refuse(is_seen & variable.excludes(column), variable.fault_in(column[is_seen]))
        return ErrorLaw(variable, "exact")
    is_amount = seen.min() > 0 and _is_amount(scenario, variable)
    if scenario.fit.keys.errors.get(name, "lognormal" if is_amount else "normal") == "lognormal":
        fault = f'has no logarithm; empty the cell, or set fit.errors = {{ {name} = "normal" }}'
        refuse(column <= 0, f"{column[(column <= 0).argmax()]:g} {fault}")
        return ErrorLaw(variable, "lognormal")
    size = float(seen.std() or abs(seen[0]) or 1)
    return ErrorLaw(variable, "normal", size=size, unit=size / 10)


def _is_amount(scenario: Scenario, variable: Variable) -> bool:
    """Return whether it has no upper end and cannot be negative: by its range, or since it rests at 0."""
    if variable.high < np.inf or variable.low >= 0:
        return variable.high == np.inf
    change = next(c for c in scenario.terms.unshared.each(Change) if c.variable.name == variable.name)
    rng, nodes, space = np.random.default_rng(0), [change.drift.node, change.noise.node], scenario.space
    x, y = (rng.random((len(names), 16)) for names in (space.strategies, space.coordinates))
    y[space.nodes[variable.name].index] = 0
    # A first guess of 0 would make any change vanish.
    known = [(leaf, rng.random()) for leaf in walk(nodes) if leaf.op == "parameter"]
    with np.errstate(all="ignore"):
        rates = Evaluator(x=x, y=y, t=rng.random(16), known=known).each(nodes)
    # As N log N is, NaN counts as 0.
    return not any((np.abs(rate) > 0).any() for rate in rates)
