"""Each patch's means over the replicates, and their scatter."""

from typing import NamedTuple

import numpy as np

from metapop.scenario import Scenario


def patch_quantities(scenario: Scenario) -> list[str]:
    """Return what is recorded of each patch."""
    variables = (variable.name for variable in scenario.space.own_variables)
    return [*scenario.strategies, *variables, *scenario.observables] if scenario.network else []


class PatchSums(NamedTuple):
    replicates: int
    # By (frame, quantity, patch): the means, and the sums of squares about them.
    means: np.ndarray
    squares: np.ndarray = np.zeros(())

    @classmethod
    def of(cls, values: np.ndarray) -> "PatchSums":
        """Take values by (frame, quantity, replicate, patch)."""
        # About a member, so that replicates that agree have no scatter.
        offsets = values - values[:, :, :1]
        shift = offsets.mean(axis=2)
        squares = np.einsum("fqrp,fqrp->fqp", offsets, offsets) - values.shape[2] * shift * shift
        return cls(values.shape[2], values[:, :, 0] + shift, np.maximum(squares, 0))

    def plus(self, other: "PatchSums") -> "PatchSums":
        count, gap = self.replicates + other.replicates, other.means - self.means
        squares = self.squares + other.squares + gap * gap * (self.replicates * other.replicates / count)
        return PatchSums(count, self.means + gap * (other.replicates / count), squares)
