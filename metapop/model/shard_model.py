"""One shard of a run, as a Mesa model that can be saved midway and taken up again."""

from collections.abc import Callable

from metapop.engine.sums.per_run import Shard
from metapop.model.model import MetapopModel
from metapop.model.timeline import Snapshot, Timeline
from metapop.scenario import Scenario

# Is told the share of the steps that is done, and how to get a snapshot.
OnPause = Callable[[float, Callable[[], Snapshot]], None]


class ShardModel(MetapopModel):
    """The subpopulations at some positions of a run."""

    def __init__(self, scenario: Scenario, positions: range, threads: int | None) -> None:
        self._positions = positions
        super().__init__(scenario, threads=threads)

    def _new_timeline(self) -> Timeline:
        return Timeline(self.spec, self.seed, self.threads, self._positions)

    def _record(self, is_draft: bool) -> None:
        # The collector's rows would describe a part of the run. They are made once the shards are added up.
        self._timeline.record()

    def step(self) -> None:
        """Take several frames as one step, since Mesa's step costs more than a small run's frame."""
        self._timeline.record_ahead()
        super().step()

    def _is_watched(self) -> bool:
        return False

    def finish(self, on_pause: OnPause | None, saved: Snapshot | None) -> Shard:
        """Run to the end. Nothing is left of the model afterwards."""
        timeline, ensemble = self._timeline, self._timeline.ensemble
        try:
            if saved:
                timeline.restore(saved)
            if on_pause:
                ensemble.on_pause = lambda: on_pause(
                    ensemble.steps_taken / ensemble.grid.steps, timeline.snapshot
                )
            self.run_model()
            return timeline.shard()
        finally:
            # These are in cycles, so their arrays would otherwise wait for the next collection.
            for holder in (ensemble, timeline, self):
                vars(holder).clear()


def run_shard(
    scenario: Scenario,
    positions: range,
    threads: int | None = 1,
    on_pause: OnPause | None = None,
    saved: Snapshot | None = None,
) -> Shard:
    """Run the subpopulations at these positions. `scenario` has its seed."""
    return ShardModel(scenario, positions, threads).finish(on_pause, saved)
