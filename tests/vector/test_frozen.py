from typing import NamedTuple

import numba
import numpy as np

from metapop.vector.frozen import Frozen


class Inner(NamedTuple):
    rate: float
    counts: np.ndarray


class Outer(NamedTuple):
    is_on: bool
    inner: Inner
    table: np.ndarray
    seed: int


def read_and_write(outer):
    inner = outer.inner
    inner.counts[2] += 1
    return outer.is_on, inner.rate, inner.counts[2], outer.table.shape, outer.table[1, 2, 3], outer.seed


def test_compiled_code_sees_what_python_sees():
    def example():
        inner = Inner(-0.25, np.arange(3, dtype=np.uint16))
        return Outer(True, inner, np.arange(60.0).reshape(3, 4, 5), 2**63 - 1)

    frozen = Frozen(example())
    assert numba.njit(read_and_write)(frozen) == read_and_write(example())
    assert frozen.fields.inner.counts.tolist() == [0, 1, 3]
