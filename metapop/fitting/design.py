"""The data of a fit: which site was seen when, and under which conditions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from metapop.errors import Mistake, suggest
from metapop.fitting.error_laws import ErrorLaw, sums_in, with_error_laws
from metapop.fitting.measurements import WithVariables
from metapop.fitting.sampling import Amounts, Counts, Sampling
from metapop.readers.given import contents, located, name_of
from metapop.readers.names import which
from metapop.readers.samples.observed import Observations, read_observations
from metapop.readers.tables import open_table
from metapop.readers.text_files import Unreadable
from metapop.scenario import Scenario
from metapop.scenario.rereading import read_by
from metapop.scenario.sections.fit import FitRequest
from metapop.scenario.workload import has_only_generations
from metapop.wording import Remark

# Sites are followed together while their times come to no more than so many, or twice those of one.
_FEW_TIMES = 16


@dataclass(frozen=True, eq=False)
class Design:
    """A visit is one time of one site, with all of its samples."""

    scenario: Scenario
    data: Observations
    # By site, the time at which it starts.
    start_times: np.ndarray
    # One for each variable.
    laws: tuple[ErrorLaw, ...]

    @property
    def request(self) -> FitRequest:
        assert self.scenario.fit
        return self.scenario.fit

    @property
    def is_free(self) -> bool:
        return self.request.keys.start == "free"

    @property
    def sites(self) -> int:
        return len(self.data.sites)

    @property
    def is_alone(self) -> bool:
        """Return whether there is one subpopulation, so that a shared variable is its own."""
        return self.sites == 1 and not self.scenario.network

    @cached_property
    def sampling(self) -> Sampling:
        kind = Counts if self.request.keys.observed == "counts" else Amounts
        sampling = kind(self.data.amounts, self.scenario.space.spans)
        return WithVariables(sampling, self.data.values, self.laws) if self.laws else sampling

    @property
    def has_amounts(self) -> bool:
        """Return whether ratios of amounts were measured, so that their error is to be estimated."""
        return isinstance(part := self.sampling.of_strategies, Amounts) and bool(part.freedom.any())

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Return those of all that is predicted: the strategies, and then the variables."""
        return (*self.scenario.strategies, *(law.variable.name for law in self.laws))

    def rows_in(self, scenario: Scenario) -> np.ndarray:
        """Return the places of the `names` in a variant's state."""
        return np.array([scenario.state_names.index(name) for name in self.names])

    @cached_property
    def free_variables(self) -> dict[int, ErrorLaw]:
        """Return those that are part of a free start, by their places among the `names`."""
        laws = enumerate(self.laws, len(self.scenario.strategies))
        seen = {k: law for k, law in laws if self.is_free and law.kind}
        return {k: law for k, law in seen.items() if self.is_alone or not law.variable.is_shared}

    @cached_property
    def free_columns(self) -> list[int]:
        """Return the places among the `names` of all that a free start has."""
        return [*range(len(self.scenario.strategies)), *self.free_variables]

    @cached_property
    def visit_of(self) -> np.ndarray:
        """Return each sample's visit."""
        return np.append(0, np.cumsum((np.diff(self.data.site) != 0) | (np.diff(self.data.times) != 0)))

    @cached_property
    def first_samples(self) -> np.ndarray:
        """Return each visit's."""
        return np.flatnonzero(np.diff(self.visit_of, prepend=-1))

    @cached_property
    def site_of(self) -> np.ndarray:
        """Return each visit's site."""
        return self.data.site[self.first_samples]

    @cached_property
    def ages(self) -> np.ndarray:
        """Return each visit's time since its site's start."""
        return self.data.times[self.first_samples] - self.start_times[self.site_of]

    @cached_property
    def edges(self) -> np.ndarray:
        """Return each site's first visit, and then the number of visits."""
        return np.searchsorted(self.site_of, np.arange(self.sites + 1))

    @property
    def duration(self) -> float:
        return float(self.ages.max()) or 1.0

    @cached_property
    def patches(self) -> np.ndarray:
        """Return each site's patch."""
        assert self.scenario.network
        names = list(map(str, self.scenario.network.names.tolist()))
        exact = {name: k for k, name in enumerate(names)}
        found = [exact[site] if site in exact else which(site, names) for site in self.data.sites]
        for site in (site for site, k in zip(self.data.sites, found, strict=True) if k < 0):
            if not site:
                raise Mistake("fit.site", "on a network each row needs its patch; name the column of those")
            remedy = suggest(site, names[:1000], "name a patch of [network] in each row")
            raise Mistake("fit.site", f'the site "{site}" is no patch of [network]; {remedy}')
        return np.array(found)

    def visits_of(self, sites: np.ndarray) -> np.ndarray:
        return _spans(self.edges, sites)

    def samples_of(self, visits: np.ndarray) -> np.ndarray:
        return _spans(np.append(self.first_samples, len(self.visit_of)), visits)

    def in_batches(self, sites: np.ndarray) -> Iterator[np.ndarray]:
        """Yield sites that share most of their times, so that uneven ones cost no more than the rest."""
        first, times = 0, set[float]()
        for k, site in enumerate(sites):
            own = self.ages[self.edges[site] : self.edges[site + 1]].tolist()
            if len(times := times.union(own)) > max(_FEW_TIMES, 2 * len(own)):
                yield sites[first:k]
                first, times = k, set(own)
        yield sites[first:]

    def early(self, share: float) -> "Design":
        """Empty the samples after this share of each site's visits, but keep those of the first three."""
        is_kept = (
            self.visit_of - self.edges[self.data.site]
            < np.maximum(share * np.diff(self.edges), 3)[self.data.site]
        )[:, None]
        amounts, values = self.data.amounts * is_kept, np.where(is_kept, self.data.values, np.nan)
        return replace(self, data=replace(self.data, amounts=amounts, values=values))

    def thinned(self, size: float) -> "Design":
        """Scale the counts down, so that no sample has more than so many of a role."""
        shares = size / np.maximum(self.sampling.sizes, size)
        return replace(self, data=replace(self.data, amounts=self.data.amounts * shares))

    def place(self, sample: int | np.integer) -> str:
        return f"{self.data.unit} {self.data.lines[sample]}"


