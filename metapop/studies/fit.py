"""Fitting a scenario to data."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from metapop.errors import MetapopError, Mistake, mistakes_in, scenario_error, suggest
from metapop.fitting.design import Design, read_design
from metapop.fitting.estimation import Estimation, estimate, likelihood_of
from metapop.fitting.fitted import fitted_scenario
from metapop.fitting.likelihood import LeastSquares
from metapop.fitting.predictions import Predictions, at_samples, picture_of, predicted_table
from metapop.fitting.sampling import Amounts
from metapop.fitting.variables import late_variables
from metapop.fitting.widening import AS_MODELLED
from metapop.formulas.expression import ZERO
from metapop.progress import showing
from metapop.readers.names import which
from metapop.runs.simulation import issue
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.describe import counted
from metapop.scenario.loading import ScenarioLike
from metapop.storage.study import Figures, Study, Table
from metapop.vector.threads import available_cores
from metapop.wording import by_weight, listed

# A dispersion above this is more likely a wrong model than noisy samples.
_POOR_FIT, _MOST_PORTRAITS = 10, 8


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Study):
    """The `estimates` with 95% intervals, the `predicted` frequencies, and the fitted `scenario`."""

    scenario: Scenario
    estimates: pd.DataFrame
    profiles: pd.DataFrame
    predicted: pd.DataFrame
    log_likelihood: float
    aic: float
    # How many times more the data scatter than the model says. For amounts it is 1, and `sd` is their error.
    dispersion: float
    sd: float
    # By name, the error of each continuous variable that was measured. A lognormal one is in the log.
    variable_sd: Mapping[str, float]
    warnings: Sequence[str]
    remarks: Sequence[str] = field()
    _found: Estimation = field()
    _predictions: Predictions = field()

    command = "fit"

    @property
    def title(self) -> str:
        return f"{self.scenario.name}: fitted by {self._found.likelihood.model.method}"

    @property
    def monte_carlo_error(self) -> float:
        """Return the standard error of `log_likelihood`. It is 0 unless a particle filter was used."""
        return self._found.monte_carlo.error if self._found.monte_carlo else 0.0

    def scenario_at(self, site: Any) -> Scenario:
        """Return the scenario with one site's own start, covariates and estimates."""
        if (k := which(site, sites := self._predictions.design.data.sites)) < 0:
            raise scenario_error(
                self.scenario.source,
                [Mistake("site", f'"{site}" is not in the data; {suggest(str(site), sites[:100])}')],
            )
        return fitted_scenario(self._found, self._predictions, k)

    def findings(self) -> list[str | Table]:
        design, has_sites = self._predictions.design, (self.estimates.site != "").any()
        rows = [
            [row.parameter, *[row.site] * int(has_sites), *_numbers(row)]
            for row in self.estimates.itertuples()
        ]
        headings = ["parameter", *["site"] * int(has_sites), "estimate", "se", "95% interval"]
        error = f" ± {self.monte_carlo_error:.2g}" * bool(self._found.monte_carlo)
        return [
            *Table(headings, rows).cut_short("estimates.csv"),
            f"{_extent(design)}. Log-likelihood {self.log_likelihood:.2f}{error}; "
            f"AIC {self.aic:.2f}, with {counted(_fitted_numbers(self._found), 'fitted number')}.",
            *self._on_the_errors(),
            *self._on_the_scenario(),
        ]

    def _on_the_errors(self) -> Iterator[str]:
        found, widening, design = self._found, self._found.widening, self._predictions.design
        if math.isfinite(self.sd):
            yield f"The logs of the amounts have errors with an sd of {self.sd:.3g}."
        elif widening.freedom:
            yield f"The counts scatter {self.dispersion:.2g} times as much as the model says, in variance."
        elif design.sampling.of_strategies.freedom.any():
            yield (
                "The samples are too few to show how much they scatter, so the intervals take the model's "
                "word."
            )
        for law in (law for law in design.laws if law.kind):
            name, sd = law.variable.name, self.variable_sd.get(law.variable.name)
            if law.parts:
                yield f"{name} is their sum, and the mean of their logs has errors with an sd of {sd:.3g}."
            elif law.has_variance:
                yield f"{'The log of ' * (law.kind == 'lognormal')}{name} has errors with an sd of {sd:.3g}."
            else:
                yield f"{name} is taken to be seen without error."
        naive = AS_MODELLED.cutoff * (widening.dispersion if widening.has_own_scale else 1)
        inflations = found.intervals.inflations[: found.likelihood.unknowns.named_shared] or [
            widening.of_samples
        ]
        least, most = (
            f"{math.sqrt(end(one.cutoff for one in inflations) / naive):.1f}" for end in (min, max)
        )
        if most != "1.0":
            yield (
                "The intervals allow for that and for errors that samples share, which makes them "
                f"{f'{least} to ' * (least != most)}{most} times as wide."
            )
        if noise := found.monte_carlo:
            yield (
                f"The Monte Carlo error of the estimates is up to {noise.of_estimates.max():.2g} of their "
                f"standard errors, with fit.particles = {noise.particles} and {noise.steps:,} steps. The "
                "intervals allow for it."
            )

    def _on_the_scenario(self) -> Iterator[str]:
        design = self._predictions.design
        if design.is_free and (
            design.start_times.any() or isinstance(design.data.origin, pd.Timestamp) or design.data.origin
        ):
            origin, start = design.data.origin, design.start_times.min()
            if np.ptp(design.start_times):
                is_exact = not design.ages[design.edges[:-1]].any()
                when = "the last whole time up to " * (not is_exact) + "each site's first sample"
            elif isinstance(origin, pd.Timestamp):
                when = str(origin + pd.to_timedelta(start, "D").round("ms")).removesuffix(" 00:00:00")
            else:
                when = f"{design.data.time_heading} {origin + start:.10g}"
            yield f"In the fitted scenario, t = 0 is {when}."
        covariates = [
            name
            for name, values in design.data.covariates.items()
            if np.ptp(values) and name in self.scenario.parameters
        ]
        if (
            (names := [*covariates, *design.request.per_site])
            and design.sites > 1
            and not design.scenario.network
        ):
            values = listed([f"{name} = {float(self.scenario.parameters[name].text):.4g}" for name in names])
            yield f"The fitted scenario has {values}; set others for other sites."

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"estimates": self.estimates, "predicted": self.predicted, "profiles": self.profiles}

    def notes(self) -> dict[str, Any]:
        request = self._predictions.design.request
        keys: dict[str, Any] = {
            "estimate": list(request.bounds),
            "per_site": request.per_site,
            "start": request.keys.start,
            "observed": request.keys.observed,
        }
        numbers = {
            name: getattr(self, name)
            for name in ("log_likelihood", "monte_carlo_error", "aic", "dispersion", "sd")
        }
        if laws := {law.variable.name: law.kind for law in self._predictions.design.laws if law.kind}:
            keys |= {"errors": laws, "variable_sd": dict(self.variable_sd)}
        return {"fit": keys} | {k: v for k, v in numbers.items() if math.isfinite(v)}

    def figures(self) -> Figures:
        from metapop.plots import fit as plots
        from metapop.plots.portrait.figure import places_for, portrait_figure

        scenario = self.scenario
        samples, curves, along = picture_of(self._found, self._predictions)
        note, label = "The fitted {}, with its 95% confidence band.", f"{scenario.name}: the data and the fit"
        if not isinstance(self._found.likelihood, LeastSquares):
            note = "The {} that the model expects, given any earlier samples, with its 95% range."
        yield "fit", plots.fitted_figure(scenario, samples, curves, along, label, note.format("frequency"))
        for law in (law for law in self._predictions.design.laws if law.kind):
            name, scale = law.variable.name, "log" if law.kind == "lognormal" else "linear"
            yield (
                f"fit_{name}",
                plots.fitted_figure(scenario, samples, curves, along, label, note.format(name), name, scale),
            )
        if samples.residual.notna().any():
            yield "residuals", plots.residuals_figure(scenario, samples, along, f"{scenario.name}: residuals")
        yield "profiles", plots.profiles_figure(self.profiles, self.estimates.dropna(subset="estimate"))
        if len(by_site := self.estimates[self.estimates.site != ""].dropna(subset="estimate")):
            yield "sites", plots.sites_figure(by_site)
        if any(formula.node != ZERO for formula in scenario.game.entries):
            # Not every game has one.
            with suppress(MetapopError):
                yield (
                    "portrait",
                    portrait_figure(scenario, self._conditions() or places_for(scenario) or [{}]),
                )

    def _conditions(self) -> list[dict[str, float]]:
        """Return some of the combinations of covariates that the sites have."""
        covariates = self._predictions.design.data.covariates
        varying = {k: v for k, v in covariates.items() if k in self.scenario.parameters and np.ptp(v)}
        rows = sorted(set(zip(*(values.tolist() for values in varying.values()), strict=True)))
        return [
            dict(zip(varying, row, strict=True))
            for row in rows[:: max(1, math.ceil(len(rows) / _MOST_PORTRAITS))]
        ]


