"""Mixing on a network of small subpopulations, one migrant after another. It is exact, unlike whole draws."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from metapop.dynamics.migration import Rates, only_mixes_between_generations
from metapop.engine.blocks import job as code
from metapop.engine.blocks.job import Job, Scratch
from metapop.engine.blocks.layout import layout_of
from metapop.engine.interaction.links import Choices, choices_of, draw_candidates, on_each_network, one_linked
from metapop.engine.interaction.simplices import Simplices, simplices_of
from metapop.engine.steps.parts import Action, Coupling, Workspace
from metapop.processes.mixing.migration import MIGRATION_STREAM, span_of
from metapop.scenario.base.network import Network
from metapop.vector.compiler import inlined, unsigned_range
from metapop.vector.frozen import Frozen
from metapop.vector.linking import callable_driver, learn_type
from metapop.vector.memory import BLOCK

_BLOCK = np.uint64(BLOCK)


class Migrating(NamedTuple):
    incoming: Choices
    # Rows of the state, in which the first patch of a metapopulation holds its candidates and its clock.
    tries: int
    clock: int
    roles: Simplices
    # By role: its share of all individuals.
    weights: np.ndarray
    # By patch: the rate at which an individual is replaced, as a share of the highest.
    shares: np.ndarray


class OneByOne(Coupling):
    def __init__(self, space: Workspace, network: Network) -> None:
        scenario, at = space.scenario, layout_of(space.program)
        self._space, self._degree, self._rates = space, network.degree, Rates(scenario)
        roles, self.is_active = simplices_of(scenario), scenario.terms.relaxation is not None
        self._size = float(roles.sizes.sum())
        own = Migrating(
            choices_of(network.incoming),
            at.mixing_tries,
            at.mixing_clock,
            roles,
            roles.sizes / self._size,
            np.zeros(network.size),
        )
        learn_type(own)
        self._is_whole = only_mixes_between_generations(scenario)
        self._own, self._migrate, self._fastest = Frozen(own), callable_driver(migrate_in_turn), -1.0

    def before(self, step: int, follows_after: bool) -> Iterator[Action]:
        yield partial(self._part, *span_of(self._space, step, False, self._is_whole))

    def after(self, step: int) -> Iterator[Action]:
        if not self._is_whole:
            yield partial(self._part, *span_of(self._space, step, True, False))

    def _part(self, start: float, end: float, threads: int) -> None:
        own = self._own.fields
        if self._fastest < 0 or not self._rates.is_steady:
            rates = self._rates.over(np.array([start, end])) * self._degree
            self._fastest = float(rates.max())
            own.shares[:] = rates / (self._fastest or 1)
        hazard = self._fastest * self._size * len(own.shares) * (end - start)
        on_each_network(self._space, threads, self._migrate, self._own, hazard)


def migrate_in_turn(
    job: Job, scratch: Scratch, own: Migrating, first_position: int, end_position: int, hazard: float
) -> None:
    """Run each metapopulation's clock by the `hazard`. Candidates come to all patches, and are thinned."""
    patches, rows = len(own.shares), scratch.binomials[0]
    for first in range(first_position, end_position, patches):
        if _are_all_alike(job, own.roles, first, patches):
            continue
        head, column, drawn, used = job.state[first // BLOCK], first % BLOCK, 0, 0
        tries, clock = head[own.tries, column], head[own.clock, column] - hazard
        while clock < 0 and not job.stop[0]:
            if used == drawn:
                drawn, used = draw_candidates(job, MIGRATION_STREAM, head, column, tries, -clock, rows), 0
            where, height = rows[0, used] * patches, rows[1, used]
            patch, clock, tries, used = int(where), clock + rows[2, used], tries + 1, used + 1
            if tries > 1 and height < own.shares[patch]:
                source = first + one_linked(own.incoming, patch, where - patch)
                _replace(job, own, np.uint64(first + patch), np.uint64(source), height / own.shares[patch])
        scratch.counts[code.ATTEMPTS] += int(tries - head[own.tries, column])
        head[own.tries, column], head[own.clock, column] = tries, clock


@inlined
def _are_all_alike(job: Job, roles: Simplices, first: int, patches: int) -> bool:
    """Return whether each role has one strategy alone in this metapopulation."""
    for role in range(len(roles.sizes)):
        strategy = _picked(job.state[first // BLOCK], np.uint64(first % BLOCK), 0.5, roles.edges[role:])[0]
        for k in unsigned_range(first, first + patches):
            if job.state[k // _BLOCK, strategy, k % _BLOCK] < 1:
                return False
    return True


@inlined
def _picked(
    state: np.ndarray, column: np.uint64, chance: float, edges: np.ndarray
) -> tuple[np.uint64, float]:
    """Return the strategy that a uniform variable falls in, and how far in. It is never an absent one.

    The first two `edges` are those of its role.
    """
    found, offset = np.uint64(edges[0]), chance
    for strategy in unsigned_range(edges[0], edges[1]):
        is_reached = (chance >= 0) & (state[strategy, column] > 0)
        found += (strategy - found) * np.uint64(is_reached)
        offset += (chance - offset) * is_reached
        chance -= state[strategy, column]
    return found, offset


@inlined
def _replace(job: Job, own: Migrating, target: np.uint64, source: np.uint64, chance: float) -> None:
    state, column, role = job.state[target // _BLOCK], target % _BLOCK, 0
    # A lone role is spared the division.
    if len(own.weights) > 1:
        while role + 1 < len(own.weights) and chance >= own.weights[role]:
            chance, role = chance - own.weights[role], role + 1
        chance /= own.weights[role]
    edges, size = own.roles.edges[role:], own.roles.sizes[role]
    old, offset = _picked(state, column, chance, edges)
    new = _picked(job.state[source // _BLOCK], source % _BLOCK, offset / state[old, column], edges)[0]
    # Even if they are the same, since a branch would often go wrong.
    state[old, column] = np.floor(state[old, column] * size - 0.5) / size
    state[new, column] = np.floor(state[new, column] * size + 1.5) / size
