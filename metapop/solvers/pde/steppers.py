"""exp(h L) on a mesh, or its transpose: by explicit steps, or by implicit ones where those would crawl."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from metapop.solvers.common.solution import WORK_PER_CALL
from metapop.solvers.pde.generator import Generator

# The share of a node's mass that may leave in one stage.
_COURANT = 0.8
# Radau IIA of order 3 multiplies by (1 + z/3) / (1 - 2z/3 + z²/6), which is Re(_RESIDUE / (z - _POLE)).
_POLE, _RESIDUE = 2 + 2**0.5 * 1j, 2 - 5 * 2**0.5 * 1j
MOST_FILL, _MOST_KEPT_FILL = 6e7, 1e8


def _per_column(values: np.ndarray) -> float:
    """Further columns share the reading of the matrix."""
    return 0.5 + values[0].size / 2


class Explicit:
    """A third-order Runge-Kutta method of four stages."""

    def __init__(self, generator: Generator, is_forward: bool, resolution: int) -> None:
        self._matrix = generator.matrix.T if is_forward else generator.matrix
        # Jumps would be stable with longer steps, but not accurate.
        self._rate = max(generator.fastest_move, generator.fastest_jump * math.sqrt(resolution))

    def steps(self, length: float, least: int) -> float:
        return max(least, np.ceil(length * self._rate / (2 * _COURANT)))

    def work(self, values: np.ndarray, steps: float) -> float:
        return 4 * steps * ((self._matrix.nnz + 2 * len(values)) * _per_column(values) + WORK_PER_CALL)

    def advance(self, values: np.ndarray, length: float, steps: int) -> np.ndarray:
        def euler(before: np.ndarray) -> np.ndarray:
            after = self._matrix @ before
            after *= length / steps / 2
            after += before
            return after

        for _ in range(steps):
            third = euler(euler(euler(values)))
            third -= values
            third /= 3
            third += values
            values = euler(third)
        return values


class Implicit:
    """It damps whatever is too fast for a step, so the steps need only follow the solution."""

    def __init__(self, generator: Generator) -> None:
        self._generator, mesh = generator, generator.mesh
        self._factors: dict[float, SuperLU] = {}
        # The nodes that a cut across the mesh has to remove. A jump links far frequencies.
        self._across = mesh.size / max(mesh.shape, default=1)
        if generator.fastest_jump:
            both_ways = len(mesh.scenario.terms.jumps.pairs) > 1
            simplex = math.prod(len(line) for line in mesh.lines[: mesh.first_axis])
            self._across = max(self._across, simplex / 4) * (1 + 7 * generator.share_jumping * both_ways)
        per_node = min(self._across, 11 * self._across**0.5) * max(1, len(mesh.shape) - 1)
        self.fill = mesh.size * (6 + per_node)

    @cached_property
    def _matrix(self) -> sparse.csc_array:
        return self._generator.matrix.tocsc()

    def work(self, values: np.ndarray, steps: float) -> float:
        return steps * ((4 * self.fill + 20 * len(values)) * _per_column(values) + 2 * WORK_PER_CALL)

    def work_to_prepare(self, step: float) -> float:
        if self.fill > MOST_FILL:
            return math.inf
        return (
            0 if _rounded(step) in self._factors else self.fill * (60 + self._across / 4) + 40 * WORK_PER_CALL
        )

    def advance(self, values: np.ndarray, length: float, steps: int, is_forward: bool) -> np.ndarray:
        step = _rounded(length / steps)
        if step not in self._factors:
            while len(self._factors) > 1 and len(self._factors) * self.fill > _MOST_KEPT_FILL:
                del self._factors[next(iter(self._factors))]
            shifted = step * self._matrix - _POLE * sparse.eye_array(len(values), format="csc")
            self._factors[step] = splu(shifted, diag_pivot_thresh=0.0)
            self.fill = self._factors[step].nnz
        for _ in range(steps):
            values = (_RESIDUE * self._factors[step].solve(values + 0j, "T" if is_forward else "N")).real
        return values


def _rounded(step: float) -> float:
    """Round a step, so that intervals which differ by rounding share a factorisation."""
    return float(f"{step:.11g}")
