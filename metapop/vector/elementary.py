"""exp, log, sin and the rest as polynomials on Lanes, good to a few units in the last place.

The C library takes one number at a time, so it gets only the rare arguments: huge, tiny or undefined.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from metapop.vector.instructions import absolute, bits_to_whole, copysign, fma, lesser, patch, where
from metapop.vector.lanes import Lanes, Mask, llvm
from metapop.vector.loops import next_stage

# Adding this rounds to a whole number, which is then in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
# Constants in parts whose products with a small whole number are exact.
_LN2 = (float.fromhex("0x1.62e42fee00000p-1"), float.fromhex("0x1.a39ef35793c76p-33"))
_HALF_PI = tuple(map(float.fromhex, ("0x1.921fb544p+0", "0x1.0b4611a6p-34", "0x1.3198a2e037073p-69")))
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_ONE_BITS = 0x3FF0000000000000
_TAN_EIGHTH = math.tan(math.pi / 8)


def shortened(series: Sequence[float], low: float, high: float, terms: int) -> list[float]:
    """Cut a power series to `terms` coefficients, with nearly the least error on [low, high]."""
    tail = Polynomial([0.0] * terms + list(series[terms:]))
    folded = tail.convert(kind=Chebyshev, domain=[low, high]).truncate(terms).convert(kind=Polynomial)
    return (np.array(series[:terms]) + folded.coef).tolist()


@cache
def _coefficients() -> dict[str, list[float]]:
    """Return each function's Taylor series past its leading terms, shortened for its reduced range."""
    factorial, eighth_turn = math.factorial, (math.pi / 4) ** 2
    return {
        "exp": shortened([1 / factorial(k + 2) for k in range(20)], -0.3466, 0.3466, 10),
        "log": shortened([2 / (2 * k + 3) for k in range(20)], 0, 0.02944, 7),
        "sin": shortened([(-1) ** (k + 1) / factorial(2 * k + 3) for k in range(12)], 0, eighth_turn, 6),
        "cos": shortened([(-1) ** (k + 1) / factorial(2 * k + 2) for k in range(12)], 0, eighth_turn, 7),
        "atan": shortened([(-1) ** (k + 1) / (2 * k + 3) for k in range(30)], 0, _TAN_EIGHTH**2, 10),
    }


def _polynomial(name: str, z: Lanes) -> Lanes:
    return in_two_chains(_coefficients()[name], z)


def in_two_chains(coefficients: list[float], z: Lanes) -> Lanes:
    """Evaluate a polynomial with its even and odd terms apart, which halves the wait for each result."""
    square = z * z
    return fma(horner(coefficients[1::2], square), z, horner(coefficients[::2], square))


