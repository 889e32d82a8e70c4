"""The binomial law on Lanes, at a cost that does not grow with the number of trials.

Small means go by inversion. The others go by Hörmann's transformed rejection (BTRS; J. Stat. Comput. Simul.
46, 1993), which accepts most proposals at once. The chance of success is at most a half.
"""

import math
from typing import NamedTuple

from metapop.vector.elementary import exp_of_negative, horner, log_of_normal
from metapop.vector.instructions import absolute, floor, fma, patch, repeat, sqrt, where
from metapop.vector.lanes import Lanes, Mask
from metapop.vector.loops import next_stage

_LEAST_MEAN_FOR_REJECTION = 10.0
# From here on Stirling's series is good to 2e-12.
_LEAST_FOR_SERIES = 8
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680]


class _Hat(NamedTuple):
    spread: Lanes
    a: Lanes
    b: Lanes


def _hat(trials: Lanes, chance: Lanes) -> _Hat:
    spread = sqrt(trials * chance * (1.0 - chance))
    b = fma(spread, 2.53, 1.15)
    return _Hat(spread, fma(b, 0.0248, fma(chance, 0.01, -0.0873)), b)


def proposal(trials: Lanes, chance: Lanes, u: Lanes, v: Lanes) -> list[Lanes]:
    """Propose successes from two uniforms, with a height: 0 if they stand, and else for `is_accepted`."""
    (_, a, b), mean, u_centred = _hat(trials, chance), trials * chance, u - 0.5
    next_stage()
    margin = 0.5 - absolute(u_centred)
    steepness = 1.0 / margin
    successes = floor(fma(fma(a + a, steepness, b), u_centred, mean + 0.5))
    is_small = mean < _LEAST_MEAN_FOR_REJECTION
    stands = is_small | ((margin >= 0.07) & (v * b <= fma(b, 0.92, -4.2)))
    height = where(stands, 0.0, v / fma(a * steepness, steepness, b))
    next_stage()
    successes = where(is_small, 0.0, successes)
    return [*patch([successes], is_small & (mean > 0.0), lambda: [_inverted(trials, chance, u)]), height]


def _inverted(trials: Lanes, chance: Lanes, u: Lanes) -> Lanes:
    failure = 1.0 - chance
    # log(1 - chance), mended for the rounding of its argument.
    log_failure = where(failure < 1.0, log_of_normal(failure) * (chance / (1.0 - failure)), -chance)
    none, odds = exp_of_negative(trials * log_failure), chance / failure

    def goes_on(_: Lanes, mass: Lanes, rest: Lanes, __: Lanes) -> Mask:
        # Rounding may leave a rest after all the mass. A lane that has ended stays as it is.
        return (rest > 0.0) & (mass > 1e-20)

    def one_more(k: Lanes, mass: Lanes, rest: Lanes, found: Lanes) -> list[Lanes]:
        mass = mass * ((trials - k) * odds / (k + 1.0))
        return [k + 1.0, mass, rest - mass, where((rest > 0.0) & (mass > 1e-20), k + 1.0, found)]

    is_small = trials * chance < _LEAST_MEAN_FOR_REJECTION
    return repeat([0.0, where(is_small, none, 0.0), u - none, 0.0], goes_on, one_more)[-1]


def _stirling_error(k: Lanes) -> Lanes:
    """Return log k! less (k + ½) log(k + 1) - (k + 1) + ½ log 2π."""

    def tabulated() -> list[Lanes]:
        value = Lanes.of(0.0)
        for n in range(_LEAST_FOR_SERIES):
            error = math.lgamma(n + 1) - (n + 0.5) * math.log(n + 1) + n + 1 - math.log(math.tau) / 2
            value = where(k == float(n), error, value)
        return [value]

    inverse = 1.0 / (k + 1.0)
    return patch([inverse * horner(_STIRLING, inverse * inverse)], k < _LEAST_FOR_SERIES, tabulated)[0]


def is_accepted(trials: Lanes, chance: Lanes, successes: Lanes, height: Lanes) -> Mask:
    """Return whether the height is below the law's mass there, as a share of that at the mode."""
    (spread, _, b), mode = _hat(trials, chance), floor((trials + 1.0) * chance)
    is_possible = (successes >= 0.0) & (successes <= trials)
    k, odds = where(is_possible, successes, mode), chance / (1.0 - chance)
    next_stage()
    errors = _stirling_error(mode) + _stirling_error(trials - mode)
    errors = errors - _stirling_error(k) - _stirling_error(trials - k)
    next_stage()
    beyond_mode, beyond = trials - mode + 1.0, trials - k + 1.0
    log_mass = fma(mode + 0.5, log_of_normal((mode + 1.0) / (odds * beyond_mode)), errors)
    log_mass = fma(trials + 1.0, log_of_normal(beyond_mode / beyond), log_mass)
    log_mass = fma(k + 0.5, log_of_normal(odds * beyond / (k + 1.0)), log_mass)
    return is_possible & (log_of_normal(height * spread * (2.83 + 5.1 / b)) <= log_mass)
