"""Equal steps cannot keep the `dynamics.gaps`. This finds a run in which a lost one would open again."""

import math

import numpy as np

from metapop.accuracy.setup import FEWEST_STEPS, Setup, run_pilots
from metapop.dynamics.gaps import gaps_of, with_gap
from metapop.formulas.arithmetic import Evaluator, constant_value
from metapop.formulas.expression import number

_PATHS, _MOST_STEPS, _MOST_WORK = 64, 8192, 10**7
# As shares of the level: from where a gap is followed in its logarithm, where it is lost, and where it shows.
_NARROW, _LOST, _OPEN = 1e-11, 1e-15, 1e-6


def refusal_of_lost_gaps(setup: Setup) -> str:
    scenario = setup.scenario
    if not (gaps := list(gaps_of(scenario.unshared))):
        return ""
    size = scenario.network.size if scenario.network else 1
    steps = min(max(_MOST_WORK // size, FEWEST_STEPS), _MOST_STEPS)
    times, d = np.linspace(0, scenario.run.duration, steps + 1), len(scenario.strategies)
    if (paths := run_pilots(scenario, setup.grid(steps, times), setup.bound, _PATHS)) is None:
        return ""
    point = Evaluator(x=paths.swapaxes(0, 1)[:d], y=paths.swapaxes(0, 1)[d:], t=times[:, None])
    for gap in gaps:
        intercept, slope = constant_value(gap.intercept), constant_value(gap.slope)
        change = with_gap(scenario.unshared.motion.drift[gap.coordinate], gap, number(_NARROW * intercept))
        with np.errstate(all="ignore"):
            is_narrow = np.abs(point(gap.factor) / intercept) < _NARROW
            # One that starts at the level stays there.
            is_narrow &= point(gap.factor)[0] != 0
            growth = slope * point(change.node) / (_NARROW * intercept) * times[1]
        logs = np.cumsum(np.where(is_narrow, growth, 0), axis=0) + math.log(_NARROW)
        was_lost = np.minimum.accumulate(logs) < math.log(_LOST)
        # The path is stuck where it should leave, or rounding has let it go too soon.
        if (reopens := was_lost & ((logs > math.log(_OPEN)) | ~is_narrow)).any():
            name, level = scenario.space.coordinate_names[gap.coordinate], -intercept / slope
            return (
                f"{change.key}: {name} comes within rounding of {level:g}, and so does not leave it at the "
                f"right time, near t = {times[reopens.any(axis=1).argmax()]:.4g}; make its log odds the "
                f"variable, and {name} a formula of that under [parameters], or shorten run.duration"
            )
    return ""
