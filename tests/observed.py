"""Simulated data for fits, made without metapop."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit


def advantage(fitness="1 + s", estimate=("s",), fit=None, **sections):
    """Strategy a against b. Other keywords are parameters if they are numbers, and else sections."""
    parameters = {
        name: sections.pop(name) for name in list(sections) if isinstance(sections[name], int | float)
    }
    return {
        "parameters": parameters or {"s": 0.01},
        "game": {"strategies": ["a", "b"], "fitness": [fitness, 1]},
        "fit": {"estimate": estimate, **(fit or {})},
        **sections,
    }


def counts(rng, x, time, size=200, **columns):
    """`x` is a's frequency, or a row of all for each time."""
    x = np.column_stack([x, 1 - np.asarray(x)]) if np.ndim(x) == 1 else x
    drawn = rng.multinomial(size, x / x.sum(axis=1, keepdims=True))
    return pd.DataFrame(drawn, columns=list("abcde"[: x.shape[1]])).assign(time=time, **columns)


def hosts_and_parasites(estimate=("p", "q"), fit=None, **sections):
    """Host a gains p (1 − 2c) over b, and parasite c gains 2a − q over d. Keywords are as in `advantage`."""
    roles = [
        {"name": "host", "strategies": ["a", "b"], "payoff": [["-p", "p"], [0, 0]]},
        {"name": "parasite", "strategies": ["c", "d"], "payoff": [[2, 0], ["q", "q"]]},
    ]
    return advantage(None, estimate, fit, **{"p": 0.3, "q": 1} | sections) | {"game": roles}


def two_roles(rng, x, time, sizes, **columns):
    """`x` has the frequencies of a and of c, and `sizes` the size of each role's samples."""
    a, c = rng.binomial(np.reshape(sizes, (2, 1)), x).astype(float)
    return pd.DataFrame({"time": time, "a": a, "b": sizes[0] - a, "c": c, "d": sizes[1] - c, **columns})


def logistic(s, start, times):
    return expit(logit(start) + s * np.asarray(times))


def wright_fisher(rng, s, start, times, size):
    x = [rng.binomial(size, start) / size]
    for _ in range(times[-1]):
        x.append(rng.binomial(size, x[-1] * (1 + s) / (1 + s * x[-1])) / size)
    return np.array(x)[times]


def row_of(found, name, site=""):
    return found.estimates.set_index(["parameter", "site"]).loc[name, site]
