"""The faces of a product of simplices: some of each role's strategies."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, combinations, product

import numpy as np


class Face(list[int]):
    """The strategies that are present. Directions on it lead from the last of a role to each other one."""

    def __init__(self, present: Iterable[int], spans: Sequence[range], moved: Iterable[int] = ()) -> None:
        """`moved` has the strategies of the roles that rest where their fitnesses are not equal."""
        super().__init__(present)
        self.spans, self.moved = spans, sorted(moved)
        self.parts = [[k for k in self if k in span] for span in spans]
        # By strategy, absent ones too.
        self.roles = np.repeat(np.arange(len(spans)), list(map(len, spans)))
        self.lasts = np.array([part[-1] for part in self.parts])[self.roles]
        self.free = [k for k in self if self.lasts[k] != k]
        self.level = [k for k in self if k not in self.moved]
        self.absent = [k for k in range(spans[-1].stop) if k not in self and k not in self.moved]
        pure = np.eye(spans[-1].stop)
        # By (direction, strategy).
        self.along = pure[self.free] - pure[self.lasts[self.free]]
        self.centre = sum((pure[part].mean(axis=0) for part in self.parts), 0 * pure[0])

    def gaps(self, values: np.ndarray) -> np.ndarray:
        """Return the values of the free strategies, relative to the last of their role."""
        return values[:, self.free] - values[:, self.lasts[self.free]]

    def greatest(self, values: np.ndarray) -> np.ndarray:
        """Return for each strategy the greatest value among those present in its role."""
        return np.column_stack([values[:, part].max(axis=1) for part in self.parts])[:, self.roles]

    def rarest(self, x: np.ndarray) -> np.ndarray:
        """Return how far points are from the rim. That of a moved role does not count."""
        return x[..., self.level].min(axis=-1, initial=1)

    def towards(self, strategy: int, x: np.ndarray) -> np.ndarray:
        """Return the step from x to where the whole of its role plays the strategy."""
        return np.eye(len(self.roles))[strategy] - x * (self.roles == self.roles[strategy])


def supports(span: Sequence[int]) -> Iterator[tuple[int, ...]]:
    return chain.from_iterable(combinations(span, size + 1) for size in range(len(span)))


def normalised(x: np.ndarray, spans: Sequence[range]) -> np.ndarray:
    return np.concatenate(
        [x[..., span] / x[..., span].sum(axis=-1, keepdims=True) for span in spans], axis=-1
    )


def combined(mixtures: Iterable[np.ndarray]) -> np.ndarray:
    """Return each way to take one of every role's mixtures."""
    return np.array([np.concatenate(rows) for rows in product(*mixtures)])
