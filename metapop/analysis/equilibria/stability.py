"""The linearised dynamics at rest points of one face.

Best response, Smith's and the BNN rule have none at a Nash equilibrium. Such a role is given the replicator
equation's here, and `kinks.py` has its class.
"""

from typing import NamedTuple

import numpy as np

from metapop.analysis.equilibria.faces import Face, normalised
from metapop.analysis.equilibria.games import FLAT, Games
from metapop.analysis.equilibria.moved import Balance
from metapop.analysis.equilibria.roots import imbalance
from metapop.formulas.expression import ONE
from metapop.scenario.base.rules import Rule

# A double root is found to the square root of the rounding error, and its slope is no smaller than that.
_FLAT_AT_A_DOUBLE_ROOT = 1e-6
# A rate this many times the fitness differences is that of a jump.
_SUDDEN = 1e6
# How far rounding moves an eigenvalue, as a share of the matrix: a simple one, and at worst a repeated one.
_ROUNDING, _IF_REPEATED = 1e-14, 2e-5
# It stands for an infinite slope at the end of a range. That of a formula is judged so far inside.
_STEEPEST, _BESIDE = 1e100, 0.1


class Linearised(NamedTuple):
    # Growth rates, with an exact 0 for those that are flat: of the face's `absent` strategies, and the rest.
    invasions: np.ndarray
    within: np.ndarray
    # How many directions keep a point at rest. They come last in `directions`, by (point, k, strategy).
    flats: np.ndarray
    directions: np.ndarray
    # False where players turn to a better absent strategy, or a rule cannot take the sign of a fitness.
    is_at_rest: np.ndarray
    is_nash: np.ndarray
    # The imaginary part beside each of the `rates`.
    turns: np.ndarray

    def rows(self, chosen: np.ndarray) -> "Linearised":
        return Linearised(*(column[chosen] for column in self))

    @property
    def rates(self) -> np.ndarray:
        return np.hstack([self.invasions, self.within])

    @property
    def classes(self) -> np.ndarray:
        grows, shrinks = self.rates > 0, self.rates < 0
        return np.select(
            [shrinks.all(axis=1), grows.any(axis=1) & shrinks.any(axis=1), grows.any(axis=1)],
            ["stable", "saddle", "unstable"],
            "neutral",
        )


def linearise(games: Games, face: Face, x: np.ndarray, place: np.ndarray) -> Linearised:
    fitness, slopes = games.sloped(x, place, face)
    sizes, means = games.sizes(x, place, face), _divisors(games, x, place)
    gains = games.invasions(x, place, face, fitness, sizes)
    is_at_rest = ~(games.by_role("revises")[face.absent] & (gains > 0)).any(axis=1)
    if not games.game.is_plain:
        is_at_rest &= ~games.has_wrong_sign(x, place)
    invasions = gains / np.abs(means[:, face.absent])
    invasions = np.where(
        games.by_role("has_generations")[face.absent], np.log1p(invasions.clip(-1)), invasions
    )
    if face.moved:
        within, flats, directions = _where_moved(games, face, x, place, sizes)
    elif face.free:
        within, flats, directions = _where_level(games, face, x, fitness, slopes, sizes, means)
    else:
        within, flats, directions = np.zeros((len(x), 0)), np.zeros(len(x), int), x[:, None]
    values, absent = np.hstack([invasions, within]).astype(complex), len(face.absent) - len(games.ends)
    if games.ends:
        is_at_rest &= _at_the_ends(games, face, x, place, values[:, absent:])
    invasions, within = np.hsplit(values.real, [len(face.absent)])
    is_nash = invasions[:, :absent].max(axis=1, initial=0) <= 0
    return Linearised(invasions, within, flats, directions, is_at_rest, is_nash, values.imag)


