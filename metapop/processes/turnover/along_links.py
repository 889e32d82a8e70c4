"""Turnover on a network, where the replacements of a half step are made one after another.

A hub takes part in most of them, so they cannot be made side by side as in cells. Candidates come to all
patches of a metapopulation at its highest rate, and are thinned.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from metapop.dynamics.system import INSET
from metapop.engine.blocks import job as code
from metapop.engine.blocks.binomials import ID, INDEX, SEED
from metapop.engine.blocks.columns import copy_column
from metapop.engine.blocks.event_log import note_event
from metapop.engine.blocks.job import Job, Scratch
from metapop.engine.interaction.links import (
    NOBODY,
    Choices,
    choices_of,
    draw_candidates,
    on_each_network,
    one_linked,
)
from metapop.engine.steps.parts import Action, Coupling, Workspace, stage_of
from metapop.processes.turnover.attempts import TURNOVER_STREAM, Setup, setup_of, take_rates
from metapop.processes.turnover.founding import sample
from metapop.scenario.base.network import Network
from metapop.scenario.base.terms import COLONISATION, EXTINCTION, Resampling
from metapop.vector.compiler import Numbers, inlined, outlined, unsigned_range
from metapop.vector.frozen import Frozen
from metapop.vector.linking import callable_driver
from metapop.vector.memory import BLOCK
from metapop.vector.primitives import call, fill

_TOTAL, _COLONISING = range(2)
_BLOCK = np.uint64(BLOCK)


class Replacing(NamedTuple):
    outgoing: Choices
    incoming: Choices
    # The first patch of a metapopulation holds its `tries` and its `clock`.
    setup: Setup
    # By (total or colonising, position).
    present_rates: np.ndarray


class AlongLinks(Coupling):
    def __init__(self, space: Workspace, network: Network, rates: int, fault: int) -> None:
        (term,) = space.scenario.terms.each(Resampling)
        self._space, self.is_active = space, term.happens
        own = Replacing(
            choices_of(network.outgoing),
            choices_of(network.incoming),
            setup_of(space, term, rates, fault),
            present_rates=np.zeros((2, space.job.size)),
        )
        self._own = Frozen(own)
        self._rates, self._replace = stage_of(rates_stage, self._own), callable_driver(replace_in_turn)

    def before(self, step: int, follows_after: bool) -> Iterator[Action]:
        start, end = self._space.times[step : step + 2]
        yield self._rates(moment := start + INSET * (end - start))
        yield partial(self._half, start, (start + end) / 2, moment)

    def after(self, step: int) -> Iterator[Action]:
        start, end = self._space.times[step : step + 2]
        yield self._rates(moment := end - INSET * (end - start))
        yield partial(self._half, (start + end) / 2, end, moment)

    def while_settled(self, first_step: int, end_step: int) -> Iterator[Action]:
        """Replacements are still counted."""
        start, end = self._space.times[[first_step, end_step]]
        yield self._rates(start)
        yield partial(self._half, start, end, start)

    def _half(self, start: float, end: float, moment: float, threads: int) -> None:
        on_each_network(self._space, threads, self._replace, self._own, start, end, moment)


def rates_stage(
    job: Job, scratch: Scratch, own: Replacing, thread: int, block: int, numbers: Numbers
) -> None:
    count = min(BLOCK, job.size - block * BLOCK)
    take_rates(job, scratch, own.setup.rates, own.setup.fault, job.state[block], count, numbers[0])
    for row in range(2):
        found, out = scratch.work[job.layout.event + row], own.present_rates[row, block * BLOCK :]
        for k in unsigned_range(0, count):
            out[k] = found[k]


def replace_in_turn(
    job: Job,
    scratch: Scratch,
    own: Replacing,
    first_position: int,
    end_position: int,
    start: float,
    end: float,
    moment: float,
) -> None:
    """Take some metapopulations from `start` to `end`, with the rates of `moment`."""
    patches, rows = len(own.incoming.starts) - 1, scratch.work[own.setup.spare :]
    rates, colonising = own.present_rates[_TOTAL], own.present_rates[_COLONISING]
    for first in range(first_position, end_position, patches):
        head, column, bound = job.state[first // BLOCK], first % BLOCK, 0.0
        for k in unsigned_range(first, first + patches):
            bound = max(bound, rates[k])
        tries, clock = head[own.setup.tries, column], head[own.setup.clock, column]
        time, drawn, used = start, 0, 0
        while clock < bound * patches * (end - time) and not (job.stop[0] or scratch.fault[code.FAULT_KIND]):
            time += clock / (bound * patches)
            if used == drawn:
                expected = bound * patches * (end - time)
                drawn, used = draw_candidates(job, TURNOVER_STREAM, head, column, tries, expected, rows), 0
            where, height, clock = rows[0, used] * patches, rows[1, used] * bound, rows[2, used]
            patch, tries, used = int(where), tries + 1, used + 1
            if tries == 1 or height >= rates[first + patch]:
                continue
            if height < colonising[first + patch]:
                cause, source, target = COLONISATION, patch, one_linked(own.outgoing, patch, where - patch)
            else:
                cause, source, target = EXTINCTION, one_linked(own.incoming, patch, where - patch), patch
            if min(source, target) != NOBODY:
                source, target = first + source, first + target
                if _needs_founding(job, scratch, own, source, target, time, cause):
                    _found(job, scratch, own, source, target, tries, time, moment)
                    bound = max(bound, rates[target])
        scratch.counts[code.ATTEMPTS] += int(tries - head[own.setup.tries, column])
        head[own.setup.tries, column] = tries
        head[own.setup.clock, column] = clock - bound * patches * (end - time)


@inlined
def _needs_founding(
    job: Job, scratch: Scratch, own: Replacing, source: int, target: int, time: float, cause: float
) -> bool:
    """Count a replacement, and return whether it can change the frequencies."""
    giver, of_giver = job.state[np.uint64(source) // _BLOCK], np.uint64(source) % _BLOCK
    block, column, identity = np.uint64(target) // _BLOCK, np.uint64(target) % _BLOCK, job.layout.identity
    state, differs = job.state[block], False
    state[own.setup.replacements, column] += 1.0
    if job.with_summary and job.is_tracked[block, column]:
        note_event(scratch.event_buffer, state[identity, column], time, cause, giver[identity, of_giver], 0.0)
    for strategy in unsigned_range(0, job.layout.strategies):
        x = giver[strategy, of_giver]
        differs |= (x != state[strategy, column]) | ((own.setup.founders > 0) & (x > 0) & (x < 1))
    return differs


@outlined
def _found(
    job: Job,
    scratch: Scratch,
    own: Replacing,
    source: int,
    target: int,
    number: float,
    time: float,
    moment: float,
) -> None:
    """Work on a copy of the target's column, which the kernels can take."""
    at, state, column, new = job.layout, job.state[target // BLOCK], target % BLOCK, scratch.cut_state
    copy_column(new, 0, state, column, at.strategies, at.noise)
    copy_column(new, 0, job.state[source // BLOCK], source % BLOCK, 0, at.strategies)
    if own.setup.founders:
        binomials = scratch.binomials[0]
        binomials[ID, 0], binomials[SEED, 0], binomials[INDEX, 0] = (
            new[at.identity, 0],
            new[at.seed, 0],
            number,
        )
        sample(job, scratch, np.int64(1), own.setup.founders, own.setup.roles)
    if at.stepped > at.passage:
        # A first passage may be over before the half step is.
        fill(1, scratch.work[at.time], time)
        call(job.kernels.observe, 1, job.constants, new, scratch.work)
    copy_column(state, column, new, 0, 0, at.stepped)
    if own.setup.rates_use_x:
        take_rates(job, scratch, own.setup.rates, own.setup.fault, new, np.int64(1), moment)
        for row in range(2):
            own.present_rates[row, target] = scratch.work[at.event + row, 0]
