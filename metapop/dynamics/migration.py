"""The rate of mixing by time and by patch, and how the migrants of finite patches are drawn."""

import numpy as np

from metapop.dynamics.jumps import NEGATIVE
from metapop.errors import Mistake, scenario_error
from metapop.formulas.arithmetic import Evaluator
from metapop.scenario import Scenario
from metapop.scenario.base.terms import Relaxation, Sharing
from metapop.scenario.starts.patches import OnPatches
from metapop.scenario.workload import has_only_generations

# One uniform variable of 32 bits picks both a migrant and whom it replaces.
_MOST_ONE_BY_ONE = 10**6
_FEWEST_DRAWS, _TIMES_SEEN = 256, 33
# A draw for the time τ, at the rate r of renewal, loses the share 2 r² τ / (1 + 2 r) of all drift.
_DRIFT_LOST = 0.004


class Rates:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._formula = scenario, scenario.terms.each(Relaxation)[0].rate
        self._places = list(scenario.initial.places) if isinstance(scenario.initial, OnPatches) else []
        self.is_steady = "t" not in self._formula.node.uses
        self._steady = self._at(0.0) if self.is_steady else None

    def over(self, times: np.ndarray) -> np.ndarray:
        """Return the mean rate from the first time to the last. It may jump at those between."""
        if self._steady is not None:
            return self._steady
        lengths = np.diff(times)
        pieces = [
            length * self._at(start + length / 2) for start, length in zip(times, lengths, strict=False)
        ]
        return np.sum(pieces, axis=0) / lengths.sum()

    def fastest(self) -> float:
        """Return the highest rate at which a subpopulation is renewed, as far as some times show."""
        network, duration = self._scenario.network, self._scenario.run.duration
        times = [0] if self.is_steady else duration * (np.arange(_TIMES_SEEN) + 0.5) / _TIMES_SEEN
        return max(float(np.max(self._at(time) * (network.degree if network else 1))) for time in times)

    def _at(self, time: float) -> np.ndarray:
        formula, network = self._formula, self._scenario.network
        with np.errstate(all="ignore"):
            rates = np.asarray(Evaluator(y=self._places, t=time)(formula.node), float)
        if (wrong := ~(np.isfinite(rates) & (rates >= NEGATIVE))).any():
            where = f" in patch {network.names[wrong.argmax()]}" if network and rates.ndim else ""
            where += f" at t = {time:.6g}" * (not self.is_steady)
            fault = f'"{formula.text}" is {rates.flat[wrong.argmax()]:g}{where}'
            remedy = "keep it finite and 0 or more, as with max(...)"
            raise scenario_error(self._scenario.source, [Mistake(formula.key, f"{fault}; {remedy}")])
        return np.maximum(rates, 0)


def draws_needed(scenario: Scenario) -> float:
    """Return how many draws a finite patch's migrants take in a run, or 0 if they go one by one."""
    if not (scenario.network and scenario.population and scenario.terms.each(Relaxation)):
        return 0
    size, rate, duration = sum(scenario.population.sizes), Rates(scenario).fastest(), scenario.run.duration
    roles = scenario.game.roles
    # Players that revise may add no drift of their own.
    lost = (
        duration * rate
        if any(role.revises for role in roles)
        else duration * 2 * rate * rate / (1 + 2 * rate)
    )
    draws = max(1, lost / _DRIFT_LOST)
    # A role's whole draw costs about as much as a single migrant.
    cost = len(roles) * max(draws, _FEWEST_DRAWS, duration * scenario.terms.has_generations)
    return 0 if size <= _MOST_ONE_BY_ONE and size * rate * duration <= cost else draws


def only_mixes_between_generations(scenario: Scenario) -> bool:
    """Return whether nothing else happens there, on a network.

    All of a step's mixing then comes before its generation, and the draws make all the steps' error.
    """
    terms = scenario.terms
    has_others = terms.has_jumps or terms.resampling or scenario.motion.happens or terms.each(Sharing)
    is_steady = not any("t" in formula.node.uses for formula in terms.interaction_formulas())
    return bool(scenario.network and has_only_generations(scenario) and is_steady and not has_others)
