"""Who meets whom on a network: what comes to a patch along its links, and a random patch at their end."""

import math
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from metapop.engine.blocks.draws import draw_event
from metapop.engine.blocks.job import Job
from metapop.engine.interaction.link_sums import Team, multiply, new_link_sums, new_tables, sum_series
from metapop.engine.interaction.uniformisation import by_squaring, halvings, poisson_terms
from metapop.engine.steps.parts import Driver, Workspace
from metapop.scenario.base.network import Links, Network
from metapop.vector.compiler import inlined, unsigned_range
from metapop.vector.frozen import Frozen
from metapop.vector.linking import callable_driver, learn_type
from metapop.vector.memory import BLOCK
from metapop.vector.threads import in_parallel

NOBODY = -1
MOST_PATCHES_OF_A_MATRIX = 4096
# Roughly in nanoseconds: a link on its own and in a stretch, an entry of a matrix, and one of a product.
_OF_A_LINK, _IN_A_STRETCH, _OF_AN_ENTRY, _OF_A_PRODUCT = 0.8, 0.1, 0.25, 0.04
# So many steps are taken to share a matrix, if the rates stay as they are.
_USES_OF_A_MATRIX = 256
# Less work than this is not worth waking a thread for.
_LEAST_WORK = 40_000


class Inflow:
    """Solves dx_i/dt = m_i Σ w_ji (x_j − x_i), from the row SOURCE of its `tables`."""

    def __init__(self, space: Workspace, network: Network, is_steady: bool) -> None:
        self._space, self._links, self._patches = space, network.incoming, network.size
        self._uses, self._entries = _USES_OF_A_MATRIX**is_steady, space.job.size * space.job.layout.strategies
        self.tables = new_tables(self._entries)
        # The highest rate at which a patch is renewed, and each one's as a share of that.
        self.fastest, self.renewal = 0.0, np.zeros(network.size)
        # The last result times this is the solution.
        self.scale = 1.0
        self._rates = np.zeros(0)

    def set_rates(self, rates: np.ndarray) -> None:
        links, highest = self._links, float(rates.max())
        if not np.array_equal(rates := rates / (highest or 1), self._rates):
            # A little more, so that rounding leaves no patch a negative share of itself.
            self._rates, self._most = rates, float((rates * links.totals).max()) * (1 + 1e-12)
            sums = new_link_sums(links, np.full(self._patches, rates / (self._most or 1)), self.tables)
            learn_type(sums)
            self._sums, self.renewal[:] = Frozen(sums), sums.pull * links.totals
            alone = 1 - np.diff(sums.stretches[:, :2]).sum() / self._patches
            self._cost = (len(links) + self._patches) * (alone * _OF_A_LINK + (1 - alone) * _IN_A_STRETCH)
        self.fastest = highest * self._most

    def solve(self, span: float, is_averaged: bool, result: int, threads: int) -> None:
        """Fill a table with the frequencies after this time, or with their average up to it."""
        # Equal steps differ by rounding.
        mean, patches, sums = float(f"{self.fastest * span:.10g}"), self._patches, self._sums
        by_series = self._cost * (mean + 4 * math.sqrt(mean) + 3)
        to_build = _OF_A_PRODUCT * patches * 2 * (halvings(mean) + 16) / self._uses
        by_matrix = (
            patches**2 * (_OF_AN_ENTRY + to_build) if patches <= MOST_PATCHES_OF_A_MATRIX else math.inf
        )
        job, lines = self._space.job, self._entries // patches
        threads = max(1, min(threads, int(min(by_series, by_matrix) * lines / _LEAST_WORK)))
        if by_matrix < by_series:
            self.scale, matrix = 1.0, _matrix(self._links, sums.fields.pull.tobytes(), mean, is_averaged)
            pieces = pairwise(patches * (lines * k // threads) for k in range(threads + 1))
            in_parallel(callable_driver(multiply), [(sums, matrix, result, *ends) for ends in pieces])
            return
        terms = poisson_terms(mean, is_averaged)
        self.scale, edges = terms[-1], np.arange(threads + 1) * job.size // threads
        tickets = np.zeros((job.layout.strategies * (len(terms) - 1), threads + 1), np.int64)
        learn_type(Team(0, edges, tickets), is_frozen=False)
        calls = [
            (self._space.frozen_job, sums, terms, result, Team(k, edges, tickets)) for k in range(threads)
        ]
        in_parallel(callable_driver(sum_series), calls)


@lru_cache(maxsize=8)
def _matrix(links: Links, pulls: bytes, mean: float, is_averaged: bool) -> np.ndarray:
    pull, owners = np.frombuffer(pulls), links.owners
    turn = np.diag(1 - pull * links.totals)
    turn[links.others, owners] += pull[owners] * links.weights
    return by_squaring(turn, mean, is_averaged)


class Choices(NamedTuple):
    """The links of each patch, with the running sum of their shares of its weights."""

    starts: np.ndarray
    others: np.ndarray
    shares: np.ndarray


@lru_cache(maxsize=2)
def choices_of(links: Links) -> Choices:
    owners = links.owners
    sums = np.append(0, (links.weights / links.totals[owners]).cumsum())
    return Choices(links.starts, links.others, sums[1:] - sums[links.starts[owners]])


@inlined
def one_linked(choices: Choices, patch: int, chance: float) -> np.int64:
    """Return the patch that a uniform variable picks, in proportion to the weights, or NOBODY."""
    low, high = choices.starts[patch], choices.starts[patch + 1] - 1
    if high < low:
        return np.int64(NOBODY)
    # That is the one, where the weights are equal.
    guess = low + int(chance * (high + 1 - low))
    if (chance < choices.shares[guess]) & ((guess == low) | (choices.shares[guess - 1] <= chance)):
        return np.int64(choices.others[guess])
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if choices.shares[middle] <= chance else (low, middle)
    return np.int64(choices.others[low])


@inlined
def draw_candidates(
    job: Job, stream: int, head: np.ndarray, column: int, done: float, expected: float, rows: np.ndarray
) -> int:
    """Draw a metapopulation's next events, as `draw_event` does, into three of six rows. Return how many.

    They go by the ID of its first patch, whose table and column are given. A clock starts at 0, so the
    very first event only sets it.
    """
    count, at = int(min(BLOCK, 4 + 1.2 * expected)), job.layout
    for k in unsigned_range(0, count):
        rows[3, k], rows[4, k], rows[5, k] = head[at.identity, column], head[at.seed, column], done + k
    draw_event(count, stream, rows[3], rows[5], rows[0], rows[1:])
    return count


def on_each_network(
    space: Workspace, threads: int, driver: Driver, own: Frozen[Any], *numbers: float
) -> None:
    """Share whole metapopulations among threads. The driver gets its first and its end position."""
    threads = min(threads, count := space.job.size // space.together)
    edges = pairwise(space.together * (count * k // threads) for k in range(threads + 1))
    in_parallel(
        driver,
        [
            (space.frozen_job, scratch, own, *ends, *numbers)
            for scratch, ends in zip(space.scratches, edges, strict=False)
        ],
    )
