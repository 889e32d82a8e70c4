"""Links between patches: a table or list of them, or a square matrix whose rows are where they start."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from metapop.readers.decimals import as_text, is_number
from metapop.readers.graphs import node_name
from metapop.readers.names import names_rows, tidy
from metapop.readers.patches import alike, as_names, distinct_names, located_in, names_in, places_of
from metapop.readers.table import TEXT, Table, first_repeat
from metapop.readers.text_files import Unreadable

_ENDS = (("from", "to"), ("source", "target"))
HEADINGS = (*_ENDS[0], *_ENDS[1], "weight")
IF_UNKNOWN = "add it to network.patches"


class Edges(NamedTuple):
    """Each link's two ends, by their place among the patches."""

    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray

    def only(self, keep: np.ndarray) -> "Edges":
        return self if keep.all() else Edges(*(part[keep] for part in self))

    def both_ways(self) -> "Edges":
        """Add each link's reverse. One from a patch to itself is its own."""
        back = Edges(self.targets, self.sources, self.weights).only(self.sources != self.targets)
        return Edges(*map(np.concatenate, zip(self, back, strict=True)))


def table_of_list(entries: list[Any]) -> Table:
    for number, entry in enumerate(entries, 1):
        if not isinstance(entry, list) or len(entry) not in (2, 3):
            remedy = 'give two patches and perhaps a weight, as in ["P", "Q", 0.5]'
            raise Unreadable(f"link {number} is {str(entry)[:60]}; {remedy}")
    cells = [[node_name(entry[k]) for entry in entries] for k in (0, 1)]
    cells.append([as_text(entry[2]) if entry[2:] else "1" for entry in entries])
    columns = [pa.array(column, TEXT) for column in cells]
    return Table(["from", "to", "weight"], columns, 1 + np.arange(len(entries)), "link")


