"""Local searches from several first guesses."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.stats import qmc

from metapop.fitting.likelihood import LeastSquares, Likelihood
from metapop.fitting.newton import Optimum, best_by_site, minimise, minimise_own
from metapop.fitting.sampling import Counts
from metapop.fitting.unknowns import Point, Unknowns
from metapop.formulas.expression import ZERO
from metapop.solvers.common.time_intervals import uses_time

# So many guesses are looked at, where optima may be many and trials are cheap, and elsewhere.
_MANY, _FEW, _SMALL_DESIGN = 128, 16, 2000
# So many are tested for a ridge between them and the best so far, and so many then searched from.
_TESTED, _PURSUED = 6, 3
_EARLY_SHARES, _SMALL_SAMPLES = (1 / 8, 1 / 4, 1 / 2), (10, 300)
# Against their first guess.
_LARGE_ERRORS = 10, 3
_FEW_VALUES, _FAR_WORSE = 64, 30
# The log of a frequency.
_PLATEAU = -200
# In logs, how far from its guess a start that no sample shows is tried.
_HIDDEN_REACH = 3


def first_optima(likelihood: Likelihood) -> list[Optimum]:
    """Search from the user's guess, or from another if that is not allowed."""
    unknowns, optima = likelihood.unknowns, []
    guess, every = unknowns.guess, unknowns.every
    if isinstance(likelihood, LeastSquares):
        guess = _off_the_plateau(likelihood)
    if unknowns.is_hidden.any():
        guess = _with_best_starts(likelihood, guess)
    if not np.isfinite(likelihood.losses(unknowns.columns_of(guess)[None])).all():
        guesses = _guesses(unknowns, guess, 2 * _FEW)
        guess = unknowns.point_of(guesses[likelihood.losses(guesses).sum(axis=1).argmin()])
    if _may_oscillate(likelihood):
        optima.append(_by_stages(likelihood, guess, _EARLY_SHARES))
    if likelihood.noise and isinstance(sampling := likelihood.design.sampling.of_strategies, Counts):
        # Far from the optimum no particle comes near a large sample, and the loss is all noise.
        usual = np.median(sampling.sizes[sampling.sizes > 0]) if sampling.sizes.any() else 0
        for size in (size for size in _SMALL_SAMPLES if 3 * size < usual):
            guess = minimise(likelihood.on(likelihood.design.thinned(size)), guess, every).point
    if likelihood.noise and any(law.has_variance for law in likelihood.design.laws):
        # Nor does any come near a measurement, unless its error is large.
        is_error = unknowns.is_error[: unknowns.count]
        for factor in _LARGE_ERRORS:
            guess = guess._replace(shared=np.where(is_error, factor * unknowns.guess.shared, guess.shared))
            guess = minimise(likelihood, guess, ~unknowns.is_error).point
    return [
        *optima,
        minimise(likelihood, guess, every, to_beat=min((optimum.loss for optimum in optima), default=np.inf)),
    ]


def _may_oscillate(likelihood: Likelihood) -> bool:
    """A filter follows the data, and so cannot lose the phase. In generations, even two can cycle."""
    design, scenario = likelihood.design, likelihood.design.scenario
    is_driven = any(f.node != ZERO for f in scenario.motion.drift) or uses_time(scenario)
    return (
        isinstance(likelihood, LeastSquares)
        and (is_driven or len(scenario.strategies) > 2 or scenario.terms.has_generations)
        and np.diff(design.edges).max() > 3
    )


def _with_best_starts(likelihood: Likelihood, point: Point) -> Point:
    """Try other values of the hidden starts, and give each site the best."""
    unknowns = likelihood.unknowns
    columns = unknowns.columns_of(point)
    trials = np.concatenate([columns[None], _with_hidden_spread(unknowns, np.array([columns] * _FEW))])
    return unknowns.point_of(trials[likelihood.losses(trials).argmin(axis=0), np.arange(len(columns))])


