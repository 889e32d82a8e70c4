"""Sites that are the patches of a network with nothing random. Each trial is a whole network."""

from dataclasses import replace

import numpy as np

from metapop.errors import MetapopError
from metapop.fitting.design import Design
from metapop.fitting.models import Deterministic
from metapop.fitting.stepped import Stepping, state_at
from metapop.fitting.unknowns import Values


class OnPatches(Deterministic):
    method = "maximum likelihood on the deterministic paths of the network"
    stepping: Stepping | None = None

    def on(self, design: Design) -> "OnPatches":
        other = super().on(design)
        other.stepping = self.stepping
        return other

    def double_steps(self) -> int:
        assert self.stepping
        self.stepping = replace(self.stepping, steps=2 * self.stepping.steps)
        return self.stepping.steps

    def frequencies(self, values: Values) -> np.ndarray:
        design, d = self.design, len(self.design.scenario.strategies)
        found = np.full((values.trials, len(design.ages), d), np.nan)
        times, frames = np.unique(design.ages, return_inverse=True)
        for setting, places in self.settings(values, values.parameters):
            trials = places[:: design.sites] // design.sites
            try:
                scenario = self.variants.at(setting)
                self.stepping = self.stepping or Stepping.for_all([scenario], self.threads)
                size = scenario.run.agents
                ensemble = self.stepping.ensemble(scenario, 0, len(trials) * size, times, self.threads)
                if values.starts is not None:
                    ensemble.set_all(0, values.starts[trials][:, design.patches.argsort()].reshape(-1, d).T)
                for frame in range(len(times)):
                    x = state_at(ensemble, frame)[:d].T.reshape(-1, size, d)
                    visits = np.flatnonzero(frames == frame)
                    found[trials[:, None], visits] = x[:, design.patches[design.site_of[visits]]]
            except MetapopError as fault:
                found[trials], self.fault = np.nan, fault
        return found
