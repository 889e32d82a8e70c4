"""Showing that a number of steps keeps the promise, with as many trial paths as that takes."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from metapop.accuracy.evidence import FIRST_COARSER_PATHS, FIRST_PATHS, Check, Evidence
from metapop.accuracy.setup import Setup
from metapop.accuracy.trial import Trial

# In plain steps of one path, of which a core does about 10⁸ a second.
_CHEAP, _COSTLY, _MOST_FUTILE_WORK, _MOST_WORK = 2e7, 2e8, 6e8, 3e9
# Metapopulations may take this many times as much, since the fewest that tell anything are costly already.
_FOR_INTERACTION = 3
# Once a check has taken this share of the most work, the checks of more steps would take too long.
_NO_MORE_STEPS = 2 / 3
# More paths cannot show an error that takes up this much of its tolerance, at any bearable cost.
_TOO_CLOSE = 0.6
# Nor can they if the doubt is this many times what their number should have brought it down to.
_NOT_FALLING = 2.5
# A check ends at once if it seems to need this many times the paths that it can afford.
_OUT_OF_REACH = 4
# Paths run only as far as the doubt lasts: to one of these shares of the duration.
_HORIZONS = np.array([1 / 64, 1 / 16, 1 / 4, 1])


def check_steps(setup: Setup, steps: int, threads: int, add_steps_below: float = 0) -> Check:
    """Grow trials until they show whether these steps keep the promise. A trial's Fault is raised.

    If a path's work is less than `add_steps_below`, it ends as soon as more steps are the better way.
    """
    evidence = Evidence(setup, steps, threads)
    least_doubt_of_one = defaultdict[tuple[Trial, int], float](lambda: np.inf)
    most_work = _MOST_WORK * (_FOR_INTERACTION if setup.scenario.interaction else 1)
    while True:
        check = evidence.judged()
        may_add_steps = check.work_per_path < add_steps_below
        if check.seen.max() > 1 or not setup.scenario.is_random:
            return check
        if may_add_steps and (check.over_aim > 1 or check.is_rough):
            return check
        if check.doubt.max() <= 1:
            if not evidence.take_a_second_look():
                return check
            continue
        if evidence.coarser and not evidence.coarser.paths:
            evidence.grow(evidence.coarser, np.clip(_CHEAP / check.work_per_path, *FIRST_COARSER_PATHS))
            continue

        may_add_steps &= check.spent < _NO_MORE_STEPS * most_work
        trial, cells = _most_informative(evidence, check)
        last = _horizon(check.times, cells)
        if not (paths := trial.paths_by_time[last]):
            if may_add_steps and trial is evidence.finer and check.times[last] > check.times[-1] / 8:
                return check
            evidence.grow(trial, FIRST_COARSER_PATHS[0], last)
            continue
        doubt, cost = evidence.estimates[trial].doubt[cells].max(), trial.cost(last)
        # A few paths far out in a tail can make all of an error, and then more of them are no help.
        least = least_doubt_of_one[trial, last] = min(least_doubt_of_one[trial, last], doubt * paths**0.5)
        is_futile = trial is evidence.finer or doubt * paths**0.5 > _NOT_FALLING * least
        wanted = paths * np.clip(1.3 * doubt * doubt, 2, 8)
        if wanted * cost > _CHEAP:
            if may_add_steps and is_futile:
                return check
            affordable = paths + ((_MOST_FUTILE_WORK if is_futile else most_work) - check.spent) / cost
            is_out_of_reach = wanted * cost > _COSTLY and paths * doubt * doubt > _OUT_OF_REACH * affordable
            if affordable < 1.3 * paths or is_out_of_reach:
                return replace(check, is_spent=True)
            wanted = min(wanted, affordable)
        evidence.grow(trial, wanted, last)


def _most_informative(evidence: Evidence, check: Check) -> tuple[Trial, np.ndarray]:
    """Return the trial to grow, and the doubts that it is to remove."""
    coarser, estimates, cells = evidence.coarser, evidence.estimates, check.doubt > 1
    if not coarser:
        return evidence.finer, cells
    if (too_close := cells & (estimates[coarser].lasting > _TOO_CLOSE)).any():
        return evidence.finer, too_close
    if coarser.work.sum() * estimates[coarser].doubt[cells].max() ** 2 < _COSTLY:
        return coarser, cells
    # The worst comes first, since it may be early and end the check.
    cells[:, _horizon(check.times, check.doubt == check.doubt.max()) + 1 :] = False
    if coarsest := evidence.coarsest:
        late = cells & evidence.is_late
        if coarsest in estimates:
            late &= (estimates[coarsest].lasting <= _TOO_CLOSE) & (estimates[coarsest].doubt > 1)
        if late.any():
            return coarsest, late
    return coarser, cells


def _horizon(times: np.ndarray, cells: np.ndarray) -> int:
    """Return the index of the time up to which paths must run to tell of these cells."""
    shares, latest = times / times[-1], np.flatnonzero(cells.any(axis=(0, 2)))[-1]
    return int(np.searchsorted(shares, _HORIZONS[shares[latest] <= _HORIZONS][0], side="right")) - 1


def check_with_work(setup: Setup, steps: int, threads: int, work: float) -> Check:
    """Check with as many paths as that much work buys, whatever they show. A trial's Fault is raised."""
    evidence = Evidence(setup, steps, threads)
    for trial in (evidence.finer, evidence.coarser):
        if trial:
            evidence.grow(trial, FIRST_PATHS[0])
            evidence.grow(trial, work / 2 / max(trial.cost(), steps))
    return evidence.judged()
