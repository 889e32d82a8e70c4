"""Sites with nothing random, in equal steps: the patches of a network, or generations beside a flow."""

from dataclasses import replace
from typing import Self

import numpy as np

from metapop.errors import MetapopError
from metapop.fitting.design import Design
from metapop.fitting.models import Deterministic
from metapop.fitting.stepped import Stepping, set_free_starts, state_at
from metapop.fitting.unknowns import Values


class InSteps(Deterministic):
    stepping: Stepping | None = None

    def on(self, design: Design) -> Self:
        other = super().on(design)
        other.stepping = self.stepping
        return other

    def double_steps(self) -> int:
        assert self.stepping
        self.stepping = replace(self.stepping, steps=2 * self.stepping.steps)
        return self.stepping.steps

    def states(self, values: Values) -> np.ndarray:
        design = self.design
        found = np.full((values.trials, len(design.ages), len(design.names)), np.nan)
        times, frames = np.unique(design.ages, return_inverse=True)
        for setting, places in self.settings(values, values.parameters):
            (trials, sites), (lanes, count) = np.divmod(places, design.sites), self._lanes(len(places))
            visits = design.visits_of(sites)
            owners = np.arange(len(places)).repeat(np.diff(design.edges)[sites])
            try:
                scenario = self.variants.at(setting)
                self.stepping = self.stepping or Stepping.for_all([scenario], self.threads)
                ensemble = self.stepping.ensemble(scenario, 0, count, times, self.threads)
                if values.starts is not None:
                    set_free_starts(ensemble, design, 0, values.starts[trials, sites][lanes.argsort()].T)
                for frame in np.unique(frames[visits]).tolist():
                    due = owners[is_due := frames[visits] == frame]
                    state = state_at(ensemble, frame)[design.rows_in(scenario)]
                    found[trials[due], visits[is_due]] = state[:, lanes[due]].T
            except MetapopError as fault:
                found[trials[owners], visits], self.fault = np.nan, fault
        return found

    def _lanes(self, places: int) -> tuple[np.ndarray, int]:
        """Return the subpopulation of each of so many places among (trial, site), and how many are run."""
        return np.arange(places), places


class OnPatches(InSteps):
    """Each trial is a whole network."""

    method = "maximum likelihood on the deterministic paths of the network"

    def _lanes(self, places: int) -> tuple[np.ndarray, int]:
        network = self.design.scenario.network
        assert network
        firsts = network.size * np.arange(places // self.design.sites)
        return (firsts[:, None] + self.design.patches).ravel(), network.size * len(firsts)