def horner(coefficients: list[float], z: Lanes) -> Lanes:
    total = Lanes.of(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = fma(total, z, coefficient)
    return total


def _exp_parts(a: Lanes) -> tuple[Lanes, Lanes]:
    """Return scale and rest such that exp(a) = scale (1 + rest), for |a| ≤ 708."""
    rounded = fma(a, 1 / math.log(2), _ROUNDER)
    doublings = rounded - _ROUNDER
    r = fma(doublings, -_LN2[1], fma(doublings, -_LN2[0], a))
    scale = ((rounded.as_bits() << 52) + _ONE_BITS).as_lanes()
    next_stage()
    return scale, fma(r * r, _polynomial("exp", r), r)


def exp_of_negative(a: Lanes) -> Lanes:
    """Return exp(a) for a ≤ 0, and 0 where that is subnormal. It has no branch."""
    scale, rest = _exp_parts(a)
    return where(a < -708.0, 0.0, fma(scale, rest, scale))


def exp(a: Lanes) -> Lanes:
    scale, rest = _exp_parts(a)
    vanishes = a < -746.0
    value = where(vanishes, 0.0, fma(scale, rest, scale))
    return patch([value], (absolute(a) > 708.0) & ~vanishes, lambda: [llvm("exp", a)])[0]


def _expm1(a: Lanes) -> Lanes:
    scale, rest = _exp_parts(a)
    return fma(scale, rest, scale - 1.0)


def log_parts(a: Lanes, halvings: int = 0) -> tuple[Lanes, Lanes]:
    """Split a / 2^halvings into 2^doublings times a mantissa between √½ and √2."""
    shifted = a.as_bits() + (_ONE_BITS - _SQRT_HALF_BITS)
    doublings = bits_to_whole(shifted >> 52, minus=1023 + halvings)
    return doublings, ((shifted & (2**52 - 1)) + _SQRT_HALF_BITS).as_lanes()


def log_of_normal(a: Lanes) -> Lanes:
    """Return log(a) for a positive, finite and not subnormal."""
    doublings, mantissa = log_parts(a)
    excess = mantissa - 1.0
    s = excess / (mantissa + 1.0)
    next_stage()
    square = s * s
    near_one = fma(s, fma(square, _polynomial("log", square), -excess), excess)
    return fma(doublings, _LN2[0], fma(doublings, _LN2[1], near_one))


def _is_normal(a: Lanes) -> Mask:
    return (a > 2.3e-308) & (a < math.inf)


def log(a: Lanes) -> Lanes:
    return patch([log_of_normal(a)], ~_is_normal(a), lambda: [llvm("log", a)])[0]


def power(a: Lanes, b: Lanes) -> Lanes:
    """The relative error is about |b log a| units in the last place."""
    exponent = b * log_of_normal(a)
    scale, rest = _exp_parts(exponent)
    usual = _is_normal(a) & (absolute(exponent) < 700.0)
    return patch([fma(scale, rest, scale)], ~usual, lambda: [llvm("pow", a, b)])[0]


def _sin_cos(a: Lanes) -> tuple[Lanes, Lanes]:
    rounded = fma(a, 2 / math.pi, _ROUNDER)
    r = a
    for part in _HALF_PI:
        r = fma(rounded - _ROUNDER, -part, r)
    next_stage()
    square = r * r
    sine = fma(r * square, _polynomial("sin", square), r)
    cosine = fma(square, _polynomial("cos", square), 1.0)
    quarter_turns, sign_bit = rounded.as_bits(), 1 << 63
    swap = copysign(1.0, (quarter_turns << 63).as_lanes()) < 0.0
    return (
        (where(swap, cosine, sine).as_bits() ^ ((quarter_turns << 62) & sign_bit)).as_lanes(),
        (where(swap, sine, cosine).as_bits() ^ (((quarter_turns + 1) << 62) & sign_bit)).as_lanes(),
    )


def sin(a: Lanes) -> Lanes:
    return patch([_sin_cos(a)[0]], absolute(a) > 1e6, lambda: [llvm("sin", a)])[0]


def cos(a: Lanes) -> Lanes:
    return patch([_sin_cos(a)[1]], absolute(a) > 1e6, lambda: [llvm("cos", a)])[0]


def tan(a: Lanes) -> Lanes:
    sine, cosine = patch(_sin_cos(a), absolute(a) > 1e6, lambda: [llvm("sin", a), llvm("cos", a)])
    return sine / cosine


def atan(a: Lanes) -> Lanes:
    # Turn the point (1, a) towards the axis by none, one or two eighths of a circle.
    size = absolute(a)
    is_far = size > 1 / _TAN_EIGHTH
    sine, cosine = where(size > _TAN_EIGHTH, copysign(1.0, a), 0.0), where(is_far, 0.0, 1.0)
    r = (where(is_far, 0.0, a) - sine) / fma(a, sine, cosine)
    roughly = fma(sine, fma(cosine, -math.pi / 4, math.pi / 2), r)
    next_stage()
    square = r * r
    return fma(r * square, _polynomial("atan", square), roughly)


def tanh(a: Lanes) -> Lanes:
    grown = _expm1(2.0 * lesser(20.0, absolute(a)))
    return copysign(grown / (grown + 2.0), a)


def _half_exp(size: Lanes) -> list[Lanes]:
    root = llvm("exp", 0.5 * size)
    return [0.5 * root * root]


def sinh(a: Lanes) -> Lanes:
    size = absolute(a)
    grown = _expm1(size)
    return copysign(
        patch([0.5 * (grown + grown / (grown + 1.0))], size > 708.0, lambda: _half_exp(size))[0], a
    )


def cosh(a: Lanes) -> Lanes:
    size = absolute(a)
    grown = _expm1(size) + 1.0
    return patch([0.5 * (grown + 1.0 / grown)], size > 708.0, lambda: _half_exp(size))[0]
