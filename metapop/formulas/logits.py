"""The simplices as a box: the logit of each strategy's share of itself and all later ones of its role."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from metapop.formulas.arithmetic import Value


def expit(z: Value) -> Value:
    """Return the logistic function. SciPy has it, but is slow to import, and figures do not need it."""
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-z))


def frequencies_at(places: Sequence[Value], spans: Sequence[range]) -> list[Value]:
    x, logits = [], iter(places)
    for own in spans:
        rest = 1.0
        for place in islice(logits, len(own) - 1):
            x.append(rest * expit(place))
            rest = rest * expit(-place)
        x.append(rest)
    return x


def places_of(x: Sequence[Value] | np.ndarray, spans: Sequence[range]) -> list[Value]:
    """Invert `frequencies_at`. Among strategies that are all absent, any place serves."""
    with np.errstate(all="ignore"):
        logits = [np.log(x[k]) - np.log(sum(x[k + 1 : own.stop])) for own in spans for k in own[:-1]]
    return [np.where(np.isnan(logit), 0.0, logit) for logit in logits]
