"""Where patches are drawn: as dots, or in the cells of a line or a picture."""

import math
from functools import lru_cache

import numpy as np

from metapop.results.frame import Windows
from metapop.scenario import Scenario
from metapop.scenario.base.network import Network

# Up to so many get a curve each.
FEW_PATCHES = 12
_MOST_DOTS = 3000
# The work of a layout grows with the square.
_MOST_LAID_OUT, _ROUNDS = 400, 150
# Between two patches, in lengths of a link.
_ROOM = 0.35
# By the number of axes. A picture has no more pixels.
_MOST_CELLS = {1: 2000, 2: 512}


def network_of(scenario: Scenario) -> Network:
    if scenario.network is None:
        raise ValueError("this plot needs patches; give the scenario a [network]")
    return scenario.network


def is_line(network: Network) -> bool:
    return len(network.lattice) == 1


def is_in_a_row(network: Network) -> bool:
    """Return whether each patch is linked to the next, so that time can be the other axis of a picture."""
    return is_line(network) or network.shape == "ring"


def has_positions(scenario: Scenario) -> bool:
    return len(scenario.axes) > 1


def has_dots(scenario: Scenario) -> bool:
    network = network_of(scenario)
    most = _MOST_DOTS if has_positions(scenario) or network.shape == "ring" else _MOST_LAID_OUT
    return not network.lattice and network.size <= most


def dot_places(scenario: Scenario) -> np.ndarray:
    """Return them by (patch, axis of the picture)."""
    network = network_of(scenario)
    if has_positions(scenario):
        return np.column_stack([network.columns[name] for name in scenario.axis_names[:2]])
    if network.shape == "star":
        return np.vstack([(0, 0), _circle(network.size - 1)])
    return _circle(network.size) if network.shape else _by_links(network)


def _circle(count: int) -> np.ndarray:
    angles = 2 * np.pi * np.arange(count) / count
    return np.column_stack([-np.cos(angles), np.sin(angles)])


@lru_cache(maxsize=2)
def _by_links(network: Network) -> np.ndarray:
    """Make distances match the number of links between patches: classical scaling, then less stress."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import shortest_path

    links, count = network.incoming, network.size
    if count < 3:
        return _circle(count)
    matrix = csr_array((links.weights, links.others, links.starts.astype(np.int32)), (count, count))
    hops = shortest_path(matrix, directed=False, unweighted=True)
    hops = np.minimum(hops, hops[np.isfinite(hops)].max() + 1)
    centring = np.eye(count) - 1 / count
    sizes, directions = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    places = directions[:, :-3:-1] * np.sqrt(sizes[:-3:-1].clip(0))
    # The first patch goes to the left, and those with the same neighbours must start apart.
    places = places * np.where(places[0] > 0, -1, 1) + 0.05 * _circle(count)
    pull = (hops + np.eye(count)) ** -2
    inverse, points = np.linalg.inv(np.diag(pull.sum(axis=1)) - pull + 1 / count), places @ [1, 1j]
    for _ in range(_ROUNDS):
        gaps = points[:, None] - points
        # Not by BLAS, whose threads cost more than the product.
        points = (inverse * (pull * hops / np.maximum(abs(gaps), 1e-9) * gaps).sum(axis=1)).sum(axis=1)
    # Stress lets those with many neighbours in common hide each other.
    for _ in range(_ROUNDS // 10):
        gaps = points[:, None] - points
        points += 0.3 * (gaps * (_ROOM / np.maximum(abs(gaps), 1e-9) - 1).clip(0)).sum(axis=1)
    return np.column_stack([points.real, points.imag])


class Cells:
    """Equal cells over `windows`, each with the mean of its patches. A `row` has one axis, and a map two."""

    def __init__(self, scenario: Scenario, *, row: bool) -> None:
        network, count = network_of(scenario), 1 if row else 2
        self.labels, self.caption = scenario.axis_names[:count], ""
        self._shown = slice(None)
        places = [network.columns[name] for name in self.labels]
        self.windows: Windows = scenario.windows[:count]
        if network.lattice:
            sizes = network.lattice[:count]
            self._slice(scenario, count)
        elif row:
            self.labels, places, sizes = ("patch",), [np.arange(network.size) + 1], (network.size,)
            self.windows = ((0.5, network.size + 0.5),)
        elif has_positions(scenario):
            self.windows = tuple((p.min(), p.max() if np.ptp(p) else p.max() + 1) for p in places)
            # About four patches to a cell, so that few are empty by chance.
            sizes = (math.isqrt(network.size // 4),) * 2
        else:
            side = math.isqrt(network.size - 1) + 1
            rows, columns = np.divmod(np.arange(network.size), side)
            self.labels, places, sizes = (), [columns + 0.5, side - 0.5 - rows], (side, side)
            self.windows = ((0, side),) * 2
            self.caption = " The patches are too many to link, and are set in rows, in their order."
        # As many patches to each cell as can be, or a lattice would seem to have lines.
        self.shape = tuple(size // math.ceil(size / _MOST_CELLS[count]) for size in sizes)
        numbers = [
            ((place[self._shown] - low) / (high - low) * size).astype(int)
            for place, (low, high), size in zip(places, self.windows, self.shape, strict=True)
        ]
        self._cells = np.ravel_multi_index(numbers, self.shape, mode="clip")
        self._counts = np.bincount(self._cells, minlength=math.prod(self.shape))
        self.caption += " Each point is the mean of several patches." * bool(self._counts.max() > 1)

    def _slice(self, scenario: Scenario, count: int) -> None:
        """Keep the middle of any further axes. A mean along them would blur a pattern."""
        network = network_of(scenario)
        if further := network.lattice[count:]:
            first = int(np.ravel_multi_index([size // 2 for size in further], further))
            self._shown = slice(first, None, math.prod(further))
            place = ", ".join(f"{n} = {network.columns[n][first]:.4g}" for n in scenario.axis_names[count:])
            self.caption = f" The slice at {place}."

    def means(self, rows: np.ndarray) -> np.ndarray:
        """From (row, patch) to (row, *shape), with NaN in empty cells."""
        sums = np.array([np.bincount(self._cells, row[self._shown], len(self._counts)) for row in rows])
        return (sums / np.where(self._counts, self._counts, np.nan)).reshape(-1, *self.shape)
