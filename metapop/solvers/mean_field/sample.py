"""Weighted starts that stand for a continuous law far better than as many independent ones.

They are Sobol' points in independent batches, whose scatter gives the error.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import qmc

from metapop.dynamics.coefficients import shaping_formulas
from metapop.formulas.logits import frequencies_at, places_of
from metapop.scenario import Scenario
from metapop.scenario.grids import bin_states
from metapop.scenario.internal_observables import map_observable
from metapop.scenario.starts import laws
from metapop.solvers.common.aims import OF_GREATEST
from metapop.solvers.common.solution import quantities_of
from metapop.solvers.common.start import Part, features_of_start, position_rule, profile_at
from metapop.solvers.mean_field.importance import Proposal

BATCHES, _LEAST_PER_BATCH = 16, 16
STANDARD_ERRORS = 4
# The share of the points that crowd, over all coordinates. It differs by batch, so that no two have the same
# strata and agree by that alone.
_CROWDING = np.linspace(0.4, 0.6, BATCHES)
_MOST_DRAWS, _MOST_NUMBERS = 2**21, 2**23


@dataclass(frozen=True)
class Source:
    """One part of the initial law."""

    weight: float
    part: Part
    # By coordinate, for those that are drawn. A list has one, for the place in it.
    proposals: dict[int, Proposal]
    # Of the points, in any unit.
    share: float
    spans: tuple[range, ...]
    # The states of a table, or many that were drawn from a density.
    listed: np.ndarray | None = None

    @classmethod
    def of(cls, scenario: Scenario, weight: float, part: Part, left_out: float) -> "Source":
        law, free, spans = part.law, scenario.space.logits, scenario.space.spans
        formulas = [*quantities_of(scenario).values(), *shaping_formulas(scenario)]
        if isinstance(law, laws.Composed):
            rules = dict(enumerate(part.rules[:free]))
            if isinstance(law.x, laws.Profile):
                rules, formulas = {}, [*formulas, *law.x.formulas]
            rules |= {free + axis: position_rule(law, axis) for axis in range(len(scenario.axes))}
            proposals = {
                k: Proposal.of(rule, features_of_start(scenario, formulas, part.rules, k), left_out)
                for k, rule in rules.items()
                if len(rule[0]) > 1
            }
            return cls(weight, part, proposals, weight**0.5, spans)
        if isinstance(law, laws.Table):
            listed, left_out = law.states, 0
        else:
            listed = law.draw(np.random.default_rng(0), _draws_of_a_density(scenario))
        places = [*places_of(listed, spans), *listed[len(scenario.strategies) :]]
        features = [features_of_start(scenario, formulas, part.rules, k) for k in range(len(places))]
        proposal, order = Proposal.over_list(places, features, left_out)
        return cls(weight, part, {0: proposal}, weight**0.5, spans, listed[:, order])

    def batch(self, size: int, crowding: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return places by (proposal, start), and their weights."""
        if self.listed is not None and (rows := self.listed.shape[1]) <= size:
            return np.arange(rows)[None] + 0.5, np.ones(rows)
        if not self.proposals:
            return np.zeros((0, 1)), np.ones(1)
        points = qmc.Sobol(len(self.proposals), seed=rng).random(size).T + 2.0**-31
        picks = [
            proposal.picked(row, crowding / len(points))
            for proposal, row in zip(self.proposals.values(), points, strict=True)
        ]
        return np.array([places for places, _ in picks]), np.prod([weights for _, weights in picks], axis=0)

    def states_at(self, drawn: np.ndarray) -> np.ndarray:
        if self.listed is not None:
            return self.listed.take(drawn[0].astype(int), axis=1, mode="clip")
        law = self.part.law
        assert isinstance(law, laws.Composed)
        places = np.array([np.full(drawn.shape[1], rule[0][0]) for rule in self.part.rules])
        places[list(self.proposals)] = drawn
        free = len(places) - len(law.axes)
        y = law.confined(places[free:])
        x = (
            profile_at(law, y)
            if isinstance(law.x, laws.Profile)
            else frequencies_at(list(places), self.spans)
        )
        return np.vstack([*x, y])


