"""One shard of a run, as a Mesa model that can be saved midway and taken up again."""

from collections.abc import Callable

import numpy as np

from metapop.engine.sums.per_frame import tallies_of
from metapop.engine.sums.per_run import Shard
from metapop.model.model import MetapopModel
from metapop.scenario import Scenario

Snapshot = dict[str, np.ndarray]
# Is told the share of the steps that is done, and how to get a snapshot.
OnPause = Callable[[float, Callable[[], Snapshot]], None]


def run_shard(
    scenario: Scenario,
    positions: range,
    threads: int | None = 1,
    on_pause: OnPause | None = None,
    saved: Snapshot | None = None,
) -> Shard:
    """`scenario` has its seed."""
    model = MetapopModel(scenario, threads=threads, _shard=positions)
    ensemble = model._ensemble
    try:
        if saved:
            _restore(model, saved)
        if on_pause:
            ensemble.on_pause = lambda: on_pause(
                ensemble.steps_taken / ensemble.grid.steps, lambda: _snapshot(model)
            )
        model.run_model()
        return model._recorded()
    finally:
        # A Mesa model is a cycle, whose arrays would otherwise wait for the next collection.
        for holder in (model._collector, ensemble, model):
            vars(holder).clear()


def _snapshot(model: MetapopModel) -> Snapshot:
    shard, ensemble = model._recorded(), model._ensemble
    recorded = {"blocks": shard.blocks, "histograms": shard.histograms, "tracked": shard.tracks.states}
    return ensemble.snapshot() | recorded | {"events": ensemble.events, "counts": shard.counts}


def _restore(model: MetapopModel, saved: Snapshot) -> None:
    ensemble, recorded = model._ensemble, [saved[name] for name in ("blocks", "histograms", "tracked")]
    ensemble.restore(saved, saved["events"], saved["counts"])
    times = ensemble.grid.frame_times[: len(saved["blocks"])]
    # The model steps through these without computing.
    model._ahead.extend(tallies_of(ensemble.histograms, times, ensemble.size, *recorded)[1:])
