"""Stepping masses through a nonlinear equation, by Rang and Angermann's ROS34PW2.

It is of order 3 whatever matrix stands in for the Jacobian. That is the matrix of relaxation, which is stiff
beside a pure state, times that of diffusion; or else the whole matrix, where that allows far longer steps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from metapop.solvers.common.solution import WORK_PER_CALL
from metapop.solvers.one_cell.exchange import Exchange

_DIAGONAL = 0.435866521508459
_ALPHA = np.array(
    [[0, 0, 0, 0], [0.871733043016918, 0, 0, 0], [0.844570600153694, -0.112990642364842, 0, 0], [0, 0, 1, 0]]
)
_GAMMA = _DIAGONAL * np.eye(4) + [
    [0, 0, 0, 0],
    [-0.871733043016918, 0, 0, 0],
    [-0.903380570130441, 0.054180672388095, 0, 0],
    [0.242123807060953, -1.223250583904515, 0.545260255335102, 0],
]
_THIRD_ORDER = _ALPHA[-1] + _GAMMA[-1]
_SECOND_ORDER = np.array([0.378109031453694, -0.096042292212423, 0.5, 0.217933260754229])
# In the variables that need no product with the matrix.
_INVERSE = np.linalg.inv(_GAMMA)
_ARGUMENTS, _CARRIED = _ALPHA @ _INVERSE, np.eye(4) - _DIAGONAL * _INVERSE
_RESULT, _ERROR = _THIRD_ORDER @ _INVERSE, (_THIRD_ORDER - _SECOND_ORDER) @ _INVERSE

# The share of a state's mass that may leave it in a step, by what is not in the matrix.
_COURANT = 0.8
# Factors serve while the rates stay within these ratios of theirs, which is some ten steps. At 1.5 times
# theirs, a step would be unstable.
_TOO_SMALL, _TOO_GREAT, _REUSES = 1.5, 1.25, 10
_CALLS_PER_STAGE = 6


@dataclass(frozen=True, eq=False)
class Equation:
    """The equation at one time. Values are masses, then counts over time, and last the replacements."""

    # The rates of change of all but the last, for subpopulations that are left alone.
    own: Callable[[np.ndarray], np.ndarray]
    # The part of that among the masses which may be stiff, and its entries and those of its factors.
    stiff: Callable[[], sparse.sparray]
    entries: float
    fill: float
    work_to_factor: float
    # The greatest rate at which mass leaves a state by that part, and by the rest.
    fastest_stiff: float
    fastest_other: float
    # The rates by (colonisation or extinction, frequencies, position).
    resampling: np.ndarray | None
    # The moves between positions, if noise makes them stiff. `fastest_stiff` then leaves that noise out.
    motion: sparse.sparray | None = None


@dataclass(frozen=True)
class StepControl:
    # The L¹ error of one step.
    tolerance: float
    # The most e-folds in a step by which one state may outgrow another. A tail that is too thin to show in
    # the error may later be all of the mass.
    folds: float
    # Each limit on a step is divided by this.
    caution: int = 1
    # Steps need no check where a finer mesh will show their error: up to this share of the time that
    # relaxation or resampling takes, and of `span`.
    unchecked: float = 0.0
    span: float = math.inf


class Rosenbrock:
    def __init__(
        self,
        exchange: Exchange,
        places: int,
        is_by_place: bool,
        control: StepControl,
        spend: Callable[[float], None],
    ) -> None:
        """Masses are flat by (position, frequencies) if `is_by_place`, and else the other way round."""
        self._exchange, self._places, self._is_by_place = exchange, places, is_by_place
        self._control, self._spend, self._size = control, spend, places * exchange.states
        self._wanted = 0.0
        # Whether the factors of relaxation are from an earlier step, and the error of the last with its own.
        self._is_stale, self._fresh_error = False, 0.0
        self._known: dict[str, tuple[SuperLU, Equation | None, np.ndarray]] = {}
        # The sum of the estimated L¹ errors of the steps that were checked.
        self.error = 0.0
        # The most e-folds by which resampling can have multiplied any share of the mass.
        self.folds = 0.0

    def table(self, values: np.ndarray) -> np.ndarray:
        """Return a view of the masses by (frequencies, position)."""
        mass = values[: self._size]
        return mass.reshape(self._places, -1).T if self._is_by_place else mass.reshape(-1, self._places)

    def across(
        self,
        values: np.ndarray,
        begin: float,
        end: float,
        equation_at: Callable[[float], Equation],
        settle: Callable[[np.ndarray, float], None],
    ) -> np.ndarray:
        """`settle` may mend or refuse the values after each step."""
        now, control = begin, self._control
        while now < end:
            equation = equation_at(now)
            least, explicit, longest = self._limits(equation, end - begin)
            wanted = min(max(self._wanted, least) or 1e-3 * explicit, longest)
            is_whole = wanted > explicit * self._cost_of_whole(equation)
            count = math.ceil((end - now) / (wanted if is_whole else min(wanted, explicit)) - 1e-9) or 1
            step = (end - now) / count
            self._is_stale = False
            after, errors = self._step(values, now, step, equation_at, is_whole)
            error = np.nan_to_num(errors[: self._size].sum(), nan=np.inf)
            counts = errors[self._size :] / np.maximum(1, np.abs(after[self._size :]))
            excess = max(error, counts.max()) / control.tolerance
            if not self._is_stale:
                self._fresh_error = error
            elif error > 2 * self._fresh_error + control.tolerance:
                # Where relaxation is fast, a mean that has moved by a few gaps is enough to unsettle a step.
                self._known.pop("relaxation")
                continue
            self._choose(step, excess, is_whole)
            is_checked = step > 1.000001 * max(least, 1e-13 * end)
            if excess > 1 and is_checked:
                self._known.clear()
                continue
            self.error += error if is_checked else 0.0
            values, now = after, end if count == 1 else now + step
            settle(values, now)
            if equation.resampling is not None:
                growth = np.subtract(*equation.resampling)
                self.folds += step * max(growth.max() - (growth * self.table(values)).sum(), 0)
        return values

    def _limits(self, equation: Equation, stretch: float) -> tuple[float, float, float]:
        """Return the steps that need no check, that can be explicit, and that can be taken at all."""
        control, other, outgrowing = self._control, equation.fastest_other + 1e-300, 1e-300
        if equation.resampling is not None:
            other += sum(rates.max() for rates in equation.resampling)
            outgrowing += np.ptp(np.subtract(*equation.resampling))
        longest = min(stretch, _COURANT / other, control.folds / outgrowing) / control.caution
        explicit = min(longest, _COURANT / (other + equation.fastest_stiff) / control.caution)
        unchecked = control.unchecked / (self._exchange.relaxation_rate + other / 4 + 1 / control.span)
        return min(explicit, unchecked), explicit, longest

    def _choose(self, step: float, excess: float, is_whole: bool) -> None:
        """Choose the next step that accuracy allows. It stays if it can, so that the factors do."""
        factor = min(max(0.85 * max(excess, 1e-30) ** (-1 / 3), 0.2), 4 if is_whole else 1000)
        self._wanted = step * (1 if 0.9 < factor < 1.4 and excess <= 1 else factor)

    def _work_of_a_stage(self, equation: Equation) -> float:
        exchange = self._exchange.entries * self._places
        return equation.entries + exchange + 8 * self._size + _CALLS_PER_STAGE * WORK_PER_CALL

    def _cost_of_whole(self, equation: Equation) -> float:
        """Return the cost of a step with the whole matrix, in explicit steps."""
        work = 2 * equation.fill + equation.work_to_factor / _REUSES / 4
        return 1.2 + work / self._work_of_a_stage(equation)

    def _rates(self, equation: Equation, values: np.ndarray) -> np.ndarray:
        rates, mass = np.append(equation.own(values[:-1]), 0.0), self.table(values)
        change = self.table(rates)
        if self._exchange.relaxation_rate:
            change += self._exchange.relaxation(mass)
        if equation.resampling is not None:
            turned, rates[-1] = self._exchange.resampling(mass, *equation.resampling)
            change += turned
        self._spend(self._work_of_a_stage(equation))
        return rates

    def _step(
        self,
        values: np.ndarray,
        t: float,
        step: float,
        equation_at: Callable[[float], Equation],
        is_whole: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the values after it, and their errors."""
        solvers, stages = self._solvers(values, step, equation_at(t), is_whole), np.zeros((4, len(values)))
        for k, share in enumerate(_ALPHA.sum(axis=1)):
            rates = self._rates(equation_at(t + share * step), values + _ARGUMENTS[k, :k] @ stages[:k])
            stages[k] = _DIAGONAL * step * rates + _CARRIED[k, :k] @ stages[:k]
            for factors in solvers:
                mass = stages[k, : self._size] if factors.shape[0] == self._size else self.table(stages[k])
                mass[:] = factors.solve(mass)
                self._spend(2 * factors.nnz * mass[0].size + WORK_PER_CALL)
        return values + _RESULT @ stages, np.abs(_ERROR @ stages)

    def _solvers(self, values: np.ndarray, step: float, equation: Equation, is_whole: bool) -> list[SuperLU]:
        """Return the factors of the whole matrix, or else those of relaxation and of motion."""
        exchange, solvers = self._exchange, []
        leaving = step * exchange.leaving(self.table(values))

        def whole() -> sparse.sparray:
            parts = sparse.eye_array(self._places), exchange.relaxation_matrix(leaving)
            return step * equation.stiff() + sparse.kron(*parts[:: 1 if self._is_by_place else -1])

        if is_whole:
            return [self._factors("whole", equation, np.append(1 + leaving, step), whole)]
        if leaving.max(initial=0) > _COURANT / 8:
            solvers.append(
                self._factors("relaxation", None, 1 + leaving, lambda: exchange.relaxation_matrix(leaving))
            )
        if (motion := equation.motion) is not None:
            solvers.append(self._factors("motion", equation, np.array(step), lambda: step * motion))
        return solvers

    def _factors(
        self, kind: str, equation: Equation | None, sizes: np.ndarray, matrix: Callable[[], sparse.sparray]
    ) -> SuperLU:
        """Factorise, or reuse the factors of this kind while the equation is the same and `sizes` close."""
        if kind in self._known:
            factors, known_equation, known = self._known.pop(kind)
            is_same = known_equation is equation
            if is_same and ((known / _TOO_SMALL <= sizes) & (sizes <= known * _TOO_GREAT)).all():
                self._known[kind] = factors, equation, known
                self._is_stale |= kind == "relaxation"
                return factors
        shifted = sparse.csc_array(-_DIAGONAL * matrix())
        size = shifted.shape[0]
        factors = splu(shifted + sparse.eye_array(size, format="csc"), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        self._spend(factors.nnz * (50 + factors.nnz / size) + 100 * WORK_PER_CALL)
        self._known[kind] = factors, equation, sizes
        return factors