def links_of_array(matrix: Any) -> Edges:
    """Read a NumPy array, or a sparse one in the COO format."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise Unreadable(
            f"has the shape {matrix.shape}, which is not square; give a row and a column for each patch, "
            "or the links as a list"
        )
    if matrix.dtype.kind not in "biuf":
        raise Unreadable(f"holds {matrix.dtype.name}; give numbers, or the links as a list")
    is_dense = isinstance(matrix, np.ndarray)
    rows, columns = np.nonzero(matrix) if is_dense else matrix.coords
    weights = np.asarray(matrix[rows, columns] if is_dense else matrix.data, float)
    for k in np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))[:1]:
        raise Unreadable(f"[{rows[k]}, {columns[k]}] is {weights[k]:g}; give a weight of 0 or more")
    return Edges(rows, columns, weights)


def labels_of_matrix(table: Table) -> int | None:
    """Return the column that names the rows, or None if it is a table of links."""
    if len(table.headings) < 2 or not len(table):
        return None
    has_ends = _ends(table) is not None
    if has_ends and len(table) >= len(table.headings):
        return None
    # A DataFrame's first column is its index, which may only count the rows.
    shared = [
        (places_of(_heads(table, k), as_names(table.columns[k][: len(table.headings)])) >= 0).sum()
        for k in (0, 1)
    ]
    k = int(np.argmax(shared))
    if is_number(table.headings[k]):
        # With no labels at all, the first row and column of 0s and 1s could pass for them.
        return None
    if has_ends:
        # Patches may be named source and target.
        return k if shared[k] == len(table) == len(table.headings) - k - 1 else None
    is_square = len(table) == len(table.headings) - 1 and not table.headings[0]
    # The first of a list of links with no headings shares one name at most.
    return k if shared[k] > 1 or is_square or (shared[k] and not table.headings[k]) else None


def links_of_matrix(table: Table, k: int, known: pa.Array | None) -> tuple[pa.Array, Edges]:
    """Return the patches, which are the `known` if there are any, and the links. Column k names the rows."""
    table = replace(table, headings=[*table.headings[:k], "its label", *table.headings[k + 1 :]])
    names, heads = distinct_names(table, k), _heads(table, k)
    remedy = "give each patch one row and one column, under the same name"
    if len(heads) != len(names):
        raise Unreadable(f"has {len(names):,} rows and {len(heads):,} columns, so it is not square; {remedy}")
    # As the headings were.
    labels = as_names(pa.array(map(tidy, names.to_pylist()), TEXT))
    if (wrong := (columns := places_of(labels, heads)) < 0).any():
        spare = heads[int(np.setdiff1d(np.arange(len(heads)), columns)[0])]
        raise table.fault(k, wrong, f', which no column has, while one is headed "{spare}"; {remedy}')
    places = np.arange(len(names)) if known is None else located_in(table, k, known, IF_UNKNOWN)
    table = replace(table, headings=[f'the entry under "{heading}"' for heading in table.headings])
    parts = []
    for row, column in enumerate(columns + k + 1):
        # People leave the diagonal empty, or strike it out.
        is_struck = table.cell(column, row).lower() in ("", "-", "–", "—", "na", "x")
        weights = _weights(table, column, [row] * is_struck)
        sources = np.flatnonzero(weights)
        parts.append((places[sources], np.full(len(sources), places[row]), weights[sources]))
    return names if known is None else known, Edges(*map(np.concatenate, zip(*parts, strict=True)))


def links_of_table(table: Table, known: pa.Array | None) -> tuple[pa.Array, Edges]:
    """Return the patches, which are the `known` or else in the order of their mention, and a link per row."""
    ends = _ends(table) or table.require(
        _ENDS[0], remedy=", or give a square matrix with the patches' names on its rows and columns"
    )
    weights = _weights_of_rows(table, ends)
    if known is None:
        known, (sources, targets) = _mentioned(table, ends)
    else:
        sources, targets = (located_in(table, k, known, IF_UNKNOWN) for k in ends)
    return known, Edges(sources, targets, weights)


def _weights_of_rows(table: Table, ends: Sequence[int]) -> np.ndarray:
    if (k := table.find("weight")) is not None and len(table):
        return _weights(table, k, [])
    for k, heading in enumerate(table.headings):
        if k not in ends and heading and not names_rows(heading) and table.is_numeric(k):
            table.notes.append(f'all weights are 1; to take them from "{heading}", head that column "weight"')
            break
    return np.ones(len(table))


def without_repeats(table: Table, names: pa.Array, edges: Edges, directed: bool | None) -> Edges:
    """Keep one of the rows that give the same link. Their weights must agree."""
    sources, targets, weights = edges
    pairs = (sources if directed else np.minimum(sources, targets)) * np.int64(len(names))
    pairs += targets if directed else np.maximum(sources, targets)
    if np.diff(np.sort(pairs)).all():
        return edges
    order = np.argsort(pairs, kind="stable")
    repeats = np.flatnonzero(np.diff(pairs[order]) == 0)
    earlier, later = order[repeats], order[repeats + 1]
    is_back = sources[earlier] != sources[later]

    def both(among: np.ndarray) -> tuple[str, bool]:
        k = np.flatnonzero(among)[later[among].argmin()]
        ends = " and ".join(f'"{names[int(end[earlier[k]])]}"' for end in (sources, targets))
        return f"{table.place(earlier[k])} and {table.place(later[k])} both link {ends}", bool(is_back[k])

    if_directed = "set network.directed = true if each goes one way"
    if (differs := weights[earlier] != weights[later]).any():
        rows, goes_back = both(differs)
        raise Unreadable(f"{rows}, with different weights; keep one{f', or {if_directed}' * goes_back}")
    keep = np.ones(len(pairs), bool)
    keep[later] = False
    if not is_back.all():
        table.notes.append(f"{both(~is_back)[0]}; a repeated link counts once")
    # Where every link is listed both ways, both readings agree.
    elif directed is None and 2 * len(later) < np.count_nonzero(sources != targets):
        table.notes.append(
            f"{both(is_back)[0]}, and count as one link, since all go both ways; {if_directed}, "
            "or false to confirm this"
        )
    return edges.only(keep)


def _ends(table: Table) -> Sequence[int] | None:
    for pair in _ENDS:
        if len(found := [k for name in pair if (k := table.find(name)) is not None]) == 2:
            return found
    return None


def _heads(table: Table, k: int) -> pa.Array:
    return as_names(pa.array(table.headings[k + 1 :], TEXT))


def _weights(table: Table, k: int, zeros: list[int]) -> np.ndarray:
    weights = table.numbers_or_nan(k)
    weights[zeros] = 0
    if (wrong := ~(weights >= 0)).any():
        raise table.fault(k, wrong, "; give a weight as a plain number, 0 or more")
    return weights


def _mentioned(table: Table, ends: Sequence[int]) -> tuple[pa.Array, np.ndarray]:
    """Return the names in the order of their first mention, and the place of each end among them."""
    if not (count := len(table)):
        raise Unreadable("has no links; give at least one, or list the patches in network.patches")
    found = pa.chunked_array(alike(*(names_in(table, k) for k in ends))).dictionary_encode().combine_chunks()
    codes = pa.array(found.indices.to_numpy().reshape(2, count).T.ravel()).dictionary_encode()
    names, places = found.dictionary.take(codes.dictionary), codes.indices.to_numpy()
    # With no list to hold them against, a slip would make a patch of its own.
    if names.type == TEXT and len((folded := pc.utf8_lower(names)).unique()) < len(names):
        twins = first_repeat([folded.to_numpy(zero_copy_only=False)], len(names))
        first, second = (f'"{names[k]}" in {table.place((places == k).argmax() // 2)}' for k in twins)
        raise Unreadable(
            f"{first} and {second} differ only in letter case; spell them alike, "
            "or list both in network.patches"
        )
    return names, places.reshape(count, 2).T
