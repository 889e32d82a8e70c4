"""Weighted starts that stand for a continuous law far better than as many independent ones.

They are Sobol' points in independent batches, whose scatter gives the error.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import qmc

from metapop.formulas.intervals import Interval
from metapop.scenario import Scenario
from metapop.scenario.starts import laws
from metapop.scenario.starts.density import Density
from metapop.theory.enclosures import shaping_parts
from metapop.theory.features import features_along
from metapop.theory.lines import frequencies_at, places_of
from metapop.theory.paths.guides import Guide
from metapop.theory.solution import quantities_of
from metapop.theory.start import Part, body_of, position_rule, profile_at

_BATCHES, _LEAST_PER_BATCH = 16, 16
_STANDARD_ERRORS = 4
# The share of the points that crowd, over all coordinates. It differs by batch, so that no two have the same
# strata and agree by that alone.
_CROWDING = np.linspace(0.4, 0.6, _BATCHES)
_DRAWS_OF_A_DENSITY = 2**14


@dataclass(frozen=True)
class Source:
    """One part of the initial law."""

    weight: float
    part: Part
    # By coordinate, for those that are drawn. A table's only one is its row.
    guides: dict[int, Guide]
    # Of the points, in any unit.
    share: float

    @classmethod
    def of(cls, scenario: Scenario, weight: float, part: Part, left_out: float) -> "Source":
        law, free, rules = part.law, len(scenario.strategies) - 1, dict(enumerate(part.rules))
        if isinstance(law, laws.Table):
            rows = np.arange(law.rows) + 0.5, rules[0][1]
            return cls(weight, part, {0: Guide.of(rows, np.zeros(0), 0)} if law.rows > 1 else {}, weight**0.5)
        if isinstance(law, laws.Composed):
            rules = {k: rules[k] for k in range(free) if not isinstance(law.x, laws.Profile)}
            rules |= {free + axis: position_rule(law, axis) for axis in range(len(scenario.axes))}
        guides = {
            k: Guide.of(rule, _features(scenario, part, k), left_out)
            for k, rule in rules.items()
            if len(rule[0]) > 1
        }
        if isinstance(law, Density):
            drawn = law.draw(np.random.default_rng(0), _DRAWS_OF_A_DENSITY)
            places = [*places_of(drawn[: free + 1]), *drawn[free + 1 :]]
            guides = {k: guide.like(places[k]) for k, guide in guides.items()}
        return cls(weight, part, guides, weight**0.5)

    def batch(self, size: int, crowding: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Places by (guide, start), and their weights."""
        law = self.part.law
        if isinstance(law, laws.Table) and 1 < law.rows <= size:
            return np.arange(law.rows)[None] + 0.5, np.ones(law.rows)
        if not self.guides:
            return np.zeros((0, 1)), np.ones(1)
        points = qmc.Sobol(len(self.guides), seed=rng).random(size).T + 2.0**-31
        picks = [
            guide.picked(row, crowding / len(points))
            for guide, row in zip(self.guides.values(), points, strict=True)
        ]
        return np.array([places for places, _ in picks]), np.prod([weights for _, weights in picks], axis=0)

    def states_at(self, drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """And the law's density there, as far as the guides do not have it."""
        law = self.part.law
        if isinstance(law, laws.Table):
            return law.states[:, drawn.sum(axis=0).astype(int)], 1.0
        assert isinstance(law, laws.Composed | Density)
        places = np.array([np.full(drawn.shape[1], rule[0][0]) for rule in self.part.rules])
        places[list(self.guides)] = drawn
        free = len(places) - len(law.axes)
        x = frequencies_at(list(places[:free]))
        y = np.array([axis.confine(row) for axis, row in zip(law.axes, places[free:], strict=True)])
        if isinstance(law, Density):
            return np.vstack([*x, y]), np.nan_to_num(law.at(x, list(y)), posinf=0).clip(0)
        return np.vstack([*(profile_at(law, y) if isinstance(law.x, laws.Profile) else x), y]), 1.0


def _features(scenario: Scenario, part: Part, k: int) -> np.ndarray:
    """Where the formulas bend or jump along a coordinate. Between two such places may be a narrow patch."""
    free = len(scenario.strategies) - 1
    box = [Interval(-30.0, 30.0)] * free + [Interval(*body_of(rule)) for rule in part.rules[free:]]
    formulas = (*quantities_of(scenario).values(), *scenario.dynamic_formulas())
    parts, edges = shaping_parts(f.node for f in formulas), np.linspace(box[k].low, box[k].high, 61)
    found = features_along(scenario, parts, k, edges, [*box, Interval(0.0, scenario.run.duration)])
    return np.unique(found.places)


class Sample:
    """Of about `count` starts."""

    def __init__(self, sources: list[Source], count: int) -> None:
        self._sources, rng = sources, np.random.default_rng(count)
        self._drawn, states, weights = [], [], []
        for source in sources:
            wanted = count / _BATCHES * source.share / sum(s.share for s in sources if s.guides)
            size = 2 ** round(np.log2(max(wanted, _LEAST_PER_BATCH)))
            batches = [source.batch(size, crowding, rng) for crowding in _CROWDING]
            self._drawn.append(np.hstack([places for places, _ in batches]))
            own, density = source.states_at(self._drawn[-1])
            masses = (np.hstack([masses for _, masses in batches]) * density).reshape(_BATCHES, -1)
            states.append(own.reshape(len(own), _BATCHES, -1))
            weights.append(source.weight * masses / masses.sum(axis=1, keepdims=True))
        self.states = np.concatenate(states, axis=2).reshape(len(states[0]), -1)
        self.weights = np.hstack(weights).ravel() / _BATCHES
        # By start: how much of an uncertain spread is owed to it, at most.
        self._blame = np.zeros(len(self.weights))

    def errors(self, values: np.ndarray, mean: float, spread: float, scale: float) -> tuple[float, float]:
        """Of the mean and the spread of a quantity with these values. They count against its `scale`."""
        squares = self.weights * (values - mean) ** 2
        of_mean, of_variance = (
            _STANDARD_ERRORS * _BATCHES**0.5 * terms.reshape(_BATCHES, -1).sum(axis=1).std(ddof=1)
            for terms in (self.weights * (values - mean), squares)
        )
        of_spread = spread - np.sqrt(max(spread**2 - of_variance, 0))
        if spread:
            np.maximum(self._blame, squares / spread**2 * (of_spread / scale), out=self._blame)
        return of_mean, of_spread

    def larger(self, times: int) -> "Sample":
        """One that also crowds where the `errors` so far came from."""
        ends = np.cumsum([drawn.shape[1] // _BATCHES for drawn in self._drawn])
        blames, sources = np.hsplit(self._blame.reshape(_BATCHES, -1), ends[:-1]), []
        for source, drawn, blame in zip(self._sources, self._drawn, blames, strict=True):
            guides = {
                k: guide.towards(places, blame.ravel())
                for (k, guide), places in zip(source.guides.items(), drawn, strict=True)
            }
            share = source.weight**0.5 + blame.sum() / (self._blame.sum() or 1)
            sources.append(replace(source, guides=guides, share=share))
        return Sample(sources, times * len(self.weights))