def _where_moved(
    games: Games, face: Face, x: np.ndarray, place: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the eigenvalues on the face, how many directions are flat, and the directions."""
    flats, directions, off = Balance(games, face).resolution(x, place)
    wide = Face(sorted({*face, *face.moved}), face.spans, face.moved)
    values, beside = (
        _eigenvalues(games, wide, _jacobian(games, wide, at, place), np.eye(len(wide.free)))
        for at in (x, normalised((x + off).clip(0), face.spans))
    )
    within = values.real
    # A rate is 0 if its sign is lost in the uncertainty of the point.
    within[np.isfinite(within) & (np.abs(within) <= np.abs(beside.real - within))] = 0
    if games.jumps:
        within[np.abs(within) > _SUDDEN * sizes.max(axis=1)[:, None]] *= np.inf
    return values, flats, directions


def _where_level(
    games: Games,
    face: Face,
    x: np.ndarray,
    fitness: np.ndarray,
    slopes: np.ndarray,
    sizes: np.ndarray,
    means: np.ndarray,
) -> tuple[np.ndarray, ...]:
    sizes = sizes[:, face.lasts[face.free]]
    _, singular, basis = np.linalg.svd(imbalance(fitness, slopes, face, sizes)[1])
    is_flat = singular <= sizes.max(axis=1, keepdims=True) * (
        FLAT if games.is_linear else _FLAT_AT_A_DOUBLE_ROOT
    )
    # Flat directions are taken out first: beside another eigenvalue of 0, rounding would make both 1e-8.
    values = _eigenvalues(
        games, face, _of_selection(face, x, slopes, means), np.where(is_flat[..., None], 0, basis)
    )
    within, sizes = values.real, sizes / np.abs(means[:, face.free])
    # Rates shrink with the rarest strategy, but the cancellation in a formula does not.
    rarest = face.rarest(x)[:, None].clip(0 if games.is_linear else 1e-3)
    within[np.abs(within) <= FLAT * sizes.min(axis=1, keepdims=True) * rarest] = 0
    if games.jumps:
        sudden = _SUDDEN * sizes.max(axis=1) * x[:, face.free].min(axis=1)
        within[np.abs(within) > sudden[:, None]] *= np.inf
        # Orbits about a jump turn ever faster as they close in. The ramp would give them a frequency.
        is_steep = np.abs(face.gaps(slopes)).max(axis=(1, 2)) > sudden
        values.imag[is_steep[:, None] & (values.imag != 0) & (np.abs(values.imag) > np.abs(within))] *= np.inf
    return values, is_flat.sum(axis=1), basis @ face.along


def _at_the_ends(
    games: Games, face: Face, x: np.ndarray, place: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Return whether each point stays on its ends.

    `values` has how fast it leaves each end, which is replaced by an eigenvalue; and then the face's own.
    An end against which the drift presses is regained in a finite time, so its rate is minus infinity.
    """
    ends, leaving = [role.own.start for role in games.ends], values.real[:, : len(games.ends)].copy()
    kinds = np.array([role.end for role in games.ends])
    wide = Face(sorted({*face, *face.moved, *ends}), face.spans, face.moved)
    is_end = np.isin(wide.free, ends)
    jacobian, is_level = _jacobian(games, wide, x, place), np.tile(~is_end, (len(x), 1))
    jacobian[:, is_end] = np.nan_to_num(games.sloped(x, place, wide)[1][:, ends]).clip(-_STEEPEST, _STEEPEST)
    # A slope is no better than its formula, as for a rate of invasion.
    errors = games.at.errors(games.nodes, x + _BESIDE * (games.whole.centre - x), place)[:, ends, None]
    jacobian[:, is_end] *= np.abs(jacobian[:, is_end]) > errors
    is_level[:, is_end] = leaving == 0
    jacobian *= is_level[:, :, None] & is_level[:, None]
    # Where a drift vanishes all along its end, the face keeps its own eigenvalues.
    is_coupled = jacobian[:, is_end][..., ~is_end].any(axis=(1, 2))
    is_coupled &= jacobian[:, ~is_end][..., is_end].any(axis=(1, 2))
    for rows, kept in ((~is_coupled, is_end), (is_coupled, is_end | True)):
        for level in np.unique(is_level[rows], axis=0):
            own = np.flatnonzero(rows & (is_level == level).all(axis=1))
            columns = np.flatnonzero(np.append(level[is_end], kept[~is_end]))
            if len(columns):
                across = np.eye(len(kept))[kept & level]
                values[own[:, None], columns] = _eigenvalues(games, wide, jacobian[own], across)
    rates = values.real[:, : len(ends)]
    rates[leaving != 0] = leaving[leaving != 0] * np.inf
    rates[np.abs(rates) > _STEEPEST / 2] *= np.inf
    return ((leaving == 0) | ((leaving < 0) & (kinds == "reflect")) | (kinds == "absorb")).all(axis=1)


def _divisors(games: Games, x: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Return for each strategy its role's mean fitness if the rule divides by that, and else 1."""
    if games.game.is_plain:
        return np.ones_like(x)
    means = [next((s.fitness for s in Rule(role).signed() if s.row is None), ONE) for role in games.roles]
    return games.values_of(means, x, place)[:, games.whole.roles]


def _of_selection(face: Face, x: np.ndarray, slopes: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return the Jacobian along a face on which each role's fitnesses are equal."""
    slopes, shares = np.nan_to_num(face.gaps(slopes), posinf=0, neginf=0), x[:, face.free]
    are_mates = np.equal.outer(face.roles[face.free], face.roles[face.free])
    return (shares / means[:, face.free])[..., None] * (slopes - (are_mates * shares[:, None]) @ slopes)


def _jacobian(games: Games, wide: Face, x: np.ndarray, place: np.ndarray) -> np.ndarray:
    """A moved role's absent strategies may turn into each other, so `wide` has them too."""
    selection = _of_selection(wide, x, games.sloped(x, place, wide)[1], _divisors(games, x, place))
    if not wide.moved:
        return selection
    velocity = games.sloped_of(games.velocity_nodes, x, place, wide)[1][:, wide.free]
    return np.where(np.isin(wide.free, wide.moved)[:, None], velocity, selection)


def _eigenvalues(games: Games, face: Face, jacobian: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Return them by rising real part; with generations, the logarithms of the multipliers."""
    jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0)
    is_discrete = games.by_role("has_generations")[face.free, None]
    if is_discrete.any() and not is_discrete.all() and len(jacobian):
        from scipy.linalg import expm

        # The others flow for a unit of time, and then comes the new generation.
        flowed = np.nan_to_num(expm(jacobian * ~is_discrete), nan=np.inf).clip(-1e100, 1e100)
        jacobian = flowed - np.eye(len(face.free)) + (jacobian * is_discrete) @ flowed

    def rates_of(values: np.ndarray) -> np.ndarray:
        return (
            np.log1p((2 * values.real + np.abs(values) ** 2).clip(-1)) / 2
            if is_discrete.any()
            else values.real
        )

    size, matrices = np.abs(jacobian).max(axis=(1, 2))[:, None], across @ jacobian @ across.swapaxes(-1, -2)
    rates = rates_of(found := np.linalg.eigvals(matrices).astype(complex))
    rates[np.abs(rates) <= _ROUNDING * size] = 0
    if (rows := ((rates != 0) & (np.abs(rates) < _IF_REPEATED * size)).any(axis=1)).any():
        # Each eigenvalue's condition is the length of its left eigenvector.
        values, vectors = np.linalg.eig(matrices[rows])
        _, singular, right = np.linalg.svd(vectors)
        conditions = np.linalg.norm(np.abs(right) / singular[..., None].clip(1e-20), axis=1)
        is_lost = np.abs(rates_of(values)) <= size[rows] * np.minimum(_ROUNDING * conditions, _IF_REPEATED)
        rates[rows], found[rows] = np.where(is_lost, 0, rates_of(values)), values
    # Rounding may split a repeated eigenvalue into a complex pair.
    found.imag[np.abs(found.imag) < _IF_REPEATED * np.abs(found)] = 0
    found.imag, found.real = np.angle(1 + found) if is_discrete.any() else found.imag, rates
    return np.sort(found, axis=1)
