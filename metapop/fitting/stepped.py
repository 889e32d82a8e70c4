"""Sites in the engine's equal steps, which stay the same from trial to trial."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from metapop.accuracy.plan import make_plan
from metapop.accuracy.setup import FEWEST_STEPS, Setup, proven_bound
from metapop.dynamics.lowering import split_scenario
from metapop.engine.ensemble import Ensemble
from metapop.fitting.design import Design
from metapop.formulas.features import switch_times
from metapop.scenario import Scenario
from metapop.scenario.workload import has_exact_steps
from metapop.solvers.common.time_intervals import uses_time


@dataclass(frozen=True)
class Stepping:
    setup: Setup
    steps: int

    @classmethod
    def for_all(cls, scenarios: Iterable[Scenario], threads: int) -> "Stepping":
        """Take the most steps that the run of any of them would."""
        plans = [make_plan(scenario.with_least_steps(FEWEST_STEPS), threads) for scenario in scenarios]
        plan = max(plans, key=lambda plan: (plan.steps, not has_exact_steps(plan.setup.scenario)))
        return cls(plan.setup, plan.steps)

    def ensemble(self, scenario: Scenario, seed: int, size: int, times: np.ndarray, threads: int) -> Ensemble:
        """Return so many subpopulations, with a frame at each of the `times`."""
        scenario, setup = scenario.with_least_steps(FEWEST_STEPS), self.setup
        if uses_time(scenario):
            switches = switch_times(scenario.terms.formulas(), scenario.run.duration)
            setup = replace(setup, scenario=scenario, switches=switches)
        bound = proven_bound(scenario, *split_scenario(scenario)) if setup.bound else None
        bound = bound if bound and bound.total < np.inf else None
        ids, grid = np.arange(size) + 1, setup.grid(self.steps, times)
        return Ensemble(scenario, seed, ids, ids[:0], grid, bound, threads, with_summary=False)


def set_free_starts(ensemble: Ensemble, design: Design, seed: int, starts: np.ndarray) -> None:
    """Take them by (free column, subpopulation). The other variables' starts may read the frequencies."""
    scenario, d = ensemble.scenario, len(design.scenario.strategies)
    rows = design.rows_in(scenario)
    if design.laws:
        others = np.delete(ensemble.columns()[: len(scenario.state_names)], rows, axis=0)
        state = np.vstack([starts[:d], others])
        state = scenario.initial.with_variables(state, seed, np.arange(starts.shape[1]) + 1)
        state[rows[design.free_columns]] = starts
    ensemble.set_all(0, state if design.laws else starts)


def state_at(ensemble: Ensemble, frame: int) -> np.ndarray:
    """Step on to a frame, and return x and y by (row, subpopulation)."""
    ensemble.tallies(frame, frame + 1)
    return ensemble.columns()[: len(ensemble.scenario.state_names)]
