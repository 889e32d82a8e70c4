"""What the rates of interaction do between the ends of steps, where neither a run nor a trial would see it.

A pulse in time gets cuts of its own. A fast season, or a narrow zone on the way, takes more steps.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from metapop.dynamics.system import INSET
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.bisection import bisect, split
from metapop.formulas.expression import Node
from metapop.formulas.intervals import CUT, Interval, IntervalEvaluator
from metapop.scenario import Scenario
from metapop.scenario.base.axes import Axis

_MOST_HALVINGS, _MOST_PIECES, _HALVINGS_TO_A_JUMP = 44, 200_000, 16
# A rate counts as a peak beyond this many times what is around it.
_PEAK = 2.0
# Divided by the number of steps: the hazard of a pulse that one of them may hold.
_HAZARD_OF_STEPS = 12.8
# Of that, the share that is allowed to be uncertain.
_UNCERTAIN = 0.02
_MOST_CUTS_PER_STEP = 8
_HARMLESS, _NOT_WORTH_A_SEARCH = 2e-3, 1e-5
# What a season may hide, as shares of its own swings and of the spread of the count of events.
_OF_SWINGS, _OF_SPREAD = 0.01, 0.003
# The hazard of one step at a jump that all pass together. The count is off by up to half of that.
_AT_A_JUMP = 0.01


class Rate(NamedTuple):
    """A rate of interaction, evaluated at rows of x, y and t. On a ring, y may be any number of laps away."""

    scenario: Scenario
    node: Node

    def bounds(self, ends: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """Bound the rate on the box between two ends."""
        d, low, high = len(self.scenario.strategies), np.minimum(*ends), np.maximum(*ends)
        for row, axis, lap in self._rings():
            shift = lap * np.floor((low[row] - axis.low) / lap)
            crosses_seam = high[row] - shift > axis.high
            low[row] = np.where(crosses_seam, axis.low, low[row] - shift)
            high[row] = np.where(crosses_seam, axis.high, high[row] - shift)
        box = list(map(Interval, low, high))
        with np.errstate(all="ignore"):
            bounds = IntervalEvaluator(x=box[:d], y=box[d:-1], t=box[-1])(self.node)
        return np.array([np.broadcast_to(bound, ends[0].shape[1:]) for bound in bounds])

    def values(self, rows: np.ndarray) -> np.ndarray:
        d, rows = len(self.scenario.strategies), self.confined(rows)
        values = Evaluator(x=rows[:d], y=rows[d:-1], t=rows[-1])(self.node)
        return np.nan_to_num(np.broadcast_to(values, rows.shape[1:]))

    def confined(self, rows: np.ndarray) -> np.ndarray:
        rows = rows.copy()
        for row, axis, _ in self._rings():
            rows[row] = axis.confine(rows[row])
        return rows

    def _rings(self) -> Iterator[tuple[int, Axis, float]]:
        for row, axis in enumerate(self.scenario.axes, len(self.scenario.strategies)):
            if axis.boundary == "periodic":
                yield row, axis, axis.high - axis.low


def rates_using(scenario: Scenario, *variables: str) -> list[Rate]:
    """List the rates one by one, since their sum can hide a shift from one to the other."""
    formulas = scenario.terms.interaction_formulas()
    return [Rate(scenario, formula.node) for formula in formulas if formula.node.uses & set(variables)]


def _at_times(states: np.ndarray, moments: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*states[:, :, None], moments))


def hides_a_season(rate: Rate, states: np.ndarray, times: np.ndarray) -> bool:
    """Return whether the rate at these states goes far beyond its values at both ends of a step."""
    lengths = np.diff(times)
    # The inner points fit no period.
    shares = 1e-6, 1 - 1e-6, (0.5 + CUT * np.arange(len(lengths))) % 1
    first, last, inner = (rate.values(_at_times(states, times[:-1] + s * lengths)) for s in shares)
    with np.errstate(all="ignore"):
        hidden = np.abs(inner - np.clip(inner, np.minimum(first, last), np.maximum(first, last))) @ lengths
        swings = np.abs(inner - np.median(inner, axis=1, keepdims=True)) @ lengths
        allowed = np.minimum(_OF_SWINGS * swings, _OF_SPREAD * np.sqrt(np.abs(inner) @ lengths))
    return bool(np.any(hidden > np.maximum(allowed, _HARMLESS)))


def cuts_for_pulses(rate: Rate, states: np.ndarray, times: np.ndarray, steps: int) -> np.ndarray:
    """Return further times that resolve the pulses. `states` are a few of x and y, by (row, state)."""
    at = partial(_at_times, states)
    usual = _PEAK * np.median(rate.values(at(times)), axis=1, keepdims=True)

    def holds_more_than(allowed: float, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        inset = np.maximum(INSET * (high - low), 1e-13 * times[-1])
        least, most = rate.bounds((at(low + inset), at(high - inset)))
        with np.errstate(all="ignore"):
            excess = np.maximum(most - usual, np.minimum(most - usual, most - least) / _UNCERTAIN)
            return (excess * (high - low) > allowed).any(axis=0) & (high - low > 1e-11 * times[-1])

    for allowed in _HAZARD_OF_STEPS / steps * 2.0 ** np.arange(16):
        cuts = _halved(times, partial(holds_more_than, allowed), steps)
        if cuts is not None:
            return cuts
    return np.array([])


def _halved(times: np.ndarray, is_too_long: Callable[..., np.ndarray], steps: int) -> np.ndarray | None:
    """Return the cuts after which no step is too long, or None if it takes too many."""
    low, high, cuts = times[:-1], times[1:], np.array([])
    while (halved := is_too_long(low, high)).any():
        low, high = split(low[halved], high[halved])
        cuts = np.append(cuts, low[1::2])
        if len(cuts) > _MOST_CUTS_PER_STEP * steps:
            return None
    return cuts


def shortest_stay(rate: Rate, starts: np.ndarray, ends: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the longest step that meets each peak on these straight lines, and x and y at the narrowest.

    The rows of both are x, y and t.
    """
    hazards, stays, places = _peaks(rate, starts, ends)
    # A peak that it would meet at rest too is a season.
    of_seasons = _peaks(rate, starts, np.vstack([starts[:-1], ends[-1:]]))[0] if "t" in rate.node.uses else 0
    with np.errstate(all="ignore"):
        # Noise makes the ends of steps a fair sample, so they need only be short beside the rate.
        longest = np.maximum(stays / 2, stays / hazards * rate.scenario.motion.is_random)
    longest[hazards - of_seasons <= _HARMLESS] = np.inf
    return float(longest.min()), rate.confined(places)[:-1, longest.argmin()]


