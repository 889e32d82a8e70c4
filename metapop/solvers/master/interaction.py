"""Stepping a master equation that is nonlinear, since it has the terms of `one_cell.exchange`."""

from functools import lru_cache, partial

import numpy as np

from metapop import progress
from metapop.scenario import Scenario
from metapop.solvers.common.lattice import Lattice
from metapop.solvers.common.solution import WORK_PER_CALL
from metapop.solvers.master import faults
from metapop.solvers.master.generator import Generator
from metapop.solvers.master.limits import too_long
from metapop.solvers.master.propagator import Propagator
from metapop.solvers.master.rates import Rates
from metapop.solvers.master.starts import Chains
from metapop.solvers.one_cell.exchange import Exchange
from metapop.solvers.one_cell.rosenbrock import Equation, Rosenbrock, StepControl
from metapop.solvers.pde.steppers import MOST_FILL

# The L¹ error of one step, as a share of the aim for the run.
_OF_THE_AIM = 0.1
# The e-folds by which one state may outgrow another in a step, over the cube root of that error.
_FOLDS = 40
_MOST_WORK = 6e11


def step_controls(aim: float) -> tuple[StepControl, StepControl]:
    """Return the controls of a run, and of its check, whose steps are twice as long whatever limits them."""
    error = _OF_THE_AIM * aim
    folds = _FOLDS * error ** (1 / 3)
    return StepControl(error, folds, caution=2), StepControl(8 * error, folds)


class CoupledPropagator(Propagator):
    """Its counts end with that of the replacements."""

    def __init__(self, scenario: Scenario, lattice: Lattice, chains: Chains, control: StepControl) -> None:
        super().__init__(scenario, lattice, chains, control.tolerance)
        exchange = Exchange.on_counts(scenario, lattice)
        self._steps = Rosenbrock(exchange, len(chains.mass), True, control, self._spend)
        self._now = self._now._replace(counts=np.zeros(3))
        self._at = lru_cache(maxsize=5)(self._rates_and_equation)
        self._work, self._reached = 0.0, 0.0

    def _spend(self, work: float) -> None:
        self._work += work
        # At this pace, once it shows.
        if self._work > _MOST_WORK * max(0.1, self._reached / self._duration):
            raise too_long()

    def _cross(self, start: float, end: float) -> None:
        def at(t: float) -> tuple[Rates, Equation]:
            return self._at(self._inside(start, end, t) if self._is_timed else 0.0)

        def settle(values: np.ndarray, t: float) -> None:
            mass = values[: self._pattern.size]
            # Resampling would multiply what a step leaves below 0.
            np.maximum(mass, 0, out=mass)
            mass /= mass.sum()
            faults.check_resampling(at(t)[0], mass, t)
            progress.reach(t)
            self._reached = t

        values = np.append(self._now.mass, self._now.counts)
        settle(values, start)
        values = self._steps.across(values, start, end, lambda t: at(t)[1], settle)
        self._now = self._now._replace(mass=values[: self._pattern.size], counts=values[self._pattern.size :])
        # Migrants and copies reach states that a subpopulation alone would not.
        faults.check(at(end)[0], self._now.mass)

    def _rates_and_equation(self, t: float) -> tuple[Rates, Equation]:
        rates, pattern = self._rates(t), self._pattern
        faults.check(rates, self._now.mass)
        transitions = pattern.transitions(rates)
        generator = Generator(pattern, transitions)
        leaving = np.bincount(pattern.sources, transitions.moves, pattern.size)
        across = pattern.stride
        fill = pattern.size * (4 + min(across, 11 * across**0.5) * max(1, self._lattice.dimensions - 1))
        to_factor = fill * (60 + across / 4) * (1 + 9 * self._is_timed)
        to_build = self._is_timed * (50 * generator.entries + 50 * WORK_PER_CALL)
        return rates, Equation(
            own=partial(_own_rates, generator),
            stiff=partial(pattern.filled, transitions.moves, -leaving),
            entries=generator.entries + to_build,
            fill=fill,
            work_to_factor=to_factor if fill < MOST_FILL else np.inf,
            fastest_stiff=leaving.max(),
            fastest_other=transitions.counted[0].max(),
            resampling=None if rates.resampling is None else rates.resampling.swapaxes(1, 2),
        )


def _own_rates(generator: Generator, values: np.ndarray) -> np.ndarray:
    mass = values[: generator.size]
    return np.append(generator @ mass, generator.counted @ mass)
