"""What each replicate of a run recorded on its own, and how the replicates scatter."""

import math
from dataclasses import dataclass, field

import numpy as np

from metapop.engine.sums.histograms import Histograms
from metapop.engine.sums.per_frame import Draws, Moments
from metapop.engine.sums.per_run import Shard
from metapop.scenario import Scenario
from metapop.scenario.grids import grids_of
from metapop.scenario.workload import needs_replicates

Arrays = dict[str, np.ndarray]
# The standard deviation of the size of a normal variable, over its mean. No sum of such sizes has more.
_MOST_RELATIVE_SPREAD = math.sqrt(math.pi / 2 - 1)


@dataclass
class DensityScatter:
    """Interacting subpopulations fill cells together, so only replicates tell how noisy a density is."""

    # Of the counts, by (frame, cell).
    sums: np.ndarray
    squares: np.ndarray
    # By frame, for each replicate but the first: its L¹ distance from the mean of those before it. Scaled as
    # Helmert's residuals are, these are independent, and like one replicate's distance from the truth.
    distances: list[np.ndarray] = field(default_factory=list)

    def add(self, counts: np.ndarray) -> None:
        before = len(self.distances) + 1
        self.distances.append(np.abs(counts - self.sums / before).sum(axis=1) / math.sqrt(1 + 1 / before))
        self.sums += counts
        self.squares += counts * counts

    def noise(self, agents: int) -> tuple[np.ndarray, np.ndarray]:
        """Return by frame the L¹ distance from the truth that chance gives the pooled density, and its sd."""
        count, distances = len(self.distances) + 1, np.array(self.distances)
        deviations = np.sqrt(np.maximum(self.squares - self.sums**2 / count, 0) / (count - 1))
        # On average a sample's standard deviation is this share of the true one.
        share = math.sqrt(2 / (count - 1)) * math.exp(math.lgamma(count / 2) - math.lgamma((count - 1) / 2))
        expected = math.sqrt(2 / math.pi / count) * deviations.sum(axis=1) / share
        # Good and Turing: the cells that none has reached hold about as much as those that only one has.
        expected += self.sums.sum(axis=1, where=self.squares == self.sums**2) / count
        relative = _MOST_RELATIVE_SPREAD
        if count > 2:
            relative = distances.std(axis=0, ddof=1) / np.maximum(distances.mean(axis=0), 1e-300)
        return expected / agents, expected / agents * relative * math.sqrt(count / (count - 1))


class Replicates:
    """It is given all shards of a run, in order. None reaches across two replicates."""

    def __init__(self, scenario: Scenario) -> None:
        self._agents, self._interact = scenario.run.agents, needs_replicates(scenario)
        self._layout = Histograms(grids_of(scenario))
        # For each that is finished, by frame: the means, the spreads, and the share outside.
        self._rows: list[np.ndarray] = []
        # Of the means of those that are finished.
        self._between: Moments | None = None
        # Of the one under way.
        self._within: Moments | None = None
        self._outside = np.zeros(())
        self.density: DensityScatter | None = None

    @property
    def count(self) -> int:
        return len(self._rows)

    def add(self, shard: Shard) -> None:
        within, self._outside = self._within, self._outside + Histograms.outside(shard.histograms, 1)
        self._within = within = _plus(within, shard.size, shard.blocks[..., :4])
        if within.count == self._agents:
            self._rows.append(np.column_stack([within.means, within.spreads, self._outside / self._agents]))
            means = within.means
            as_one = np.stack([means, np.zeros_like(means), means, means], axis=-1)[:, None]
            self._between = _plus(self._between, 1, as_one)
            self._within, self._outside = None, np.zeros(())
        if self._interact:
            counts = self._layout.density(shard.histograms, 1)
            counts = counts.reshape(len(counts), -1)
            if self.density:
                self.density.add(counts)
            else:
                self.density = DensityScatter(counts, counts * counts)

    def draws(self) -> list[Draws] | None:
        """Return one for each frame, if it is the replicates that give the errors."""
        is_telling = self._interact and self.count > 1
        return self._between.draws(are_replicates=True) if self._between and is_telling else None

    def statistics(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return means and spreads by (replicate, frame, quantity), and the share outside."""
        rows = np.array(self._rows)
        means, spreads = np.split(rows[..., :-1], 2, axis=-1)
        return means, spreads, rows[..., -1]

    def to_arrays(self) -> Arrays:
        arrays = {"each_rows": self._rows, "each_outside": self._outside}
        parts = {"between": self._between, "within": self._within, "density": self.density}
        arrays |= {f"{name}_{k}": v for name, part in parts.items() if part for k, v in vars(part).items()}
        return {name: np.asarray(value) for name, value in arrays.items()}

    def restore(self, saved: Arrays) -> None:
        self._rows, self._outside = list(saved["each_rows"]), saved["each_outside"]
        self._between, self._within = (
            Moments.from_arrays(saved, f"{name}_") if f"{name}_count" in saved else None
            for name in ("between", "within")
        )
        if "density_sums" in saved:
            self.density = DensityScatter(
                saved["density_sums"], saved["density_squares"], list(saved["density_distances"])
            )


def _plus(moments: Moments | None, count: int, blocks: np.ndarray) -> Moments:
    return moments.plus(count, blocks) if moments else Moments.of(count, blocks)