def _peaks(rate: Rate, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return, for each line, the hazard of its peaks, the time spent in them, and a place in one."""
    starts, ends = starts + INSET * (ends - starts), ends - INSET * (ends - starts)
    around = _PEAK * np.maximum(rate.values(starts), rate.values(ends))
    (hazards, stays), places = np.zeros((2, len(around))), starts.copy()
    owners = np.arange(len(around))
    for _ in range(_MOST_HALVINGS):
        (least, most), lengths = rate.bounds((starts, ends)), ends[-1] - starts[-1]
        with np.errstate(all="ignore"):
            may_hide = (most - around[owners]) * lengths > _NOT_WORTH_A_SEARCH
        is_peak = may_hide & (_PEAK * least >= most) & (least > around[owners])
        np.add.at(hazards, owners[is_peak], (least * lengths)[is_peak])
        np.add.at(stays, owners[is_peak], lengths[is_peak])
        places[:, owners[is_peak]] = starts[:, is_peak]
        if not 0 < (open_ := may_hide & ~is_peak).sum() < _MOST_PIECES:
            break
        (starts, ends), owners = split(starts[:, open_], ends[:, open_]), owners[open_].repeat(2)
    return hazards, stays, places


def step_at_a_common_jump(
    rates: list[Rate], starts: np.ndarray, ends: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the longest step, and the place, for a jump that most paths meet at once.

    Their errors then add up, and vary erratically. The lines are by (row, step, path).
    """
    sizes, places = zip(*(_jumps(rate, starts, ends) for rate in rates), strict=True)
    step = (together := np.sum(sizes, axis=0)).argmax()
    place = places[np.argmax(sizes, axis=0)[step]][:-1, step]
    return _AT_A_JUMP / max(together[step], 1e-300), np.median(place, axis=1)


def _jumps(rate: Rate, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return by step the size of a jump that most paths meet, and where each path meets its largest."""
    starts, ends = starts + INSET * (ends - starts), ends - INSET * (ends - starts)
    before, after = rate.values(starts), rate.values(ends)

    def is_past(middles: np.ndarray) -> np.ndarray:
        value = rate.values(middles)
        past = np.abs(value - before) > np.abs(after - value)
        after[past], before[~past] = value[past], value[~past]
        return past

    places = bisect(is_past, starts, ends, _HALVINGS_TO_A_JUMP)
    return np.median(np.abs(after - before), axis=1), rate.confined(places)
