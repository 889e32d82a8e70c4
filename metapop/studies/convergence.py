"""How a scenario's error falls with its size and with its steps, and what would reach a tolerance."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from metapop.accuracy.adaptive import in_equal_steps
from metapop.errors import Mistake, mistakes_in
from metapop.progress import showing
from metapop.results.intervals import FEWEST_REPLICATES
from metapop.results.standard_errors import draws_for, least_error
from metapop.results.summary import FOR_ERRORS, NO_ERRORS, with_error
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.describe import subpopulations_of
from metapop.scenario.loading import ScenarioLike
from metapop.scenario.seeds import seed_of
from metapop.scenario.workload import has_exact_steps, needs_replicates, uses_sobol
from metapop.storage.study import Figures, Study, Table
from metapop.studies.size_study import FIT_FROM, SizeStudy, study_sizes
from metapop.studies.sobol_study import SobolStudy, study_sobol
from metapop.studies.step_study import StepStudy, study_steps
from metapop.vector.threads import available_cores

_MOST_LINES = 12
_VERDICTS = {"sampling": "sampling dominates", "steps": "the steps dominate", "neither": "there is no error"}
_SIZE_MATTERS = (
    "The number of subpopulations that interact is part of the model. "
    "To see what it does to the means, use `metapop sweep --vary run.agents=...`"
)
_ON_SOBOL = (
    "The sampling errors and the agents are for Sobol points, and err on the safe side for large runs. "
    "The two orders are from independent paths."
)


@dataclass(frozen=True, eq=False, repr=False)
class Convergence(Study):
    scenario: Scenario
    tolerance: float
    by_size: SizeStudy
    by_steps: StepStudy
    # None for independent draws.
    on_sobol: SobolStudy | None = None

    command = "converge"
    warnings = ()

    @property
    def title(self) -> str:
        return f"{self.scenario.name}: convergence in the number of subpopulations and of steps"

    @property
    def sizes(self) -> pd.DataFrame:
        """Return the paper's e_n and log₂(e_n / e_2n), each with its standard error over the repeats."""
        return self.by_size.table()

    @property
    def steps(self) -> pd.DataFrame:
        """Return the `change` in each mean at T when the `steps` are doubled."""
        return self.by_steps.table

    @property
    def advice(self) -> pd.DataFrame:
        """Return, for each mean at T, its two errors now, and the agents and steps for tolerance/√2 each.

        Where subpopulations interact their number is part of the model, so it advises on `replicates`.
        """
        study, share, rows, run = self.by_steps, self.tolerance / math.sqrt(2), [], self.scenario.run
        # What `sd` is the spread of: how many there are, and how many one more of the advised key adds.
        draws, each = (
            (run.replicates, 1) if needs_replicates(self.scenario) else (run.pooled_agents, run.replicates)
        )
        for name, sd in self.steps.groupby("quantity", sort=False)["sd"].last().dropna().items():
            (from_steps, order), gap = study.error_of(name), study.gaps.get(name, 0.0)
            sampling = max(sd / math.sqrt(draws), least_error(gap, draws, study.freedom))
            # The order is only trusted as far as it was tried.
            steps = study.steps * max((from_steps / share) ** (1 / order), 1 / 4)
            size = max(
                _rounded_up(max((sd / share) ** 2, draws_for(gap, share)) / each),
                FEWEST_REPLICATES * needs_replicates(self.scenario),
            )
            if self.on_sobol:
                sampling = self.on_sobol.error_at(name, run.agents) / math.sqrt(each)
                size = self.on_sobol.size_for(name, share * math.sqrt(each))
            rows.append((name, sampling, from_steps, _larger(sampling, from_steps), size, _rounded_up(steps)))
        columns = ["quantity", "sampling_error", "step_error", "dominant", self._advised, "steps"]
        return pd.DataFrame(rows, columns=columns)

    @property
    def _advised(self) -> str:
        return "replicates" if needs_replicates(self.scenario) else "agents"

    def findings(self) -> list[str | Table]:
        run, advice = self.scenario.run, self.advice
        size = subpopulations_of(self.scenario) if self.scenario.has_spread else "one path"
        order, error = self.by_size.order
        in_size = f"order {with_error(order, error)} from {FIT_FROM:,} subpopulations up; theory says 0.5"
        step_order, step_error, name = self.by_steps.order
        in_steps = f"order {with_error(step_order, step_error)} in {name}"
        in_steps = "too few changes stand out for an order" if math.isnan(step_order) else in_steps
        headings = ("Mean of", "Sampling", "Steps, at most", "Larger", self._advised, "steps")
        rows = [
            (quantity, f"{sampling:.2g}", f"{from_steps:.2g}", larger, f"{size:,}", f"{steps:,}")
            for quantity, sampling, from_steps, larger, size, steps in advice.itertuples(index=False)
        ]
        frequencies = advice[advice["quantity"].isin(self.scenario.strategies)]
        dominant = _VERDICTS[_larger(frequencies["sampling_error"].max(), frequencies["step_error"].max())]
        return [
            f"Size: {'no sampling error in the density at T/2' if math.isnan(order) else in_size}.",
            "Steps: they add no error, since nothing changes between events."
            if has_exact_steps(self.scenario)
            else f"Steps: {in_steps}; {run.scheme} promises {self.by_steps.promised_order} here.",
            f"Errors at T with {size} and {self.by_steps.steps:,} steps, "
            f"and what would reach {self.tolerance:g}:",
            Table(headings, rows[:_MOST_LINES]),
            f"For the frequencies, {dominant}. To reach {self.tolerance:g}, use "
            f"--{self._advised} {frequencies[self._advised].max()} "
            f"--set run.steps={frequencies['steps'].max()}",
            *[_ON_SOBOL] * bool(self.on_sobol),
            *[_SIZE_MATTERS] * (needs_replicates(self.scenario) and not self.scenario.only_shares),
        ]

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"sizes": self.sizes, "steps": self.steps, "advice": self.advice}

    def notes(self) -> dict[str, Any]:
        return {"tolerance": self.tolerance, "repeats": len(self.by_size.distances)}

    def figures(self) -> Figures:
        from metapop.plots.convergence import size_figure, step_figure

        study = self.by_steps
        yield "sizes", size_figure(self.scenario, self.sizes, len(self.by_size.distances))
        yield "steps", step_figure(self.scenario, self.steps, study.promised_order, study.freedom)


