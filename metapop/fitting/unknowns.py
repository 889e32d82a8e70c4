"""What a fit varies: shared numbers, and a few more for each site."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from metapop.errors import MetapopError, Mistake
from metapop.fitting.design import Design, changes_only_at_whole_times
from metapop.fitting.free_starts import FreeStart, FreeValue
from metapop.fitting.variants import Variants
from metapop.formulas.arithmetic import JUMPING, Evaluator, constant_value
from metapop.formulas.expression import VARIABLES, Node, walk
from metapop.scenario import Scenario
from metapop.scenario.rereading import definitions, needs_of, read_by

# Where the model is random, the errors' standard deviations are unknowns too. No parameter has such a name.
_SD = "sd of "


def is_sd(name: str) -> bool:
    return name.startswith(_SD)


class Values(NamedTuple):
    """Several trials at once."""

    # By name, and then by (trial, site).
    parameters: dict[str, np.ndarray]
    # By (trial, site, free column), where they are estimated.
    starts: np.ndarray | None

    @property
    def trials(self) -> int:
        return len(next(iter(self.parameters.values())))

    def sds(self, design: Design) -> np.ndarray:
        """Return the first trial's: of the logs of amounts, and of each variable. They are 0 for no error."""
        names = [_SD + name for name in ("log amounts", *(law.variable.name for law in design.laws))]
        return np.array([self.parameters[name][0, 0] if name in self.parameters else 0.0 for name in names])

    def at(self, index: Any) -> "Values":
        parameters = {name: rows[index] for name, rows in self.parameters.items()}
        return Values(parameters, None if self.starts is None else self.starts[index])


class Point(NamedTuple):
    shared: np.ndarray
    # By (unit, column). A unit is a site; or a whole network, whose sites' columns are all among the shared.
    own: np.ndarray


@dataclass(frozen=True)
class Unknown:
    name: str
    # Each is a number, or one for each site.
    guess: float | np.ndarray
    low: float | np.ndarray
    high: float | np.ndarray
    # A change that is not negligible, for lack of a better idea.
    size: float
    is_whole: bool = False
    # Whether it is the start of a role or a variable that the site's first sample does not show.
    is_hidden: bool | np.ndarray = False

    @property
    def is_start(self) -> bool:
        """Return whether it is a column of a free start. Those have no name."""
        return not self.name

    @property
    def is_error(self) -> bool:
        return is_sd(self.name)


