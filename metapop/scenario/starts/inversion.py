"""Starts from Sobol points, by inverse transform sampling: each law as a map from the unit cube."""

import numpy as np

from metapop.scenario.starts import laws
from metapop.scenario.starts.density import Density
from metapop.scenario.starts.sobol import first_coordinates


def start_dimensions(initial: laws.InitialLaw) -> int:
    """Count the uniform variables of one start. In a mixture the first picks the part."""
    return (len(initial.components) > 1) + max(map(_dimensions, initial.components))


def sobol_starts(initial: laws.InitialLaw, seed: int, ids: np.ndarray) -> np.ndarray:
    """Draw as `InitialLaw.starts` does, for any law but a lone table."""
    if initial.has_one_place:
        return initial.starts(seed, ids)
    return initial.with_variables(
        laws.by_batches(ids, lambda batch, _: _of_batch(initial, seed, batch)), seed, ids
    )


def _of_batch(initial: laws.InitialLaw, seed: int, batch: int) -> np.ndarray:
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[batch]))
    ids = batch * laws.BATCH + np.arange(1, laws.BATCH + 1)
    cube = first_coordinates(seed, ids, start_dimensions(initial), rng)
    if len(initial.components) == 1:
        return _mapped(initial.components[0], cube, rng)
    picks = np.searchsorted(np.cumsum(initial.weights)[:-1], cube[0], side="right")
    parts = [_mapped(initial.components[k], cube[1:, picks == k], rng) for k in np.unique(picks)]
    return laws.in_order_of(picks, parts)


def _dimensions(law: object) -> int:
    match law:
        case laws.Composed(x, y, _):
            return _dimensions(y) + _dimensions(x)
        case laws.Normal(values, _) | laws.Uniform(values, _):
            return len(values)
        case laws.Dirichlet(alpha, spans):
            return len(alpha) - len(spans)
        case Density():
            return law.dimensions
    return int(isinstance(law, laws.Table))


def _mapped(law: object, cube: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Map the first rows of `cube` to draws from the law."""
    from scipy.special import ndtri

    own = cube[: _dimensions(law)]
    match law:
        case laws.Composed(_, y, _):
            return law.joined(_mapped(y, own, rng), lambda x: _mapped(x, own[_dimensions(y) :], rng))
        case laws.Normal(mean, sd):
            return (mean + sd * ndtri(own).T).T
        case laws.Uniform(low, high):
            return (low + np.subtract(high, low) * own.T).T
        case laws.Dirichlet(alpha, spans):
            parts = zip(
                spans,
                np.split(own, np.cumsum([len(role) - 1 for role in spans[:-1]], dtype=int)),
                strict=True,
            )
            return np.vstack([_stick_breaking(alpha[role.start : role.stop], part) for role, part in parts])
        case laws.Table():
            return law.states[:, (own[0] * law.rows).astype(int)]
        case Density():
            return law.draw_from(own, rng)
    assert isinstance(law, laws.Point)
    return law.draw(rng, cube.shape[1])


def _stick_breaking(alpha: tuple[float, ...], cube: np.ndarray) -> np.ndarray:
    """Draw each share of the rest from its beta law. Compute the smaller piece, so that none is lost."""
    from scipy.special import betainc, betaincinv

    rows, rest = [], np.ones(cube.shape[1])
    for k, chance in enumerate(cube):
        own, others = alpha[k], sum(alpha[k + 1 :])
        is_small = chance < betainc(own, others, 0.5)
        smaller = betaincinv(
            np.where(is_small, own, others),
            np.where(is_small, others, own),
            np.where(is_small, chance, 1 - chance),
        )
        rows.append(rest * np.where(is_small, smaller, 1 - smaller))
        rest = rest * np.where(is_small, 1 - smaller, smaller)
    return np.array([*rows, rest])
