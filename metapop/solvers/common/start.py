"""The initial law as quadrature rules, which put its mass on a mesh without drawing anything."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.special import betainc, expit, logit, ndtr

from metapop.errors import Mistake
from metapop.formulas.expression import Formula, axes_read
from metapop.formulas.features import box_of, features_along, nonpolynomial_parts
from metapop.formulas.logits import frequencies_at, places_of
from metapop.scenario import Scenario
from metapop.scenario.base.axes import Axis
from metapop.scenario.starts import laws
from metapop.scenario.starts.density import Density
from metapop.solvers.common.lines import RAREST, Rule
from metapop.solvers.common.mesh import Mesh

_POINTS = 2**17
_MOST_DENSITY_POINTS = 1_000_000
# In standard deviations: what holds all the mass that counts, and as far as a weight can be a number. The
# tail between them can still make the spread of a quantity like exp(3y).
_NORMAL_BODY, _NORMAL_TAIL = 6.5, 37.0


@dataclass(frozen=True)
class Part:
    """One part of a mixture, by its law along each coordinate."""

    law: laws.Law
    rules: list[Rule]
    # Per coordinate: whether it takes only the values listed, and whether the others depend on it.
    is_discrete: list[bool]
    is_tied: list[bool]

    def mass_on(self, mesh: Mesh) -> np.ndarray:
        if any(self.is_tied):
            return mesh.deposit([places for places, _ in self.rules], self.rules[0][1])
        factors = [mesh.lines[k].deposit(*_cut_at(self.rules[k], mesh.lines[k].places)) for k in mesh.gridded]
        return reduce(np.multiply.outer, factors, np.ones(())).ravel()


@dataclass(frozen=True)
class ProfilePart(Part):
    joint: list[np.ndarray]
    weights: np.ndarray

    def mass_on(self, mesh: Mesh) -> np.ndarray:
        mass = mesh.deposit(self.joint, self.weights).reshape(mesh.shape)
        # `joint` has one value of each coordinate that is not tied.
        for dimension, k in enumerate(mesh.gridded):
            if not self.is_tied[k]:
                factor = mesh.along(k, mesh.lines[k].deposit(*self.rules[k]))
                mass = mass.sum(axis=dimension, keepdims=True) * factor
        return mass.ravel()


@dataclass(frozen=True)
class DensityPart(Part):
    law: Density

    def mass_on(self, mesh: Mesh) -> np.ndarray:
        law, free = self.law, mesh.first_axis
        room = round(_MOST_DENSITY_POINTS ** (1 / len(mesh.gridded)))
        places, weights = list(mesh.places), np.ones(())
        for k in mesh.gridded:
            nodes, breaks = mesh.lines[k].places, law.breaks(k)
            breaks = np.append(breaks[:: math.ceil(len(breaks) / (room / 4))], breaks[-1])
            nodes = np.clip(expit(nodes) if k < free else nodes, breaks[0], breaks[-1])
            ends = np.union1d(nodes, breaks)
            parts = max(1, min(room, 20_000) // (2 * len(ends)))
            points, lengths = gauss_points(
                ends, parts, later=len(mesh.scenario.space.rests[k]) - 2 if k < free else 0
            )
            points = logit(points) if k < free else points
            places[k], weights = mesh.along(k, points), weights * mesh.along(k, lengths)
        x, y = mesh.state(places)
        values = law.at(x, y)
        mass = mesh.deposit(places, weights * np.where(np.isfinite(values), np.maximum(values, 0), 0))
        if not 0 < mass.sum() < np.inf:
            raise Mistake(law.formula.key, "is too narrow to be put on a mesh; give the start as x and y")
        return mass / mass.sum()


class Start:
    def __init__(self, scenario: Scenario) -> None:
        self.parts = [(weight, _part(scenario, law)) for weight, law in components_of(scenario)]
        self._space = scenario.space

    def mass_on(self, mesh: Mesh) -> np.ndarray:
        mass = np.sum([weight * part.mass_on(mesh) for weight, part in self.parts], axis=0)
        return mass / mass.sum()

    def rule(self, coordinate: int) -> Rule:
        places = [part.rules[coordinate][0] for _, part in self.parts]
        weights = [weight * part.rules[coordinate][1] for weight, part in self.parts]
        return np.concatenate(places), np.concatenate(weights)

    def points(self, coordinate: int) -> np.ndarray:
        """Return the places on this coordinate that hold a mass of their own."""
        places = [part.rules[coordinate][0] for _, part in self.parts if part.is_discrete[coordinate]]
        return np.unique(np.concatenate([[], *places]))

    def is_discrete(self, coordinate: int) -> bool:
        return all(part.is_discrete[coordinate] for _, part in self.parts)

    def is_independent(self, coordinate: int) -> bool:
        first = self.parts[0][1].rules[coordinate]
        return all(
            not part.is_tied[coordinate] and np.array_equal(part.rules[coordinate], first)
            for _, part in self.parts
        )

    def atoms(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return states, one a column, and their probabilities, if the law is no more than that."""
        if not all(all(part.is_discrete) for _, part in self.parts):
            return None
        rules = [self.rule(k) for k in range(len(self.parts[0][1].rules))]
        places = [places for places, _ in rules]
        x = frequencies_at(places, self._space.spans)
        return np.array([*x, *places[self._space.logits :]]), rules[0][1]


