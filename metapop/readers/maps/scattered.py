"""Values at scattered sites, to a grid that follows them closely."""

import math

import numpy as np

from metapop.readers.maps.request import MAX_MAP_AXES, Map
from metapop.readers.text_files import Unreadable

MAX_SITES = 2_000_000
# By the number of axes: the even lines, and the most that go through sites when those are few.
_EVEN_LINES, _LINES_OF_SITES = {2: 257, 3: 33, 4: 13}, {2: 500, 3: 60, 4: 16}
_MOST_SITES_ON_MORE_AXES = 50_000
_PIECES_OF_OUTLINE = 1024


def interpolated(sites: Map, nearest: bool, fill: float | None) -> Map:
    """Interpolate linearly in the sites' triangles. Outside, take `fill` or the value at their outline."""
    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import KDTree, QhullError

    known = np.isfinite(sites.values) & np.isfinite(sites.points).all(axis=0)
    places, values, axes = np.transpose(sites.points)[known], sites.values[known], len(sites.points)
    if len(values) > (most := MAX_SITES if axes == 2 else _MOST_SITES_ON_MORE_AXES) or axes > MAX_MAP_AXES:
        raise Unreadable(
            f"has {len(values):,} scattered sites on {axes} axes, "
            f"and may have {most:,} on {MAX_MAP_AXES}; grid them first"
        )
    too_few = (
        f"its {len(values):,} sites with values lie on a line, or are too few to cover {axes} axes; "
        "add sites, or give fewer axes"
    )
    if len(values) < 2 or not (np.ptp(places, axis=0) > 0).all():
        raise Unreadable(too_few)
    points = tuple(_lines(place, axes, not nearest) for place in places.T)
    # About their middle, since a projection's millions cost digits.
    middle = places.mean(axis=0)
    nodes, places = (
        np.stack(np.meshgrid(*points, indexing="ij"), -1).reshape(-1, axes) - middle,
        places - middle,
    )
    if nearest:
        grid, how = values[KDTree(places).query(nodes)[1]], "each place has the value of the nearest"
    else:
        try:
            linear = LinearNDInterpolator(places, values)
        except QhullError:
            raise Unreadable(too_few) from None
        outside = np.isnan(grid := linear(nodes))
        if fill is not None:
            grid[outside] = fill
        elif axes == 2:
            grid[outside] = _at_outline(
                places[linear.tri.convex_hull], values[linear.tri.convex_hull], nodes[outside]
            )
        else:
            grid[outside] = values[KDTree(places).query(nodes[outside])[1]]
        beyond = "fill" if fill is not None else "the nearest value"
        how = f"the map is linear in the triangles between them, and has {beyond} beyond their outline"
    found = sites._replace(points=points, values=grid.reshape([len(line) for line in points]))
    left_out = f", leaving out {(~known).sum():,} with no value" * (not known.all())
    miss = _worst_miss(found, places + middle, values, nearest)
    note = (
        f"has {len(values):,} scattered sites and no grid{left_out}; "
        f'{how}{miss}. Set layout = "grid" if it is one with gaps'
    )
    return found._replace(notes=(*sites.notes, note))


def _lines(place: np.ndarray, axes: int, through_sites: bool) -> np.ndarray:
    most = max(_LINES_OF_SITES[axes], math.ceil(1.5 * len(place) ** (1 / axes)))
    if not through_sites:
        return np.linspace(place.min(), place.max(), most + 1)
    own = np.unique(place)
    own = own[np.unique(np.linspace(0, len(own) - 1, most).round().astype(int))]
    own = own[np.diff(own, prepend=-np.inf) > 1e-7 * np.ptp(own)]
    even, gap = np.linspace(own[0], own[-1], _EVEN_LINES[axes], retstep=True)
    after = np.searchsorted(own, even).clip(1, len(own) - 1)
    return np.union1d(own, even[np.minimum(even - own[after - 1], own[after] - even) > gap / 2])


def _at_outline(edges: np.ndarray, ends: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return the value at the edges' nearest point, which leaves no cliff. They are by (edge, end, axis)."""
    from scipy.spatial import KDTree

    along = edges[:, 1] - edges[:, 0]
    lengths = np.hypot(*along.T)
    pieces = np.ceil(_PIECES_OF_OUTLINE * lengths / lengths.sum()).astype(int)
    owner = np.repeat(np.arange(len(edges)), pieces)
    share = (np.arange(len(owner)) - (np.cumsum(pieces) - pieces)[owner] + 0.5) / pieces[owner]
    edge = owner[KDTree(edges[owner, 0] + share[:, None] * along[owner]).query(nodes)[1]]
    share = (((nodes - edges[edge, 0]) * along[edge]).sum(axis=1) / lengths[edge] ** 2).clip(0, 1)
    return ends[edge, 0] + share * (ends[edge, 1] - ends[edge, 0])


def _worst_miss(found: Map, places: np.ndarray, values: np.ndarray, nearest: bool) -> str:
    from scipy.interpolate import interpn

    method = "nearest" if nearest else "linear"
    misses = np.abs(
        interpn(found.points, found.values, places, method, bounds_error=False, fill_value=None) - values
    )
    if misses.max() <= 1e-3 * np.ptp(values) + 1e-12 * np.abs(values).max():
        return ""
    size = " by ".join(map(str, found.values.shape))
    return (
        f"; its grid of {size} misses them by {misses.mean():.2g} on average, and {misses.max():.2g} at most"
    )
