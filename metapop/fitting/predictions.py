"""The fitted frequencies and variables, and their bands: at the samples, and as curves."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from metapop.fitting.design import Design
from metapop.fitting.estimation import Estimation
from metapop.fitting.in_steps import OnPatches
from metapop.fitting.likelihood import HiddenMarkov, LeastSquares
from metapop.fitting.unknowns import Point, Unknowns
from metapop.readers.table import groups

_POINTS, _MOST_POINTS, _MOST_PANELS = 120, 50_000, 12


class Predictions(NamedTuple):
    design: Design
    # By (estimate or low or high, sample, name).
    states: np.ndarray
    # By (sample, name): the data less the model, in standard deviations.
    residuals: np.ndarray
    # By (site, free column), where a filter has found them.
    starts: np.ndarray | None = None

    @property
    def observed(self) -> np.ndarray:
        return np.hstack([self.design.sampling.shares, self.design.data.values])

    @property
    def times(self) -> np.ndarray | pd.DatetimeIndex:
        """Return each sample's time as the table has it."""
        data = self.design.data
        if isinstance(data.origin, pd.Timestamp):
            return data.origin + pd.to_timedelta(data.times, "D").round("ms")
        return data.origin + data.times


def at_samples(found: Estimation) -> Predictions:
    likelihood, design, widening = found.likelihood, found.likelihood.design, found.widening
    if isinstance(likelihood, HiddenMarkov):
        states, (gaps, variances), starts = widening.forecasts
        residuals = gaps / np.sqrt(np.where(variances > 0, variances * widening.by_name[0], np.nan))
        return Predictions(design, states[:, design.visit_of], residuals, starts)
    assert isinstance(likelihood, LeastSquares)
    bands = _bands(found, likelihood, found.optimum.point)
    logs = likelihood.logs_at(found.optimum.point)
    variances = design.sampling.scatter(logs)[1] * widening.by_name[0]
    return Predictions(
        design, bands, -design.sampling.pearson(logs) / np.sqrt(np.where(variances > 0, variances, np.nan))
    )


def _bands(found: Estimation, likelihood: LeastSquares, point: Point) -> np.ndarray:
    """Use the delta method, widened as the intervals are: on the logits, and on the scales of the errors."""
    (logs, slopes), widening = likelihood.differences(point, found.likelihood), found.widening
    design, d = likelihood.design, len(likelihood.design.scenario.strategies)
    x, others = np.exp(logs[:, :d]), design.sampling.same_role - np.eye(d)
    rest = x @ others
    logs[:, :d] -= np.log(rest)
    slopes[..., :d] -= (slopes[..., :d] * x) @ others / rest
    units = likelihood.unknowns.unit_of[design.data.site].repeat(logs.shape[1]) * bool(point.own.size)
    parts = widening.projection.in_basis(slopes.reshape(len(slopes), -1).T, units)
    shared, own = ((part**2).sum(axis=1).reshape(logs.shape) for part in parts)
    cutoffs = widening.by_name[1]
    widest = max((one.cutoff for one in found.intervals.inflations), default=0)
    bands = logs + np.reshape([0, -1, 1], (3, 1, 1)) * np.sqrt(
        np.maximum(cutoffs, widest) * shared + cutoffs * own
    )
    bands[..., :d] = expit(bands[..., :d])
    for k, law in enumerate(design.laws, d):
        bands[..., k] = law.unscaled(bands[..., k])
    return bands


class Picture(NamedTuple):
    """The tables of `plots/fit`."""

    samples: pd.DataFrame
    curves: pd.DataFrame
    along: str


