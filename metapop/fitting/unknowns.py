"""What a fit varies: shared numbers, and a few more for each site."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from metapop.errors import MetapopError, Mistake
from metapop.fitting.design import Design
from metapop.fitting.variants import Setting, Variants
from metapop.formulas.arithmetic import Evaluator, constant_value
from metapop.scenario import Scenario

# The standard deviation of the logs of amounts, where the model is random. No parameter has such a name.
SD = "sd of log amounts"
_WIDEST_LOGIT, _ABSENT = 600.0, -800.0


class Values(NamedTuple):
    """Several trials at once."""

    # By name, and then by (trial, site).
    parameters: dict[str, np.ndarray]
    # By (trial, site, strategy), where they are estimated.
    starts: np.ndarray | None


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

    @property
    def is_start(self) -> bool:
        """Return whether it is the log of a ratio of first frequencies. Those have no name."""
        return not self.name


class Unknowns:
    """Arrays of columns end in (unit, column), with the `count` shared columns first."""

    def __init__(self, design: Design, variants: Variants, named: list[Unknown], is_random: bool) -> None:
        self._design, self._variants, request = design, variants, design.request
        shared = [unknown for unknown in named if unknown.name not in request.per_site]
        own = [unknown for unknown in named if unknown.name in request.per_site]
        # So many of each kind are the user's parameters. They come first.
        self.named_shared, self.named_own = len(shared), len(own)
        if is_random and request.keys.observed == "amounts":
            shared.append(Unknown(SD, 0.1, 1e-3, 10.0, 0.01))
        for axis in (
            axis for axis in design.scenario.axes if axis.name in variants.unplaced and not is_random
        ):
            ends = axis.low, axis.high
            own.append(
                Unknown(variants.position_names[axis.name], sum(ends) / 2, *ends, (ends[1] - ends[0]) / 10)
            )
        self._order = None
        if design.is_free and not is_random:
            self._order, logits = _free_starts(design)
            own += logits
        self.shared, self.own, self.is_coupled = shared, own, design.scenario.network is not None
        self.count = len(shared) + len(own) * design.sites * self.is_coupled
        # By site.
        self.unit_of = np.arange(design.sites) * (not self.is_coupled)
        self.guess = self.point_of(self._columns("guess"))
        self.low, self.high, self.sizes = map(self._columns, ("low", "high", "size"))
        self.is_whole, self.is_start = (self._columns(field)[0] > 0 for field in ("is_whole", "is_start"))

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
        if self._order is None:
            return Values(parameters, None)
        logits = np.concatenate([np.zeros((*shape, 1)), own[..., 1 - self._order.shape[1] :]], axis=2)
        x = np.exp(logits - logits.max(axis=2, keepdims=True))
        x = np.take_along_axis(x, self._order.argsort(axis=1)[None], axis=2)
        return Values(parameters, x / x.sum(axis=2, keepdims=True))


def _free_starts(design: Design) -> tuple[np.ndarray, list[Unknown]]:
    """Return each site's strategies, the most common first, and the logs of the others' ratios to that."""
    data, firsts = design.data, design.first_samples[design.edges[:-1]]
    totals = np.add.reduceat(data.amounts, firsts)
    order = np.argsort(-totals, axis=1, kind="stable")
    first = np.add.reduceat(data.amounts, design.first_samples)[design.edges[:-1]]
    least = (
        0.5 if design.request.keys.observed == "counts" else 0.01 * first.max(axis=1, keepdims=True) + 1e-300
    )
    logs = np.take_along_axis(np.log(np.where(first > 0, first, least)), order, axis=1)
    # One that a site never shows is absent from it, unless migrants may have to explain the rest.
    is_absent = (np.take_along_axis(totals, order, axis=1) == 0) & (not design.scenario.network)
    columns = (
        np.where(is_absent, _ABSENT, v).T[1:] for v in (logs - logs[:, :1], -_WIDEST_LOGIT, _WIDEST_LOGIT)
    )
    return order, [Unknown("", guess, low, high, 1.0) for guess, low, high in zip(*columns, strict=True)]


def named_unknowns(design: Design, variants: Variants) -> tuple[list[Unknown], Scenario]:
    """Return the user's parameters within their domains, and the scenario away from special values."""
    scenario, bounds = design.scenario, design.request.bounds
    guesses = {name: constant_value(scenario.parameters[name].node) for name in bounds}
    usual = {name: float(values[np.abs(values).argmax()]) for name, values in variants.known(design).items()}
    usual |= {name: min(max(guess, bounds[name][0]), bounds[name][1]) for name, guess in guesses.items()}
    variants.at(usual)

    def allows(**changes: float) -> bool:
        try:
            return bool(variants.at(usual | changes))
        except MetapopError:
            return False

    unknowns, general = [], dict(usual)
    for name, (low, high) in bounds.items():
        guess = usual[name]
        size = abs(guess) or (min(1.0, (high - low) / 10))
        near = [value for value in (guess + 0.0371 * size, guess - 0.0371 * size) if low <= value <= high]
        near = [value for value in near or [(low + high) / 2] if allows(**{name: value})]
        if is_whole := not near:
            if not math.isfinite(high - low):
                fault = f'"{name}" can only be a whole number, and needs bounds'
                raise Mistake("fit.estimate", f"{fault}; write estimate = {{ {name} = [10, 5000], ... }}")
            low, high, guess = math.ceil(low), math.floor(high), round(guess)
            variants.at(usual | {name: low})
        general[name] = high if is_whole else near[0]
        # Rates and shares end at 0 and 1, and the sign of a noise is never seen.
        if low < 0 <= guess and (not allows(**{name: -1e-3 * size}) or _is_noise(variants, general, name)):
            low = 0.0
        if guess <= 1 < high and allows(**{name: 1 - 1e-9}) and not allows(**{name: 1.01}):
            high = 1.0
        unknowns.append(Unknown(name, guess, low, high, min(size, (high - low) / 10), is_whole))
    return unknowns, variants.at(general)


def _is_noise(variants: Variants, setting: Setting, name: str) -> bool:
    """Return whether the parameter is only a factor of the diffusion."""
    try:
        one, other = (variants.at({**setting, name: sign * np.sum(setting[name])}) for sign in (1, -1))
    except MetapopError:
        return False
    point = Evaluator(x=np.full(len(one.strategies), 0.3), y=np.full(len(one.space.coordinates), 0.7), t=0.6)
    pairs = [
        pair for pair in zip(one.terms.formulas(), other.terms.formulas(), strict=False) if pair[0] != pair[1]
    ]
    return bool(pairs) and all("diffusion" in a.key and point(a.node) == -point(b.node) for a, b in pairs)
