"""The steps that a rare value of a switching variable needs.

A trial may never meet it. And a spell that is shorter than the finer steps is one step in both of its runs,
which then agree however wrong they are.
"""

from collections.abc import Iterator

import numpy as np

from metapop.accuracy.setup import Setup, pilot_times
from metapop.dynamics.coefficients import Coefficients
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.expression import axes_read
from metapop.scenario import Scenario
from metapop.scenario.base.terms import Reset, Sharing

_RARE, _PATHS = 0.05, 8
# Of the time in which the state changes: what one step may last, and a spell that one step can take.
_OF_A_STEP, _OF_A_SPELL = 0.2, 0.05
_NUDGE = 1e-6


def steps_for_rare_states(setup: Setup) -> Iterator[tuple[float, str]]:
    """Yield a number of steps, and the state that needs them."""
    assert setup.pilots is not None
    scenario, pilots = setup.scenario.unshared, setup.pilots.swapaxes(0, 1)
    felt = axes_read(f.node for f in (*scenario.terms.formulas(), *scenario.game.formulas()))
    states = pilots[..., :_PATHS].reshape(len(pilots), -1)
    times = pilot_times(scenario).repeat(states.shape[1] // pilots.shape[1])
    for k, variable in enumerate(scenario.space.variables, len(scenario.axes)):
        resets = [term for term in scenario.terms.active(Reset) if term.variable == variable.name]
        row = len(scenario.strategies) + k
        for value in variable.values if resets and k in felt else ():
            if np.mean(pilots[row] == value) >= _RARE:
                continue
            there = np.where(np.arange(len(states))[:, None] == row, value, states)
            point = Evaluator(x=there[: row - k], y=there[row - k :], t=times)
            with np.errstate(all="ignore"):
                leaving = np.nanmedian(sum(point(term.rate.node) for term in resets))
                pace = np.median(_paces(scenario, there, times))
            if variable.is_shared and setup.scenario.terms.each(Sharing):
                # It is held for whole steps.
                pace = max(pace, leaving)
            if pace > _OF_A_SPELL * leaving:
                yield scenario.run.duration * pace / _OF_A_STEP, f"{variable.name} = {value:g}"


def _paces(scenario: Scenario, states: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return at each state the spectral radius of the flow's Jacobian, in log x and y, as steps take them."""
    d, count = len(scenario.strategies), len(states)
    sizes = np.where(
        np.arange(count)[:, None] < d,
        1,
        np.abs(states) + 1e-3 * np.abs(states).max(axis=1, keepdims=True) + 1e-200,
    )
    nudges = _NUDGE * np.vstack([states[:d], sizes[d:]])
    # By (row, the row that is nudged or none, state).
    near = states[:, None] + np.eye(count, count + 1)[..., None] * nudges[:, None]
    at = Coefficients(scenario, list(near[:d]), list(near[d:]), times)
    flows = not (scenario.population or scenario.terms.has_generations)
    growth = (
        [g + gain / x for g, gain, x in zip(at.growth, at.gains(), near, strict=False)] if flows else [0] * d
    )
    rates = np.array(np.broadcast_arrays(*growth, *map(at.drift, range(count - d)), near[0])[:-1])
    jacobians = np.nan_to_num((rates[:, :-1] - rates[:, -1:]) / (_NUDGE * sizes), posinf=0, neginf=0)
    moving = [*range(d), *(d + k for k in range(count - d) if scenario.motion.is_along(k))]
    return np.abs(np.linalg.eigvals(jacobians[np.ix_(moving, moving)].transpose(2, 0, 1))).max(axis=1)
