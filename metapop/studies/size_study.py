"""The paper's convergence study: the distance between densities of n and 2n subpopulations at T/2."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from metapop.accuracy.adaptive import in_equal_steps
from metapop.accuracy.plan import make_plan
from metapop.accuracy.setup import set_up
from metapop.engine.ensemble import Ensemble
from metapop.progress import advance, stage
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.grids import row_sums
from metapop.scenario.seeds import independent_seeds
from metapop.vector.threads import available_cores

SIZES = 100 * 2 ** np.arange(11)
# Below this size most cells hold one subpopulation or none, and the distance cannot yet fall at its rate.
FIT_FROM = 3200


@dataclass(frozen=True)
class SizeStudy:
    # By (repeat, size), for all sizes but the last.
    distances: np.ndarray

    @property
    def order(self) -> tuple[float, float]:
        """Return the slope for large sizes and its standard error, or NaN if the samples do not differ."""
        fitted = SIZES[:-1] >= FIT_FROM
        if not self.distances[:, fitted].all():
            return np.nan, np.nan
        slopes = -np.polyfit(np.log2(SIZES[:-1][fitted]), np.log2(self.distances[:, fitted].T), 1)[0]
        return _mean_and_error(slopes)

    def table(self) -> pd.DataFrame:
        with np.errstate(all="ignore"):
            orders = -np.diff(np.log2(self.distances), append=np.nan)
            values = (*_mean_and_error(self.distances), *_mean_and_error(orders))
        return pd.DataFrame(
            dict(zip(("agents", "e_n", "e_n_se", "order", "order_se"), (SIZES[:-1], *values), strict=True))
        )


def _mean_and_error(repeats: np.ndarray) -> tuple[float, float]:
    return repeats.mean(axis=0), repeats.std(axis=0, ddof=1) / np.sqrt(len(repeats))


def study_sizes(scenario: Scenario, seed: int, repeats: int, threads: int | None) -> SizeStudy:
    """Measure the distances `repeats` times. Every sample has a seed of its own."""
    with stage("study of sizes", repeats, "repeats"):
        halved = in_equal_steps(load_scenario(scenario, {"record.times": [scenario.run.duration / 2]}))
        threads, setup = threads or available_cores(), set_up(halved)
        grid = setup.grid(make_plan(scenario, threads).steps, halved.record.times)
        seeds, distances = iter(independent_seeds(seed, repeats * len(SIZES))), []
        for _ in range(repeats):
            densities = []
            for size in SIZES.tolist():
                ids = scenario.initial.fair_ids(own := next(seeds), size if scenario.has_spread else 1)
                ensemble = Ensemble(halved, own, ids, np.arange(0), grid, setup.bound, threads)
                densities.append(ensemble.tallies(1, 2)[0].density)
                advance(size / SIZES.sum())
            distances.append(row_sums(np.abs(np.diff(densities, axis=0))))
    return SizeStudy(np.array(distances))
