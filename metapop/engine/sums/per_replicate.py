"""What each replicate of a run recorded on its own, and how the replicates scatter."""

import math
from dataclasses import dataclass, field, fields

import numpy as np

from metapop.engine.sums.histograms import Histograms
from metapop.engine.sums.per_frame import Draws, Moments
from metapop.engine.sums.per_run import Shard
from metapop.scenario import Scenario
from metapop.scenario.grids import grids_of
from metapop.scenario.internal_observables import tallied_names
from metapop.scenario.workload import needs_replicates
from metapop.vector.memory import BLOCK

Arrays = dict[str, np.ndarray]
# The standard deviation of the size of a normal variable, over its mean. No sum of such sizes has more.
_MOST_RELATIVE_SPREAD = math.sqrt(math.pi / 2 - 1)


@dataclass
class DensityScatter:
    """Interacting subpopulations fill cells together, so only replicates tell how noisy a density is.

    A draw is the counts of one replicate, or those of a batch, which weighs as much as its replicates.
    """

    replicates: int
    # By (frame, cell): the counts, their squares over the weights, and how many draws have any.
    sums: np.ndarray
    squares: np.ndarray
    reached: np.ndarray
    # By frame, for each draw but the first: its L¹ distance from the mean of those before it. Scaled as
    # Helmert's residuals are, these are independent, and like one replicate's distance from the truth.
    distances: list[np.ndarray] = field(default_factory=list)

    def add(self, counts: np.ndarray, weight: int) -> None:
        distance = np.abs(counts / weight - self.sums / self.replicates).sum(axis=1)
        self.distances.append(distance / math.sqrt(1 / weight + 1 / self.replicates))
        self.replicates += weight
        self.sums += counts
        self.squares += counts * counts / weight
        self.reached += counts > 0

    def noise(self, agents: int) -> tuple[np.ndarray, np.ndarray]:
        """Return by frame the L¹ distance from the truth that chance gives the pooled density, and its sd."""
        count, draws, distances = self.replicates, len(self.distances) + 1, np.array(self.distances)
        deviations = np.sqrt(np.maximum(self.squares - self.sums**2 / count, 0) / (draws - 1))
        # On average a sample's standard deviation is this share of the true one.
        share = math.sqrt(2 / (draws - 1)) * math.exp(math.lgamma(draws / 2) - math.lgamma((draws - 1) / 2))
        expected = math.sqrt(2 / math.pi / count) * deviations.sum(axis=1) / share
        # Good and Turing: the cells that none has reached hold about as much as those that only one has.
        expected += self.sums.sum(axis=1, where=self.reached == 1) / count
        relative = _MOST_RELATIVE_SPREAD
        if draws > 2:
            relative = distances.std(axis=0, ddof=1) / np.maximum(distances.mean(axis=0), 1e-300)
        return expected / agents, expected / agents * relative * math.sqrt(draws / (draws - 1))


class Replicates:
    """It is given all shards of a run, in order. Each is within one replicate, or a batch of whole ones."""

    def __init__(self, scenario: Scenario) -> None:
        self._agents, self._interact = scenario.run.agents, needs_replicates(scenario)
        self._layout, self.count = Histograms(grids_of(scenario)), 0
        # The means, the spreads and the share outside, by (column, replicate, frame). Only `count` are set.
        columns = 2 * len(tallied_names(scenario)) + 1
        self._table = np.empty((columns, scenario.run.replicates, len(scenario.record.times)))
        # Of the means of those that are finished.
        self._between: Moments | None = None
        # Of the one under way.
        self._within: Moments | None = None
        self._outside = np.zeros(())
        self.density: DensityScatter | None = None

    def add(self, shard: Shard) -> None:
        if shard.outside is None:
            self._outside = self._outside + Histograms.outside(shard.histograms, 1)
            self._within = within = _plus(self._within, shard.size, shard.blocks[..., :4])
            if within.count == self._agents:
                self._keep(within.means[:, None], within.spreads[:, None], self._outside[:, None])
                self._within, self._outside = None, np.zeros(())
        else:
            self._keep(*statistics_by_run(self._agents, shard.blocks), shard.outside)
        if self._interact:
            counts = self._layout.density(shard.histograms, 1)
            counts = counts.reshape(len(counts), -1)
            if self.density:
                self.density.add(counts, shard.runs)
            else:
                self.density = DensityScatter(1, counts, counts * counts, (counts > 0).astype(np.int32))

    def _keep(self, means: np.ndarray, spreads: np.ndarray, outside: np.ndarray) -> None:
        """Keep finished replicates. The arrays are by (frame, replicate), and then any quantity."""
        _, runs, quantities = means.shape
        rows = self._table[:, self.count : self.count + runs]
        rows[:quantities], rows[quantities:-1], rows[-1] = means.T, spreads.T, outside.T / self._agents
        self.count += runs
        if self._interact:
            # In the order of a batch's memory, which is far quicker.
            layers = means.transpose(2, 0, 1)
            as_blocks = np.stack([layers, np.zeros_like(layers), layers, layers]).transpose(2, 3, 1, 0)
            self._between = _plus(self._between, runs, as_blocks, runs)

    def draws(self) -> list[Draws] | None:
        """Return one for each frame, if it is the replicates that give the errors."""
        is_telling = self._interact and self.count > 1
        return self._between.draws(are_replicates=True) if self._between and is_telling else None

    def statistics(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return means and spreads by (quantity, replicate, frame), and the share outside."""
        rows = self._table[:, : self.count]
        means, spreads = np.split(rows[:-1], 2)
        return means, spreads, rows[-1]

    def to_arrays(self) -> Arrays:
        arrays = {"each_rows": self._table[:, : self.count], "each_outside": self._outside}
        parts = {"between": self._between, "within": self._within, "density": self.density}
        arrays |= {f"{name}_{k}": v for name, part in parts.items() if part for k, v in vars(part).items()}
        return {name: np.asarray(value) for name, value in arrays.items()}

    def restore(self, saved: Arrays) -> None:
        self.count, self._outside = saved["each_rows"].shape[1], saved["each_outside"]
        self._table[:, : self.count] = saved["each_rows"]
        self._between, self._within = (
            Moments.from_arrays(saved, f"{name}_") if f"{name}_count" in saved else None
            for name in ("between", "within")
        )
        if "density_sums" in saved:
            count, sums, squares, reached, distances = (
                saved[f"density_{field.name}"] for field in fields(DensityScatter)
            )
            self.density = DensityScatter(int(count), sums, squares, reached, list(distances))


def statistics_by_run(agents: int, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and the spreads of a batch, by (frame, run, quantity)."""
    if agents <= BLOCK:
        # The same as below, and far quicker.
        return blocks[..., 0] + 0.0, np.sqrt(blocks[..., 1] / max(agents - 1, 1))
    frames, _, *rest = blocks.shape
    each = Moments.of(agents, blocks.reshape(-1, math.ceil(agents / BLOCK), *rest))
    return each.means.reshape(frames, -1, rest[0]), each.spreads.reshape(frames, -1, rest[0])


def _plus(moments: Moments | None, count: int, blocks: np.ndarray, runs: int = 1) -> Moments:
    return moments.plus(count, blocks, runs) if moments else Moments.of(count, blocks, runs)
