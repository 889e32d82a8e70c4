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

# The frequencies go into the first table, and results come out of the last two.
SOURCE, _SPARE, FIRST_RESULT, SECOND_RESULT = range(4)
_SHORTEST_STRETCH = 12


class LinkSums(NamedTuple):
    # As in `Links`.
    starts: np.ndarray
    others: np.ndarray
    weights: np.ndarray
    totals: np.ndarray
    # The first and the end patch of each stretch. An empty one comes last.
    stretches: np.ndarray
    # By patch: one turn takes it to (1 - pull Σ w) x + pull Σ w x_j, which has no negative term.
    pull: np.ndarray
    tables: np.ndarray


def new_link_sums(links: Links, entries: int) -> LinkSums:
    rows = links.starts, links.others, links.weights, links.totals
    return LinkSums(*rows, stretches_of(links), np.zeros(len(links.totals)), np.zeros((4, entries)))


@lru_cache(maxsize=1)
def stretches_of(links: Links) -> np.ndarray:
    counts, owners = np.diff(links.starts).astype(np.int32), links.owners
    before = np.maximum(np.arange(len(links), dtype=np.int32) - counts[owners], 0)
    differs = (links.others != links.others[before] + 1) | (links.weights != links.weights[before])
    begins = np.diff(counts, prepend=-1, append=-1) != 0
    begins[owners[differs]] = True
    edges = np.flatnonzero(begins)
    found = np.column_stack([edges[:-1], edges[1:]])[np.diff(edges) >= _SHORTEST_STRETCH]
    return np.vstack([found, [len(counts)] * 2])


def sum_series(
    job: Job, own: LinkSums, terms: Numbers, result: int, first_turn: int, end_turn: int, first: int, end: int
) -> None:
    """Take turns of Horner's rule for Σ terms[k] (one turn)^k, on the entries from `first` to `end`.

    Unless those are whole lines, all other entries must have taken the turns before.
    """
    patches, last = len(own.pull), len(terms) - 1
    for line in range(first // patches * patches, end, patches):
        low, high, source = max(first - line, 0), min(end - line, patches), own.tables[SOURCE, line:]
        for turn in range(first_turn, end_turn):
            if job.stop[0]:
                return
            power = last - 1 - turn
            old = own.tables[SOURCE if turn == 0 else result if power % 2 else _SPARE, line:]
            new = own.tables[_SPARE if power % 2 else result, line:]
            scale, done = terms[last] if turn == 0 else 1.0, low
            for k in range(len(own.stretches)):
                begin, stop = max(own.stretches[k, 0], low), min(own.stretches[k, 1], high)
                _one_by_one(own, source, old, new, terms[power], scale, done, min(begin, high))
                if begin < stop:
                    _in_vectors(own, source, old, new, terms[power], scale, begin, stop)
                done = max(done, own.stretches[k, 1])


@inlined
def _one_by_one(
    own: LinkSums,
    source: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    term: float,
    scale: float,
    first: int,
    end: int,
) -> None:
    for k in unsigned_range(first, end):
        inflow = 0.0
        for link in unsigned_range(own.starts[k], own.starts[k + np.uint64(1)]):
            inflow += own.weights[link] * old[np.uint64(own.others[link])]
        kept = (1.0 - own.pull[k] * own.totals[k]) * old[k]
        new[k] = term * source[k] + scale * (kept + own.pull[k] * inflow)


@inlined
def _in_vectors(
    own: LinkSums,
    source: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    term: float,
    scale: float,
    first: int,
    end: int,
) -> None:
    """Take the links four at a time. Those that are lacking have the weight 0."""
    start, stop, total = own.starts[first], own.starts[first + 1], own.totals[first]
    given, here, out, pull = source[first:], old[first:], new[first:], own.pull[first:]
    for link in range(start, max(stop, start + 1), 4):
        (a, u), (b, v) = _link(own, old, link, stop), _link(own, old, link + 1, stop)
        (c, w), (d, z) = _link(own, old, link + 2, stop), _link(own, old, link + 3, stop)
        if link == start:
            for k in unsigned_range(0, end - first):
                inflow, kept = (
                    (a * u[k] + b * v[k]) + (c * w[k] + d * z[k]),
                    (1.0 - pull[k] * total) * here[k],
                )
                out[k] = term * given[k] + scale * (kept + pull[k] * inflow)
        else:
            for k in unsigned_range(0, end - first):
                out[k] += scale * pull[k] * ((a * u[k] + b * v[k]) + (c * w[k] + d * z[k]))


@inlined
def _link(own: LinkSums, old: np.ndarray, link: int, stop: int) -> tuple[float, np.ndarray]:
    return own.weights[link] if link < stop else 0.0, old[own.others[link] if link < stop else 0 :]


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
