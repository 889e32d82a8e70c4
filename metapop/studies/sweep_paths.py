"""The points of a sweep that are one path each, and differ only in numbers. They are followed together."""

import math
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import closing
from itertools import islice
from typing import Any

import numpy as np

from metapop.progress import advance, stage
from metapop.results.summary import run_notes, summary_columns
from metapop.results.sweep_table import ring_columns
from metapop.runs.checkpoints import Arrays, Checkpoints
from metapop.runs.cluster import Cluster
from metapop.runs.path_summaries import PathSummaries
from metapop.studies.sweep_grid import Grid
from metapop.vector.threads import available_cores
from metapop.wording import by_weight

_AT_ONCE = 2048
# What is computed more quickly than this is not worth saving.
_SECONDS_TO_SAVE = 0.1
# The first point, how many there are, and their parameters.
Batch = tuple[int, int, Mapping[str, np.ndarray]]


def follow_points(
    grid: Grid, threads: int | None, cluster: Cluster | None, checkpoints: Checkpoints
) -> tuple[dict[str, Any], np.ndarray]:
    """Return the columns of their runs, which are those of `run_points`, and which points these are."""
    scenario, points = grid.scenario, np.arange(grid.points)
    names = [key.removeprefix("parameters.") for key, row in grid.values.items() if row.dtype.kind in "if"]
    if len(names) < len(grid.values) or not (paths := PathSummaries(scenario)).can_vary(names):
        return {}, np.zeros(grid.points, bool)
    columns = summary_columns(scenario)
    table, are_done = np.empty((len(columns), grid.points)), np.empty(grid.points, bool)

    def keep(first: int, found: Arrays) -> None:
        some = slice(first, first + _AT_ONCE)
        table[:, some], are_done[some] = found["rows"], found["are_sound"]
        advance(len(found["are_sound"]))

    def batches() -> Iterator[Batch]:
        for first in range(0, grid.points, _AT_ONCE):
            if saved := checkpoints.load(f"paths_{first}"):
                keep(first, saved)
            else:
                some = points[first : first + _AT_ONCE]
                values = (row.astype(float) for row in grid.columns(some).values())
                yield first, len(some), dict(zip(names, values, strict=True))

    found = (
        cluster.map(_followed, paths, batches(), in_order=False)
        if cluster
        else _here(paths, batches(), threads)
    )
    with stage("", grid.points, "points"), closing(found):
        for (first, _, _), arrays in found:
            keep(first, arrays)
            if arrays["seconds"] > _SECONDS_TO_SAVE:
                checkpoints.save(f"paths_{first}", arrays)
    if grid.replicates > 1 or not are_done.all():
        table = table[:, are_done].repeat(grid.replicates, axis=1)
    notes = {kind: "\n".join(texts) for kind, texts in by_weight(run_notes(scenario)).items()}
    how = {
        "agents": scenario.run.agents,
        "steps": math.nan,
        "replicates": scenario.run.replicates,
        "freedom": math.inf,
    }
    alike = ring_columns(scenario) | how | notes | {"error": ""}
    return dict(zip(columns, table, strict=True)) | alike, are_done


def _followed(paths: PathSummaries, batch: Batch, on_pause: Callable[[], object] = lambda: None) -> Arrays:
    (_, count, values), started = batch, time.perf_counter()
    table, are_sound = paths.at(values, count, np.array(paths.scenario.record.times[-1:]), on_pause)
    return {"rows": table[:, 0], "are_sound": are_sound, "seconds": np.array(time.perf_counter() - started)}


def _here(
    paths: PathSummaries, batches: Iterator[Batch], threads: int | None
) -> Generator[tuple[Batch, Arrays], None, None]:
    """Yield each batch with what it gave. Closing this stops those under way."""
    is_closed, threads = False, threads or available_cores()

    def follow(batch: Batch) -> tuple[Batch, Arrays]:
        return batch, _followed(paths, batch, on_pause)

    def on_pause() -> None:
        if is_closed:
            raise CancelledError

    with ThreadPoolExecutor(threads, "metapop") as pool:
        try:
            # The first compiles, on this thread alone.
            yield from map(follow, islice(batches, 1 if threads > 1 else None))
            while some := list(islice(batches, 8 * threads)):
                yield from pool.map(follow, some)
        finally:
            is_closed = True
