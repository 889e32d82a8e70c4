"""The mass of all chains, from one recorded time to the next."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from metapop import progress
from metapop.formulas.features import box_of
from metapop.scenario import Scenario
from metapop.scenario.workload import has_only_generations
from metapop.solvers.common.lattice import Lattice
from metapop.solvers.common.spacing import COARSEST
from metapop.solvers.common.time_intervals import TimeIntervals, uses_time
from metapop.solvers.master import faults
from metapop.solvers.master.exponential import Exponential, Snapshot
from metapop.solvers.master.generations import Generation, generations_on
from metapop.solvers.master.generator import Generator, Pattern, Transitions, blended
from metapop.solvers.master.limits import too_long
from metapop.solvers.master.rates import Rates
from metapop.solvers.master.starts import Chains

# Of the duration: times that are closer differ by rounding, and no step is shorter.
_INSTANT = 1e-12
_MOST_GENERATIONS = 10**8
# The share of the tolerance that any step may use, since across a switch the error is as long as the step.
_OF_A_SHORT_STEP = 1e-4
_OF_AN_EXPONENTIAL = 1e-10


class Propagator:
    def __init__(
        self, scenario: Scenario, lattice: Lattice, chains: Chains, tolerance: float, in_full: bool = False
    ) -> None:
        """The `tolerance` is for the L¹ error of the run. Generations `in_full` keep tiny chances."""
        self._scenario, self._lattice, self._y, self._tolerance = scenario, lattice, chains.y, tolerance
        self._shape, self._duration = chains.mass.shape, scenario.run.duration
        self._has_moves, self._is_timed = not has_only_generations(scenario), uses_time(scenario)
        self._flows = self._has_moves or scenario.terms.jumps.happens or bool(scenario.interaction)
        self._pattern, self._exponential = Pattern(lattice, len(chains.mass), self._has_moves), Exponential()
        self._now, self._step = Snapshot(chains.mass.ravel(), np.zeros(2), 0.0), self._duration
        self._steady: Generator | None = None
        self._generation: Generation | None = None
        self._generations = (
            generations_on(lattice, len(chains.mass), in_full) if scenario.terms.has_generations else None
        )
        self._show: Callable[[float], None] = lambda time: None
        # The greatest rate of jumps so far, and the error that steps in t have left in their count.
        self.top_jump_rate, self.count_error = 0.0, 0.0
        self._cuts, self.is_blurred = np.zeros(0), False
        if self._is_timed and self._flows:
            box = box_of(
                scenario.space, zip(chains.y.min(axis=1), chains.y.max(axis=1), strict=True), self._duration
            )
            intervals = TimeIntervals.of(scenario, box)
            self._cuts = intervals.grid(COARSEST, np.array(scenario.record.times)).times
            self.is_blurred = intervals.spacing.shortfall > 1

    def frames(self) -> Iterator[Snapshot]:
        times, self._show = np.array(self._scenario.record.times), progress.reach
        with progress.stage(f"master equation on {self._now.mass.size:,} states", self._duration):
            yield self._now
            yield from self._from(0.0, times[1:])

    def carried(self, mass: np.ndarray, start: float, end: float) -> np.ndarray:
        """Take any law, by (chain, state), from one time to a later one."""
        self._now = Snapshot(mass.ravel(), np.zeros(2), 0.0)
        (after,) = self._from(start, np.array([end]))
        return after.mass.reshape(mass.shape)

    def _from(self, start: float, times: np.ndarray) -> Iterator[Snapshot]:
        return self._by_generations(start, times) if self._generations else self._flowing(start, times)

    def _rates(self, t: float) -> Rates:
        return Rates(self._scenario, self._lattice, self._y, t)

    def _by_generations(self, start: float, times: np.ndarray) -> Iterator[Snapshot]:
        if self._duration > _MOST_GENERATIONS:
            raise too_long()
        generations, done = self._generations, 0
        assert generations
        # Each time is after so many generations.
        first_age, *ages = np.floor(np.append(start, times) * (1 + _INSTANT)).astype(int).tolist()
        for age in range(first_age, ages[-1] + 1):
            if age > first_age:
                if self._generation is None or self._is_timed:
                    faults.check(rates := self._rates(float(age)), self._now.mass, at_generation=True)
                    self._generation = generations.of(rates.children)
                mass, counts, error = self._now
                self._now = Snapshot(
                    self._generation(mass.reshape(self._shape)).ravel(), counts, error + generations.error
                )
                self._show(age)
            first = done
            while done < len(ages) and ages[done] == age:
                done += 1
            if not self._flows:
                yield from [self._now] * (done - first)
                continue
            ends = np.append(np.maximum(times[first:done], age), [age + 1] * (age < ages[-1]))
            yield from (now for k, now in enumerate(self._flowing(max(age, start), ends)) if k < done - first)

    def _transitions(self, t: float) -> Transitions:
        faults.check(rates := self._rates(t), self._now.mass)
        transitions = self._pattern.transitions(rates)
        self.top_jump_rate = max(self.top_jump_rate, transitions.counted[0].max())
        return transitions

    def _flowing(self, start: float, times: np.ndarray) -> Iterator[Snapshot]:
        if self._is_timed or self._scenario.interaction:
            for earlier, later in pairwise([start, *times]):
                inner = self._cuts[slice(*np.searchsorted(self._cuts, [earlier, later]))]
                for begin, end in pairwise(np.unique([earlier, *inner, later])):
                    self._cross(begin, end)
                yield self._now
            return
        self._steady = self._steady or Generator(self._pattern, self._transitions(start))
        tolerance = min(_OF_AN_EXPONENTIAL, self._tolerance / 1000)
        snapshots = self._exponential(self._steady, self._now, times - start, tolerance)
        for time, snapshot in zip(times, snapshots, strict=True):
            self._now = snapshot
            self._show(time)
            yield self._now

    def _inside(self, start: float, end: float, t: float) -> float:
        """Keep t just inside the stretch, since either end may be a switch."""
        inset = min(_INSTANT * self._duration, (end - start) / 4)
        return min(max(t, start + inset), end - inset)

    def _cross(self, start: float, end: float) -> None:
        """Cross a stretch with no known switch, in steps that are each checked against their two halves."""
        instant, now, first = _INSTANT * self._duration, start, None
        while now < end:
            count = math.ceil((end - now) / self._step)
            step, first = (end - now) / count, first or self._transitions(self._inside(start, end, now))
            later = (self._inside(start, end, now + step * share) for share in (0.25, 0.5, 0.75, 1))
            transitions = [first, *map(self._transitions, later)]
            allowed = self._tolerance * max(step / self._duration, _OF_A_SHORT_STEP)
            whole, halves = self._whole_and_halves(transitions, step, allowed / 50)
            # Across an unknown switch, the halves are off by up to twice the difference.
            error, miscount = (
                2 * np.abs(halves.mass - whole.mass).sum(),
                2 * abs(halves.counts - whole.counts)[0],
            )
            excess = max(error, miscount / max(1, self.top_jump_rate * self._duration)) / allowed
            wanted = step * min(4, max(0.2, 0.85 * max(excess, 1e-9) ** -0.25))
            self._step = max(wanted, instant, self._step * bool(count == 1 and excess < 0.5))
            if excess <= 1 or step <= instant:
                self._now, first = halves._replace(error=halves.error + error), transitions[-1]
                self.count_error += miscount
                self._show(now := end if count == 1 else now + step)

    def _whole_and_halves(
        self, transitions: list[Transitions], step: float, tolerance: float
    ) -> tuple[Snapshot, Snapshot]:
        if all(map(transitions[0].equals, transitions[1:])):
            q = Generator(self._pattern, transitions[0])
            (whole,) = self._exponential(q, self._now, np.array([step]), tolerance)
            return whole, whole
        whole = self._magnus(self._now, transitions[::2], step, tolerance)
        half = self._magnus(self._now, transitions[:3], step / 2, tolerance)
        return whole, self._magnus(half, transitions[2:], step / 2, tolerance)

    def _magnus(
        self, snapshot: Snapshot, transitions: list[Transitions], step: float, tolerance: float
    ) -> Snapshot:
        """Take a commutator-free Magnus step of order 4, from the rates at the ends and in the middle."""
        for weights in ((1 / 2, 2 / 3, -1 / 6), (-1 / 6, 2 / 3, 1 / 2)):
            q = Generator(self._pattern, blended(transitions, weights))
            (snapshot,) = self._exponential(q, snapshot, np.array([step / 2]), tolerance)
        return snapshot
