"""What some consecutive subpopulations of a run recorded, and the totals of several such shards."""

import json
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from metapop.engine.sums.per_frame import EXACT_COUNT_BITS, Moments
from metapop.engine.sums.per_patch import PatchSums


class Tracks(NamedTuple):
    """The tracked subpopulations: their IDs, their x and y by (frame, row, column), and their jumps."""

    ids: np.ndarray
    states: np.ndarray
    events: np.ndarray

    @classmethod
    def joined(cls, parts: "list[Tracks]") -> "Tracks":
        if len(parts) == 1:
            return parts[0]
        ids, states, events = zip(*parts, strict=True)
        return cls(np.concatenate(ids), np.concatenate(states, axis=2), in_time_order(np.concatenate(events)))


def in_time_order(events: np.ndarray) -> np.ndarray:
    return events[np.lexsort((events[:, 0], events[:, 1]))]


class Shard(NamedTuple):
    size: int
    # As in a `Tally`, by frame.
    blocks: np.ndarray
    histograms: np.ndarray
    tracks: Tracks
    # What the kernels counted, and the number of steps in which they did.
    counts: np.ndarray
    steps_taken: int
    # From the plan.
    steps: int
    warnings: tuple[str, ...]
    step_error: dict[str, Any]
    patches: PatchSums | None = None
    # If it is a batch of whole replicates: how many of each are beyond space.range, by (frame, replicate).
    outside: np.ndarray | None = None

    @property
    def runs(self) -> int:
        return 1 if self.outside is None else self.outside.shape[1]


@dataclass(frozen=True)
class Totals:
    """All but the tracks. Shards of whole blocks, added in order, give the same bits whatever their sizes."""

    moments: Moments
    # The histograms are `low` plus 2³² `high`, since sums of frequencies outgrow 64 bits.
    low: np.ndarray
    high: np.ndarray
    # Floats, for the same reason. They only word warnings.
    counts: np.ndarray
    steps_taken: int
    steps: int
    warnings: tuple[str, ...]
    step_error: dict[str, Any]
    patches: PatchSums | None = None

    @classmethod
    def of(cls, shard: Shard) -> "Totals":
        moments, counts = Moments.of(shard.size, shard.blocks), shard.counts.astype(float)
        of_the_plan = shard.steps, shard.warnings, shard.step_error
        return cls(
            moments,
            shard.histograms,
            np.zeros((), np.int64),
            counts,
            shard.steps_taken,
            *of_the_plan,
            shard.patches,
        )

    def plus(self, shard: Shard) -> "Totals":
        low, high = self.low, self.high
        if shard.size >> EXACT_COUNT_BITS:
            # Only the last shard of a run of copies is so large. Its histograms are floats.
            low, high = self.histograms, np.zeros((), np.int64)
        elif (self.size + shard.size) >> EXACT_COUNT_BITS > self.size >> EXACT_COUNT_BITS:
            low, high = low & 0xFFFFFFFF, high + (low >> 32)
        moments, counts = self.moments.plus(shard.size, shard.blocks, shard.runs), self.counts + shard.counts
        patches = self.patches and shard.patches and self.patches.plus(shard.patches)
        return replace(
            self, moments=moments, low=low + shard.histograms, high=high, counts=counts, patches=patches
        )

    @property
    def size(self) -> int:
        return self.moments.count

    @property
    def histograms(self) -> np.ndarray:
        if not self.high.ndim:
            return self.low
        return (self.high + (self.low >> 32)) * 2.0**32 + (self.low & 0xFFFFFFFF)

    def to_arrays(self) -> dict[str, np.ndarray]:
        fields = {**vars(self), **vars(self.moments), "warnings": np.array(self.warnings, str)}
        fields["step_error"] = json.dumps(self.step_error)
        fields |= {
            f"patch_{name}": value for name, value in zip(PatchSums._fields, self.patches or (), strict=False)
        }
        return {
            name: np.asarray(value) for name, value in fields.items() if name not in ("moments", "patches")
        }

    @classmethod
    def from_arrays(cls, saved: dict[str, np.ndarray]) -> "Totals":
        return cls(
            Moments.from_arrays(saved),
            *(saved["low"], saved["high"], saved["counts"]),
            *(int(saved["steps_taken"]), int(saved["steps"])),
            tuple(saved["warnings"].tolist()),
            json.loads(str(saved["step_error"])),
            PatchSums(int(saved["patch_replicates"]), saved["patch_means"], saved["patch_squares"])
            if "patch_means" in saved
            else None,
        )
