"""What a run would cost, from timing a small part of it."""

import logging
import math
import time
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from metapop.accuracy.plan import Plan, make_plan
from metapop.engine.checks.refusals import CoarseSteps, refuse_by_counts
from metapop.engine.ensemble import Ensemble
from metapop.engine.size import (
    check_size,
    held_in_shards,
    memory_needs,
    memory_of_a_replicate,
    shards_at_once,
)
from metapop.engine.time_grid import TimeGrid
from metapop.scenario import Scenario
from metapop.scenario.workload import (
    brings_in_strategies,
    distinct_agents,
    distinct_replicates,
    has_only_generations,
    updates_of,
    uses_sobol,
)
from metapop.vector.memory import BLOCK
from metapop.vector.threads import available_cores

_TIMED_AGENT_STEPS = 2_000_000
_MOST_TIMED_UPDATES = 50_000_000
_MANY_UPDATES, _UPDATES_AN_HOUR = 2e11, 7e11


@dataclass(frozen=True)
class Cost:
    plan: Plan
    threads: int
    seconds: float
    memory: int


def announce_many_updates(scenario: Scenario) -> None:
    """Log at once that a run may take hours, since a warning would come only at the end."""
    population, updates = scenario.population, scenario.run.pooled_agents * updates_of(scenario)
    if not population or has_only_generations(scenario):
        return
    is_renewed = brings_in_strategies(scenario) or scenario.terms.jumps.happens or scenario.terms.relaxation
    # Drift alone fixes a subpopulation in about N generations.
    until_fixed = scenario.run.pooled_agents * 10.0 * sum(population.sizes) ** 2
    likely = updates if is_renewed else min(updates, until_fixed)
    if likely > _MANY_UPDATES:
        revises = any(role.revises for role in scenario.game.roles)
        otherwise = "the size" if revises else "choose wright-fisher, whose cost does not grow with the size"
        logging.getLogger("metapop.runs").warning(
            f"population.size: this run has {updates:.1e} updates, which may take a core "
            f"{updates / _UPDATES_AN_HOUR:,.1f} hours unless they fix early; `metapop check` times it. "
            f"For less, lower run.{'replicates' if scenario.network else 'agents'}, or {otherwise}"
        )


def estimate_cost(scenario: Scenario, threads: int | None = None) -> Cost:
    """Time a small trial, and scale it up. A trial that fails raises its RunError."""
    check_size(scenario, *held_in_shards(scenario))
    plan, agents = make_plan(scenario, threads or available_cores()), distinct_agents(scenario)
    grid = plan.grid(scenario)
    size = min(agents, BLOCK, max(32, int(_TIMED_AGENT_STEPS / (grid.steps + updates_of(scenario)))))
    size = agents if scenario.network else size
    # A long run of finite subpopulations, or one of a large network, is timed by its beginning.
    share = min(
        1.0, _MOST_TIMED_UPDATES / (size * (updates_of(scenario) + grid.steps * bool(scenario.network)) + 1)
    )
    if share < 1:
        times = np.linspace(0, share * scenario.run.duration, 2)
        grid = TimeGrid.of(times[-1], math.ceil(share * grid.steps), times)
    seed = scenario.run.seed or 0
    ids = scenario.initial.fair_ids(seed, size)
    ensemble = Ensemble(scenario, seed, ids, np.arange(0), grid, plan.bound, sobol=uses_sobol(scenario))
    started = time.perf_counter()
    for _ in ensemble.all_tallies():
        pass
    # A run would mend coarse steps.
    with suppress(CoarseSteps):
        refuse_by_counts(scenario, ensemble.counts * share, size, plan.steps)
    seconds = (time.perf_counter() - started) * agents * distinct_replicates(scenario) / size / share
    at_once = shards_at_once(scenario, threads := threads or available_cores())
    threads = at_once * min(threads // at_once, math.ceil(agents / BLOCK))
    memory = sum(memory_needs(scenario, *held_in_shards(scenario)).values())
    memory += at_once * memory_of_a_replicate(scenario) * (at_once > 1)
    return Cost(plan, threads, seconds / min(threads, available_cores()), memory)
