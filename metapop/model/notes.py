"""What a simulation has to say, whether one model ran it or many shards."""

from collections.abc import Sequence

import numpy as np

from metapop.engine.checks.warning_messages import run_warnings
from metapop.results.off_map import off_map_warnings
from metapop.results.summary import run_notes
from metapop.scenario import Scenario
from metapop.scenario.internal_observables import tallied_names
from metapop.scenario.workload import distinct_replicates, needs_replicates


def notes_of_one_replicate(scenario: Scenario) -> list[str]:
    """Say that a model runs only the first replicate, if the scenario has more."""
    if distinct_replicates(scenario) == 1:
        return []
    lack = ", and has no standard errors" * needs_replicates(scenario)
    return [
        f"run.replicates: is {scenario.run.replicates:,}, but a Mesa model or the page holds only the first"
        f"{lack}; for all of them, use `metapop run` or metapop.simulate"
    ]


def notes_of_run(
    scenario: Scenario, of_plan: Sequence[str], counts: np.ndarray, agents: int, steps: int, means: np.ndarray
) -> list[str]:
    """Return the warnings and remarks. `means` are by (frame, tallied name)."""
    by_name = dict(zip(tallied_names(scenario), means.T, strict=True))
    return [
        *run_notes(scenario),
        *of_plan,
        *run_warnings(scenario, counts, agents, steps, by_name["mutations"][-1]),
        *off_map_warnings(scenario, scenario.record.times, by_name),
    ]
