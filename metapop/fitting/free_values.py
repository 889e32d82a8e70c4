"""A filter's draws of the variables in a free start."""

import math

import numpy as np

from metapop.fitting.design import Design
from metapop.fitting.measurements import WithVariables
from metapop.fitting.sampling import LEAST_LOG, logs_of


def drawn_values(
    design: Design, site: int, x: np.ndarray, sds: np.ndarray, seed: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """Draw them near a site's first sample, beside these frequencies. Return log weights for a uniform law.

    That law is on the scale of the errors, and reaches beyond the data by their span to each side.
    """
    (d, count), rows, sampling = x.shape, list[np.ndarray](), design.sampling
    weights = np.zeros(count)
    if not (design.free_variables and isinstance(sampling, WithVariables)):
        return rows, weights
    rng, visit = np.random.default_rng([seed, site, 2]), design.edges[site : site + 1]
    samples = design.samples_of(visit[design.ages[visit] == 0])
    errors = sampling.errors_of_states(
        samples, np.vstack([logs_of(x), np.zeros((len(design.laws), count))])[None]
    )
    for column, law in design.free_variables.items():
        k, choices = column - d, law.variable.values
        first = -errors[sampling.is_seen[samples, k], k]
        if choices:
            rows.append(first[0] if len(first) else rng.choice(choices, count))
            weights -= math.log(len(choices)) * bool(len(first))
            continue
        least, most = law.scaled(np.array([f(design.data.values[:, k]) for f in (np.nanmin, np.nanmax)]))
        span, ends = max(most - least, law.size), law.scaled(np.array([law.variable.low, law.variable.high]))
        low, high = np.clip([least - span, most + span], *ends)
        if len(first):
            sd, z = sds[1 + k] / math.sqrt(len(first)), rng.standard_normal(count)
            drawn = first.mean(axis=0) + sd * z
            weights += z**2 / 2 + math.log(math.sqrt(2 * math.pi) * sd / (high - low))
            weights += LEAST_LOG * ((drawn < low) | (drawn > high))
        else:
            drawn = low + (high - low) * (rng.permutation(count) + 0.5) / count
        rows.append(law.unscaled(np.clip(drawn, low, high)))
    return rows, weights