class Unknowns:
    """Arrays of columns end in (unit, column), with the `count` shared columns first."""

    def __init__(self, design: Design, variants: Variants, named: list[Unknown], is_random: bool) -> None:
        self._design, self._variants, request = design, variants, design.request
        shared = [unknown for unknown in named if unknown.name not in request.per_site]
        own = [unknown for unknown in named if unknown.name in request.per_site]
        # So many of each kind are the user's parameters. They come first.
        self.named_shared, self.named_own = len(shared), len(own)
        sizes = {"log amounts": 1.0} if design.has_amounts else {}
        sizes |= {law.variable.name: law.size for law in design.laws if law.has_variance}
        for name, size in sizes.items() if is_random else ():
            shared.append(Unknown(_SD + name, 0.1 * size, 1e-3 * size, 10 * size, 0.01 * size))
        for axis in (
            axis for axis in design.scenario.axes if axis.name in variants.unplaced and not is_random
        ):
            ends = axis.low, axis.high
            own.append(
                Unknown(variants.position_names[axis.name], sum(ends) / 2, *ends, (ends[1] - ends[0]) / 10)
            )
        roles = range(len(design.scenario.game.roles)) if design.is_free and not is_random else ()
        self._starts: list[FreeStart | FreeValue] = [FreeStart(design, role) for role in roles]
        self._starts += [FreeValue(design, column) for column in design.free_variables if not is_random]
        for start in self._starts:
            columns = zip(start.guess.T, start.low.T, start.high.T, strict=True)
            own += [Unknown("", *column, size=1.0, is_hidden=start.is_hidden) for column in columns]
        self.shared, self.own, self.is_coupled = shared, own, design.scenario.network is not None
        self.count = len(shared) + len(own) * design.sites * self.is_coupled
        # By site.
        self.unit_of = np.arange(design.sites) * (not self.is_coupled)
        self.guess = self.point_of(self._columns("guess"))
        self.low, self.high, self.sizes = map(self._columns, ("low", "high", "size"))
        # A mask that varies all columns.
        self.every = np.ones(self.low.shape[1], bool)
        self.is_whole, self.is_start, self.is_error = (
            self._columns(field)[0] > 0 for field in ("is_whole", "is_start", "is_error")
        )
        self.is_hidden = self._columns("is_hidden") > 0

    def _columns(self, field: str) -> np.ndarray:
        sites = self._design.sites
        shared = np.array([getattr(unknown, field) for unknown in self.shared], float)
        own = np.array([np.broadcast_to(getattr(u, field), sites) for u in self.own], float).reshape(
            -1, sites
        )
        if self.is_coupled:
            return np.append(shared, own)[None]
        return self.columns_of(Point(shared, own.T))

    @staticmethod
    def columns_of(point: Point) -> np.ndarray:
        return np.hstack([np.broadcast_to(point.shared, (len(point.own), len(point.shared))), point.own])

    def sizes_at(self, columns: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(columns), self.sizes)

    def point_of(self, columns: np.ndarray) -> Point:
        return Point(columns[0, : self.count], columns[:, self.count :])

    def named(self) -> Iterator[tuple[str, list[str], np.ndarray]]:
        """Yield each of the user's parameters, with its sites, and its column or on a network its columns."""
        sites, first = list(self._design.data.sites), len(self.shared)
        for k, unknown in enumerate(self.shared[: self.named_shared]):
            yield unknown.name, [""], np.array([k])
        for k, unknown in enumerate(self.own[: self.named_own]):
            columns = first + k * len(sites) + np.arange(len(sites)) if self.is_coupled else [first + k]
            yield unknown.name, sites, np.array(columns)

    def values_at(self, point: Point) -> Values:
        return self.values(self.columns_of(point)[None])

    def values(self, columns: np.ndarray) -> Values:
        """Take columns by (trial, unit, column)."""
        shape, first = (len(columns), self._design.sites), len(self.shared)
        own = columns[..., first:]
        own = own.reshape(len(columns), -1, shape[1]).swapaxes(1, 2) if self.is_coupled else own
        found = {unknown.name: columns[..., k] for k, unknown in enumerate(self.shared)}
        found |= {unknown.name: own[..., k] for k, unknown in enumerate(self.own) if unknown.name}
        parameters = {
            k: np.broadcast_to(v, shape) for k, v in (self._variants.known(self._design) | found).items()
        }
        if not self._starts:
            return Values(parameters, None)
        edges = np.cumsum([start.guess.shape[1] for start in self._starts])
        by_role = zip(self._starts, np.split(own[..., -edges[-1] :], edges[:-1], axis=2), strict=True)
        return Values(parameters, np.concatenate([start.states(z) for start, z in by_role], axis=2))


def named_unknowns(design: Design, variants: Variants) -> tuple[list[Unknown], Scenario]:
    """Return the user's parameters within their domains, and the scenario away from special values."""
    scenario, bounds = design.scenario, design.request.bounds
    guesses = {name: constant_value(scenario.parameters[name].node) for name in bounds}
    usual = {name: float(values[np.abs(values).argmax()]) for name, values in variants.known(design).items()}
    usual |= {name: min(max(guess, bounds[name][0]), bounds[name][1]) for name, guess in guesses.items()}
    variants.at(usual)

    def refused(values: dict[str, float]) -> set[str]:
        """Return the names whose value the scenario does not allow. Most often one reading shows that."""
        try:
            variants.at(usual | values)
        except MetapopError:
            return set(values) if len(values) == 1 else {k for k, v in values.items() if refused({k: v})}
        return set()

    sizes = {name: abs(usual[name]) or min(1.0, (high - low) / 10) for name, (low, high) in bounds.items()}
    steps = {name: 0.0371 * min(sizes[name], high - low) for name, (low, high) in bounds.items()}
    near = {k: usual[k] + (step if usual[k] + step < bounds[k][1] else -step) for k, step in steps.items()}
    near |= {name: 2 * usual[name] - near[name] for name in refused(near)}
    whole = refused(near)
    for name in sorted(whole):
        _check_mutator_may_vary(variants, usual | {name: near[name]}, name)
    whole |= _thresholds(design, variants.at(usual))
    # Rates and shares end at 0 and 1, and the sign of a noise is never seen.
    positive = refused({k: -1e-3 * sizes[k] for k, (low, _) in bounds.items() if low < 0 <= usual[k]})
    shares = refused({k: 1.01 for k, (_, high) in bounds.items() if usual[k] <= 1 < high})
    shares -= refused(dict.fromkeys(shares, 1 - 1e-9))
    unknowns, general = [], usual | {name: value for name, value in near.items() if name not in whole}
    in_mutator = read_by(scenario, (q.text for role in scenario.game.roles for q in sum(role.mutator, ())))
    for name, (low, high) in bounds.items():
        if name in whole:
            if not math.isfinite(high - low):
                fault = f'"{name}" is a whole number, or only compared with such, and needs bounds'
                raise Mistake("fit.estimate", f"{fault}; write estimate = {{ {name} = [low, high], ... }}")
            low, high = math.ceil(low), math.floor(high)
            general[name] = high
            variants.at(usual | {name: low})
        if name in positive or (low < 0 <= usual[name] and _is_noise(variants, general, name)):
            low = max(low, 0.0)
        high = 1.0 if name in shares else high
        if name in in_mutator and _breeds_true(variants, usual):
            low, high = (
                _end_of_breeding_true(variants, usual, name, end) if math.isinf(given) else end
                for end, given in zip((low, high), bounds[name], strict=True)
            )
        unknowns.append(
            Unknown(name, usual[name], low, high, min(sizes[name], (high - low) / 10), name in whole)
        )
    return unknowns, variants.at(general)