def _draws_of_a_density(scenario: Scenario) -> int:
    return min(_MOST_DRAWS, _MOST_NUMBERS // len(scenario.state_names))


class Sample:
    """A weighted sample of about `count` starts."""

    def __init__(self, scenario: Scenario, sources: list[Source], count: int) -> None:
        self._scenario, self._sources, rng = scenario, sources, np.random.default_rng(count)
        self._drawn, states, weights, per_draw = [], [], [], []
        for source in sources:
            wanted = count / BATCHES * source.share / sum(s.share for s in sources if s.proposals)
            size = 2 ** round(np.log2(max(wanted, _LEAST_PER_BATCH)))
            batches = [source.batch(size, crowding, rng) for crowding in _CROWDING]
            self._drawn.append(np.hstack([places for places, _ in batches]))
            own = source.states_at(self._drawn[-1])
            masses = np.array([masses for _, masses in batches])
            is_drawn = source.listed is not None and not isinstance(source.part.law, laws.Table)
            draws = _draws_of_a_density(scenario) if is_drawn else np.inf
            per_draw.append(np.full(masses.shape, source.weight / draws))
            states.append(own.reshape(len(own), BATCHES, -1))
            weights.append(source.weight * masses / masses.sum(axis=1, keepdims=True))
        self.states = np.concatenate(states, axis=2).reshape(len(states[0]), -1)
        self.weights = np.hstack(weights).ravel() / BATCHES
        # All batches share the draws of a density, so their scatter leaves out the error of those.
        self._draws_per_start = np.hstack(per_draw).ravel() / np.maximum(self.weights, 1e-300)
        # By start: how much of an uncertain spread is owed to it, at most.
        self._error_share = np.zeros(len(self.weights))
        self._greatest_spreads: dict[str, float] = {}

    def errors(
        self, name: str, values: np.ndarray, mean: float, spread: float, weights: np.ndarray | None = None
    ) -> tuple[float, float]:
        """Return the sampling errors of a quantity's mean and spread, and note which starts cause them.

        The `weights` are those that resampling has made of the sample's own.
        """
        deviations, weights = values - mean, self.weights if weights is None else weights
        squares = weights * deviations**2
        of_mean, of_variance = (self._error(weights * one) for one in (deviations, deviations**2 - spread**2))
        of_spread = spread - np.sqrt(max(spread**2 - of_variance, 0))
        greatest = self._greatest_spreads[name] = max(self._greatest_spreads.get(name, 0), spread)
        # No starts are added for the share on a map.
        if spread and name not in map(map_observable, self._scenario.fields):
            scale = max(spread, OF_GREATEST["spread"] * greatest)
            np.maximum(self._error_share, squares / spread**2 * (of_spread / scale), out=self._error_share)
        return of_mean, of_spread

    def _error(self, weighted: np.ndarray) -> float:
        by_batch = weighted.reshape(BATCHES, -1).sum(axis=1)
        variance = BATCHES * by_batch.var(ddof=1) + (self._draws_per_start * weighted) @ weighted
        return STANDARD_ERRORS * np.sqrt(variance)

    def density_error(self, states: np.ndarray) -> float:
        """Estimate the L¹ error: half of the batches less the other half has the noise of their sum."""
        signed = self.weights * np.repeat([1, -1], len(self.weights) // 2)
        return np.abs(bin_states(self._scenario, states, signed)["density"]).sum()

    def larger(self, times: int) -> "Sample":
        """Return a larger sample, which also crowds where the `errors` so far came from."""
        ends = np.cumsum([drawn.shape[1] // BATCHES for drawn in self._drawn])
        error_shares, sources = np.hsplit(self._error_share.reshape(BATCHES, -1), ends[:-1]), []
        for source, drawn, error_share in zip(self._sources, self._drawn, error_shares, strict=True):
            proposals = {
                k: proposal.towards(places, error_share.ravel())
                for (k, proposal), places in zip(source.proposals.items(), drawn, strict=True)
            }
            share = source.weight**0.5 + error_share.sum() / (self._error_share.sum() or 1)
            sources.append(replace(source, proposals=proposals, share=share))
        return Sample(self._scenario, sources, times * len(self.weights))
