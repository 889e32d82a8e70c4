"""Each estimate with its interval, and what must be said of it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from metapop import progress
from metapop.fitting.likelihood import Likelihood
from metapop.fitting.newton import Optimum
from metapop.fitting.profiles import BOUND, CROSSING, EDGE, ENDLESS, Profile
from metapop.fitting.widening import Inflation, Widening
from metapop.wording import listed

_SITES_NAMED = 4


class Intervals(NamedTuple):
    estimates: pd.DataFrame
    profiles: pd.DataFrame
    warnings: list[str]
    # By shared column, how much its interval was widened.
    inflations: list[Inflation]


def intervals_of(
    likelihood: Likelihood,
    optima: Sequence[Optimum],
    widening: Widening,
    noise: np.ndarray,
    may_restart: bool,
) -> Intervals:
    """The best of the `optima` is first. `noise` is by column: Monte Carlo variance over the model's."""
    unknowns, curvature, k = likelihood.unknowns, widening.curvature, likelihood.unknowns.count
    named, bias = {column for _, _, columns in unknowns.named() for column in columns}, widening.bias()
    shared = [
        widening.inflations(column)[0] if column in named else widening.of_samples for column in range(k)
    ]
    shared = [
        Inflation(*np.multiply(one, 1 + n / one.variance)) for one, n in zip(shared, noise, strict=False)
    ]
    unit = widening.dispersion if widening.has_own_scale else 1.0
    estimates, profiles, warnings = [], [], list[str]()
    for name, sites, columns in unknowns.named():
        found = []
        for place, column in enumerate(columns):
            variances, own = curvature.variances(column), sites if column >= k else sites[place : place + 1]
            factors, cutoffs = (
                np.transpose([shared[column]])
                if column < k
                else _of_own(widening, column, shared, noise[column])
            )
            profile = Profile(
                likelihood, optima[0], column, cutoffs / 2, np.sqrt(cutoffs * variances), may_restart
            )
            with progress.stage(f"profile of {name}"):
                table = _interval(profile, optima, curvature.trace(column))
            if likelihood.noise:
                # The profile shows them through the noise better than the curvature does.
                is_closed = (table.below == CROSSING) & (table.above == CROSSING)
                variances = np.where(is_closed, (table.high - table.low) ** 2 / 4 / cutoffs, variances)
            table = table.assign(
                parameter=name,
                site=own,
                se=np.sqrt(np.where(variances > 0, factors * variances, np.nan)),
                bias=bias[column] if column < k else 0.0,
                least=unknowns.low[0, column],
                most=unknowns.high[0, column],
            )
            found.append(_finished(table, unknowns.is_whole[column]))
            profiles.append(_points(profile, name, own, unit))
        estimates.append(table := pd.concat(found))
        warnings += _warnings(name, table)
    table = pd.concat(estimates, ignore_index=True)[["parameter", "site", "estimate", "se", "low", "high"]]
    return Intervals(table, pd.concat(profiles, ignore_index=True), warnings, shared)


def _of_own(widening: Widening, column: int, shared: list[Inflation], noise: float) -> np.ndarray:
    """Return the inflations by (field, site), with the doubt of the shared columns, since those are held."""
    curvature = widening.curvature
    added = [curvature.from_shared(column, factors) for factors in np.reshape(shared, (-1, 2)).T]
    own = np.transpose(widening.inflations(column)) * (1 + noise)
    return own + np.array(added) / (curvature.variances(column) + 1e-300)


def _points(profile: Profile, name: str, sites: list[str], unit: float) -> pd.DataFrame:
    trials = [(profile.values_at(profile.optimum.point), np.zeros(len(sites))), *profile.trials]
    (values, rises), cutoffs = np.hstack(trials), np.tile(profile.cutoffs, len(trials))
    table = pd.DataFrame({"parameter": name, "site": sites * len(trials), "value": values})
    table = table.assign(drop=rises / unit, cutoff=cutoffs / unit)
    return table.drop_duplicates(["site", "value"]).sort_values(["site", "value"])


