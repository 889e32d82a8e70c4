"""The linear systems of implicit steps. Each lane has its own matrix, beside those of the others."""

import numpy as np

from metapop.ode.stepper import Stepper
from metapop.ode.tableaux import GAMMA
from metapop.vector.compiler import inlined, outlined, unsigned_range
from metapop.vector.primitives import call, copy


@outlined
def factorise(stepper: Stepper, tile: np.ndarray, count: int) -> None:
    """Find 1/γ - h J by differences from the first stage, and its LU factors. The pivots follow each row."""
    at, n, one = stepper.at, np.uint64(stepper.at.size), np.uint64(1)
    values, trial, matrix = tile[at.values :], tile[at.trial :], tile[at.matrix :]
    before, after, scales = tile[at.stages :], tile[at.errors :], tile[at.scales :]
    for column in unsigned_range(0, n):
        for k in unsigned_range(0, count):
            trial[column, k] += 2e-8 * scales[column, k] + 1e-14 * abs(values[column, k])
        call(stepper.kernels.rates, count, stepper.constants, tile, trial, after)
        for k in unsigned_range(0, count):
            place, change = k * (n + one) + column, trial[column, k] - values[column, k]
            for row in unsigned_range(0, n):
                matrix[row, place] = (row == column) / GAMMA - (after[row, k] - before[row, k]) / change
        copy(count, trial[column], values[column])
    for k in unsigned_range(0, count):
        _eliminate(matrix, k * (n + one), n)


@inlined
def _eliminate(matrix: np.ndarray, first: np.uint64, n: np.uint64) -> None:
    for j in unsigned_range(0, n):
        pivot = j
        for row in unsigned_range(j, n):
            if abs(matrix[row, first + j]) > abs(matrix[pivot, first + j]):
                pivot = row
        matrix[j, first + n] = pivot
        for place in unsigned_range(first, first + n):
            matrix[j, place], matrix[pivot, place] = matrix[pivot, place], matrix[j, place]
        for row in unsigned_range(j + 1, n):
            factor = matrix[row, first + j] = matrix[row, first + j] / matrix[j, first + j]
            for place in unsigned_range(first + j + 1, first + n):
                matrix[row, place] -= factor * matrix[j, place]


@outlined
def solve(matrix: np.ndarray, rows: np.ndarray, size: int, count: int) -> None:
    """Replace the first rows by the solution for them."""
    n = np.uint64(size)
    for k in unsigned_range(0, count):
        first = k * np.uint64(size + 1)
        for j in unsigned_range(0, n):
            pivot = np.uint64(matrix[j, first + n])
            value, rows[pivot, k] = rows[pivot, k], rows[j, k]
            for other in unsigned_range(0, j):
                value -= matrix[j, first + other] * rows[other, k]
            rows[j, k] = value
        for back in range(size - 1, -1, -1):
            j = np.uint64(back)
            for other in unsigned_range(back + 1, n):
                rows[j, k] -= matrix[j, first + other] * rows[other, k]
            rows[j, k] /= matrix[j, first + j]