def _breeds_true(variants: Variants, setting: dict[str, float]) -> bool | None:
    """Return whether each row of a mutator is greatest on the diagonal, or None for refused values."""
    try:
        roles = variants.at(setting).game.roles
    except MetapopError:
        return None
    rows = [
        (i, [constant_value(q.node) for q in row]) for role in roles for i, row in enumerate(role.mutator)
    ]
    return all(row[i] == max(row) for i, row in rows)


def _end_of_breeding_true(variants: Variants, usual: dict[str, float], name: str, end: float) -> float:
    """Bring in a bound. Strategies that swap in each generation may mimic a plain model at sampled times."""
    inner = usual[name]
    outer = float(np.clip(end, inner - 100 * (abs(inner) + 1), inner + 100 * (abs(inner) + 1)))
    if _breeds_true(variants, usual | {name: outer}):
        return end
    while abs(outer - inner) > 1e-8 * max(abs(inner), 1):
        middle = (inner + outer) / 2
        inner, outer = (middle, outer) if _breeds_true(variants, usual | {name: middle}) else (inner, middle)
    return end if _breeds_true(variants, usual | {name: outer}) is None else inner


def _check_mutator_may_vary(variants: Variants, setting: dict[str, float], name: str) -> None:
    try:
        variants.at(setting)
    except MetapopError as error:
        if row := re.search(r"(game\S*\.mutator\[.*\]): sums to", str(error)):
            remedy = f'write one entry of that row as the rest, as in ["1 - {name}", "{name}"]'
            raise Mistake(
                "fit.estimate", f'with any other "{name}", {row[1]} does not sum to 1; {remedy}'
            ) from None


def _thresholds(design: Design, scenario: Scenario) -> set[str]:
    """Return the estimated parameters that act only by comparison with counts or generations."""
    smooth, compared = dict[Node, set[str]](), dict[str, set[str]]()
    defined = definitions(scenario, (name for name, needs in needs_of(scenario).items() if needs))
    continuous = VARIABLES - ({"t"} if changes_only_at_whole_times(scenario) else set())
    roots = [formula.node for formula in scenario.terms.formulas()]
    roots += [
        node for variable in scenario.space.variables if variable.start for node in variable.start.terms
    ]
    for node in walk([*defined.values(), *roots]):
        args = [defined[node.name]] if node.op == "parameter" and node.name in defined else node.args
        smooth[node] = ({node.name} if node.op == "parameter" else set()).union(
            *(smooth[arg] for arg in args)
        )
        if node.op in JUMPING and node.uses.isdisjoint(continuous):
            compared |= {name: compared.get(name, set()) | smooth[node] for name in smooth[node]}
            smooth[node] = set()
    found = (compared.keys() & design.request.bounds).difference(*(smooth[root] for root in roots))
    for name in (name for name in found if compared[name] & design.data.covariates.keys()):
        remedy = f"write a smooth step, such as 1/(1 + exp(({name} - dose)/width))"
        raise Mistake(
            "fit.estimate",
            f'"{name}" is only compared with a covariate, so the likelihood is a staircase; {remedy}',
        )
    return found


def _is_noise(variants: Variants, setting: dict[str, float], name: str) -> bool:
    """Return whether the parameter is only a factor of the diffusion, or of a variable's noise."""
    try:
        if not variants.at(setting).motion.is_random:
            return False
        one, other = (variants.at({**setting, name: sign * setting[name]}) for sign in (1, -1))
    except MetapopError:
        return False
    point = Evaluator(x=np.full(len(one.strategies), 0.3), y=np.full(len(one.space.coordinates), 0.7), t=0.6)
    pairs = [
        pair for pair in zip(one.terms.formulas(), other.terms.formulas(), strict=False) if pair[0] != pair[1]
    ]
    return bool(pairs) and all(
        re.search(r"diffusion|\.noise$", a.key) and point(a.node) == -point(b.node) for a, b in pairs
    )
