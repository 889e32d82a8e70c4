"""Fixed patches, and the links between them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import blake2b
from typing import Any

import numpy as np

DEGREE = "degree"
MAX_PATCHES = 10**7
# One that goes both ways counts twice.
MAX_LINKS = 5 * 10**7


@dataclass(frozen=True, eq=False)
class Links:
    """One-way links in compressed rows: patch i has those from `starts[i]` to `starts[i + 1]`."""

    starts: np.ndarray
    # The patch at the other end, ascending within a row, and a weight above 0.
    others: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, patches: int, own: np.ndarray, others: np.ndarray, weights: np.ndarray) -> "Links":
        """Sort them by their `own` end. Weights of one pair add up, and those of 0 are dropped."""
        from scipy.sparse import csr_array

        matrix = csr_array((weights, (own, others)), shape=(patches, patches), dtype=float)
        matrix.eliminate_zeros()
        return cls(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data)

    def __len__(self) -> int:
        return len(self.others)

    @property
    def owners(self) -> np.ndarray:
        """Return the patch whose row each link is in."""
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))

    @cached_property
    def totals(self) -> np.ndarray:
        """Return each patch's sum of weights."""
        totals, has_links = np.zeros(len(self.starts) - 1), np.diff(self.starts) > 0
        totals[has_links] = np.add.reduceat(self.weights, self.starts[:-1][has_links])
        return totals


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Patch k holds the subpopulation with the ID k + 1. Two are equal if their contents are."""

    # Whole numbers, or text.
    names: np.ndarray
    # By the patch that they lead to. One that goes both ways is in both rows.
    incoming: Links
    is_directed: bool = False
    # By name, a number for each patch: its position on each axis, and the other columns of its table.
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    # The built-in one, if it has one. A lattice has a size per axis, and its last axis counts fastest.
    shape: str = ""
    lattice: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return len(self.names)

    @cached_property
    def outgoing(self) -> Links:
        links = self.incoming
        return Links.of(self.size, links.others, links.owners, links.weights) if self.is_directed else links

    @property
    def degree(self) -> np.ndarray:
        return self.incoming.totals

    def numbers(self, name: str) -> np.ndarray:
        """Return what a formula reads by this name: a column, or else the degree."""
        return self.columns.get(name, self.degree)

    @cached_property
    def digest(self) -> str:
        names = (
            self.names
            if self.names.dtype.kind == "i"
            else np.frombuffer(repr(self.names.tolist()).encode(), "B")
        )
        links = self.incoming
        digest = blake2b(repr((self.is_directed, list(self.columns), self.shape, self.lattice)).encode())
        for array in (names, links.starts, links.others, links.weights, *self.columns.values()):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def __eq__(self, other: Any) -> bool:
        return self is other or (isinstance(other, Network) and self.digest == other.digest)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"<Network of {self.size:,} patches>"