def picture_of(found: Estimation, predictions: Predictions) -> Picture:
    likelihood, design = found.likelihood, predictions.design
    data, scenario = design.data, design.scenario
    varying = {name: values for name, values in data.covariates.items() if np.ptp(values)}
    are_alike = not (design.is_free or design.request.per_site or scenario.network)
    is_once, covariate = len(design.ages) == design.sites > 1, ""
    if is_once and varying and len(np.unique(design.ages)) <= _MOST_PANELS:
        covariate = max(varying, key=lambda name: len(np.unique(varying[name])))
        covariate = covariate if len(np.unique(varying[covariate])) > len(np.unique(design.ages)) else ""
    conditions = {name: values for name, values in varying.items() if name != covariate}
    if covariate and np.ptp(design.ages):
        conditions["t"] = design.ages
    codes, firsts = groups(list(conditions.values()), design.sites)
    labels = [", ".join(f"{name} = {values[k]:g}" for name, values in conditions.items()) for k in firsts]
    panels, sites = np.array(labels, object)[codes], np.array(data.sites, object)
    titles = [f"site {site}" if site.isdecimal() else site for site in sites]
    if not is_once and (
        design.sites <= _MOST_PANELS or len(firsts) > _MOST_PANELS or np.bincount(codes).max() > 50
    ):
        panels = np.array(
            [", ".join(filter(None, pair)) for pair in zip(titles, panels, strict=True)], object
        )
        are_alike = False

    def table(of: Predictions, panels: np.ndarray, sites: np.ndarray) -> pd.DataFrame:
        own, d = of.design.data, len(design.names)
        along = own.covariates[covariate][own.site] if covariate else of.times
        rows = pd.DataFrame({"panel": panels[own.site], "site": sites[own.site], "along": along})
        rows = rows.loc[rows.index.repeat(d)].assign(strategy=design.names * len(rows))
        return rows.assign(**dict(zip(("predicted", "low", "high"), of.states.reshape(3, -1), strict=True)))

    sizes = np.where(design.sampling.sizes > 0, design.sampling.sizes, np.nan)
    sizes = np.hstack([sizes, np.nan * data.values])
    samples = table(predictions, panels, sites).assign(
        observed=predictions.observed.ravel(),
        size=sizes.ravel() if design.request.keys.observed == "counts" else np.nan,
        residual=predictions.residuals.ravel(),
    )
    curves = samples.assign(site="") if is_once else samples
    if isinstance(likelihood, LeastSquares) and (are_alike or not is_once):
        finer, shown, point = _finer(found, firsts if are_alike else None, covariate)
        bands = _bands(found, finer, point)
        curves = table(
            Predictions(finer.design, bands, bands[0]), panels[shown], sites[shown] * (not are_alike)
        )
    curves = curves.drop_duplicates(["panel", "site", "along", "strategy"]).sort_values(
        "along", kind="stable"
    )
    return Picture(
        samples.reset_index(drop=True), curves.reset_index(drop=True), covariate or data.time_heading or "t"
    )


def _finer(
    found: Estimation, examples: np.ndarray | None, covariate: str
) -> tuple[LeastSquares, np.ndarray, Point]:
    """Return a likelihood of empty samples along the curves, the sites that it copies, and its point."""
    likelihood, design, point = found.likelihood, found.likelihood.design, found.optimum.point
    sites = np.arange(design.sites) if examples is None else examples[:_MOST_PANELS]
    count = int(np.clip(_MOST_POINTS // len(sites), 8, _POINTS))
    if covariate:
        sites = sites.repeat(4 * count)
    covariates = {name: values[sites] for name, values in design.data.covariates.items()}
    if covariate:
        given = design.data.covariates[covariate]
        covariates[covariate] = np.resize(np.linspace(given.min(), given.max(), 4 * count), len(sites))
        site, ages = np.arange(len(sites)), design.ages[sites]
    else:
        site = np.arange(len(sites)).repeat(count)
        ages = np.tile(np.linspace(0, design.duration, count), len(sites))
        if examples is None and not isinstance(likelihood.model, OnPatches):
            is_kept = ages < design.ages[design.edges[1:] - 1][site] + design.duration / (count - 1)
            site, ages = site[is_kept], ages[is_kept]
    data = replace(
        design.data,
        sites=tuple(design.data.sites[k] for k in sites),
        site=site,
        times=ages + design.start_times[sites][site],
        amounts=np.zeros((len(site), len(design.scenario.strategies))),
        values=np.full((len(site), len(design.laws)), np.nan),
        covariates=covariates,
        lines=np.zeros(len(site), int),
    )
    finer, unknowns = (
        Design(design.scenario, data, design.start_times[sites], design.laws),
        likelihood.unknowns,
    )
    if examples is not None:
        unknowns = Unknowns(finer, likelihood.model.variants, unknowns.shared, is_random=False)
        point = Point(point.shared, np.zeros((len(sites), 0)))
    return LeastSquares(likelihood.model.on(finer), unknowns), sites, point


def predicted_table(predictions: Predictions) -> pd.DataFrame:
    """Return a row for each sample, in the order of the data."""
    design, (predicted, low, high) = predictions.design, predictions.states
    data = design.data
    columns = {"site": np.array(data.sites, object)[data.site], "time": predictions.times}
    columns |= {name: values[data.site] for name, values in data.covariates.items()}
    parts = {
        "": predicted,
        "_low": low,
        "_high": high,
        "_observed": predictions.observed,
        "_residual": predictions.residuals,
    }
    for k, name in enumerate(design.names):
        columns |= {name + suffix: rows[:, k] for suffix, rows in parts.items()}
    return pd.DataFrame(columns).iloc[np.argsort(data.lines, kind="stable")].reset_index(drop=True)
