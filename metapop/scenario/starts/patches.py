"""The start on a network, where the law gives the frequencies alone."""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from metapop.scenario.starts import laws


@dataclass(frozen=True, eq=False)
class OnPatches(laws.InitialLaw):
    """IDs go through the patches in their order, again and again. In a mixture, each patch draws its part."""

    # What formulas know as y, by (coordinate, patch). It is NaN for a variable that is no column.
    places: np.ndarray = field(default_factory=partial(np.zeros, (0, 1)))

    @property
    def table(self) -> None:
        return None

    @property
    def has_one_place(self) -> bool:
        return False

    @cached_property
    def is_random(self) -> bool:
        return self._draws_frequencies or self._draws_variables

    @property
    def _draws_frequencies(self) -> bool:
        return len(self.components) > 1 or isinstance(self.frequencies[0], laws.Dirichlet)

    @cached_property
    def _fixed(self) -> np.ndarray:
        return self.places[~np.isnan(self.places[:, 0])]

    @cached_property
    def frequencies(self) -> list[np.ndarray | laws.Dirichlet]:
        """Return each part's frequencies by (strategy, patch), or their law."""
        return list(map(self._frequencies_of, self.components))

    def _frequencies_of(self, law: laws.Law) -> np.ndarray | laws.Dirichlet:
        if isinstance(law, laws.Table):
            return law.states
        assert isinstance(law, laws.Composed)
        if isinstance(law.x, laws.Point):
            return np.broadcast_to(np.array(law.x.values)[:, None], (len(law.x.values), self.places.shape[1]))
        return law.x.at(self.places, self.space.coordinates) if isinstance(law.x, laws.Profile) else law.x

    def box(self, strategies: int) -> np.ndarray:
        """Return the least and the greatest frequency, position and column, by (row, end)."""
        parts = (np.eye(strategies) if isinstance(x, laws.Dirichlet) else x for x in self.frequencies)
        x = np.hstack([_ends(part[:strategies]) for part in parts])
        return np.vstack([_ends(x), _ends(self._fixed)])

    def _places(self, seed: int, ids: np.ndarray) -> np.ndarray:
        patches, first = (ids - 1) % self.places.shape[1], self.frequencies[0]
        is_given = isinstance(first, np.ndarray) and not self._draws_frequencies
        x = np.take(first, patches, 1) if is_given else laws.by_batches(ids, partial(self._draw_batch, seed))  # type: ignore[arg-type]
        return np.vstack([x, self._fixed[:, patches]])

    def _draw_batch(self, seed: int, batch: int, count: int) -> np.ndarray:
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[batch]))
        patches = (batch * laws.BATCH + np.arange(count)) % self.places.shape[1]
        picks = rng.choice(len(self.components), count, p=self.weights)
        parts = [
            x.draw(rng, count) if isinstance(x, laws.Dirichlet) else x[:, patches] for x in self.frequencies
        ]
        return np.array(parts)[picks, :, np.arange(count)].T


def _ends(rows: np.ndarray) -> np.ndarray:
    return np.column_stack([rows.min(axis=1), rows.max(axis=1)])
