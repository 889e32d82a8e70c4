"""First-passage times. The subpopulations are run again, with the condition watched at every event."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from metapop.errors import MetapopWarning
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.expression import Formula, walk
from metapop.results.paths import AnyPaths, Paths
from metapop.scenario import Scenario
from metapop.scenario.base.terms import Sharing
from metapop.scenario.rereading import formula_in
from metapop.scenario.seeds import replicate_seed
from metapop.scenario.workload import distinct_replicates, uses_sobol

_DEFAULT_AGENTS, _AT_ONCE = 100_000, 2**18
# Mixing acts between the steps, so it must move little in one.
_STEPS_PER_MIXING_TIME = 128


def condition_of(scenario: Scenario, text: str) -> Formula:
    """Read a formula, or look up an observable by its name."""
    return scenario.averaged.get(text) or formula_in(scenario, "condition", text)


def first_passage(scenario: Scenario, condition: Formula, frames: int, agents: int | None) -> pd.DataFrame:
    """Return the passage times of a scenario as it ran, over so many of its recorded times."""
    run = scenario.run
    assert run.seed is not None
    if agents is not None and agents < 1:
        raise ValueError(f"agents is {agents}; give 1 or more")
    read = set(walk([condition.node]))
    for name in (c.variable.name for term in scenario.terms.each(Sharing) for c in term.changes):
        if scenario.space.nodes[name] in read:
            raise ValueError(
                f'"{condition.text}" reads the shared {name}, which subpopulations see only at the ends of '
                "steps; run with shared = false, where it has the same law and every passage is seen"
            )
    wanted = math.ceil(min(agents or max(_DEFAULT_AGENTS, scenario.record.tracked), run.pooled_agents))
    # A part of those that interact would be another model.
    each = run.agents if scenario.interaction and scenario.has_spread else min(wanted, run.agents)
    count = min(distinct_replicates(scenario), math.ceil(wanted / each))
    seeds = [replicate_seed(run.seed, index) for index in range(count)]
    samples = {seed: scenario.initial.fair_ids(seed, each) for seed in seeds}
    times = _run_again(scenario, condition, frames, samples)
    index = pd.Index(np.concatenate(list(samples.values())), name="AgentID")
    if times[first := times.argmin()] < 0:
        raise _undefined(condition, index[first], -1 - times[first])
    if count > 1:
        replicates = pd.Index(np.arange(count).repeat(each) + 1, name="replicate")
        index = pd.MultiIndex.from_arrays([replicates, index])
    censored, watched = np.isinf(times), np.minimum(times, scenario.record.times[frames - 1])
    return pd.DataFrame(
        {"time": np.where(censored, np.nan, times), "censored": censored, "watched_for": watched}, index=index
    )


def _run_again(
    scenario: Scenario, condition: Formula, frames: int, samples: dict[int, np.ndarray]
) -> np.ndarray:
    # Here, so that reading a result does not import numba.
    from metapop.accuracy.adaptive import in_equal_steps
    from metapop.accuracy.plan import MOST_CHOSEN_STEPS, make_plan
    from metapop.accuracy.setup import set_up
    from metapop.dynamics.migration import Rates
    from metapop.engine.ensemble import Ensemble
    from metapop.vector.threads import available_cores

    # Passages are watched for in equal steps.
    scenario, uses = in_equal_steps(scenario), condition.node.uses
    setup, steps = set_up(scenario), scenario.run.steps or make_plan(scenario).steps
    if scenario.terms.relaxation and scenario.has_spread and "x" in uses:
        needed = _STEPS_PER_MIXING_TIME * Rates(scenario).fastest() * scenario.run.duration
        steps *= max(1, math.ceil(min(needed, MOST_CHOSEN_STEPS) / steps))
    grid = setup.grid(steps, scenario.record.times)
    flowing = {"t", *"y" * scenario.motion.happens, *"x" * (not scenario.population)}
    grid = replace(grid, fineness=steps) if uses & flowing else grid
    watched = replace(scenario, record=replace(scenario.record, passage=condition))

    def times_of(seed: int, ids: np.ndarray) -> np.ndarray:
        arguments = grid, setup.bound, available_cores()
        ensemble = Ensemble(watched, seed, ids, ids[:0], *arguments, False, sobol=uses_sobol(scenario))
        return ensemble.passage_times(frames)

    if not scenario.has_spread:
        ((seed, ids),) = samples.items()
        return times_of(seed, ids[:1]).repeat(len(ids))
    found = []
    for seed, ids in samples.items():
        batches = 1 if scenario.interaction else math.ceil(len(ids) / _AT_ONCE)
        found += [times_of(seed, some) for some in np.array_split(ids, batches)]
    return np.concatenate(found)


def passage_bounds(scenario: Scenario, paths: AnyPaths, condition: Formula) -> pd.DataFrame:
    """Return the bounds that the tracked paths give, for a run that cannot be repeated."""
    if (trajectories := paths.table("trajectories")).empty:
        raise ValueError("no subpopulation was tracked; run again with record.tracked above 0")
    space, read = scenario.space, set(walk([condition.node]))
    counts = [np.zeros(0)] * len(space.counters)
    for k, (role, name) in enumerate(space.counters):
        if space.nodes[name] not in read:
            continue
        # The tables of events are named as the counters' roles are.
        if role not in Paths._fields:
            raise ValueError(f"x or y was set during the run, and no table has its {name}; leave them out")
        counts[k] = _so_far(trajectories, paths.table(role))
    point = Evaluator(
        x=trajectories[list(scenario.strategies)].to_numpy().T,
        y=trajectories[list(space.coordinate_names)].to_numpy().T,
        t=trajectories["time"].to_numpy(),
        events=counts,
    )
    values = np.broadcast_to(point(condition.node), len(trajectories))
    if (undefined := np.isnan(values)).any():
        raise _undefined(condition, *trajectories[["AgentID", "time"]].iloc[undefined.argmax()])
    warnings.warn(
        "x or y was set during the run, so it cannot be run again, and a passage between two recorded times "
        "is seen late or not at all; the table has the bounds time_at_most and seen",
        MetapopWarning,
        stacklevel=3,
    )
    times = trajectories["time"].where(values != 0).groupby(trajectories["AgentID"]).min()
    return pd.DataFrame({"time_at_most": times, "seen": times.notna()})


def _so_far(trajectories: pd.DataFrame, events: pd.DataFrame) -> np.ndarray:
    counts = events[["AgentID", "time"]].assign(count=events.groupby("AgentID").cumcount() + 1.0)
    found = pd.merge_asof(trajectories[["AgentID", "time"]], counts, on="time", by="AgentID")
    return found["count"].fillna(0).to_numpy()


def _undefined(condition: Formula, agent_id: float, time: float) -> ValueError:
    place = f"for subpopulation {agent_id:.0f} at t = {time:.6g}"
    return ValueError(f'"{condition.text}" is not a number {place}; guard it with "and" or where(...)')
