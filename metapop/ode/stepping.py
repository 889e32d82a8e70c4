"""The driver that takes a block of lanes to a time. It is the same for all flows.

Lanes that are behind are copied to a tile, those of one method together, and take their steps side by side.
No lane's steps depend on the others, or on the times that are asked for.
"""

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from metapop.ode import rows as of
from metapop.ode.control import plan_step, review_step
from metapop.ode.linear import factorise, solve
from metapop.ode.rows import DEGREE, FAILED, IMPLICIT, SLIDING
from metapop.ode.stepper import Stepper
from metapop.ode.tableaux import COUPLING, CURVE, END, ERROR, MIDDLE, STAGES
from metapop.vector.compiler import inlined, outlined, unsigned_range
from metapop.vector.instructions import fma, where
from metapop.vector.lanes import Lanes, Rows
from metapop.vector.loops import FLOAT, emitter
from metapop.vector.memory import BLOCK
from metapop.vector.primitives import as_integers, call, primitive

_TILE = 64
# A tile goes home once only this share of its lanes is still behind, or after so many attempts.
_WORTH_PACKING, _MOST_ATTEMPTS = 0.6, 4096


@primitive()
def _weigh(
    count: ir.Value,
    size: ir.Value,
    terms: ir.Value,
    weights: Rows,
    stages: Rows,
    base: Rows,
    with_base: ir.Value,
    out: Rows,
) -> None:
    """Add up the first stages by their weights, and then any base. Each has `size` rows."""
    builder = emitter().builder
    total, first = (
        cgutils.alloca_once(builder, Lanes.vector_type()),
        builder.inttoptr(weights.address, FLOAT.as_pointer()),
    )
    with cgutils.for_range(builder, size) as row, emitter().each_vector(count):
        builder.store(Lanes.of(0.0).code, total)
        with cgutils.for_range(builder, terms) as term:
            stage = stages.from_row(builder.add(builder.mul(term.index, size), row.index))
            weight = Lanes.of(builder.load(builder.gep(first, [term.index])))
            builder.store(fma(weight, stage[0], Lanes(builder.load(total))).code, total)
        change = Lanes(builder.load(total))
        out.from_row(row.index)[0] = where(
            Lanes.of(with_base) > 0.0, base.from_row(row.index)[0] + change, change
        )


@primitive()
def _keep(count: ir.Value, size: ir.Value, is_taken: Rows, new: Rows, old: Rows) -> None:
    with cgutils.for_range(emitter().builder, size) as row, emitter().each_vector(count):
        kept = old.from_row(row.index)
        kept[0] = where(is_taken[0] > 0.0, new.from_row(row.index)[0], kept[0])


@outlined
def _combine(
    stepper: Stepper, tile: np.ndarray, count: int, method: int, row: int, terms: int, base: int, out: int
) -> None:
    """Fill the rows from `out` by one row of the tableau. A `base` of 0 is none."""
    at = stepper.at
    _weigh(
        count,
        at.size,
        terms,
        stepper.weights[method, row],
        tile[at.stages],
        tile[base],
        float(base),
        tile[out],
    )


def reach(stepper: Stepper, table: np.ndarray, tile: np.ndarray, count: int, target: float) -> bool:
    """Take a round of steps. Return whether all had reached the target, or failed, before it."""
    at, is_done = stepper.at, True
    homes, times, methods = as_integers(tile[at.homes]), table[at.time], table[of.METHOD]
    behind = 0
    for k in unsigned_range(0, count):
        homes[np.uint64(behind)] = k
        behind += (times[k] < target) & (methods[k] != FAILED)
    for method in range(FAILED if behind else 0):
        width, own = min(_TILE, BLOCK // (at.size + 1)) if method == IMPLICIT else _TILE, 0
        for k in unsigned_range(0, behind):
            # One that has just arrived, and turned to this method, must keep its curve.
            if methods[np.uint64(homes[k])] == method and times[np.uint64(homes[k])] < target:
                homes[own], homes[k] = homes[k], homes[own]
                own += 1
        for first in range(0, own, width):
            some, is_done = homes[first : min(first + width, own)], False
            for row in unsigned_range(0, at.curve):
                for k in unsigned_range(0, len(some)):
                    tile[row, k] = table[row, np.uint64(some[k])]
            _take_steps(stepper, tile, len(some), method, target)
            for row in unsigned_range(of.METHOD, at.lasting):
                for k in unsigned_range(0, len(some) * (not at.varied <= row < at.pools)):
                    table[row, np.uint64(some[k])] = tile[row, k]
    return is_done


@inlined
def _take_steps(stepper: Stepper, tile: np.ndarray, count: int, method: int, target: float) -> None:
    at = stepper.at
    for _ in range(_MOST_ATTEMPTS):
        active = 0
        for k in unsigned_range(0, count):
            active += plan_step(stepper, tile, k, method, target)
        if active <= _WORTH_PACKING * count:
            return
        _attempt(stepper, tile, count, method)
        arrives = False
        for k in unsigned_range(0, count):
            is_taken = tile[at.step, k] > 0 and review_step(stepper, tile, k, method)
            tile[at.is_taken, k] = is_taken
            arrives |= is_taken and tile[at.end_time, k] >= target
            if tile[at.step, k] > 0 and tile[of.METHOD, k] == FAILED:
                _go_to_the_fault(stepper, tile, k, method)
        _keep(count, at.size, tile[at.is_taken], tile[at.trial], tile[at.values])
        for power in range(DEGREE * arrives):
            _combine(stepper, tile, count, method, CURVE + power, STAGES[method], 0, at.errors)
            _keep(count, at.size, tile[at.is_taken], tile[at.errors], tile[at.curve + power * at.size])


@inlined
def _attempt(stepper: Stepper, tile: np.ndarray, count: int, method: int) -> None:
    """Leave the end of each lane's step in the trial's rows, with its error."""
    at, kernels, constants, stages = stepper.at, stepper.kernels, stepper.constants, STAGES[method]
    call(kernels.begin, count, constants, tile, tile)
    if method == SLIDING:
        call(kernels.slide, count, constants, tile, tile)
        return
    for stage in range(stages):
        first = at.stages + stage * at.size
        _combine(stepper, tile, count, method, stage, stage, at.values, at.trial)
        call(kernels.rates, count, constants, tile, tile[at.trial], tile[first])
        if method == IMPLICIT:
            if stage == 0:
                factorise(stepper, tile, count)
            _combine(stepper, tile, count, method, COUPLING + stage, stage, first, first)
            solve(tile[at.matrix :], tile[first:], at.size, count)
    if method == IMPLICIT:
        _combine(stepper, tile, count, method, END, stages, at.values, at.trial)
    _combine(stepper, tile, count, method, MIDDLE, stages, at.values, at.middle)
    _combine(stepper, tile, count, method, ERROR, stages, 0, at.errors)
    call(kernels.judge, count, constants, tile, tile)


@inlined
def _go_to_the_fault(stepper: Stepper, tile: np.ndarray, k: int, method: int) -> None:
    """Leave a lane that has failed at its first stage with rates that are not finite, if it has one."""
    at = stepper.at
    for row in range(STAGES[method] * at.size):
        if not abs(tile[at.stages + row, k]) < np.inf:
            for earlier in range(row - row % at.size):
                weight = stepper.weights[method, row // at.size, earlier // at.size]
                tile[at.values + earlier % at.size, k] += weight * tile[at.stages + earlier, k]
            break
    for row in range(at.curve, at.lasting):
        tile[row, k] = 0.0