def _extent(design: Design) -> str:
    return f"{counted(int((design.sampling.freedom > 0).sum()), 'sample')} at {counted(design.sites, 'site')}"


def describe_data(scenario: Scenario) -> tuple[str, list[str]]:
    """Return a line on the data and the method, and the notes on how they were read."""
    with mistakes_in(scenario.source):
        design, notes = read_design(scenario)
        method = likelihood_of(design, available_cores()).model.method
    covariates = f", which set {listed(design.data.covariates)}" if design.data.covariates else ""
    if measured := [law.variable.name for law in design.laws if law.kind]:
        covariates += f"{' and' if covariates else ', which'} measure {listed(measured)}"
    return f"The data are {_extent(design)}{covariates}. They are fitted by {method}.", notes


def _numbers(row: Any) -> list[str]:
    """Write the estimate, its standard error and its interval to about a hundredth of that."""
    width = row.high - row.low
    largest = max((abs(v) for v in (row.estimate, row.low, row.high) if math.isfinite(v)), default=0)
    digits = min(12, max(3, 2 + math.ceil(math.log10(largest / width)))) if 0 < width < math.inf else 3
    estimate, low, high = (
        f"{float(f'{value:.{digits}g}'):.12g}" for value in (row.estimate, row.low, row.high)
    )
    return [
        estimate * math.isfinite(row.estimate),
        f"{float(f'{row.se:.2g}'):.12g}" * math.isfinite(row.se),
        f"{low} to {high}",
    ]


