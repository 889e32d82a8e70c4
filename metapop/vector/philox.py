"""Random numbers as a function of the seed and an address: Philox4x32-10 (Salmon et al., SC11).

The address is (subpopulation ID, index, stream). No generator has state, so a path depends neither
on the threads nor on the other subpopulations.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache

from metapop.vector.elementary import horner, log_of_normal, log_parts, shortened
from metapop.vector.instructions import bits_to_whole, fma, sqrt, whole_to_bits
from metapop.vector.lanes import Bits, Lanes
from metapop.vector.loops import next_stage

_WORD = 2**32 - 1
_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)


def philox(counter: Sequence[Bits], key: Sequence[Bits]) -> list[Bits]:
    """Return four 32-bit words from four of counter and two of key, each in the low half of its lane."""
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


def uniform(high: Bits, low: Bits) -> Lanes:
    """Return a number strictly between 0 and 1, on a grid of 2^-52."""
    return ((high << 20) | (low >> 12) | Lanes.of(1.0).as_bits()).as_lanes() - (1 - 2.0**-53)


def exponential(high: Bits, low: Bits) -> Lanes:
    return -log_of_normal(uniform(high, low))


@cache
def _series() -> tuple[list[float], list[float], list[float]]:
    """Return those of -2 log, sin and cos, to 1e-10, as fine as the words. Half a circle is 2³² units."""
    right_angle, unit = (math.pi / 2) ** 2, math.pi / 2**32
    sine = shortened([(-1) ** k / math.factorial(2 * k + 1) for k in range(14)], 0, right_angle, 6)
    cosine = shortened([(-1) ** k / math.factorial(2 * k) for k in range(14)], 0, right_angle, 7)
    return (
        shortened([-4 / (2 * k + 1) for k in range(20)], 0, 0.02944, 5),
        [c * unit ** (2 * k + 1) for k, c in enumerate(sine)],
        [c * unit ** (2 * k) for k, c in enumerate(cosine)],
    )


def normals(words: Sequence[Bits], scales: Sequence[Lanes]) -> Iterator[Lanes]:
    """Yield one per scale, by Box-Muller from pairs of words. With 32-bit radii, the tails end at 6.76."""
    for_log, for_sin, for_cos = _series()
    parts = [log_parts(bits_to_whole(word, minus=-0.5), halvings=32) for word in words[::2]]
    ratios = [(doublings, (mantissa - 1.0) / (mantissa + 1.0)) for doublings, mantissa in parts]
    next_stage()
    squares = [fma(s, horner(for_log, s * s), doublings * (-2 * math.log(2))) for doublings, s in ratios]
    for k, (square, word) in enumerate(zip(squares, words[1::2], strict=True)):
        next_stage()
        # The lowest bit picks the half of the circle, and the others an angle within it.
        radius = (sqrt(square).as_bits() ^ (word << 63)).as_lanes()
        angle = bits_to_whole(word, minus=2**31)
        angle_squared = angle * angle
        yield radius * (horner(for_cos, angle_squared) * scales[2 * k])
        yield radius * (horner(for_sin, angle_squared) * (angle * scales[2 * k + 1]))
