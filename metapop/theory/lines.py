"""The nodes of one coordinate of a mesh.

A place on an axis is its position. A place on the simplex is the logit of one strategy's share of itself
and all later ones, so that the simplex becomes a box and a rare strategy keeps its accuracy.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

# Places, and the probability of each.
Rule = tuple[np.ndarray, np.ndarray]

# Nodes are evenly spaced in share + this × logit: geometrically near a pure state.
_PULL_TO_ENDS = 0.04


@dataclass(frozen=True, eq=False)
class Line:
    places: np.ndarray
    # The gap to the next and to the previous node; infinite where nothing flows that way.
    up: np.ndarray
    down: np.ndarray
    is_frequency: bool = False
    period: float = 0.0
    # Where the mesh ends in open space, with a wall that no mass should reach.
    edges: tuple[int, ...] = ()
    # A node whose mass is at one point, and not spread towards its neighbours.
    atom: int | None = None
    # For a single node that stands for a whole law, on which nothing depends.
    spread: Rule | None = None

    def __len__(self) -> int:
        return len(self.places)

    def locate(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The node at or below each place, and the share of the way to the next."""
        nodes, places = self.places, np.asarray(places, float)
        if len(nodes) == 1:
            return np.zeros(places.shape, int), np.zeros(places.shape)
        if self.period:
            places = nodes[0] + (places - nodes[0]) % self.period
            nodes = np.append(nodes, nodes[0] + self.period)
        # A strategy that is present must not land on a node where it is absent.
        ends = nodes[np.isfinite(nodes)][[0, -1]] if np.isfinite(nodes).any() else (0, 0)
        places = np.where(np.isfinite(places), np.clip(places, *ends), places)
        below = np.clip(np.searchsorted(nodes, places, side="right") - 1, 0, len(nodes) - 2)
        distance = share_between if self.is_frequency else lambda a, b: b - a
        return below, np.clip(distance(nodes[below], places) / distance(nodes[below], nodes[below + 1]), 0, 1)

    def deposit(self, places: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Masses at the nodes with the same total and the same mean."""
        below, share = self.locate(places)
        size = len(self)
        return np.bincount(below, weights * (1 - share), size) + np.bincount(
            (below + 1) % size, weights * share, size
        )

    def around(self, quantiles: np.ndarray) -> np.ndarray:
        """By (quantile, node): a node's mass lies in a triangle between its neighbours."""
        up, down = (np.where(np.isfinite(gaps), gaps, 0) for gaps in (self.up, self.down))
        if self.atom is not None:
            up[self.atom] = down[self.atom] = 0
        q, width = quantiles[:, None], up + down
        offset = np.where(
            q * width < down, np.sqrt(q * width) * np.sqrt(down) - down, up - np.sqrt((1 - q) * width * up)
        )
        if self.period:
            low = self.places[0] - down[0] / 2
            return low + (self.places + offset - low) % self.period
        if not self.is_frequency:
            return self.places + offset
        with np.errstate(divide="ignore"):
            return np.log(expit(self.places) + offset) - np.log(expit(-self.places) - offset)

    def with_atom_at(self, place: float) -> "Line":
        found = np.flatnonzero(self.places == place)
        return replace(self, atom=int(found[0])) if len(found) else self


def share_between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The difference of two shares from their logits, from the end that loses no digits."""
    return np.where(high > 0, expit(-low) - expit(-high), expit(high) - expit(low))


def resting_line(places: np.ndarray, is_frequency: bool, spread: Rule | None = None) -> Line:
    """Nodes between which nothing moves."""
    apart = np.full(len(places), np.inf)
    return Line(places, apart, apart, is_frequency, spread=spread)


def frequency_line(resolution: int, pins: np.ndarray, rarest: tuple[float, float]) -> Line:
    """From one pure state to the other. `rarest` are logits that the inner nodes must reach."""
    reach = np.log(4 * resolution**2)
    table = np.linspace(min(-reach, rarest[0]), max(reach, rarest[1]), 8192)
    stretched = expit(table) + _PULL_TO_ENDS * table
    inner = _spaced(table, stretched * resolution, pins)
    gaps, none = share_between(inner[:-1], inner[1:]), [np.inf]
    # Selection neither reaches nor leaves a pure state. Only a jump does.
    up, down = np.concatenate([none, gaps, none, none]), np.concatenate([none, none, gaps, none])
    return Line(np.concatenate([[-np.inf], inner, none]), up, down, is_frequency=True)


def axis_line(table: np.ndarray, count: int, pins: np.ndarray, walls: tuple[bool, bool]) -> Line:
    """About `count` gaps, that follow those of the ascending `table`."""
    places = _spaced(table, np.linspace(0, count, len(table)), pins)
    up, down = np.append(np.diff(places), np.inf), np.append(np.inf, np.diff(places))
    edges = tuple(end for end, is_wall in zip((0, len(places) - 1), walls, strict=True) if not is_wall)
    return Line(places, up, down, edges=edges)


def ring_line(low: float, high: float, count: int) -> Line:
    gaps = np.full(count, (high - low) / count)
    return Line(low + gaps * (np.arange(count) + 0.5), gaps, gaps, period=high - low)


def _spaced(table: np.ndarray, index: np.ndarray, pins: np.ndarray) -> np.ndarray:
    """Places about one unit of `index` apart, with the table's ends and the pins among them."""
    fixed, marks = [table[0]], [index[0]]
    for pin in np.sort(pins):
        mark = np.interp(pin, table, index)
        # A sliver of a gap would call for very short steps.
        if min(mark - marks[-1], index[-1] - mark) > 0.4:
            fixed.append(pin)
            marks.append(mark)
    pieces = []
    for place, start, end in zip(fixed, marks, [*marks[1:], index[-1]], strict=True):
        steps = np.linspace(start, end, max(1, round(end - start)), endpoint=False)
        pieces.append(np.append(place, np.interp(steps[1:], index, table)))
    return np.concatenate([*pieces, table[-1:]])