def _with_hidden_spread(unknowns: Unknowns, trials: np.ndarray) -> np.ndarray:
    shifts = np.random.default_rng(0).uniform(-_HIDDEN_REACH, _HIDDEN_REACH, trials.shape)
    spread = np.maximum(unknowns.columns_of(unknowns.guess) + shifts, unknowns.low)
    return np.where(unknowns.is_hidden, np.minimum(spread, unknowns.high), trials)


def _off_the_plateau(likelihood: LeastSquares) -> Point:
    """Shrink a guess under which strategies that were seen all but vanish, as when time is in seconds."""
    unknowns = likelihood.unknowns
    columns, is_seen = unknowns.columns_of(unknowns.guess), likelihood.design.data.amounts > 0
    for factor in 0.03 ** np.arange(8):
        smaller = np.where(
            unknowns.is_start | unknowns.is_whole,
            columns,
            np.clip(factor * columns, unknowns.low, unknowns.high),
        )
        if (likelihood.logs(smaller[None])[0, :, : is_seen.shape[1]][is_seen] > _PLATEAU).all():
            return unknowns.point_of(smaller)
    return unknowns.guess


def all_optima(likelihood: Likelihood, optima: list[Optimum]) -> list[Optimum]:
    """Return these `first_optima` and the optima that other guesses lead to, the best first."""
    unknowns, optima = likelihood.unknowns, list(optima)
    best = min(optima, key=lambda optimum: optimum.loss)
    every = unknowns.every
    may_oscillate = _may_oscillate(likelihood)
    count = _MANY if may_oscillate and len(likelihood.design.ages) < _SMALL_DESIGN else _FEW
    guesses = _guesses(unknowns, best.point, count)
    losses, centre = likelihood.losses(guesses), _with_first_starts(unknowns, best.point)
    totals = losses.sum(axis=1)
    # The best of the even and of the odd ones in turn, since those of one size may all lie on a plateau.
    ranked = (parity + 2 * totals[parity::2].argsort()[: _TESTED // 2] for parity in (0, 1))
    order = [k for pair in zip(*ranked, strict=True) for k in pair if np.isfinite(totals[k])]
    if order and unknowns.count:
        between = centre + np.reshape([0.25, 0.5, 0.75], (3, 1, 1, 1)) * (guesses[order] - centre)
        ridges = likelihood.losses(between.reshape(-1, *centre.shape)).sum(axis=1).reshape(3, -1).max(axis=0)
        chosen = [
            k
            for k, ridge in zip(order, ridges, strict=True)
            if ridge > totals[k] or totals[k] == totals.min()
        ]
        # A mere guess that does nearly as well shows that the best so far is poor.
        rivals = [k for k in order if totals[k] < 3 * best.loss and isinstance(likelihood, LeastSquares)]
        for k in dict.fromkeys([*chosen[:_PURSUED], *rivals]):
            optima.append(minimise(likelihood, unknowns.point_of(guesses[k]), every, to_beat=best.loss))
    if may_oscillate:
        # Over a short time, a guess need not be close to look good.
        early = likelihood.on(likelihood.design.early(_EARLY_SHARES[1])).losses(guesses).sum(axis=1)
        for k in early.argsort()[: _PURSUED - 1]:
            optima.append(_by_stages(likelihood, unknowns.point_of(guesses[k]), _EARLY_SHARES[1:], best.loss))
    # Of equals, the nearest to the user's guess.
    least = min(optimum.loss for optimum in optima)
    least += 1e-3 * likelihood.scale(least)
    optima.sort(key=lambda optimum: (max(optimum.loss, least), _distance_from_guess(unknowns, optimum.point)))
    if (unknowns.named_own or unknowns.is_hidden.any()) and not unknowns.is_coupled:
        # Each site has its own landscape, and takes the best that any guess leads it to.
        shared, sites = optima[0].point.shared, np.arange(losses.shape[1])
        choices = [guesses[rank, sites, unknowns.count :] for rank in losses.argsort(axis=0)[:_PURSUED]]
        optima += [minimise_own(likelihood, Point(shared, own), every) for own in choices]
        optima.insert(
            0,
            minimise(
                likelihood, best_by_site(likelihood, shared, [optimum.point.own for optimum in optima]), every
            ),
        )
    return optima


def in_whole_numbers(likelihood: Likelihood, optima: list[Optimum]) -> list[Optimum]:
    """Round the best. Where a parameter has few values, each is a model of its own, so add their optima."""
    unknowns, best = likelihood.unknowns, optima[0]
    if not unknowns.is_whole.any():
        return optima

    def fitted(columns: np.ndarray) -> Optimum:
        columns = np.where(unknowns.is_whole, np.rint(columns), columns)
        return minimise(likelihood, unknowns.point_of(columns), ~unknowns.is_whole)

    found = [fitted(unknowns.columns_of(best.point))]
    has_few = unknowns.is_whole & (unknowns.high[0] - unknowns.low[0] <= _FEW_VALUES)
    for column, side in product(np.flatnonzero(has_few[: unknowns.count]), (-1, 1)):
        last, end = found[0], (unknowns.low if side < 0 else unknowns.high)[0, column]
        while last.point.shared[column] != end and last.loss < best.loss + _FAR_WORSE * likelihood.scale(
            best.loss
        ):
            last = fitted(unknowns.columns_of(last.point) + side * (np.arange(len(has_few)) == column))
            found.append(last)
    return [*sorted(found, key=lambda optimum: optimum.loss), *optima[1:]]


def _distance_from_guess(unknowns: Unknowns, point: Point) -> float:
    return np.abs((unknowns.columns_of(point) - unknowns.columns_of(unknowns.guess)) / unknowns.sizes).sum()


def _by_stages(
    likelihood: Likelihood, point: Point, shares: Sequence[float], to_beat: float = np.inf
) -> Optimum:
    """Fit ever more of each series. A wrong guess of a period is then mended before the phase is lost."""
    for share in shares:
        point = minimise(
            likelihood.on(likelihood.design.early(share)), point, likelihood.unknowns.every, 1e5
        ).point
    return minimise(likelihood, point, likelihood.unknowns.every, to_beat=to_beat)


def _with_first_starts(unknowns: Unknowns, point: Point) -> np.ndarray:
    """Return its columns, but with the starts as first guessed, since fitted ones suit no other trial."""
    return np.where(unknowns.is_start, unknowns.columns_of(unknowns.guess), unknowns.columns_of(point))


def _guesses(unknowns: Unknowns, point: Point, count: int) -> np.ndarray:
    """Return columns that are spread over the bounds, or else in size, and some mirror images."""
    centre, low, high = _with_first_starts(unknowns, point), unknowns.low[0], unknowns.high[0]
    varied = np.flatnonzero(~unknowns.is_start)
    found, first = np.repeat(centre[None], count, axis=0), unknowns.columns_of(unknowns.guess)
    for k, u in zip(varied, qmc.Sobol(len(varied), seed=0).random(count).T, strict=True):
        if 0 < 20 * low[k] < high[k] < np.inf:
            values = low[k] * (high[k] / low[k]) ** u
        elif np.isfinite(high[k] - low[k]):
            values = low[k] + u * (high[k] - low[k])
        else:
            # A search may have run away, so every other one has the size of the user's guess.
            reached = np.median(np.abs(centre[:, k])) or unknowns.sizes[0, k]
            size = np.resize([reached, np.abs(first[:, k]).max() or reached], count)
            values = size * np.sign(u - 0.5) * 10 ** (2.8 * np.abs(u - 0.5) - 0.7)
            values = np.where(
                values < low[k], 2 * low[k] - values, np.where(values > high[k], 2 * high[k] - values, values)
            )
        found[..., k] = values[:, None]
    flips = 1 - 2 * np.eye(len(low))[varied[:8], None]
    mirrors = np.concatenate([centre * flips, (first * flips)[first[0, varied[:8]] != 0]])
    is_allowed = ((mirrors >= unknowns.low) & (mirrors <= unknowns.high)).all(axis=(1, 2))
    found = np.concatenate([_with_hidden_spread(unknowns, found), mirrors[is_allowed]])
    return np.where(unknowns.is_whole, np.rint(found), found)
