"""Intervals from the profile likelihood: one parameter is held, and all the others are fitted again."""

from dataclasses import dataclass, field

import numpy as np

from metapop.fitting.free_starts import WIDEST_LOGIT
from metapop.fitting.likelihood import Likelihood
from metapop.fitting.newton import Optimum, best_by_site, minimise, minimise_own
from metapop.fitting.unknowns import Point

# How an interval ends: where it should, at a bound, nowhere, or where the model can no longer be computed.
CROSSING, BOUND, ENDLESS, EDGE = range(4)
_MOST_TRIALS, _FURTHEST = 30, 1e3


class BetterOptimum(Exception):
    def __init__(self, point: Point) -> None:
        self.point = point


@dataclass
class Profile:
    """Of one shared column; or of an own column at all sites at once, with the shared ones held."""

    likelihood: Likelihood
    optimum: Optimum
    column: int
    # By site, or one of each: the rise in the loss at which the interval ends, and a guess of its half-width.
    cutoffs: np.ndarray
    widths: np.ndarray
    may_restart: bool
    # Each trial's values and rises.
    trials: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._is_shared = self.column < self.likelihood.unknowns.count
        self._is_varied = np.arange(self.likelihood.unknowns.low.shape[1]) != self.column

    def _of(self, columns: np.ndarray) -> np.ndarray:
        return columns[: 1 if self._is_shared else None, self.column]

    def values_at(self, point: Point) -> np.ndarray:
        return self._of(self.likelihood.unknowns.columns_of(point))

    def rises_at(self, optimum: Optimum) -> np.ndarray:
        if self._is_shared:
            return np.array([optimum.loss - self.optimum.loss])
        columns = self.likelihood.unknowns.columns_of(Point(self.optimum.point.shared, optimum.point.own))
        return self.likelihood.losses(columns[None])[0] - self.optimum.losses

    def end(self, start: Point, side: int, trace: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return where the interval ends to one side of a point, and how. All columns follow the `trace`."""
        likelihood, unknowns = self.likelihood, self.likelihood.unknowns
        columns = unknowns.columns_of(start)
        centre, sizes = self._of(columns), self._of(unknowns.sizes_at(columns))
        room = np.abs(self._of(unknowns.high if side > 0 else unknowns.low) - centre)
        furthest = _FURTHEST * np.clip(self.widths, sizes, _FURTHEST * sizes)
        # Distances from the centre, and the roots of their rises against the cutoff, which are nearly linear.
        inner, inner_root, outer, outer_root = (np.full(len(centre), v) for v in (0.0, 0.0, np.inf, np.inf))
        distance = np.minimum(np.where(self.widths > 0, np.minimum(self.widths, 10 * sizes), sizes), room)
        kind, inside = np.where(room > 0, -1, BOUND), columns

        def trial(distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            guesses = np.array([inside + side * (distance - inner)[:, None] * trace, inside])
            guesses[..., self.column] = centre + side * distance
            return self._fitted(np.clip(guesses, unknowns.low, unknowns.high))

        for _ in range(_MOST_TRIALS):
            if not (is_open := kind < 0).any():
                break
            reached, rises = trial(np.where(is_open, distance, inner))
            roots = np.sqrt(np.maximum(rises, 0) / self.cutoffs)
            is_in, is_out = is_open & (roots <= 1), is_open & ~(roots <= 1)
            gone = side * np.maximum(distance - inner, 1e-300)[:, None]
            trace = np.where(is_in[:, None], (reached - inside) / gone, trace)
            inside = np.where(is_in[:, None], reached, inside)
            inner[is_in], inner_root[is_in] = distance[is_in], roots[is_in]
            outer[is_out], outer_root[is_out] = distance[is_out], roots[is_out]
            with np.errstate(all="ignore"):
                share = np.where(np.isfinite(outer_root), (1 - inner_root) / (outer_root - inner_root), 0.5)
                further = inner / np.clip(inner_root, 0.25, 1)
                is_near = np.abs(roots - 1) < (0.1 if likelihood.noise else 0.01)
                share = np.where(is_near, share, np.clip(share, 0.1, 0.9 + 0.09 * (outer_root < 1.3)))
                guess = np.minimum(np.where(outer < np.inf, inner + share * (outer - inner), further), room)
            is_tight = outer - inner < (0.05 if likelihood.noise else 0.003) * inner + 1e-9 * sizes
            found = np.select(
                [inner >= room, is_near, is_tight, inner > furthest],
                [BOUND, CROSSING, np.where(np.isfinite(outer_root), CROSSING, EDGE), ENDLESS],
                -1,
            )
            distance, kind = np.where(is_open, guess, distance), np.where(is_open, found, kind)
        kind = np.where(kind >= 0, kind, np.where(outer < np.inf, CROSSING, ENDLESS))
        # The limit of a free start is one of floating point, and not of the data.
        is_stuck = (
            unknowns.is_start
            & (np.abs(inside) > 0.98 * WIDEST_LOGIT)
            & (np.abs(columns) < 0.5 * WIDEST_LOGIT)
        ).any(axis=1)
        kind[is_stuck.any(keepdims=True) if self._is_shared else is_stuck] = ENDLESS
        if not likelihood.noise and not unknowns.is_coupled and (kind == CROSSING).any():
            # For the picture.
            for factor in (0.5, 1.3):
                trial(np.where(kind == CROSSING, np.minimum(factor * distance, room), inner))
        limits = self._of(unknowns.high if side > 0 else unknowns.low)
        kind = np.where((kind == ENDLESS) & np.isfinite(limits), BOUND, kind)
        return np.where(np.isin(kind, (BOUND, ENDLESS)), limits, centre + side * distance), kind

    def _fitted(self, guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit the other columns from the better of two guesses. Return all columns, and the rises."""
        likelihood, unknowns = self.likelihood, self.likelihood.unknowns
        if self._is_shared:
            is_choice = unknowns.count > 1 and not likelihood.noise
            shared = guesses[
                likelihood.losses(guesses).sum(axis=1).argmin() if is_choice else 0, 0, : unknowns.count
            ]
            point = best_by_site(likelihood, shared, list(guesses[..., unknowns.count :]))
            found = minimise(
                likelihood,
                point,
                self._is_varied,
                looseness=150 * self.cutoffs[0] / likelihood.scale(self.optimum.loss),
            )
            rises = np.array([found.loss - self.optimum.loss])
        else:
            point = best_by_site(likelihood, self.optimum.point.shared, list(guesses[..., unknowns.count :]))
            found = minimise_own(likelihood, point, self._is_varied)
            rises = found.losses - self.optimum.losses
        if (
            self.may_restart
            and (are_better := rises < -(0.5 if likelihood.noise else 0.01) * self.cutoffs).any()
        ):
            raise BetterOptimum(
                Point(
                    found.point.shared, np.where(are_better[:, None], found.point.own, self.optimum.point.own)
                )
            )
        self.trials.append((self.values_at(found.point), np.maximum(rises, 0)))
        return unknowns.columns_of(found.point), rises
