"""Scrambled Sobol points, as a function of the seed and a subpopulation's ID.

IDs take turns among independent scrambles, so any first n are spread evenly over them, and evenly within
each. The direction numbers are Joe and Kuo's. The scramble is Owen's, by a hash as Laine and Karras have it.
"""

from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from metapop.errors import RunError

SCRAMBLES = 16
# An ID less 1 is looked up a byte at a time. Its lowest bits name the scramble, and the others the point.
ID_BYTES = 5
_SCRAMBLE_BITS = SCRAMBLES.bit_length() - 1
_POINT_BITS = 8 * ID_BYTES - _SCRAMBLE_BITS
_WORD = 2**32 - 1
_EVEN_MULTIPLIERS = (0x9E3779BA, 0x6A09E666, 0xBB67AE86)


@cache
def _joe_and_kuo() -> tuple[np.ndarray, np.ndarray]:
    """Load polynomials and first direction numbers. SciPy offers them only in this private file."""
    scipy = find_spec("scipy")
    assert scipy and scipy.origin
    path = Path(scipy.origin).parent / "stats" / "_sobol_direction_numbers.npz"
    try:
        with np.load(path) as file:
            return file["poly"], file["vinit"]
    except (OSError, KeyError):
        raise RunError(
            f'run.sampling: {path} lacks the direction numbers; install SciPy 1.17, or choose "random"'
        ) from None


def _directions(dimension: int) -> list[int]:
    """Return a direction number for each bit of a point's number, with its first digit in the lowest bit."""
    polynomials, firsts = _joe_and_kuo()
    polynomial = int(polynomials[dimension])
    degree = polynomial.bit_length() - 1
    odd = firsts[dimension, :degree].tolist() if degree else [1] * _POINT_BITS
    while len(odd) < _POINT_BITS:
        new = odd[-degree]
        for back in range(1, degree + 1):
            new ^= (polynomial >> (degree - back) & 1) * odd[-back] << back
        odd.append(new)
    return [int(f"{number:0{bit + 1}b}"[::-1], 2) & _WORD for bit, number in enumerate(odd)]


@cache
def _plain_table(dimension: int) -> np.ndarray:
    by_bit = np.array([0] * _SCRAMBLE_BITS + _directions(dimension), np.uint64).reshape(ID_BYTES, 1, 8)
    has_bit = (np.arange(256)[:, None] >> np.arange(8) & 1).astype(np.uint64)
    return np.bitwise_xor.reduce(by_bit * has_bit, axis=2)


@lru_cache(maxsize=4)
def tables_of(seed: int, dimensions: tuple[int, ...]) -> np.ndarray:
    """Return tables by (dimension, byte, value). `scrambled` takes the exclusive or of an ID's entries.

    The low half of that is the point with a random digital shift, and the high half the key of its scramble.
    """
    count = (max(dimensions) + 1) * SCRAMBLES
    keys = np.random.SeedSequence(seed, spawn_key=[0, 2]).generate_state(count, np.uint64)
    tables = np.array([_plain_table(dimension) for dimension in dimensions])
    tables[:, 0] ^= np.tile(keys.reshape(-1, SCRAMBLES)[list(dimensions)], 256 // SCRAMBLES)
    return tables


def scrambled(entries: Any) -> Any:
    """Return a coordinate in units of 2⁻³². It takes unsigned 64-bit integers, in an array or vector code.

    Each operation flips a digit by the digits before it, and is one to one. So the shift keeps it uniform.
    """
    digits, key = entries & _WORD, entries >> 32
    for turn, multiplier in enumerate(_EVEN_MULTIPLIERS):
        digits = (digits * ((key >> 11 * turn) | 1) + (key >> 11 * turn + 5)) & _WORD
        digits = (digits ^ digits * multiplier) & _WORD
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0xFFFF)):
        digits = (digits >> shift) & mask | (digits & mask) << shift
    return digits


def first_coordinates(seed: int, ids: np.ndarray, dimensions: int, rng: np.random.Generator) -> np.ndarray:
    """Return points by (dimension, ID), strictly between 0 and 1. `rng` gives the digits past the 32nd."""
    tables, entries = tables_of(seed, tuple(range(dimensions))), np.zeros((dimensions, len(ids)), np.uint64)
    for byte in range(ID_BYTES):
        entries ^= tables[:, byte, (ids - 1) >> 8 * byte & 255]
    return (scrambled(entries) + (rng.integers(2**20, size=entries.shape) + 0.5) / 2**20) / 2**32