def _interval(profile: Profile, optima: Sequence[Optimum], trace: np.ndarray) -> pd.DataFrame:
    """Take in any other optimum that the data do not rule out."""
    best = optima[0].point
    (low, below), (high, above) = (profile.end(best, side, trace) for side in (-1, 1))
    second = np.full(len(low), np.nan)
    for rival in optima[1:]:
        values = profile.values_at(rival.point)
        for side, ends, kinds in ((-1, low, below), (1, high, above)):
            if (is_beyond := side * values > side * ends).any():
                is_beyond &= profile.rises_at(rival) < profile.cutoffs
            if is_beyond.any():
                own = np.where(is_beyond[:, None], rival.point.own, best.own)
                start = rival.point if profile.column < len(best.shared) else best._replace(own=own)
                further, kind = profile.end(start, side, 0 * trace)
                ends[is_beyond], kinds[is_beyond], second[is_beyond] = (
                    v[is_beyond] for v in (further, kind, values)
                )
    return pd.DataFrame(
        {
            "best": profile.values_at(best),
            "low": low,
            "high": high,
            "below": below,
            "above": above,
            "second": second,
        }
    )


def _finished(table: pd.DataFrame, is_whole: bool) -> pd.DataFrame:
    is_unseen = (
        table.below.isin((BOUND, ENDLESS))
        & table.above.isin((BOUND, ENDLESS))
        & ~(table.se < 1e3 * (table.best.abs() + 1))
    )
    is_unseen |= (table.below == ENDLESS) & (table.above == ENDLESS)
    is_at_bound = (table.best == table.least) | (table.best == table.most)
    is_endless = (table.below == ENDLESS) | (table.above == ENDLESS)
    bias = table.bias.where(~is_endless & (table.bias.abs() > 0.1 * table.se), 0)
    low = (table.low - bias.clip(lower=0)).clip(lower=table.least)
    high = (table.high - bias.clip(upper=0)).clip(upper=table.most)
    return table.assign(
        estimate=table.best.mask(is_unseen & (table.site != "")),
        # At a bound the loss is not flat, and its curvature says little.
        se=table.se.mask(is_at_bound, np.fmin(table.se, (high - low) / 1.96)).mask(is_unseen | is_endless),
        low=np.ceil(low - 1e-9) if is_whole else low,
        high=np.floor(high + 1e-9) if is_whole else high,
        bias=bias,
        is_unseen=is_unseen,
    )


def _warnings(name: str, table: pd.DataFrame) -> Iterator[str]:
    def where(rows: pd.DataFrame) -> str:
        more = [f"{len(rows) - _SITES_NAMED:,} more"] * (len(rows) > _SITES_NAMED)
        return f"fit.estimate: {name}" + f" at {listed([*rows.site[:_SITES_NAMED], *more])}" * bool(
            rows.site.iloc[0]
        )

    if len(rows := table[table.is_unseen]):
        yield f"{where(rows)} is left open by the data, since the likelihood is flat in it"
    table = table[~table.is_unseen]
    for end, kind, limit, word in (("low", "below", "least", "lower"), ("high", "above", "most", "upper")):
        is_at_bound = table.best == table[limit]
        if len(rows := table[is_at_bound]):
            yield (
                f"{where(rows)} is at its {word} bound, {rows[limit].iloc[0]:g}, so its interval is one-sided"
            )
        if len(rows := table[(table[kind] == BOUND) & ~is_at_bound]):
            yield (
                f"{where(rows)} has an interval that reaches its {word} bound, {rows[limit].iloc[0]:g}, "
                "which the data do not rule out"
            )
        if len(rows := table[table[kind] == ENDLESS]):
            yield (
                f"{where(rows)} has no {word} limit, since the likelihood is too flat that way for the "
                "scatter of the data; trust only the other end of its interval"
            )
        if len(rows := table[table[kind] == EDGE]):
            yield (
                f"{where(rows)} has an interval that ends at {rows[end].iloc[0]:.4g} only because the model "
                "cannot be computed beyond"
            )
    if len(rows := table[table.second.notna()]):
        yield (
            f"{where(rows)} has a second optimum, at {rows.second.iloc[0]:.4g}, which fits about as well; "
            "the interval spans both"
        )
    if len(rows := table[table.bias.abs() > 0.5 * table.se]):
        bias = rows.bias.iloc[0]
        yield (
            f"{where(rows)} is likely too {'high' if bias > 0 else 'low'} by {abs(bias):.2g}, since many "
            "sites have few data for their own start or parameters; the interval allows for that"
        )