def _fitted_numbers(found: Estimation) -> int:
    unknowns = found.likelihood.unknowns
    variances = found.widening.has_own_scale + len(found.widening.of_variables)
    return unknowns.count + found.optimum.point.own.size + variances


def _sds(found: Estimation) -> tuple[float, dict[str, float]]:
    """Return the error of the logs of amounts, or NaN; and that of each variable that has one."""
    design, widening = found.likelihood.design, found.widening
    laws = {law.variable.name: law for law in design.laws}
    if isinstance(found.likelihood, LeastSquares):
        sd = Amounts.UNIT * math.sqrt(widening.dispersion)
        own = {
            name: laws[name].unit * math.sqrt(one.dispersion) for name, one in widening.of_variables.items()
        }
    else:
        sd, *sds = found.likelihood.unknowns.values_at(found.optimum.point).sds(design).tolist()
        own = {name: value for name, value in zip(laws, sds, strict=True) if value}
    return sd if design.has_amounts else math.nan, {name: float(value) for name, value in own.items()}


def fit(
    scenario: ScenarioLike,
    data: pd.DataFrame | str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: bool = False,
    **changes: Any,
) -> Fit:
    """Estimate the parameters that the scenario's [fit] names, by maximum likelihood.

    `data` is a DataFrame or a file, in place of fit.data. Other keywords are as in `simulate`.
    `fit("variant").estimates` has each estimate with its 95% interval.
    """
    if isinstance(scenario, pd.DataFrame) or not isinstance(data, pd.DataFrame | str | os.PathLike | None):
        raise TypeError("give the scenario, and then the data as a DataFrame or a file's name")
    spec = load_scenario(scenario, overrides, **changes)
    if data is not None and spec.fit:
        spec = load_scenario(
            spec,
            {"fit.data": Path(data).expanduser().absolute() if isinstance(data, str | os.PathLike) else data},
        )
    with mistakes_in(spec.source), showing(progress, spec.name):
        design, notes = read_design(spec)
        doubts = _of_the_origin(design)
        try:
            found = estimate(design, threads or available_cores())
        except Mistake as mistake:
            mistake.others += doubts
            raise
        predictions = at_samples(found)
        fitted = fitted_scenario(found, predictions)
    dispersion = 1.0 if found.widening.has_own_scale else found.widening.dispersion
    notes = [*spec.notes, *notes, *map(str, doubts), *found.intervals.warnings, *_doubts(found, dispersion)]
    outcome = Fit(
        fitted,
        found.intervals.estimates,
        found.intervals.profiles.reset_index(drop=True),
        predicted_table(predictions),
        found.log_likelihood,
        2 * (_fitted_numbers(found) - found.log_likelihood),
        dispersion,
        *_sds(found),
        by_weight(notes)["warnings"],
        by_weight(notes)["remarks"],
        found,
        predictions,
    )
    issue(outcome.warnings)
    return outcome


