"""Small replicates go through the engine together."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from metapop.accuracy.plan import make_plan
from metapop.dynamics.lowering import split_scenario
from metapop.engine.batch import Batch, Member
from metapop.engine.checks.error_messages import Fault
from metapop.engine.size import runs_per_batch
from metapop.engine.sums.per_run import Shard, Tracks
from metapop.errors import ScenarioError
from metapop.model.shard_model import run_shard
from metapop.scenario import Scenario
from metapop.scenario.seeds import replicate_seed, replicate_seeds

# A batch adds at most one part in so many to the replicates before it.
_GROWTH = 4


def replicates_in_batch(scenario: Scenario, first: int) -> int:
    """Return how many go together from this one on, counted from 0.

    A tolerance may end a run after any batch, and the noise of a density is from their scatter. So they start
    small, and a run with more replicates has the same ones.
    """
    most = runs_per_batch(scenario, len(scenario.record.times))
    return max(1, min(first // _GROWTH, most, scenario.run.replicates - first))


def replicate_alone(scenario: Scenario, index: int) -> Scenario:
    if not index:
        return scenario
    assert scenario.run.seed is not None
    # The document keeps record.tracked, so that all replicates have the one plan.
    seeded = scenario.with_run(seed=replicate_seed(scenario.run.seed, index))
    return replace(seeded, record=replace(scenario.record, tracked=0))


@contextmanager
def naming_replicate(scenario: Scenario, index: int) -> Iterator[None]:
    """Say in which replicate a Fault came, unless in the first."""
    try:
        yield
    except Fault as error:
        if index:
            seed = replicate_alone(scenario, index).run.seed
            error.args = (f"{error} (in replicate {index + 1}, whose seed is {seed})",)
        raise


def run_batch(scenario: Scenario, indices: range, threads: int = 1) -> Shard:
    """Run these replicates. If some fail, raise the error of the first."""
    assert scenario.run.seed is not None
    plan, constants = make_plan(scenario, threads), split_scenario(scenario)[1]
    members = [
        Member(scenario, s, constants, plan.bound) for s in replicate_seeds(scenario.run.seed, indices)
    ]
    try:
        batch = Batch(members, plan.grid(scenario), threads)
        blocks, outside, histograms, patches = batch.finish(by_patch=True)
    except (Fault, ScenarioError):
        for half in (indices[: len(indices) // 2], indices[len(indices) // 2 :]):
            if len(half) > 1:
                run_batch(scenario, half, threads)
            else:
                with naming_replicate(scenario, half[0]):
                    run_shard(replicate_alone(scenario, half[0]), range(scenario.run.agents), threads)
        raise
    none = Tracks(np.arange(0), np.zeros(0), batch.events)
    of_plan = plan.steps, plan.warnings, plan.step_error
    return Shard(
        batch.size, blocks, histograms, none, batch.counts, batch.steps_taken, *of_plan, patches, outside
    )
