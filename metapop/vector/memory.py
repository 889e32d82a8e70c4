"""The arrays that vector code works on: a row per quantity, and a column per member of a block."""

import math
import os
from contextlib import suppress
from functools import cache

import numpy as np

from metapop.vector.cgroups import memory_limits

# Subpopulations stepped together, so that their rows stay in cache. Sums are formed per block,
# so this number is part of what makes a result reproducible to the bit.
BLOCK = 2048
# The offset keeps the rows from competing for the same cache lines.
ROW_LENGTH = BLOCK + 40
# Constants are stored once per lane, so that an instruction can read one straight from memory.
WIDEST_VECTOR = 8
_ASSUMED_MEMORY = 64 * 2**30


def aligned_zeros(*shape: int) -> np.ndarray:
    size = math.prod(shape)
    buffer = np.zeros(size + 8)
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + size].reshape(shape)


def new_table(rows: int) -> np.ndarray:
    return aligned_zeros(rows, ROW_LENGTH)


def spread_constants(constants: np.ndarray) -> np.ndarray:
    table = aligned_zeros(len(constants), WIDEST_VECTOR)
    table[:] = constants[:, None]
    return table


@cache
def physical_memory() -> int:
    memory = _ASSUMED_MEMORY
    with suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([memory, *memory_limits()])
