"""What the ways to follow the sites have in common."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from typing import ClassVar, NamedTuple, Self

import numpy as np

from metapop.errors import MetapopError, Mistake
from metapop.fitting.design import Design
from metapop.fitting.sampling import moments
from metapop.fitting.unknowns import Values, is_sd
from metapop.fitting.variants import Setting, Variants
from metapop.readers.table import groups


class Model(ABC):
    # It completes "fitted by".
    method: ClassVar[str]

    def __init__(self, design: Design, variants: Variants, threads: int) -> None:
        self.design, self.variants, self.threads = design, variants, threads
        # Why the last trial that gave NaN did so.
        self.fault: Exception | None = None

    def on(self, design: Design) -> Self:
        """Return the same model for other times of these sites."""
        return type(self)(design, self.variants, self.threads)

    def settings(self, values: Values, names: Collection[str]) -> Iterator[tuple[Setting, np.ndarray]]:
        """Yield each distinct setting of these parameters, with its flat places among (trial, site)."""
        trials, sites = next(iter(values.parameters.values())).shape
        columns = {name: values.parameters[name].ravel() for name in names if not is_sd(name)}
        if self.design.scenario.network:
            order = self.design.patches.argsort()
            by_site = {*self.design.request.per_site, *self.design.data.covariates}
            found: dict[tuple[tuple[str, float | tuple[float, ...]], ...], list[int]] = {}
            for trial in range(trials):
                rows = {name: values.parameters[name][trial, order].tolist() for name in columns}
                found.setdefault(
                    tuple((k, tuple(v) if k in by_site else v[0]) for k, v in rows.items()), []
                ).append(trial)
            for items, some in found.items():
                yield dict(items), (sites * np.array(some)[:, None] + np.arange(sites)).ravel()
            return
        codes, firsts = groups(list(columns.values()), trials * sites)
        places = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        for first, own in zip(firsts, places, strict=True):
            yield {name: float(column[first]) for name, column in columns.items()}, own


class Deterministic(Model):
    method = "maximum likelihood on the deterministic paths"

    @abstractmethod
    def states(self, values: Values) -> np.ndarray:
        """Return the design's `names` by (trial, visit, name), with NaN where the values are not allowed."""


class Forecasts(NamedTuple):
    """What the earlier visits of its site let one expect of each."""

    # By (mean or 2.5% or 97.5%, visit, name).
    states: np.ndarray
    # By (data less their mean or its variance, sample, name). The variance is 0 with no forecast.
    innovations: np.ndarray
    # By (site, free column): the mean of a free start, given all samples.
    starts: np.ndarray


class Filter(Model):
    """It follows the law of each site's hidden state, given the samples so far."""

    def log_chances(self, values: Values, forecasts: Forecasts | None = None) -> np.ndarray:
        """Return that of each visit given the earlier ones, by (trial, visit). Fill in any `forecasts`."""
        design = self.design
        found = np.full((values.trials, len(design.ages)), np.nan)
        for trial, row in enumerate(found):
            one = values.at(slice(trial, trial + 1))
            for setting, sites in self.settings(one, one.parameters):
                try:
                    self._filter(setting, sites, Update(design, one.sds(design), row, forecasts))
                except (MetapopError, Mistake) as fault:
                    row[design.visits_of(sites)], self.fault = np.nan, fault
        return found

    @abstractmethod
    def _filter(self, setting: Setting, sites: np.ndarray, update: "Update") -> None: ...


class Update(NamedTuple):
    """Bayes' rule at some visits, which notes their chances."""

    design: Design
    sds: np.ndarray
    log_chances: np.ndarray
    forecasts: Forecasts | None

    def __call__(self, visits: np.ndarray, x: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """Return the law after the samples. `x` is by (visit or 1, name, state), and `mass` likewise."""
        design, samples = self.design, self.design.samples_of(visits)
        owners = np.searchsorted(visits, design.visit_of[samples])

        def by_sample(rows: np.ndarray) -> np.ndarray:
            return rows if len(rows) in (1, len(samples)) else rows[owners]

        logs = design.sampling.log_chances(samples, by_sample(design.sampling.logs(x, 1)), self.sds)
        if len(samples) > len(visits):
            logs = np.add.reduceat(logs, np.flatnonzero(np.diff(owners, prepend=-1)))
        # In logs, since the samples may be far out in the tail of the law.
        with np.errstate(divide="ignore"):
            logs += np.log(mass)
        top = logs.max(axis=1, keepdims=True)
        after = np.exp(np.maximum(logs - top, -600))
        total = after.sum(axis=1, keepdims=True)
        self.log_chances[visits] = (top + np.log(total))[:, 0]
        if self.forecasts:
            self.forecasts.innovations[:, samples] = design.sampling.innovations(
                samples, by_sample(x), by_sample(mass), self.sds
            )
            # A free start is known from its own samples alone.
            is_start = design.is_free & (design.ages[visits, None] == 0)
            law = np.where(is_start, after, mass) if is_start.any() else mass
            self.forecasts.states[:, visits] = [moments(x, law)[0], *_central_interval(x, law)]
        return after / total


def _central_interval(x: np.ndarray, mass: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(x, axis=2)
    sums = np.cumsum(np.take_along_axis(mass[:, None], order, axis=2), axis=2)
    ranks = [(sums < share * sums[..., -1:]).sum(axis=2, keepdims=True) for share in (0.025, 0.975)]
    return [np.take_along_axis(np.take_along_axis(x, order, axis=2), rank, axis=2)[..., 0] for rank in ranks]
