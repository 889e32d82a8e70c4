"""A bootstrap particle filter on the engine. Its random numbers are the same in every trial."""

import math
from functools import cached_property, lru_cache
from itertools import zip_longest

import numpy as np
from scipy.special import gammaln, logsumexp
from scipy.stats import dirichlet_multinomial

from metapop.engine.ensemble import Ensemble
from metapop.fitting.design import Design
from metapop.fitting.free_values import drawn_values
from metapop.fitting.models import Filter, Update
from metapop.fitting.sampling import Counts, moments
from metapop.fitting.stepped import Stepping, set_free_starts, state_at
from metapop.fitting.variants import Setting, Variants
from metapop.scenario import Scenario

_MOST_AT_ONCE = 2**20
# Free starts are drawn as widely as after a sample of so many, where the data are amounts.
_AS_IF_COUNTED = 20
# Dirichlet's parameter for a strategy that may be very rare: a tenth of draws are a million times rarer.
_RARE = 1 / 6


class Particles(Filter):
    method = "a particle filter"
    # So many for each site, or so many whole networks.
    count, seed = 512, 0
    stepping: Stepping

    def __init__(self, design: Design, variants: Variants, threads: int) -> None:
        super().__init__(design, variants, threads)
        self._proposal = lru_cache(maxsize=4096)(self._drawn_starts)

    def on(self, design: Design) -> "Particles":
        other = super().on(design)
        other.count, other.seed, other.stepping = self.count, self.seed, self.stepping
        return other

    def cloud(self, sites: int) -> int:
        """Return the particles that so many sites share if each is seen once. Their errors then add up."""
        return min(self.count * 4 * math.ceil(math.sqrt(sites)), _MOST_AT_ONCE)

    def _filter(self, setting: Setting, sites: np.ndarray, update: Update) -> None:
        design, scenario = self.design, self.variants.at(setting)
        if scenario.network:
            self._follow(scenario, sites, np.zeros(len(sites), int), design.patches, update)
            return
        is_once = (np.diff(design.edges)[sites] == 1) & (not design.is_free)
        if is_once.any():
            self._look_once(scenario, design.visits_of(sites[is_once]), update)
        for batch in design.in_batches(sites[~is_once]) if not is_once.all() else ():
            for some in np.array_split(batch, 1 + (len(batch) - 1) * self.count // _MOST_AT_ONCE):
                self._follow(scenario, some, np.arange(len(some)), np.zeros(len(some), int), update)

    def _seed_for(self, site: int | np.integer) -> int:
        return int(np.random.SeedSequence([self.seed, int(site)]).generate_state(1)[0])

    def _look_once(self, scenario: Scenario, visits: np.ndarray, update: Update) -> None:
        design, size = self.design, self.cloud(len(visits))
        times = np.unique(design.ages[visits])
        ensemble = self.stepping.ensemble(
            scenario, self._seed_for(design.site_of[visits[0]]), size, times, self.threads
        )
        for frame, time in enumerate(times):
            x, mass = _condensed(state_at(ensemble, frame)[design.rows_in(scenario)])
            due = visits[design.ages[visits] == time]
            for some in np.array_split(due, 1 + (len(due) - 1) * len(mass) // _MOST_AT_ONCE):
                update(some, x[None], mass[None])

    def _follow(
        self, scenario: Scenario, sites: np.ndarray, units: np.ndarray, patches: np.ndarray, update: Update
    ) -> None:
        """Each site is one of the `patches` of one of the `units`, and a particle is a whole unit."""
        design, count, d = self.design, self.count, len(scenario.strategies)
        visits, seed = design.visits_of(sites), self._seed_for(sites[0])
        times, width = np.unique(design.ages[visits]), scenario.network.size if scenario.network else 1
        shape = units.max() + 1, count, width
        ensemble = self.stepping.ensemble(scenario, seed, math.prod(shape), times, self.threads)
        mass, of_proposal = np.full(shape[:2], 1 / count), np.zeros(len(sites))
        if design.is_free:
            sizes, logs = scenario.population.sizes if scenario.population else (), np.zeros(shape[:2])
            starts = np.empty((len(design.free_columns), *shape))
            for site, unit, patch in zip(sites, units, patches, strict=True):
                x, weights = self._proposal(int(site), sizes, count, self.seed)
                values, more = drawn_values(design, int(site), x, update.sds, self.seed)
                starts[:, unit, :, patch] = np.vstack([x, *values])
                logs[unit] += weights + more
            set_free_starts(ensemble, design, seed, starts.reshape(len(starts), -1))
            totals = logsumexp(logs, axis=1)
            mass = np.exp(logs - totals[:, None])
            of_proposal = (totals - math.log(count))[units] / np.bincount(units)[units]
        ancestors = np.tile(np.arange(count), (shape[0], 1))
        offsets = np.random.default_rng(seed).random((len(times), shape[0]))
        for frame, time in enumerate(times):
            state, due = state_at(ensemble, frame).reshape(-1, *shape), visits[design.ages[visits] == time]
            places = np.searchsorted(sites, design.site_of[due])
            rarity = np.ones(shape[:2])
            seen = np.moveaxis(state[design.rows_in(scenario)], 0, 1)[units[places], :, :, patches[places]]
            if update.forecasts:
                update(due, seen, mass[units[places]])
            # The patches of one network weigh its particles in turn.
            for some in np.array_split(np.arange(len(due)), len(due) if scenario.network else 1):
                own, x = units[places[some]], seen[some, :d]
                mass[own] = update._replace(forecasts=None)(due[some], seen[some], mass[own])
                if (to_come := self._to_come[due[some], :, None]).any():
                    rarity[own] *= np.where(to_come & (x > 0), x + 1e-30, 1).prod(axis=1) ** (_RARE - 1)
            if frame + 1 < len(times):
                some = np.unique(units[places])
                parents = _resample(ensemble, state, mass, rarity, some, offsets[frame])
                ancestors[some] = ancestors[some[:, None], parents]
        if update.forecasts and design.is_free:
            first = starts[:, units[:, None], ancestors[units], patches[:, None]]
            update.forecasts.starts[sites] = moments(first.swapaxes(0, 1), mass[units])[0]
        update.log_chances[design.edges[sites]] += of_proposal

    def _drawn_starts(
        self, site: int, sizes: tuple[int, ...], count: int, seed: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw starts near a site's first samples. Return their log weights for a uniform law too."""
        design, rng = self.design, np.random.default_rng([seed, site, 1])
        visit = design.edges[site : site + 1]
        amounts = design.data.amounts[design.samples_of(visit)].sum(axis=0) * (design.ages[visit] == 0)
        parts: list[tuple[np.ndarray, np.ndarray]] = []
        for own, size in zip_longest(design.scenario.space.spans, sizes, fillvalue=0):
            seen = amounts[own]
            if not isinstance(design.sampling.of_strategies, Counts):
                seen = _AS_IF_COUNTED * seen / seen.sum() if seen.all() else 0 * seen
            # Half of them try all degrees of rarity for the strategies that appear later.
            alphas = np.array([1 + seen, np.where(self._to_come[visit[0], own], _RARE, 1 + seen)])
            x, logs = _drawn_from_either(rng, alphas, size, count)
            # The halves of different roles must be independent.
            order = rng.permutation(count) if parts else slice(None)
            parts.append((x[:, order], logs[order]))
        return np.vstack([x for x, _ in parts]), np.sum([logs for _, logs in parts], axis=0)

    @cached_property
    def _to_come(self) -> np.ndarray:
        """Return by (visit, strategy) whether its site will yet show it, later than others of its role."""
        design = self.design
        sums = np.cumsum(np.add.reduceat(design.data.amounts, design.first_samples) > 0, axis=0)
        at_edges = np.vstack([0 * sums[:1], sums])[design.edges]
        shown = sums - at_edges[design.site_of]
        to_come = (shown == 0) & (sums < at_edges[design.site_of + 1]) & design.is_free
        is_late = np.logical_or.reduceat(to_come & (shown @ design.sampling.same_role > 0), design.edges[:-1])
        return to_come & is_late[design.site_of]


def _drawn_from_either(
    rng: np.random.Generator, alphas: np.ndarray, size: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw half from each of two Dirichlet laws, in any whole individuals. Add log weights for a uniform."""
    halves, d = (count // 2, count - count // 2), alphas.shape[1]
    x = np.vstack([rng.dirichlet(alpha, half) for alpha, half in zip(alphas, halves, strict=True)])
    if size:
        n = rng.multinomial(size, x)
        x, uniform = n / size, -math.log(math.comb(size + d - 1, d - 1))
        drawn = [dirichlet_multinomial.logpmf(n, alpha, size) for alpha in alphas]
    else:
        x, uniform = np.maximum(x, 1e-300), gammaln(d)
        drawn = [np.log(x) @ (alpha - 1) + gammaln(alpha.sum()) - gammaln(alpha).sum() for alpha in alphas]
    return x.T, uniform + math.log(2) - np.logaddexp(*drawn)


def _condensed(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Merge particles that no sample could tell apart. Return the means of those, and their mass."""
    if len(x) > 2:
        return x, np.full(x.shape[1], 1 / x.shape[1])
    cells = (np.arctan2(np.sqrt(x[0]), np.sqrt(x[1])) * 2048).astype(int)
    counts = np.bincount(cells)
    sums = np.array([np.bincount(cells, row) for row in x])
    return sums[:, counts > 0] / counts[counts > 0], counts[counts > 0] / x.shape[1]


def _resample(
    ensemble: Ensemble,
    state: np.ndarray,
    mass: np.ndarray,
    rarity: np.ndarray,
    units: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    """Resample systematically and in order, so that a small change in weights swaps like for like.

    Half are picked for their `rarity` too, and weighed down for it. Else none rare enough might be left.
    Return each new particle's parent.
    """
    count, rows = mass.shape[1], np.arange(len(units))[:, None]
    order = np.argsort(state[0, units].sum(axis=2), axis=1)
    favour = 1 + rarity[units] / (mass[units] * rarity[units]).sum(axis=1, keepdims=True)
    sums = np.cumsum((mass[units] * favour)[rows, order], axis=1)
    ends = np.floor(count * (sums / sums[:, -1:]) + offsets[units, None]).astype(int).clip(max=count)
    parents = np.repeat(order.ravel(), np.diff(ends, axis=1, prepend=0).ravel()).reshape(-1, count)
    state[:, units], mass[units] = state[:, units[rows], parents], 2 / count / favour[rows, parents]
    ensemble.withdraw()
    ensemble.set_all(0, state.reshape(len(state), -1))
    return parents
