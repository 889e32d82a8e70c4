"""The inverse of the normal law's distribution function, in vector code.

As Giles does for erfinv, z / (2u - 1) is taken as a smooth function of w = -log 4u(1 - u). Here it is one
polynomial in √(w + 2), through Chebyshev's nodes, which is as fine as the 32 bits of u.
"""

import math
from functools import cache
from statistics import NormalDist

from numpy.polynomial.chebyshev import cheb2poly

from metapop.vector.elementary import in_two_chains, log_of_normal
from metapop.vector.instructions import bits_to_whole, fma, sqrt
from metapop.vector.lanes import Bits, Lanes
from metapop.vector.loops import next_stage

_TERMS, _SHIFT = 25, 2.0
_LOW, _HIGH = math.sqrt(_SHIFT), math.sqrt(_SHIFT + 31 * math.log(2))


@cache
def _series() -> list[float]:
    def ratio(place: float) -> float:
        w = (_LOW + (_HIGH - _LOW) * (place + 1) / 2) ** 2 - _SHIFT
        centred = math.sqrt(-math.expm1(-w))
        return -NormalDist().inv_cdf(math.exp(-w) / (2 + 2 * centred)) / centred

    angles = [math.pi * (k + 0.5) / _TERMS for k in range(_TERMS)]
    sums = [math.fsum(ratio(math.cos(a)) * math.cos(n * a) for a in angles) for n in range(_TERMS)]
    # Rounded, so that the last bits of a machine's own library do not reach a result.
    return cheb2poly([round(total * (2 if n else 1) / _TERMS, 12) for n, total in enumerate(sums)]).tolist()


def normal_quantile(word: Bits) -> Lanes:
    """Return the quantile at u = (word + ½) / 2³². The tails end at 6.34."""
    centred = fma(bits_to_whole(word, minus=-0.5), 2.0**-31, -1.0)
    next_stage()
    root = sqrt(_SHIFT - log_of_normal((1.0 - centred) * (1.0 + centred)))
    place = fma(root, 2 / (_HIGH - _LOW), -(_HIGH + _LOW) / (_HIGH - _LOW))
    next_stage()
    return centred * in_two_chains(_series(), place)
