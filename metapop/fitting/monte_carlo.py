"""The Monte Carlo error of a particle filter, and enough particles and steps to keep it small."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from metapop.errors import Mistake
from metapop.fitting.likelihood import Likelihood
from metapop.fitting.newton import Quadratic, root_of_inverse
from metapop.fitting.particles import Particles
from metapop.fitting.stepped import Stepping
from metapop.fitting.unknowns import Point, Unknowns

_SEEDS, _SETTINGS_CHECKED = 6, 6
# The aims, and the most that is accepted: of an estimate in standard errors, and of the log-likelihood.
# Few sites can afford a lower aim for the last.
_AIMS, _LIMITS = np.array([0.15, 1.0]), np.array([0.5, 5.0])
# For a site, and for all. They are four times as many where the limits call for that.
_MOST_CHOSEN, _MOST_IN_ALL = 2**14, 2**18


class MonteCarlo(NamedTuple):
    particles: int
    steps: int
    log_likelihood: float
    # The standard deviation of one filter's log-likelihood, and the standard error of the one above.
    scatter: float
    error: float
    # By column, in standard errors.
    of_estimates: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.array([self.of_estimates.max(), self.scatter])

    @property
    def is_too_noisy(self) -> bool:
        return bool((self.sizes > _LIMITS).any())


def choose_steps(model: Particles, unknowns: Unknowns, point: Point) -> bool:
    """Raise the steps to what a run at this point would take, and return whether they rose."""
    columns = unknowns.columns_of(point)
    values = unknowns.values(np.where(unknowns.is_whole, np.rint(columns), columns)[None])
    settings = [setting for setting, _ in model.settings(values, values.parameters)]
    extremes = [end(settings, key=lambda s, name=name: s[name]) for name in settings[0] for end in (min, max)]  # type: ignore[misc]
    distinct = list({tuple(setting.items()): setting for setting in extremes}.values())[:_SETTINGS_CHECKED]
    found = Stepping.for_all(map(model.variants.at, distinct), model.threads)
    before = getattr(model, "stepping", None)
    if is_more := not before or found.steps > before.steps:
        model.stepping = found
    return is_more


def error_at(likelihood: Likelihood, point: Point) -> MonteCarlo:
    """Filter with other random numbers, and see how far each would move the optimum."""
    model, unknowns, k = likelihood.model, likelihood.unknowns, likelihood.unknowns.count
    assert isinstance(model, Particles)
    seed, quadratics, slopes = model.seed, [], []
    for other in range(_SEEDS):
        model.seed = seed + 1 + other
        slopes.append(likelihood.slopes(point, unknowns.every))
        quadratics.append(Quadratic.of(likelihood, point, slopes[-1]))
    model.seed, logs = seed, -np.array([one.losses for one in slopes])
    is_inside = (unknowns.low < unknowns.columns_of(point)) & (unknowns.columns_of(point) < unknowns.high)
    errors = [
        _in_standard_errors([(q.gradient[None], q.hessian[None]) for q in quadratics], is_inside[:1, :k]),
        _in_standard_errors([(s.gradient[:, k:], s.own[..., k:]) for s in slopes], is_inside[:, k:]),
    ]
    scatter = float(logs.sum(axis=1).std(ddof=1))
    mean = float((logsumexp(logs, axis=0) - math.log(_SEEDS)).sum())
    return MonteCarlo(
        model.count, model.stepping.steps, mean, scatter, scatter / math.sqrt(_SEEDS), np.concatenate(errors)
    )


def _in_standard_errors(slopes: list[tuple[np.ndarray, np.ndarray]], is_inside: np.ndarray) -> np.ndarray:
    """Return by column how the seeds' optima scatter, or how far they all lie off, if that is more."""
    gradients, hessians = zip(*slopes, strict=True)
    roots = root_of_inverse(np.mean(hessians, axis=0) * is_inside[:, None] * is_inside[..., None])
    inverses = roots @ roots.swapaxes(1, 2)
    moves = (inverses @ np.array(gradients)[..., None])[..., 0]
    squares = np.maximum(moves.var(axis=0, ddof=1), moves.mean(axis=0) ** 2)
    return np.sqrt((squares / (np.diagonal(inverses, axis1=1, axis2=2) + 1e-300)).mean(axis=0))


def add_particles(likelihood: Likelihood, error: MonteCarlo) -> bool:
    """Raise their number if the error calls for it and they can be afforded. Return whether it rose."""
    model, design = likelihood.model, likelihood.design
    assert isinstance(model, Particles)
    if design.request.particles:
        return False
    is_once = len(design.ages) == design.sites and not design.is_free
    width = design.scenario.network.size if design.scenario.network else design.sites
    most = min(_MOST_CHOSEN, _MOST_IN_ALL // (model.cloud(width) // model.count if is_once else width))
    most *= 4 if error.is_too_noisy else 1
    aims = _AIMS * [1, min(1, 0.2 * math.sqrt(design.sites))]
    wanted = min(model.count * (np.nan_to_num(error.sizes, nan=1e3) / aims).max() ** 2, most)
    if wanted < 1.5 * model.count:
        if not error.is_too_noisy:
            return False
        raise Mistake(
            "fit.particles",
            f"with {model.count:,} the filter is too noisy: its log-likelihood scatters by "
            f"{error.scatter:.2g}, and an estimate by {error.of_estimates.max():.2g} standard errors. Some "
            "samples are then far more exact than the model can foresee. If its chance is slight, leave "
            "that out; or else give it more noise, a better first guess, or more particles",
        )
    model.count = int(wanted)
    return True
