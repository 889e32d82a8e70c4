"""Random numbers as a function of the seed and an address: Philox4x32-10 (Salmon et al., SC11).

The address is (subpopulation ID, index, stream). No generator has state, so a path depends neither
on the threads nor on the other subpopulations.
"""

import math
from collections.abc import Sequence
from functools import cache

from metapop.engine.elementary import log_of_normal, log_parts, polynomial, shortened
from metapop.engine.lane_basics import fma, sqrt, whole_to_bits
from metapop.engine.lanes import Bits, Lanes
from metapop.engine.loops import next_stage

_WORD = 2**32 - 1
_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)

# The first stream of each purpose. Each Brownian component has its own.
CLOCK_STREAM = 0
MOTION_STREAM = 1 << 16
BRIDGE_STREAM = 2 << 16


def philox(counter: Sequence[Bits], key: Sequence[Bits]) -> list[Bits]:
    """Four 32-bit words from four of counter and two of key, each in the low half of its lane."""
    (a, b, c, d), (first_key, second_key) = counter, key
    for _ in range(10):
        # High halves hold rubbish, which the 32-bit multiply ignores at no cost.
        first, second = (a & _WORD) * _MULTIPLIERS[0], (c & _WORD) * _MULTIPLIERS[1]
        a, b, c, d = (second >> 32) ^ (b ^ first_key), second, (first >> 32) ^ (d ^ second_key), first
        first_key, second_key = first_key + _KEY_STEPS[0], second_key + _KEY_STEPS[1]
    return [word & _WORD for word in (a, b, c, d)]


def words_at(seed: Bits, agent: Lanes, index: Bits, stream: Bits) -> list[Bits]:
    identity = whole_to_bits(agent)
    # A round multiplies the first and third word. Theirs are the same for all, so the first round is free.
    words = philox([stream, identity, index, identity >> 32], [seed, seed >> 32])
    next_stage()
    return words


def _fraction(mantissa: Bits) -> Lanes:
    """1 + mantissa / 2^52."""
    return (mantissa | Lanes.of(1.0).as_bits()).as_lanes()


def uniform(high: Bits, low: Bits) -> Lanes:
    """Strictly between 0 and 1, on a grid of 2^-52."""
    return _fraction((high << 20) | (low >> 12)) - (1 - 2.0**-53)


def exponential(high: Bits, low: Bits) -> Lanes:
    return -log_of_normal(uniform(high, low))


@cache
def _series() -> tuple[list[float], list[float], list[float]]:
    """For -2 log, sin and cos, to 1e-10: as fine as the 32-bit words that go into them."""
    right_angle = (math.pi / 2) ** 2
    return (
        shortened([-4 / (2 * k + 1) for k in range(20)], 0, 0.02944, 5),
        shortened([(-1) ** k / math.factorial(2 * k + 1) for k in range(14)], 0, right_angle, 6),
        shortened([(-1) ** k / math.factorial(2 * k) for k in range(14)], 0, right_angle, 7),
    )


def normal_pair(for_radius: Bits, for_angle: Bits) -> list[Lanes]:
    """By Box-Muller, from two words. With 32 bits for the radius, the tails end at 6.76."""
    for_log, for_sin, for_cos = _series()
    doublings, excess = log_parts(_fraction(for_radius << 20) - (1 - 2.0**-33))
    s = excess / (excess + 2.0)
    next_stage()
    radius = sqrt(fma(s, polynomial(for_log, s * s), doublings * (-2 * math.log(2))))
    next_stage()
    # The lowest bit picks the half of the circle, and the others an angle within it.
    radius = (radius.as_bits() ^ (for_angle << 63)).as_lanes()
    angle = (_fraction(for_angle << 20) - (1.5 - 2.0**-33)) * math.pi
    return [radius * polynomial(for_cos, angle * angle), radius * angle * polynomial(for_sin, angle * angle)]
