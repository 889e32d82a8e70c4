"""How often a fit's 95% interval holds the true value, on data that are simulated without metapop.

python benchmarks/fit_coverage.py [TRIALS]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from timing import print_table

import metapop

ADVANTAGE, SIZE, NOISE = 0.05, 200, 0.01
DESIGNS = {
    "Multinomial, 1 site": {"sites": 1},
    "Multinomial, 6 sites": {},
    "4 times the variance, 1 site": {"sites": 1, "dispersion": 4},
    "4 times the variance, 6 sites": {"dispersion": 4},
    "s differs between 3 sites": {"sites": 3, "scatter": 0.02},
    "s differs between 6 sites": {"scatter": 0.02},
    "100 sites, with 3 samples of 8": {"sites": 100, "times": 3, "count": 8},
    "Correlated errors, 6 sites": {"correlation": 0.7},
    "Correlated errors, 1 site": {"sites": 1, "correlation": 0.7},
    "Drift, 1 site": {"sites": 1, "chance": "drift"},
    "Drift and 4 times the variance, 1 site": {"sites": 1, "chance": "drift", "dispersion": 4},
    "Drift, and s differs between 6 sites": {"chance": "drift", "scatter": 0.02},
    "s wanders, by a particle filter, 1 site": {"sites": 1, "chance": "motion"},
}
SECTIONS = {
    "drift": {"population": {"size": SIZE, "process": "wright-fisher"}},
    "motion": {"motion": {"diffusion": NOISE}, "initial": {"x": [0.5, 0.5], "y": 0}},
}


def path(rng, s, chance):
    """The frequency in each of 37 generations."""
    start = rng.uniform(0.1, 0.5)
    if chance == "drift":
        x = [rng.binomial(SIZE, start) / SIZE]
        for _ in range(36):
            x.append(rng.binomial(SIZE, x[-1] * (1 + s) / (1 + s * x[-1])) / SIZE)
        return np.array(x)
    y = np.cumsum(rng.normal(0, NOISE / 10, 3600)) * (chance == "motion")
    return expit(logit(start) + np.append(0, np.cumsum(s + y)[99::100] / 100))


def trial(seed, sites=6, times=10, count=100, dispersion=1, scatter=0, correlation=0, chance=""):
    rng, tables, t = np.random.default_rng(seed), [], np.linspace(0, 36, times).astype(int)
    for site in range(sites):
        x = path(rng, rng.normal(ADVANTAGE, scatter), chance)[t]
        if correlation:
            lags = np.abs(np.subtract.outer(range(times), range(times)))
            x = expit(logit(x) + rng.multivariate_normal(np.zeros(times), 0.3**2 * correlation**lags))
        if dispersion > 1:
            weight = (count - 1) / (dispersion - 1) - 1
            x = rng.beta(weight * x + 1e-9, weight * (1 - x) + 1e-9)
        seen = rng.binomial(count, x)
        tables.append(pd.DataFrame({"site": site, "time": t, "a": seen, "b": count - seen}))
    game = {"strategies": ["a", "b"], "fitness": ["1 + s" + " + y" * (chance == "motion"), 1]}
    scenario = {"parameters": {"s": 0.01}, "game": game, "fit": {"estimate": ["s"]}} | SECTIONS.get(
        chance, {}
    )
    with warnings.catch_warnings(action="ignore", category=metapop.MetapopWarning):
        row = metapop.fit(scenario, pd.concat(tables), threads=1).estimates.iloc[0]
    return row.low <= ADVANTAGE <= row.high


def main():
    trials, rows = int(sys.argv[1]) if sys.argv[1:] else 600, []
    with ProcessPoolExecutor() as pool:
        for name, design in DESIGNS.items():
            count = trials // 2 if design.get("chance") == "motion" else trials
            rows.append(
                [name, count, f"{np.mean(list(pool.map(partial(trial, **design), range(count)))):.1%}"]
            )
    print_table(["Data", "Trials", "Covered"], rows)


if __name__ == "__main__":
    main()