def changes_only_at_whole_times(scenario: Scenario) -> bool:
    """Leave aside what other subpopulations do to it."""
    is_discrete = all(role.has_generations for role in scenario.game.roles) or has_only_generations(scenario)
    return is_discrete and not (scenario.terms.has_jumps or scenario.motion.happens)


def _spans(edges: np.ndarray, some: np.ndarray) -> np.ndarray:
    lengths = edges[some + 1] - edges[some]
    return np.repeat(edges[some] - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def read_design(scenario: Scenario) -> tuple[Design, list[str]]:
    """Return it with the notes on how the table was read."""
    if not (request := scenario.fit):
        raise Mistake("fit", 'missing; add a [fit] section, with data = "FILE" and estimate = ["NAME"]')
    keys, strategies = request.keys, scenario.strategies
    if keys.data is None:
        raise Mistake("fit.data", "missing; name the table there, or give it with --data")
    source = located(keys.data, scenario.folder)
    names = [*scenario.parameters, *scenario.axis_names * (not scenario.network)]
    variables, sums = [v.name for v in scenario.space.own_variables], sums_in(scenario, keys.columns)
    columns = keys.columns | dict.fromkeys(sums, "")
    headings = [*strategies, *variables, keys.time or "", *(request.site or ()), *columns.values()]
    try:
        data = read_observations(
            open_table(contents(source), list(filter(None, headings)), longest_label=3),
            dict(zip(scenario.space.roles, scenario.space.simplices, strict=True)),
            names,
            variables,
            time=keys.time,
            site=request.site,
            origin=keys.origin,
            are_counts=keys.observed == "counts",
            columns=columns,
            select=keys.select,
        )
    except Unreadable as error:
        raise Mistake("fit.data", f"{name_of(source)}: {error}") from None
    for name in data.covariates.keys() & request.bounds.keys():
        raise Mistake("fit.estimate", f'"{name}" is also a column of the data, which sets it; remove one')
    if not data.time_heading:
        data = replace(data, times=np.full(len(data.site), _duration(scenario, data)))
    data, laws = with_error_laws(scenario, data, sums)
    design = Design(scenario, data, np.zeros(len(data.sites)), laws)
    notes = [type(note)(f"fit.data: {note}") for note in data.notes]
    if not (is_filled := design.sampling.freedom > 0).any():
        raise Mistake("fit.data", f"{name_of(source)}: all its samples are empty; give some with individuals")
    zeros = ((data.amounts == 0) & (design.sampling.sizes > 0)).any(axis=1)
    if keys.observed == "amounts" and zeros.any():
        first = design.place(zeros.argmax())
        notes.append(
            f"fit.data: {zeros.sum():,} samples, from {first} on, have an amount of 0, which has no "
            "logarithm and was left out; if it was too small to measure, give half the least that can be"
        )
    if design.is_free:
        design = _from_first_sight(design, is_filled)
    if lost := [site for site in data.sites if site not in design.data.sites][:5]:
        notes.append(
            Remark(f"fit.data: sites with only empty samples were left out, such as {', '.join(lost)}")
        )
    return design, [*notes, *_against_maps(design)]


def _against_maps(design: Design) -> Iterator[str]:
    """Refuse a map over time whose t = 0 is another date than the data's, and note one that falls short."""
    origin, start, end = design.data.origin, design.start_times.min(), design.data.times.max()
    for name, clock in ((name, field.clock) for name, field in design.scenario.fields.items() if field.clock):
        if clock.date is not None and isinstance(origin, pd.Timestamp):
            own = pd.Timestamp(clock.date) + pd.to_timedelta(clock.origin, "D")
            if abs((own - origin).total_seconds()) > 1:
                ours, theirs = (str(date.round("s")).removesuffix(" 00:00:00") for date in (origin, own))
                fault = f"t = 0 is {theirs} in this map, but {ours} in the data"
                raise Mistake(f"fields.{name}.origin", f'{fault}; set it to "{ours}"')
        first, last = clock.times[[0, -1]]
        if (
            first > start + 1e-9 * end
            or last < (end if clock.interpolation == "linear" else start) - 1e-9 * end
        ):
            yield (
                f"fields.{name}: covers t from {first:.10g} to {last:.10g}, and the data from {start:.10g} "
                f"to {end:.10g}, so an end's value is held; add rows, or mend its origin or fit.origin"
            )


def _duration(scenario: Scenario, data: Observations) -> float:
    """Return the time at which a table with no times is seen."""
    assert scenario.fit
    if scenario.fit.keys.start == "free":
        remedy = 'name their column in fit.time, or set start = "initial" if all was seen at run.duration'
        raise Mistake("fit.time", f"the data have no times, so a free start would explain them; {remedy}")
    if (entry := scenario.document.get("run", {}).get("duration")) is None:
        raise Mistake(
            "run.duration", "missing; the data have no times, so give the time at which all was seen"
        )
    for name in read_by(scenario, [str(entry)]) & {*scenario.fit.bounds, *data.covariates}:
        remedy = "give the data a column of times, or keep the duration fixed and multiply the rates by it"
        raise Mistake("run.duration", f'reads "{name}", but is the time of the data; {remedy}')
    return scenario.run.duration


def _from_first_sight(design: Design, is_filled: np.ndarray) -> Design:
    """Start each site with its first sample that is not empty. The patches of a network start together."""
    data, scenario = design.data, design.scenario
    firsts = np.full(design.sites, np.inf)
    np.minimum.at(firsts, data.site[is_filled], data.times[is_filled])
    if scenario.network:
        firsts[:] = firsts.min()
    is_kept = data.times >= firsts[data.site]
    sites, site = np.unique(data.site[is_kept], return_inverse=True)
    data = replace(
        data,
        sites=tuple(data.sites[k] for k in sites),
        site=site,
        times=data.times[is_kept],
        amounts=data.amounts[is_kept],
        values=data.values[is_kept],
        lines=data.lines[is_kept],
        covariates={name: values[sites] for name, values in data.covariates.items()},
    )
    starts = firsts[sites]
    # Each site's clock is shifted to 0, and generations must stay at the whole times of the data.
    if scenario.terms.has_generations:
        starts = np.floor(starts + 1e-12 * np.abs(starts))
    return Design(scenario, data, starts, design.laws)
