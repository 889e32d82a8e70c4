"""The simplex as a box: the logit of each strategy's share of itself and all later ones."""

from collections.abc import Sequence

import numpy as np

from metapop.formulas.arithmetic import Value


def expit(z: Value) -> Value:
    """Return the logistic function. SciPy has it, but is slow to import, and figures do not need it."""
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-z))


def frequencies_at(places: Sequence[Value]) -> list[Value]:
    x, rest = [], 1.0
    for place in places:
        x.append(rest * expit(place))
        rest = rest * expit(-place)
    return [*x, rest]


def places_of(x: Sequence[Value] | np.ndarray) -> list[Value]:
    """Invert `frequencies_at`. Among strategies that are all absent, any place serves."""
    with np.errstate(all="ignore"):
        logits = [np.log(x[k]) - np.log(sum(x[k + 1 :])) for k in range(len(x) - 1)]
    return [np.where(np.isnan(logit), 0.0, logit) for logit in logits]
