"""A Jacobian, with the shared columns cleared of all that each site's own can explain."""

import numpy as np

from metapop.fitting.newton import root_of_inverse


class Projection:
    def __init__(self, jacobian: np.ndarray, units: np.ndarray, shared: int) -> None:
        """Rows belong to the ascending `units`, and the first so many columns are `shared`."""
        own, self.units = jacobian[:, shared:], units
        self.edges = np.append(np.flatnonzero(np.diff(units, prepend=-1)), len(units))
        products = np.zeros((len(self.edges) - 1, own.shape[1], jacobian.shape[1]))
        for k, column in enumerate(own.T):
            products[:, k] = np.add.reduceat(column[:, None] * jacobian, self.edges[:-1])
        # Roots of the covariances: of each unit's own columns with the shared held, and of the shared.
        self.own_roots = root_of_inverse(products[..., shared:])
        # By (unit, own column, shared column).
        self.response = -self.own_roots @ (self.own_roots.swapaxes(1, 2) @ products[..., :shared])
        self.cleared = self.cleared_of_own(jacobian, units)
        self.root = root_of_inverse(self.cleared.T @ self.cleared)
        # An orthonormal basis of what the fit can change. Its last columns stand for those of each unit.
        self.basis = np.hstack(self.in_basis(jacobian, units))

    def cleared_of_own(self, rows: np.ndarray, units: np.ndarray) -> np.ndarray:
        shared = self.response.shape[2]
        return rows[:, :shared] + sum(
            own[:, None] * self.response[units, k] for k, own in enumerate(rows[:, shared:].T)
        )

    def in_basis(self, rows: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the shared and the own part of some slopes. Their squares add up to a variance."""
        own = np.einsum("ro,rop->rp", rows[:, len(self.root) :], self.own_roots[units])
        return self.cleared_of_own(rows, units) @ self.root, own

    def unexplained(self, residuals: np.ndarray) -> np.ndarray:
        """Return what no change of the columns could take up."""
        shared, own = np.hsplit(self.basis, [len(self.root)])
        by_unit = np.add.reduceat(own * residuals[:, None], self.edges[:-1])
        return residuals - shared @ (residuals @ shared) - (own * by_unit[self.units]).sum(axis=1)
