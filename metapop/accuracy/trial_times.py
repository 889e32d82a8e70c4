"""The times at which a trial compares its runs."""

import numpy as np

from metapop.accuracy.estimate import estimate
from metapop.accuracy.setup import Setup
from metapop.accuracy.tolerances import tolerances_of
from metapop.accuracy.trial import BY_FINER, FINER, Trial

# As shares of the duration. A few are odd, in case a period fits the others.
_TIMES = np.array([0, 1, 2, 4, 37, 101, 165, 250, *range(8, 257, 8)]) / 256
_MOST_RECORDED_TIMES = 33
# Of more recorded times, a survey picks a few at which the error is at least this share of the promise.
_MOST_SURVEYED_TIMES, _SURVEYED_PATHS, _MOST_PICKED, _NOTABLE = 4097, 32, 6, 0.05


def trial_times(setup: Setup, steps: int, threads: int, may_survey: bool) -> np.ndarray:
    duration, record = setup.scenario.run.duration, setup.scenario.record
    times, recorded = duration * (np.unique(np.ceil(_TIMES * steps)) / steps), np.array(record.times)
    if len(recorded) <= _MOST_RECORDED_TIMES:
        extra = recorded
    else:
        # Spreads that are just forming are the hardest to get right.
        beginnings = np.append(0, setup.switches[:_MOST_PICKED]) + 1e-12 * duration
        extra = recorded[np.searchsorted(recorded, beginnings).clip(max=len(recorded) - 1)]
        extra = np.append(extra, [] if record.evenly_spaced else recorded[:_MOST_RECORDED_TIMES])
        extra = np.append(extra, _worst_times(setup, steps, threads) if may_survey else [])
    return np.union1d(times, extra[np.abs(extra[:, None] - times).min(axis=1) > 1e-12 * duration])


def _worst_times(setup: Setup, steps: int, threads: int) -> np.ndarray:
    """Return the recorded times at which a few paths show the most error, which may be brief."""
    recorded = np.array(setup.scenario.record.times)
    times = recorded[np.unique(np.linspace(0, len(recorded) - 1, _MOST_SURVEYED_TIMES).astype(int))]
    survey = Trial(setup, setup.grid(steps, times), FINER, threads, groups=_SURVEYED_PATHS // 2)
    survey.grow(_SURVEYED_PATHS)
    tolerances = tolerances_of(setup.scenario, survey, survey, ease=1)
    of_promise = (estimate(survey, BY_FINER, tolerances).least / tolerances.promised).max(axis=(0, 2))
    worst = np.argsort(-of_promise, kind="stable")[:_MOST_PICKED]
    return times[worst[of_promise[worst] > _NOTABLE]]