def components_of(scenario: Scenario) -> list[tuple[float, laws.Law]]:
    """Return the laws of the initial mixture that have any weight, with their weights."""
    weighted = zip(scenario.initial.weights, scenario.initial.components, strict=True)
    return [(weight, law) for weight, law in weighted if weight > 0]


def _part(scenario: Scenario, law: laws.Law) -> Part:
    d, axes, space = len(scenario.strategies), scenario.axes, scenario.space
    free, count = space.logits, space.logits + len(axes)
    if isinstance(law, laws.Table):
        weights = np.full(law.rows, 1 / law.rows)
        places = [*places_of(law.states, space.spans), *law.states[d:]]
        return Part(law, [(row, weights) for row in places], [True] * count, [True] * count)
    if isinstance(law, Density):
        used = {free + axis for axis in axes_read([law.formula.node])}
        rules = [_beta(1, len(rest) - 1) for rest in space.rests] + [
            _even(a.low, a.high, _POINTS) for a in axes
        ]
        return DensityPart(law, rules, [False] * count, [k < free or k in used for k in range(count)])

    assert isinstance(law, laws.Composed)
    rules = [_position(law, k) for k in range(len(axes))]
    if isinstance(law.x, laws.Profile):
        return _profile(scenario, law, law.x, rules)
    if isinstance(law.x, laws.Dirichlet):
        # Each strategy's share of the rest is an independent beta variable.
        alphas = [law.x.alpha[rest.start : rest.stop] for rest in space.rests]
        rules = [_beta(own[0], sum(own[1:])) for own in alphas] + rules
    else:
        rules = [_point(place) for place in places_of(law.x.values, space.spans)] + rules
    return Part(law, rules, [len(places) == 1 for places, _ in rules], [False] * count)


