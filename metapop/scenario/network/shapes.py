"""The built-in networks."""

import math
from functools import lru_cache

import numpy as np

from metapop.errors import Mistake
from metapop.scenario.base.axes import Axis
from metapop.scenario.base.network import MAX_LINKS, MAX_PATCHES, Links, Network


@lru_cache(maxsize=1)
def built_in(shape: str, sizes: tuple[int, ...], axes: tuple[Axis, ...]) -> Network:
    """Make a lattice with a size for each axis, or another shape with one size."""
    count = math.prod(sizes)
    if count > MAX_PATCHES:
        raise Mistake("network.size", f"gives {count:,} patches, and the most is {MAX_PATCHES:,}; lower it")
    if (links := count * (count - 1 if shape == "complete" else 2 * len(sizes))) > MAX_LINKS:
        remedy = "lower it" + ", or remove [network], since all then meet" * (shape == "complete")
        raise Mistake(
            "network.size", f"gives {links // 2:,} links, and the most is {MAX_LINKS // 2:,}; {remedy}"
        )
    patches, columns = np.arange(count, dtype=np.int32), {}
    if shape == "star":
        ends = np.array([0 * patches[1:], patches[1:]])
    elif shape == "complete":
        ends = np.array(np.triu_indices(count, 1), np.int32)
    elif shape == "ring":
        ends = _neighbours(patches, wraps=True)
    else:
        grid = patches.reshape(sizes)
        ends = np.hstack(
            [_neighbours(np.moveaxis(grid, k, 0), axis.boundary == "periodic") for k, axis in enumerate(axes)]
        )
        for axis, size, index in zip(axes, sizes, np.unravel_index(patches, sizes), strict=True):
            columns[axis.name] = axis.low + (axis.high - axis.low) * (index + 0.5) / size
    incoming = Links.of(count, ends.ravel(), ends[::-1].ravel(), np.ones(ends.size))
    return Network(np.arange(1, count + 1), incoming, False, columns, shape, sizes * (shape == "lattice"))


def _neighbours(grid: np.ndarray, wraps: bool) -> np.ndarray:
    """Pair each with the next along the first dimension. Around a ring of two, they are paired twice."""
    pairs = np.array([grid, np.roll(grid, -1, axis=0)])
    return pairs[:, : len(grid) - (not wraps or len(grid) == 1)].reshape(2, -1)
