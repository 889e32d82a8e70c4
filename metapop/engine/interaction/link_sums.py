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
from metapop.vector.memory import WIDEST_VECTOR, aligned_zeros
from metapop.vector.primitives import count_up, read_count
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
    # The first and the end patch of each stretch, and its first and end point.
    stretches: np.ndarray
    # By point: the patch that a stretch's first one reads, itself first, and its weight in one turn.
    points: np.ndarray
    shares: np.ndarray
    tables: np.ndarray


def new_tables(entries: int) -> np.ndarray:
    return aligned_zeros(4, entries - entries % WIDEST_VECTOR + _GAP)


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
    stretches = np.column_stack([firsts, ends, before, before + counts + 1])
    return LinkSums(
        links.starts, links.others, links.weights, links.totals, pull, stretches, points, shares, tables
    )


@lru_cache(maxsize=1)
def _pattern_changes(links: Links) -> np.ndarray:
    """Return whether each patch's links are not those of the one before, shifted; and True for the end."""
    counts = np.diff(links.starts)
    changes = np.diff(counts, prepend=-1, append=-1) != 0
    # Link by link among those that are still alike, which needs no array as long as all links.
    alike, rank = np.flatnonzero(~changes), 0
    while len(alike := alike[counts[alike] > rank]):
        own, before = links.starts[alike] + rank, links.starts[alike - 1] + rank
        changes[alike] = (links.others[own] != links.others[before] + 1) | (
            links.weights[own] != links.weights[before]
        )
        alike, rank = alike[~changes[alike]], rank + 1
    return changes


class Team(NamedTuple):
    thread: int
    # The positions at which the threads' parts begin and end.
    edges: np.ndarray
    # By (turn of a strategy, part): whether it is taken. One more counts those that are done.
    tickets: np.ndarray


def sum_series(job: Job, own: LinkSums, terms: Numbers, result: int, team: Team) -> None:
    """Form Σ terms[k] (one turn)^k by Horner's rule, over the last term so that nothing is copied.

    In each turn a thread takes its own part, which is in its cache, and then any that is left. So it waits
    only for threads that are at work.
    """
    last, parts = len(terms) - 1, len(team.edges) - 1
    for phase in range(len(team.tickets)):
        tickets, row, power = team.tickets[phase], phase // last * job.size, last - 1 - phase % last
        source = own.tables[SOURCE, row:]
        old = own.tables[SOURCE if power == last - 1 else result if power % 2 else _SPARE, row:]
        new = own.tables[_SPARE if power % 2 else result, row:]
        for k in range(parts):
            part = (team.thread + k) % parts
            if not count_up(tickets[part:]):
                _turn(
                    own, source, old, new, terms[power] / terms[last], team.edges[part], team.edges[part + 1]
                )
                count_up(tickets[parts:])
        while read_count(tickets[parts:]) < parts and not job.stop[0]:
            pass
        if job.stop[0]:
            return


@inlined
def _turn(
    own: LinkSums, sources: np.ndarray, olds: np.ndarray, news: np.ndarray, term: float, first: int, end: int
) -> None:
    patches, stretches = len(own.pull), own.stretches
    for line in range(first // patches * patches, end, patches):
        source, old, new = sources[line:], olds[line:], news[line:]
        done, high = max(first - line, 0), min(end - line, patches)
        for k in range(len(stretches)):
            start, point = max(stretches[k, 0], done), stretches[k, 2]
            stop = min(stretches[k, 1], high)
            if start + STENCIL_WIDTH <= stop:
                _one_by_one(own, source, old, new, term, done, start)
                of_points = stretches[k, 3] - point, own.points[point:], own.shares[point:]
                apply_stencil(
                    stop - start,
                    new[start:],
                    source[start:],
                    term,
                    old[start - stretches[k, 0] :],
                    *of_points,
                )
                done = stop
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
