"""The covariances at the optimum, as the model has them."""

import numpy as np

from metapop.fitting.likelihood import Likelihood
from metapop.fitting.newton import Quadratic, root_of_inverse
from metapop.fitting.unknowns import Point


class Curvature:
    def __init__(self, likelihood: Likelihood, point: Point) -> None:
        self._count, slopes = likelihood.unknowns.count, likelihood.slopes(point, likelihood.unknowns.every)
        self._quadratic = Quadratic.of(likelihood, point, slopes)
        shared, own = map(root_of_inverse, (self._quadratic.hessian, slopes.own[..., self._count :]))
        self.shared, self._own = shared @ shared.T, own @ own.swapaxes(1, 2)

    def variances(self, column: int) -> np.ndarray:
        """Return one, or each site's with the shared columns held."""
        k = column - self._count
        return self.shared[column, column, None] if k < 0 else self._own[:, k, k]

    def from_shared(self, column: int, factors: np.ndarray) -> np.ndarray:
        """Return what the shared columns add to an own one's variance, with theirs times the `factors`."""
        response = self._quadratic.response[:, column - self._count] * np.sqrt(factors)
        return ((response @ self.shared) * response).sum(axis=1)

    def trace(self, column: int) -> np.ndarray:
        """Return how all columns follow this one, by (unit, column)."""
        k, variances = self._count, self.variances(column)[:, None] + 1e-300
        if column >= k:
            return np.pad(self._own[:, column - k] / variances, ((0, 0), (k, 0)))
        shared = self.shared[column] / variances[0]
        return np.hstack([np.tile(shared, (len(self._own), 1)), self._quadratic.response @ shared])
