"""The paper's five figures and its claims, computed again."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import pandas as pd

from metapop.errors import MetapopWarning
from metapop.progress import showing
from metapop.results.summary import with_error
from metapop.runs.simulation import simulate
from metapop.scenario import load_scenario
from metapop.scenario.seeds import independent_seeds
from metapop.scenario.shipped import shipped_scenarios
from metapop.storage.result import Result
from metapop.storage.study import Figures, Study, Table
from metapop.studies.claims import OBSERVABLES, Claim, judge
from metapop.studies.size_study import SizeStudy, study_sizes

_REPEATS = 16
_MOST_TRACKED = 100_000


@dataclass(frozen=True, eq=False, repr=False)
class Paper(Study):
    results: Mapping[str, Result]
    sizes: SizeStudy
    seed: int

    command = "paper"
    scenario = None

    @property
    def title(self) -> str:
        return "Amadori, Natalini and Palmigiani (arXiv:1611.10236), computed again"

    @property
    def warnings(self) -> list[str]:  # type: ignore[override]
        return [f"{name}: {text}" for name, result in self.results.items() for text in result.warnings]

    @property
    def remarks(self) -> list[str]:  # type: ignore[override]
        return [f"{name}: {text}" for name, result in self.results.items() for text in result.remarks]

    @property
    def claims(self) -> pd.DataFrame:
        return pd.DataFrame(judge(self.results, self.sizes), columns=pd.Index(Claim._fields))

    def findings(self) -> list[str | Table]:
        rows = []
        for experiment, claims in groupby(judge(self.results, self.sizes), lambda claim: claim.experiment):
            rows.append((f"{experiment}:", "", "", ""))
            for text, measures in groupby(claims, lambda claim: claim.claim):
                rows.append((f"  {text}", "", "", ""))
                rows += [
                    (f"    {c.measure}", c.paper, with_error(c.value, c.error), c.verdict) for c in measures
                ]
        size = f"{self.notes()['agents']:,} subpopulations and seed {self.seed}"
        return [
            f"At T, with G = 1, {size}; ± one standard error.",
            Table(("", "Paper", "Computed", "Verdict"), rows),
        ]

    def tables(self) -> dict[str, pd.DataFrame]:
        summaries = {f"{name}_summary": result.summary for name, result in self.results.items()}
        return {"claims": self.claims, "convergence": self.sizes.table(), **summaries}

    def notes(self) -> dict[str, Any]:
        return {"agents": self.results["drift"].scenario.run.agents, "seed": self.seed}

    def figures(self) -> Figures:
        from metapop.plots.convergence import size_figure
        from metapop.plots.snapshots import snapshots

        for name, result in self.results.items():
            yield name, snapshots(result, "density")
        yield "convergence", size_figure(result.scenario, self.sizes.table(), _REPEATS)


def reproduce_paper(
    agents: Any = 1_000_000, seed: Any = 1, threads: int | None = None, progress: bool = False
) -> Paper:
    """Run the experiments, by default with ten times the paper's subpopulations, so that small gaps show."""
    results, files = {}, shipped_scenarios()
    base = load_scenario(files["drift_mutation"], {"run.agents": agents, "run.seed": seed})
    assert base.run.seed is not None
    *seeds, for_sizes = independent_seeds(base.run.seed, len(OBSERVABLES) + 1)
    parts = (f"part {k + 1} of {len(seeds) + 1}" for k in range(len(seeds) + 1))
    with warnings.catch_warnings(action="ignore", category=MetapopWarning):
        for (name, observables), own_seed in zip(OBSERVABLES.items(), seeds, strict=True):
            settings = {"run.agents": agents, "run.seed": own_seed, "record.frames": 8}
            settings |= {f"observables.{label}": text for label, text in observables.items()}
            settings["record.tracked"] = _MOST_TRACKED if name == "mutation" else 0
            with showing(progress, next(parts)):
                results[name] = simulate(files[name], overrides=settings, threads=threads)
        with showing(progress, next(parts)):
            return Paper(results, study_sizes(base, for_sizes, _REPEATS, threads), base.run.seed)
