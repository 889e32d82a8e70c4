"""Small Markov chains whose chances are given as logs, by Grassmann, Taksar and Heyman's elimination.

The chance of leaving a state is summed, and never taken from 1, so the rarest step keeps its precision.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

_total = np.logaddexp.reduce


class Eliminated:
    """A chain whose `steps` are by (from, to). `exits` is the chance of leaving all of its states."""

    def __init__(self, steps: np.ndarray, exits: np.ndarray) -> None:
        table = np.column_stack([exits, steps])
        self.steps, self._leaving = table[:, 1:], np.empty(len(exits))
        for k in reversed(range(len(exits))):
            self._leaving[k] = _total(table[k, : k + 1])
            table[:k, k + 1] -= self._leaving[k]
            kept = table[:k, : k + 1]
            np.logaddexp(kept, table[:k, k + 1, None] + table[k, : k + 1], out=kept)

    def expected_rewards(self, rewards: np.ndarray) -> np.ndarray:
        """Return from each state the mean sum of the rewards of the states visited, until the exit.

        `rewards` are by (state, ...).
        """
        steps, sums = self.steps, rewards.copy()
        for k in reversed(range(len(sums))):
            sums[:k] = np.logaddexp(sums[:k], np.add.outer(steps[:k, k], sums[k]))
        for k in range(len(sums)):
            sums[k] -= self._leaving[k]
            sums[k + 1 :] = np.logaddexp(sums[k + 1 :], np.add.outer(steps[k + 1 :, k], sums[k]))
        return sums


def closed_classes(rates: np.ndarray) -> list[np.ndarray]:
    """Return the sets of states that are never left."""
    is_possible = rates > -np.inf
    count, labels = connected_components(is_possible, connection="strong")
    classes = (labels == label for label in range(count))
    return [np.flatnonzero(inside) for inside in classes if not is_possible[inside][:, ~inside].any()]


def stationary(rates: np.ndarray) -> np.ndarray:
    """Return the log of the stationary law for rates by (from, to), or NaN where it depends on the start."""
    law, classes = np.full(len(rates), -np.inf), closed_classes(rates)
    if len(classes) > 1:
        law[np.concatenate(classes)] = np.nan
        return law
    table = Eliminated(rates[np.ix_(classes[0], classes[0])], np.full(len(classes[0]), -np.inf)).steps
    weights = np.zeros(len(table))
    for k in range(1, len(table)):
        weights[k] = _total(weights[:k] + table[:k, k])
    weights -= weights.max()
    law[classes[0]] = weights - _total(weights)
    return law
