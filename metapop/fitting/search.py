"""Climbs from several first guesses."""

import numpy as np
from scipy.stats import qmc

from metapop.fitting.climbing import Top, best_by_site, climb, settle
from metapop.fitting.design import Design
from metapop.fitting.likelihood import Likelihood, Squares
from metapop.fitting.unknowns import Point, Unknowns
from metapop.formulas.expression import ZERO

# So many guesses are looked at, where optima may be many and trials are cheap, and elsewhere.
_MANY, _FEW = 32, 16
# The best quarter are tested for a ridge between them and the best so far. So many are then climbed from.
_CLIMBED = 3
_EARLY_SHARES = (1 / 8, 1 / 4, 1 / 2)
# The log of a frequency.
_PLATEAU = -200


def first_climbs(likelihood: Likelihood) -> list[Top]:
    """Climb from the user's guess, or from another if that is not allowed. The last is the plain climb."""
    unknowns, tops = likelihood.unknowns, []
    guess, every = unknowns.guess, unknowns.every
    if isinstance(likelihood, Squares):
        guess = _off_the_plateau(likelihood)
    if not np.isfinite(likelihood.losses(unknowns.columns_of(guess)[None])).all():
        guesses = _guesses(unknowns, guess, _MANY)
        guess = unknowns.point_of(guesses[likelihood.losses(guesses).sum(axis=1).argmin()])
    if isinstance(likelihood, Squares) and _may_oscillate(likelihood.design):
        tops.append(_by_stages(likelihood, guess))
    return [*tops, climb(likelihood, guess, every, to_beat=min((top.loss for top in tops), default=np.inf))]


def _may_oscillate(design: Design) -> bool:
    scenario = design.scenario
    is_driven = any(f.node != ZERO for f in scenario.motion.drift) or any(
        "t" in f.node.uses for f in scenario.terms.formulas()
    )
    return (is_driven or len(scenario.strategies) > 2) and np.diff(design.edges).max() > 3


def _off_the_plateau(likelihood: Squares) -> Point:
    """Shrink a guess under which strategies that were seen all but vanish, as when time is in seconds."""
    unknowns = likelihood.unknowns
    columns, is_seen = unknowns.columns_of(unknowns.guess), likelihood.design.data.amounts > 0
    for factor in 0.03 ** np.arange(8):
        smaller = np.where(
            unknowns.is_start | unknowns.is_whole,
            columns,
            np.clip(factor * columns, unknowns.low, unknowns.high),
        )
        if (likelihood.logs(smaller[None])[0][is_seen] > _PLATEAU).all():
            return unknowns.point_of(smaller)
    return unknowns.guess


def all_optima(likelihood: Likelihood, tops: list[Top]) -> list[Top]:
    """Return these `first_climbs` and the tops that other guesses lead to, the best first."""
    unknowns, first, tops = likelihood.unknowns, tops[-1], list(tops)
    every, is_cheap = unknowns.every, isinstance(likelihood, Squares)
    best = min(tops, key=lambda top: top.loss)
    guesses = _guesses(
        unknowns, best.point, _MANY if is_cheap and _may_oscillate(likelihood.design) else _FEW
    )
    losses, centre = likelihood.losses(guesses), _with_first_starts(unknowns, best.point)
    totals = losses.sum(axis=1)
    order = [k for k in np.argsort(totals)[: len(totals) // 4] if np.isfinite(totals[k])]
    if order and unknowns.count:
        between = centre + np.reshape([0.25, 0.5, 0.75], (3, 1, 1, 1)) * (guesses[order] - centre)
        ridges = likelihood.losses(between.reshape(-1, *centre.shape)).sum(axis=1).reshape(3, -1).max(axis=0)
        chosen = [k for k, ridge in zip(order, ridges, strict=True) if ridge > totals[k] or k == order[0]]
        for k in chosen[:_CLIMBED]:
            tops.append(climb(likelihood, unknowns.point_of(guesses[k]), every, to_beat=best.loss))
    # Of equals, the one that the user's guess leads to.
    tops.sort(key=lambda top: top.loss - 1e-3 * likelihood.scale(top.loss) * (top is first))
    if unknowns.named_own and not unknowns.is_coupled:
        # Each site has its own landscape, and takes the best that any guess leads it to.
        shared, sites = tops[0].point.shared, np.arange(losses.shape[1])
        choices = [guesses[rank, sites, unknowns.count :] for rank in losses.argsort(axis=0)[:_CLIMBED]]
        tops += [settle(likelihood, Point(shared, own), every) for own in choices]
        tops.insert(
            0, climb(likelihood, best_by_site(likelihood, shared, [top.point.own for top in tops]), every)
        )
    return tops


def _by_stages(likelihood: Squares, point: Point) -> Top:
    """Fit ever more of each series. A wrong guess of a period is then mended before the phase is lost."""
    unknowns = likelihood.unknowns
    every = unknowns.every
    for share in _EARLY_SHARES:
        early = Squares(likelihood.model.on(likelihood.design.early(share)), unknowns)
        point = climb(early, point, every, looseness=1e5).point
    return climb(likelihood, point, every)


def _with_first_starts(unknowns: Unknowns, point: Point) -> np.ndarray:
    """Return its columns, but with the starts as first guessed, since fitted ones suit no other trial."""
    return np.where(unknowns.is_start, unknowns.columns_of(unknowns.guess), unknowns.columns_of(point))


def _guesses(unknowns: Unknowns, point: Point, count: int) -> np.ndarray:
    """Return columns that are spread over the bounds, or else around the point, and its mirror images."""
    centre, low, high = _with_first_starts(unknowns, point), unknowns.low[0], unknowns.high[0]
    varied = np.flatnonzero(~unknowns.is_start)
    found, first = np.repeat(centre[None], count, axis=0), unknowns.columns_of(unknowns.guess)
    for k, u in zip(varied, qmc.Sobol(len(varied), seed=0).random(count).T, strict=True):
        if 0 < 20 * low[k] < high[k] < np.inf:
            values = low[k] * (high[k] / low[k]) ** u
        elif np.isfinite(high[k] - low[k]):
            values = low[k] + u * (high[k] - low[k])
        else:
            size = max(np.median(np.abs(centre[:, k])), np.abs(first[:, k]).max()) or unknowns.sizes[0, k]
            values = size * np.sign(u - 0.5) * 10 ** (2.8 * np.abs(u - 0.5) - 0.7)
            values = np.where(
                values < low[k], 2 * low[k] - values, np.where(values > high[k], 2 * high[k] - values, values)
            )
        found[..., k] = values[:, None]
    mirrors = centre * (1 - 2 * np.eye(len(low))[varied[:8], None])
    is_allowed = ((mirrors >= unknowns.low) & (mirrors <= unknowns.high)).all(axis=(1, 2))
    found = np.concatenate([found, mirrors[is_allowed]])
    return np.where(unknowns.is_whole, np.rint(found), found)
