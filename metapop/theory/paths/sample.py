"""A few thousand starts that stand for a continuous law far better than as many independent ones."""

from collections.abc import Iterator

import numpy as np

from metapop.formulas.intervals import Interval
from metapop.scenario import Scenario
from metapop.scenario.entries import is_zero
from metapop.theory.enclosures import shaping_parts
from metapop.theory.features import features_along

_STRATA = 2**12
_MOST_DRAWS, _MOST_NUMBERS = 2**21, 2**24
_STANDARD_ERRORS = 4


class Sample:
    """A fixed large sample is cut into strata of like starts, and two are taken from each."""

    def __init__(self, scenario: Scenario) -> None:
        rows = len(scenario.state_names)
        self._draws = min(_MOST_DRAWS, 2 ** ((_MOST_NUMBERS // rows).bit_length() - 1))
        drawn = scenario.initial.starts(0, np.arange(1, self._draws + 1))
        # The last frequency follows from the others.
        varied = [row for k, row in enumerate(drawn) if k != len(scenario.strategies) - 1 and np.ptp(row)]
        members = np.arange(self._draws)[None]
        for cut in range(_STRATA.bit_length() - 1):
            if varied:
                order = np.argpartition(varied[cut % len(varied)][members], members.shape[1] // 2)
                members = np.take_along_axis(members, order, 1)
            members = members.reshape(2 * len(members), -1)
        # The draws are in no order, so the first two of a stratum are a fair pick.
        self.states = drawn[:, np.partition(members, 1)[:, :2].ravel()]
        self.weights = np.full(2 * _STRATA, 0.5 / _STRATA)

    def errors(self, values: np.ndarray) -> tuple[float, float]:
        """Of the mean and of the spread of a quantity that has these values."""
        squares = (values - values.mean()) ** 2
        spread, of_variance = np.sqrt(squares.mean()), self._error(squares)
        return self._error(values), spread - np.sqrt(max(spread**2 - of_variance, 0))

    def _error(self, values: np.ndarray) -> float:
        differences = np.abs(values[::2] - values[1::2])
        # A few strata cannot be as far off as a normal law allows.
        within = min(_STANDARD_ERRORS * np.sqrt(np.mean(differences**2) / _STRATA), differences.mean()) / 2
        # Both picks may fall on one side of a jump within their stratum.
        unseen = np.diff(np.sort(values)).max() / (2 * _STRATA)
        return np.hypot(within, _STANDARD_ERRORS * np.sqrt(values.var() / self._draws)) + unseen

    def doubts(self, scenario: Scenario) -> Iterator[str]:
        """Of a patch so narrow that the starts in it may be missing, while the others never enter it."""
        d, ends = len(scenario.strategies), np.quantile(self.states, [0, 1], axis=1).T
        box = [Interval(*side) for side in (*[(-30, 30)] * (d - 1), *ends[d:], (0, scenario.run.duration))]
        for k, (axis, (low, high)) in enumerate(zip(scenario.axes, ends[d:], strict=True)):
            formulas = [*scenario.observables.values()]
            formulas += scenario.dynamic_formulas() if is_zero(scenario.motion.drift[k]) else []
            parts = shaping_parts(formula.node for formula in formulas) if high > low else []
            gaps = features_along(scenario, parts, d - 1 + k, np.linspace(low, high, 33), box).gaps
            if gaps.min(initial=np.inf) < (high - low) / _STRATA:
                yield (
                    f"initial: the formulas have a patch along {axis.name} that is narrower than "
                    f"{2 * _STRATA:,} starts can find, so each mean may be off by the share of starts "
                    "in it; give the starts as a table, or simulate"
                )
