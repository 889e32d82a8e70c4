"""How the standard errors at T fall with the size on Sobol points, where no formula tells."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from metapop.accuracy.plan import make_plan
from metapop.engine.ensemble import Ensemble
from metapop.progress import advance, stage
from metapop.results.standard_errors import estimates_at
from metapop.scenario import Scenario
from metapop.scenario.seeds import independent_seeds

# Up to the first, each subpopulation has a scramble to itself.
_SIZES = 2 ** np.arange(4, 18)
# The work allowed for the largest size of one repeat.
_AGENT_STEPS = 2**25


@dataclass(frozen=True)
class SobolStudy:
    """Beyond the sizes that were tried, the errors are taken to fall only as the square root."""

    # Of one replicate: a row per size, ascending, and a column per quantity.
    errors: pd.DataFrame

    def error_at(self, name: str, size: int) -> float:
        """Return the error at the run's own size, which is among those tried unless it is beyond them."""
        nearest = min(max(size, self.errors.index[0]), self.errors.index[-1])
        return self.errors.loc[nearest, name] * math.sqrt(nearest / size)

    def size_for(self, name: str, error: float) -> int:
        """Return a size that reaches this error. It is a power of 2, since those are the most even."""
        errors = self.errors.loc[self.errors.index.isin(_SIZES), name]
        if errors.iloc[-1] > error:
            doublings = math.ceil(2 * math.log2(min(errors.iloc[-1] / error, 1e100)))
            return int(errors.index[-1]) * 2**doublings
        return int(max(2 * errors.index[errors > error], default=errors.index[0]))


def study_sobol(scenario: Scenario, seed: int, repeats: int, threads: int) -> SobolStudy:
    plan, names = make_plan(scenario, threads), scenario.quantity_names
    grid = plan.setup.grid(plan.steps, [0, scenario.run.duration])
    largest = max(_AGENT_STEPS // plan.steps, _SIZES[4])
    sizes = np.union1d(_SIZES, np.clip(scenario.run.agents, _SIZES[0], _SIZES[-1]))
    sizes = sizes[sizes <= largest].tolist()
    squares = np.zeros((len(sizes), len(names)))
    with stage("study of Sobol points", repeats, "repeats"):
        for own in independent_seeds(seed, repeats):
            for row, size in zip(squares, sizes, strict=True):
                ids = np.arange(1, size + 1)
                ensemble = Ensemble(scenario, own, ids, ids[:0], grid, plan.bound, threads, sobol=True)
                (tally,) = ensemble.tallies(1, 2)
                means, spreads, _, draws = tally.statistics
                found = estimates_at(scenario, tally.time, size, means, spreads, draws)
                # A sample that shows no direction on a ring has no error to add.
                row += np.nan_to_num([one.error for one in found]) ** 2
                advance(size / sum(sizes))
    return SobolStudy(pd.DataFrame(np.sqrt(squares / repeats), index=sizes, columns=pd.Index(names)))
