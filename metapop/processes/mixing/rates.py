"""The rate of mixing, which may differ by time and by patch."""

import numpy as np

from metapop.dynamics.jumps import NEGATIVE
from metapop.errors import Mistake, scenario_error
from metapop.formulas.arithmetic import Evaluator
from metapop.scenario import Scenario
from metapop.scenario.base.terms import Relaxation


class Rates:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._formula = scenario, scenario.terms.each(Relaxation)[0].rate
        names, network = scenario.space.coordinate_names, scenario.network
        self._places = [network.numbers(name) for name in names] if network else []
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