def _of_the_origin(design: Design) -> list[Mistake]:
    first = design.ages.min()
    if design.is_free or design.request.keys.origin is not None or not 0 < 20 * np.ptp(design.ages) < first:
        return []
    fault = f"[initial] is at the time 0, long before the first sample at {first:g}"
    return [Mistake("fit.origin", f"{fault}; if the start is later, give its time")]


def _has_idle_start(found: Estimation) -> bool:
    likelihood, unknowns = found.likelihood, found.likelihood.unknowns
    if not (hidden := np.flatnonzero(unknowns.is_hidden.any(axis=0))).size:
        return False
    # From the first guess, since a start that is best at 0 has no slope either.
    columns = np.where(unknowns.is_hidden, *map(unknowns.columns_of, (unknowns.guess, found.optimum.point)))
    losses = likelihood.losses(np.concatenate([[columns], columns + np.eye(columns.shape[1])[hidden, None]]))
    is_open = (unknowns.is_hidden & (unknowns.low < unknowns.high)).T[hidden]
    return bool(
        (is_open & np.isfinite(losses[0]) & np.isclose(losses[1:], losses[0], rtol=0, atol=1e-4)).any()
    )


def _doubts(found: Estimation, dispersion: float) -> Iterator[str]:
    if unplaced := found.likelihood.model.variants.unplaced:
        how = (
            "estimated"
            if isinstance(found.likelihood, LeastSquares)
            else "taken to be anywhere in space.range"
        )
        yield (
            f"fit.start: nothing gives a site's {listed(unplaced)} when it is first seen, so that was {how}; "
            'give the data a column for it, or set start = "initial"'
        )
    design = found.likelihood.design
    for name in late_variables(design, found.likelihood.example_at(found.optimum.point)):
        yield (
            f"fit.start: nothing gives a site's {name} when it is first seen, so variables.{name}.start was "
            "taken to hold then, and not at t = 0; give the data a column for it, set fit.origin, "
            'or set start = "initial"'
        )
    if _has_idle_start(found):
        yield (
            f"fit.start: a role{' or a variable' * bool(design.free_variables)} that was not seen has no "
            "effect on what was, so its fitted start and its "
            'predictions are arbitrary; give samples of it, or set start = "initial"'
        )
    if not found.optimum.has_converged:
        yield (
            "fit.estimate: the search was still gaining when it stopped; start it from these estimates, or "
            "give bounds"
        )
    if dispersion > _POOR_FIT:
        yield (
            f"fit.data: the counts scatter {dispersion:.3g} times as much as the model says; look at the "
            "residuals, since the model may lack something, or the search may need a better first guess"
        )
    if found.monte_carlo and found.monte_carlo.is_too_noisy:
        yield (
            "fit.particles: the filter is too noisy for the estimates to be trusted; raise it, or leave it "
            "out"
        )
