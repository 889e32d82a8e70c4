"""The primitive operations, on NumPy arrays. `vector.ops` has the same names for compiled code."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

constant = np.float64
where = np.where
isnan = np.isnan
abs = np.abs
sqrt = np.sqrt
floor = np.floor
exp = exp_of_negative = np.exp
log = np.log
sin = np.sin
cos = np.cos
tan = np.tan
atan = np.arctan
sinh = np.sinh
cosh = np.cosh
tanh = np.tanh
power = np.power


def fma(a: Any, b: Any, c: Any) -> Any:
    return a * b + c


def lesser(a: Any, b: Any) -> Any:
    """Return the minimum, or b if either is NaN."""
    return np.where(a < b, a, b)


def greater(a: Any, b: Any) -> Any:
    """Return the maximum, or b if either is NaN."""
    return np.where(a > b, a, b)


def patch(values: Sequence[Any], rare: Any, instead: Callable[[], Sequence[Any]]) -> list[Any]:
    """Return `values`, with those of `instead()` where `rare` holds. That is only called if needed."""
    if not np.any(rare):
        return list(values)
    return [np.where(rare, new, old) for new, old in zip(instead(), values, strict=True)]


def table_of(field: Any, address: Any) -> np.ndarray:
    return field.table


def entry(table: np.ndarray, index: int) -> Any:
    return table[index]


def look_up(table: np.ndarray, indices: Any) -> Any:
    return table[np.asarray(indices).astype(np.intp)]


def next_stage() -> None:
    """Do nothing. Compiled code starts a new loop here, and each NumPy operation is a loop already."""
