"""Weighted sums along links, in compiled code.

A table is flat, with a line of all patches for each strategy and metapopulation. Patches in a row whose links
have the same offsets and weights form a stretch, which is summed in vectors. A lattice is mostly such.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from metapop.engine.blocks.job import Job
from metapop.scenario.base.network import Links
from metapop.vector.compiler import Numbers, inlined, unsigned_range
from metapop.vector.stencil import STENCIL_WIDTH, apply_stencil

# The frequencies go into the first table, and results come out of the last two.
SOURCE, _SPARE, FIRST_RESULT, SECOND_RESULT = range(4)
# It keeps the tables from competing for the same cache lines.
_GAP = 136


class LinkSums(NamedTuple):
    # As in `Links`.
    starts: np.ndarray
    others: np.ndarray
    weights: np.ndarray
    totals: np.ndarray
    # By patch: one turn takes it to (1 - pull Σ w) x + pull Σ w x_j, which has no negative term.
    pull: np.ndarray
    # The first and the end patch of each stretch, and its first and end point. An empty one comes last.
    stretches: np.ndarray
    # By point: the patch that a stretch's first one reads, itself first, and its weight in one turn.
    points: np.ndarray
    shares: np.ndarray
    tables: np.ndarray


def new_tables(entries: int) -> np.ndarray:
    return np.zeros((4, entries + _GAP))


def new_link_sums(links: Links, pull: np.ndarray, tables: np.ndarray) -> LinkSums:
    begins = _pattern_changes(links) | (np.diff(pull, prepend=0, append=0) != 0)
    edges = np.flatnonzero(begins)
    is_long = np.diff(edges) >= STENCIL_WIDTH
    firsts, ends = edges[:-1][is_long], edges[1:][is_long]
    counts = np.diff(links.starts)[firsts]
    before = np.cumsum(counts) - counts
    own = np.arange(counts.sum()) + np.repeat(links.starts[firsts] - before, counts)
    points = np.insert(links.others[own].astype(np.int64), before, firsts)
    kept = 1.0 - pull[firsts] * links.totals[firsts]
    shares = np.insert(np.repeat(pull[firsts], counts) * links.weights[own], before, kept)
    before += np.arange(len(firsts))
    stretches = np.vstack(
        [np.column_stack([firsts, ends, before, before + counts + 1]), [len(pull)] * 2 + [0, 0]]
    )
    return LinkSums(
        links.starts, links.others, links.weights, links.totals, pull, stretches, points, shares, tables
    )


@lru_cache(maxsize=1)
def _pattern_changes(links: Links) -> np.ndarray:
    """Return whether each patch's links are not those of the one before, shifted; and True for the end."""
    counts, owners = np.diff(links.starts).astype(np.int32), links.owners
    before = np.maximum(np.arange(len(links), dtype=np.int32) - counts[owners], 0)
    differs = (links.others != links.others[before] + 1) | (links.weights != links.weights[before])
    changes = np.diff(counts, prepend=-1, append=-1) != 0
    changes[owners[differs]] = True
    return changes


def sum_series(
    job: Job, own: LinkSums, terms: Numbers, result: int, first_turn: int, end_turn: int, first: int, end: int
) -> None:
    """Take turns of Horner's rule for Σ terms[k] (one turn)^k, on the entries from `first` to `end`.

    Unless those are whole lines, all other entries must have taken the turns before. The sum is divided by
    the last term, so that the first turn needs no copy.
    """
    patches, last = len(own.pull), len(terms) - 1
    for line in range(first // patches * patches, end, patches):
        low, high, source = max(first - line, 0), min(end - line, patches), own.tables[SOURCE, line:]
        for turn in range(first_turn, end_turn):
            if job.stop[0]:
                return
            power = last - 1 - turn
            old = own.tables[SOURCE if turn == 0 else result if power % 2 else _SPARE, line:]
            new, term, done = (
                own.tables[_SPARE if power % 2 else result, line:],
                terms[power] / terms[last],
                low,
            )
            for k in range(len(own.stretches)):
                begin, stop, point, end_point = (
                    own.stretches[k, 0],
                    own.stretches[k, 1],
                    own.stretches[k, 2],
                    own.stretches[k, 3],
                )
                start, count = max(begin, low), min(stop, high) - max(begin, low)
                if count >= STENCIL_WIDTH:
                    _one_by_one(own, source, old, new, term, done, start)
                    of_points = end_point - point, own.points[point:], own.shares[point:]
                    apply_stencil(count, new[start:], source[start:], term, old[start - begin :], *of_points)
                    done = start + count
            _one_by_one(own, source, old, new, term, done, high)


@inlined
def _one_by_one(
    own: LinkSums, source: np.ndarray, old: np.ndarray, new: np.ndarray, term: float, first: int, end: int
) -> None:
    """It adds as the stencil does, so the bits do not depend on where a thread's part ends."""
    for k in unsigned_range(first, end):
        total = term * source[k] + (1.0 - own.pull[k] * own.totals[k]) * old[k]
        for link in unsigned_range(own.starts[k], own.starts[k + np.uint64(1)]):
            total += own.pull[k] * own.weights[link] * old[np.uint64(own.others[link])]
        new[k] = total


def multiply(own: LinkSums, matrix: np.ndarray, result: int, first: int, end: int) -> None:
    """Apply a matrix by (from, to) to whole lines. BLAS's bits would depend on how many they are."""
    patches = len(matrix)
    for line in range(first, end, patches):
        source, out = own.tables[SOURCE, line:], own.tables[result, line:]
        for k in unsigned_range(0, patches):
            out[k] = source[0] * matrix[0, k]
        for j in unsigned_range(1, patches):
            share, row = source[j], matrix[j]
            for k in unsigned_range(0, patches):
                out[k] += share * row[k]
