"""Finding a pulse in selection or motion that is so brief that steps could pass over it unseen.

No trial run can notice one. Interval arithmetic can: it shows where a formula may stray from its values
at the ends of a stretch, and only those stretches are halved further.
"""

from dataclasses import dataclass

import numpy as np

from metapop.engine.time_grid import CUT
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.expression import Formula
from metapop.formulas.intervals import Interval, IntervalEvaluator
from metapop.scenario import Scenario

# Height times length below which a pulse changes nothing that matters.
_LEAST_AREA = 1e-4
_PATHS = 4
_MOST_STRETCHES = 20_000
_HALVINGS = 40


@dataclass(frozen=True)
class Pulse:
    key: str
    time: float
    length: float


def briefest_pulse(
    scenario: Scenario, times: np.ndarray, paths: np.ndarray, cuts: np.ndarray
) -> Pulse | None:
    """Along trial paths, by (time, row, path) and straight in between. `cuts` are known switches."""
    game, motion = scenario.game, scenario.motion
    # Noise lands subpopulations in a narrow patch as often as it should, whatever the steps.
    passing = {"t"} if motion.is_random else {"t", "y"}
    formulas = {
        formula.node: formula
        for row in (*game.payoff, game.fitness, motion.drift, *motion.diffusion)
        for formula in row
        if formula.node.uses & passing
    }
    found = [
        pulse
        for path in paths.transpose(2, 1, 0)[:_PATHS]
        for formula in formulas.values()
        if (pulse := _Search(scenario, formula, times, path).briefest(cuts))
    ]
    return min(found, key=lambda pulse: pulse.length, default=None)


class _Search:
    def __init__(self, scenario: Scenario, formula: Formula, times: np.ndarray, path: np.ndarray) -> None:
        self.formula, self.times, self.path = formula, times, path
        self.strategies, self.frozen_y = len(scenario.strategies), scenario.motion.is_random

    def _position(self, t: np.ndarray) -> list[np.ndarray]:
        return [np.interp(t, self.times, row) for row in self.path[self.strategies :]]

    def _values(self, t: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """At `t`, with what is not searched over held as it was at `origin`."""
        x = [np.interp(origin, self.times, row) for row in self.path[: self.strategies]]
        return Evaluator(x=x, y=self._position(origin if self.frozen_y else t), t=t)(self.formula.node)

    def _range(self, low: np.ndarray, high: np.ndarray) -> Interval:
        x = [np.interp(low, self.times, row) for row in self.path[: self.strategies]]
        ends = zip(self._position(low), self._position(low if self.frozen_y else high), strict=True)
        y = [Interval(np.minimum(*pair), np.maximum(*pair)) for pair in ends]
        return IntervalEvaluator(x=x, y=y, t=Interval(low, high))(self.formula.node)

    def briefest(self, cuts: np.ndarray) -> Pulse | None:
        edges = np.unique(np.concatenate([np.linspace(0, self.times[-1], 257), self.times, cuts]))
        inset = 1e-9 * np.diff(edges)
        low, high, best = edges[:-1] + inset, edges[1:] - inset, None
        with np.errstate(all="ignore"):
            for _ in range(_HALVINGS):
                middle = low + CUT * (high - low)
                first, inner, last = (self._values(t, low) for t in (low, middle, high))
                least, most = np.minimum(first, last), np.maximum(first, last)
                height = np.maximum(inner - most, least - inner)
                hit = (height > 4 * (most - least)) & (height * (high - low) > _LEAST_AREA)
                best = (
                    self._measure(low[hit], middle[hit], high[hit], height[hit], best) if hit.any() else best
                )

                floor, ceiling = self._range(low, high)
                unseen = np.maximum(ceiling - most, least - floor)
                # What is within the change across the stretch is the intervals' slack, or is seen by trials.
                area = np.where(unseen > most - least, unseen * (high - low), 0)
                keep = np.argsort(-area)[: min(np.count_nonzero(area > _LEAST_AREA), _MOST_STRETCHES)]
                if not len(keep):
                    break
                low, high = np.append(low[keep], middle[keep]), np.append(middle[keep], high[keep])
        return best

    def _measure(
        self, low: np.ndarray, peak: np.ndarray, high: np.ndarray, height: np.ndarray, best: Pulse | None
    ) -> Pulse | None:
        """A pulse's length is how far from its peak it keeps half its height, to a factor of 2."""
        offsets = (high - low) * 0.5 ** np.arange(1, _HALVINGS)[:, None]
        top = self._values(peak, low)
        within = [np.abs(self._values(peak + side * offsets, low) - top) < height / 2 for side in (-1, 1)]
        length = sum(np.where(inside, offsets, 0).max(axis=0) for inside in within)
        length = np.where(length * height > _LEAST_AREA, length, np.inf)
        k = length.argmin()
        return (
            Pulse(self.formula.key, peak[k], length[k])
            if length[k] < (best.length if best else np.inf)
            else best
        )
