"""Two strategies alone in their role, at one place and time: what each earns at each count."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from metapop.analysis.fixation.pure_states import Link
from metapop.errors import Mistake
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.expression import ZERO, Formula, Node, row_times_x, walk
from metapop.scenario import Scenario

_CHUNK = 1 << 16
# An evaluator keeps every part of its formulas.
_MOST_NUMBERS = 1 << 24
_ROUNDING = 4 * np.finfo(float).eps
# Sums over all counts must not overflow.
_LARGEST = 1e290


class Outcome(NamedTuple):
    """The fate of one of the first strategy among the second, and of the reverse.

    A time is NaN where there is no chance.
    """

    log_chances: np.ndarray
    log_times: np.ndarray
    # That the invaders take over who come with one jump.
    log_jump_chances: np.ndarray


class NoParents(Exception):
    """F is negative, or 0 for all. The remedy depends on the other pairs too."""


class Contest:
    """A count is that of the first strategy, from 1 to N − 1, so both are always present."""

    def __init__(
        self, scenario: Scenario, link: Link, held: Mapping[str, float], fractions: Sequence[float] = (0, 0)
    ) -> None:
        """The link's invader is the first strategy. `fractions` are γ for a jump to it, and to the second."""
        assert scenario.population
        # The log odds that an individual is of the first strategy after each.
        self.jumps = logit(np.array(fractions, float)) * [1, -1]
        self.population, self.size = scenario.population, scenario.population.sizes[link.role]
        self.role = scenario.terms.played_game.roles[link.role]
        self._scenario, self._held = scenario, held
        self._pair, self._background = (link.invader, link.resident), link.background
        self.names = [scenario.strategies[k] for k in self._pair]
        self._nodes = [self._payoff_node(k) for k in self._pair]
        self._baseline = scenario.terms.baseline_of_rule(self.role)
        self.operations = len(list(walk([*self._nodes, self._baseline.node])))

    def _formulas(self, k: int) -> dict[int, Formula]:
        """Return them by column. Those against absent strategies are left out, and need not be finite."""
        entries, present = self.role.entries_of(k), (*self._pair, *self._background)
        return {j: f for j, f in enumerate(entries) if self.role.fitness or self.role.against[j] in present}

    def _payoff_node(self, k: int) -> Node:
        formulas, columns = self._formulas(k), self.role.against
        if self.role.fitness:
            return formulas[0].node
        row = (formulas[j].node if j in formulas else ZERO for j in range(len(columns)))
        return row_times_x(row, columns.start)

    def chunks(self) -> list[range]:
        length = min(_CHUNK, _MOST_NUMBERS // self.operations + 1)
        return [range(first, min(first + length, self.size)) for first in range(1, self.size, length)]

    def payoffs(self, counts: np.ndarray) -> np.ndarray:
        """Return π, by (strategy, count)."""
        values, baseline = np.empty((2, len(counts))), self._seen_by(None, counts)(self._baseline.node)
        for side, node in enumerate(self._nodes):
            with np.errstate(all="ignore"):
                values[side] = self._seen_by(side, counts)(node) + baseline
        is_sound = np.abs(values) < _LARGEST / max(1, self.population.intensity)
        if not is_sound.all():
            side, column = np.argwhere(~is_sound)[0]
            raise self._not_finite(side, counts[column])
        return values

    def fertilities(self, counts: np.ndarray) -> np.ndarray:
        """Return F = 1 − w + wπ, by (strategy, count)."""
        w = self.population.intensity
        gains = w * self.payoffs(counts)
        values = (1 - w) + gains
        # What is 0 on paper must be neither an error nor a chance.
        values[np.abs(values) <= _ROUNDING * np.abs(gains)] = 0
        values[(values < 0) & (values > -_ROUNDING * values.max())] = 0
        if values.min() < 0 or not values.any(axis=0).all():
            raise NoParents
        return values

    def lowest_payoffs(self) -> Iterator[tuple[float, int, int]]:
        """Yield the lowest payoff of each chunk, with the side that earns it and the count."""
        for chunk in self.chunks():
            values = self.payoffs(counts_of(chunk))
            side, column = divmod(int(values.argmin()), len(chunk))
            yield float(values[side, column]), side, chunk[column]

    def state_text(self, count: float) -> str:
        others = " + ".join(self._scenario.strategies[k] for k in self._background)
        own = f"{count:,.0f} {self.names[0]} and {self.size - count:,.0f} {self.names[1]}"
        return own + f" against {others}" * bool(others)

    def _seen_by(self, side: int | None, counts: np.ndarray) -> Evaluator:
        """Return an evaluator at the frequencies that one side meets, or without a side at x."""
        own = 0 if side is None or self.population.self_interaction else 1
        x: list[float | np.ndarray] = [
            float(k in self._background) for k in range(len(self._scenario.strategies))
        ]
        for other, (k, number) in enumerate(zip(self._pair, (counts, self.size - counts), strict=True)):
            x[k] = (number - own * (other == side)) / (self.size - own)
        return Evaluator(
            x=x, y=[self._held[name] for name in self._scenario.space.coordinate_names], t=self._held["t"]
        )

    def _not_finite(self, side: int, count: float) -> Mistake:
        point, at_x = (self._seen_by(one, np.array([count])) for one in (side, None))
        values = {formula: point(formula.node) for formula in self._formulas(self._pair[side]).values()}
        values[self._baseline] = at_x(self._baseline.node)
        worst = max(values, key=lambda formula: np.nan_to_num(np.abs(values[formula]), nan=np.inf).max())
        where = f"for {self.names[side]} among {self.state_text(count)}"
        if np.isfinite(values[worst]).all():
            return Mistake(worst.key, f"is too large {where}; scale it down, or lower population.intensity")
        is_alone = (count, self.size - count)[side] == 1 and not self.population.self_interaction
        own = f" (it does not meet itself, so {self.names[side]} = 0)" * bool(
            is_alone and "x" in worst.node.uses and worst != self._baseline
        )
        return Mistake(worst.key, f"is not finite {where}{own}; say what it is there, with where(...)")


def counts_of(chunk: range) -> np.ndarray:
    return np.arange(chunk.start, chunk.stop, dtype=float)