def _profile(scenario: Scenario, law: laws.Composed, profile: laws.Profile, rules: list[Rule]) -> Part:
    used = axes_read(f.node for f in profile.formulas)
    tied = [k in used and len(places) > 1 for k, (places, _) in enumerate(rules)]
    count = round((2 * _POINTS) ** (1 / max(1, sum(tied))))
    free, own = scenario.space.logits, [_point(places[0]) for places, _ in rules]
    for k in np.flatnonzero(tied).tolist():
        cuts = features_of_start(scenario, profile.formulas, [_point(0)] * free + rules, free + k)
        places, weights = _cut_at(position_rule(law, k, count), cuts[:: 1 + len(cuts) // count])
        own[k] = law.axes[k].confine(places), weights
    picks = np.unravel_index(np.arange(math.prod(len(w) for _, w in own)), [len(w) for _, w in own])
    y = np.array([places[pick] for (places, _), pick in zip(own, picks, strict=True)])
    weights = np.prod([weights[pick] for (_, weights), pick in zip(own, picks, strict=True)], axis=0)
    x = places_of(profile_at(law, y), profile.spans)
    rules = [(places, weights) for places in x] + rules
    discrete = [len(places) == 1 for places, _ in rules]
    return ProfilePart(law, rules, discrete, [any(tied)] * len(x) + tied, [*x, *y], weights)


def features_of_start(
    scenario: Scenario, formulas: Iterable[Formula], rules: list[Rule], k: int
) -> np.ndarray:
    """Return where the formulas bend or jump along a coordinate. Narrow patches lie between such places."""
    box = box_of(scenario.space, map(body_of, rules[scenario.space.logits :]), scenario.run.duration)
    return np.unique(
        features_along(scenario.space, nonpolynomial_parts(f.node for f in formulas), k, box).places
    )


def profile_at(law: laws.Composed, y: np.ndarray) -> np.ndarray:
    """A profile need not make sense far out in a tail, where nobody is ever drawn."""
    assert isinstance(law.x, laws.Profile)
    low, high = np.array([body_of(_position(law, k)) for k in range(len(y))]).T[..., None]
    return law.x.at(y.clip(low, high), law.axes)


def body_of(rule: Rule) -> np.ndarray:
    """Return the least and the greatest place, but for a normal law's far tails."""
    order = np.argsort(rule[0], kind="stable")
    places, weights, least = rule[0][order], rule[1][order], ndtr(-_NORMAL_BODY)
    below, above = np.cumsum(weights), np.cumsum(weights[::-1])[::-1]
    return places[(below > least) & (above > least)][[0, -1]]


def _cut_at(rule: Rule, nodes: np.ndarray) -> Rule:
    """Cut a continuous law's cells at the nodes, which may be closer together than its points."""
    if len(rule[0]) == 1 or not (np.diff(rule[0]) > 0).all():
        return rule
    edges, weights = cells_of(rule, nodes)
    return (edges[1:] + edges[:-1]) / 2, weights


def cells_of(rule: Rule, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return edges around its ascending points and at the `cuts`, and the probability between each two."""
    places, weights = rule
    own = np.convolve(np.pad(places, 1, "reflect", reflect_type="odd"), [0.5, 0.5], "valid")
    edges = np.union1d(own, cuts.clip(own[0], own[-1]))
    return edges, np.diff(edges) * (weights / np.diff(own))[np.searchsorted(own[1:-1], edges[:-1], "right")]


def gauss_points(ends: np.ndarray, parts: int, later: int) -> Rule:
    """Return Gauss's two-point rule on equal parts of each stretch, with weights in any unit.

    If the points are a strategy's share of the rest, so many `later` logits divide what it leaves.
    """
    steps = (np.arange(parts)[:, None] + 0.5 + np.array([-1, 1]) / 12**0.5).ravel() / parts
    points = (ends[:-1, None] + np.diff(ends)[:, None] * steps).ravel()
    return points, np.repeat(np.diff(ends), len(steps)) * (1 - points) ** later


def _point(place: float) -> Rule:
    return np.array([place], float), np.ones(1)


def _even(low: float, high: float, count: int) -> Rule:
    return low + (high - low) * (np.arange(count) + 0.5) / count, np.full(count, 1 / count)


def _beta(a: float, b: float) -> Rule:
    """Return a beta law over logits.

    Each half is summed from its own end, so both tails keep their digits.
    """
    ends = np.sinh(np.linspace(-1, 0, _POINTS // 2 + 1) * np.arcsinh(RAREST))
    low, high = (np.diff(betainc(*shape, expit(ends[1:])), prepend=0) for shape in ((a, b), (b, a)))
    middles = (ends[:-1] + ends[1:]) / 2
    return np.append(middles, -middles[::-1]), np.maximum(np.append(low, high[::-1]), 0)


def _normal(mean: float, sd: float, axis: Axis, count: int) -> Rule:
    room = [np.inf] * 2 if axis.boundary == "open" else [mean - axis.low, axis.high - mean]
    below, above = np.arcsinh(np.clip(np.divide(room, sd), _NORMAL_BODY, _NORMAL_TAIL) / 3)
    ends = 3 * np.sinh(np.linspace(-below, above, count + 1))
    weights = np.where(ends[1:] > 0, -np.diff(ndtr(-ends)), np.diff(ndtr(ends)))
    return mean + sd * (ends[:-1] + ends[1:]) / 2, weights


def _position(law: laws.Composed, axis: int) -> Rule:
    places, weights = position_rule(law, axis)
    return law.axes[axis].confine(places), weights


def position_rule(law: laws.Composed, axis: int, count: int = _POINTS) -> Rule:
    """Return the law of a position before any boundary brings it back."""
    match law.y:
        case laws.Normal(mean, sd) if sd[axis] > 0:
            places, weights = _normal(mean[axis], sd[axis], law.axes[axis], count)
        case laws.Uniform(low, high) if high[axis] > low[axis]:
            places, weights = _even(low[axis], high[axis], count)
        case laws.Normal(values, _) | laws.Uniform(values, _) | laws.Point(values):
            places, weights = _point(values[axis])
    return places, weights / weights.sum()