def converge(
    scenario: ScenarioLike,
    *,
    overrides: Mapping[str, Any] | None = None,
    tolerance: float = 1e-3,
    repeats: int = 8,
    threads: int | None = None,
    progress: bool = False,
    **changes: Any,
) -> Convergence:
    """Run the paper's study of the ensemble's size, `repeats` times, and its counterpart in the steps."""
    spec = in_equal_steps(load_scenario(scenario, overrides, **changes))
    with mistakes_in(spec.source):
        if not 0 < tolerance < math.inf:
            raise Mistake("tolerance", f"is {tolerance:g}; give a number above 0")
        if spec.network:
            remedy = "`metapop check` and the run give the error of the steps"
            raise Mistake(
                "network", f"has a fixed number of patches, and this study varies the size; {remedy}"
            )
        if needs_replicates(spec) and spec.run.replicates == 1:
            raise Mistake(str(spec.interaction), f"with it, {NO_ERRORS}; {FOR_ERRORS}")
        if repeats < 2:
            raise Mistake("repeats", f"is {repeats}; an error bar needs 2 or more")
    seed, threads = seed_of(spec), threads or available_cores()
    with showing(progress, spec.name):
        by_size = study_sizes(spec, seed, repeats, threads)
        by_steps = study_steps(spec, seed, threads)
        on_sobol = study_sobol(spec, seed, repeats, threads) if uses_sobol(spec) else None
    return Convergence(spec.as_run(seed, by_steps.steps), tolerance, by_size, by_steps, on_sobol)


def _larger(sampling_error: float, step_error: float) -> str:
    return "sampling" if sampling_error > step_error else "steps" if step_error else "neither"


def _rounded_up(count: float) -> int:
    """Round up to two digits."""
    unit = 10 ** max(0, math.floor(math.log10(max(count, 1))) - 1)
    return max(1, unit * math.ceil(min(count, 1e300) / unit))
