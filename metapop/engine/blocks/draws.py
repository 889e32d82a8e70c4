"""Vector loops for the Brownian paths and all clocks. They are the same for every scenario.

Each takes `ids`: a row of IDs, which is followed by a row of seeds.
"""

from collections.abc import Callable

from llvmlite import ir
from numba.core import cgutils

from metapop.engine.blocks.layout import NOISE_STEPS
from metapop.vector import philox
from metapop.vector.instructions import fma, greater, sqrt, whole_to_bits
from metapop.vector.lanes import Bits, Lanes, Rows
from metapop.vector.loops import INT, emitter, register_width
from metapop.vector.primitives import primitive, store_bits

# Two registers at once, since each round of the generator waits for the last.
RANDOM_WIDTH = 2 * register_width()
# The first stream of each purpose. Each Brownian component has its own.
_CLOCK_STREAM = 0
_MOTION_STREAM = 1 << 16
_BRIDGE_STREAM = 2 << 16
# The channels of `draw_noise` from this one on are for substeps.
SUBSTEP_CHANNEL = (3 << 16) - _MOTION_STREAM
_taken_streams: set[int] = set()


def event_stream(number: int) -> int:
    """Reserve the stream with a number from 1 to 7, for draws that follow a count of events.

    Its bits 19 to 28 extend the index, and lower ones tell variables apart.
    """
    assert 1 <= number <= 7 and number not in _taken_streams, f"stream {number} is not free"
    _taken_streams.add(number)
    return number << 29


def _words(ids: Rows, index: Bits, stream: Bits) -> list[Bits]:
    return philox.words_at(ids[1].as_bits(), ids[0], index, stream)


@primitive(width=RANDOM_WIDTH)
def draw_noise(
    count: ir.Value,
    channel: ir.Value,
    ids: Rows,
    index: ir.Value,
    spreads: ir.Value,
    out: Rows,
    gap: ir.Value,
) -> None:
    """Draw four rows of normals, `gap` apart, with these four standard deviations."""
    builder = emitter().builder
    scales = [Lanes.of(spread) for spread in cgutils.unpack_tuple(builder, spreads, NOISE_STEPS)]
    rows = [out.from_row(builder.mul(gap, INT(k))) for k in range(NOISE_STEPS)]
    with emitter().each_vector(count, staged=True):
        stream = Bits.of(channel) + _MOTION_STREAM
        words = _words(ids, Bits.of(index), stream)
        for row, increment in zip(rows, philox.normals(words, scales), strict=True):
            row[0] = increment


def clock_words(ids: Rows, candidates: Rows) -> list[Bits]:
    return _words(ids, whole_to_bits(candidates[0]), Bits.of(_CLOCK_STREAM))


@primitive(width=RANDOM_WIDTH)
def draw_clock(count: ir.Value, ids: Rows, candidates: Rows, chance: Rows, clock: Rows) -> None:
    """Draw a uniform variable that decides a candidate, and the hazard until the next one."""
    with emitter().each_vector(count, staged=True):
        words = clock_words(ids, candidates)
        chance[0] = philox.uniform(*words[:2])
        clock[0] = philox.exponential(*words[2:])


def counted_words(ids: Rows, index: Lanes, stream: Bits) -> list[Bits]:
    """Return the random words for an index that may pass 2³²."""
    count = whole_to_bits(index)
    return _words(ids, count, stream + ((count >> 32) << 19))


@primitive(width=RANDOM_WIDTH)
def draw_event(count: ir.Value, stream: ir.Value, ids: Rows, index: Rows, chance: Rows, others: Rows) -> None:
    """Draw two uniform variables for an event (52 and 32 bits), and the hazard until the next (44 bits)."""
    with emitter().each_vector(count, staged=True):
        words = counted_words(ids, index[0], Bits.of(stream))
        chance[0] = philox.uniform(*words[:2])
        others[0] = philox.uniform(words[2], Bits.of(1 << 31))
        others[1] = philox.exponential(words[3], ((words[1] & 0xFFF) << 20) | (1 << 19))


@primitive()
def cut_step(count: ir.Value, clock: Rows, bound: Rows, step: Rows, rest: Rows, candidates: Rows) -> None:
    """Split each step where its clock, now below 0, ran out."""
    with emitter().each_vector(count):
        wait = greater(0.0, step[0] + clock[0] / bound[0])
        rest[0] = step[0] - wait
        step[0] = wait
        candidates[0] += 1.0


def _first_part(increment: Lanes, step: Lanes, rest: Lanes, normal: Callable[[Lanes], Lanes]) -> Lanes:
    """Split off the Brownian increment over `step`. `normal` draws with a given standard deviation."""
    share = step / (step + rest)
    return fma(share, increment, normal(sqrt(share * rest)))


@primitive(width=RANDOM_WIDTH)
def cut_noise(
    count: ir.Value,
    channel: ir.Value,
    ids: Rows,
    candidates: Rows,
    step: Rows,
    rest: Rows,
    increment: Rows,
    rest_increment: Rows,
) -> None:
    """Share a Brownian increment between the two parts of a step, by a bridge."""
    with emitter().each_vector(count, staged=True):
        stream = Bits.of(channel) + _BRIDGE_STREAM
        words = _words(ids, whole_to_bits(candidates[0]), stream)
        part = _first_part(increment[0], step[0], rest[0], lambda sd: next(philox.normals(words[:2], [sd])))
        rest_increment[0] = increment[0] - part
        increment[0] = part


@primitive()
def bridge(count: ir.Value, normals: Rows, step: Rows, rest: Rows, increment: Rows, left: Rows) -> None:
    """Take a step's increment out of the one that is `left` for it and the rest."""
    with emitter().each_vector(count):
        part = _first_part(left[0], step[0], rest[0], lambda sd: normals[0] * sd)
        left[0] = left[0] - part
        increment[0] = part


@primitive(width=16)
def mark_due(count: ir.Value, clock: Rows, bound: Rows, end: ir.Value, marks: Rows) -> None:
    """Mark the standing clocks that each one's own bound reaches by this time."""
    with emitter().each_vector(count):
        store_bits(clock[0] < bound[0] * Lanes.of(end), marks)


@primitive()
def run_clocks(count: ir.Value, clock: Rows, bound: Rows, step: Rows) -> None:
    """Take a step's hazard off each clock."""
    with emitter().each_vector(count):
        clock[0] = fma(-bound[0], step[0], clock[0])
