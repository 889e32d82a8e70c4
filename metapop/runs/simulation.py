"""One run of a scenario, from start to end."""

import os
import time
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from metapop.accuracy.plan import make_plan, step_error_of_large_run
from metapop.engine.ensemble import compile_for
from metapop.engine.size import check_size, held_in_shards
from metapop.errors import MetapopWarning
from metapop.progress import reach, showing, stage
from metapop.results.paths import StoredPaths
from metapop.runs.checkpoints import Checkpoints, identity_of, is_finished, kept_checkpoints, key_of
from metapop.runs.cluster import Cluster, connected
from metapop.runs.cost import announce_many_updates
from metapop.runs.sharded_run import ShardedRun
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.loading import ScenarioLike
from metapop.scenario.workload import distinct_replicates, uses_sobol
from metapop.storage.assembly import assemble_result
from metapop.storage.result import Result, load_result
from metapop.storage.run_json import has_figures
from metapop.vector.threads import available_cores


def simulate(
    scenario: ScenarioLike,
    *,
    overrides: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: bool = False,
    out: str | os.PathLike[str] | None = None,
    figures: bool = True,
    resume: bool = False,
    overwrite: bool = False,
    scheduler: Any = None,
    **changes: Any,
) -> Result:
    """Run a scenario of any size through the Mesa model, on all cores unless `threads` is given.

    Other keywords change the scenario, as `overrides` does: agents=1000, replicates=8, or a parameter's G=2.
    With `out`, finished shards are saved as they come, `resume` goes on from them, and the result is written
    there. An earlier result that differs moves to OUT.earlier-K, unless `overwrite`.
    `scheduler` is a Dask scheduler's address, or a `distributed.Client`.
    Each of the result's warnings is also issued as a MetapopWarning.
    """
    spec, folder = load_scenario(scenario, overrides, **changes), None if out is None else Path(out)
    identity = identity_of(spec)
    if resume and folder and is_finished(folder, identity):
        result = load_result(folder)
        if figures and not has_figures(result.info["files"]):
            result.save(folder, overwrite=overwrite)
    else:
        with (
            kept_checkpoints(spec, folder, identity, resume, overwrite) as (saved, seed),
            connected(scheduler) as cluster,
            showing(progress, spec.name),
        ):
            result = run_whole(spec.with_run(seed=seed), threads, cluster, saved)
            result.info["identity"] = key_of(identity)
            if folder:
                with stage("writing the folder"):
                    result.save(folder, figures=figures, overwrite=overwrite)
    if folder and isinstance(result._paths, StoredPaths):
        result = replace(result, _paths=StoredPaths(result.scenario, folder.expanduser()))
    issue(result.warnings)
    return result


def issue(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, MetapopWarning, stacklevel=3)


def run_whole(
    spec: Scenario, threads: int | None, cluster: Cluster | None = None, saved: Checkpoints | None = None
) -> Result:
    """Run a scenario that has its seed."""
    started = time.perf_counter()
    check_size(spec, *held_in_shards(spec))
    announce_many_updates(spec)
    if not cluster:
        # Now, so that compiling and the trial run are not timed as the run.
        with stage("choosing the steps"):
            make_plan(spec, threads or available_cores())
            if uses_sobol(spec):
                compile_for(spec)
    prepared = time.perf_counter()
    count = distinct_replicates(spec)
    total, unit = (count, "replicates") if count > 1 else (spec.run.agents, "subpopulations")
    with stage("", total, unit):
        run = ShardedRun(spec, threads, cluster, saved or Checkpoints(), lambda share: reach(share * total))
        as_run, totals, tracks, replicates, notes = run.finish()
    if not cluster and (sharper := step_error_of_large_run(spec, threads or available_cores(), totals.size)):
        totals = replace(totals, step_error=sharper)
    return assemble_result(
        as_run,
        totals,
        tracks.paths(),
        replicates,
        **notes,
        set_by_hand=False,
        threads=cluster.threads if cluster else threads or available_cores(),
        timings={"prepare": prepared - started, "simulate": time.perf_counter() - prepared},
        **({"tolerance": spec.run.tolerance} if spec.run.tolerance else {}),
    )
