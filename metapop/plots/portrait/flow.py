"""The flow of a portrait: its speed as a colour, and orbits that are spread evenly over a chart."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from metapop.analysis.equilibria.games import Games
from metapop.analysis.equilibria.orbits import orbits, velocities
from metapop.analysis.equilibria.points import RestPoints
from metapop.plots.base.style import ink
from metapop.plots.portrait.charts import CUBE, LINE, SIMPLEX, SQUARE, TETRAHEDRON, Chart, Shape, charts_for
from metapop.plots.portrait.marks import arrow_heads, speed_colours

_LEVELS = 24
# In sides of a triangle.
_LENGTH, _BETWEEN_ARROWS = 3.0, 0.5
_IN_A_SOLID = 4
# The slope to an edge up to which an arrow along it does not mislead.
_ASKEW = 0.1
# The steps along a side at which the greatest speed is sought.
_PROBES: dict[Shape, int] = {LINE: 400, SIMPLEX: 40, TETRAHEDRON: 24, SQUARE: 40, CUBE: 4}


def speeds(games: Games, x: np.ndarray) -> np.ndarray:
    """Return speeds in sides of the simplex per unit of time: on an edge, the rate of either frequency."""
    return np.nan_to_num(np.linalg.norm(velocities(games, x), axis=1) / np.sqrt(2), posinf=0)


def speed_scale(shape: Shape, games: Sequence[Games]) -> ScalarMappable:
    x = np.vstack([chart.mixtures(_PROBES[shape]) for chart in charts_for(shape, "faces")])
    fastest = max(speeds(one, x).max() for one in games)
    top = MaxNLocator(10).tick_values(0, fastest)[-1] if fastest > 1e-13 else 1
    return ScalarMappable(Normalize(0, top), speed_colours())


def draw_speed(axes: Axes, chart: Chart, games: Games, scale: ScalarMappable) -> None:
    # Just off the lattice, where an exact tie of best responses would show as a seam.
    x, top = chart.mixtures(64, shift=1e-3), scale.get_clim()[1]
    across, up = chart.points(x).T
    shades = axes.tricontourf(
        across, up, speeds(games, x).clip(0, top), np.linspace(0, top, _LEVELS + 1), cmap=scale.cmap
    )
    # Else viewers of a PDF show seams between the bands.
    shades.set(edgecolor="face", linewidth=0.2, zorder=1)


def draw_orbits(
    axes: Axes,
    charts: Sequence[Chart],
    games: Games,
    found: RestPoints,
    gap: float,
    size: float,
    are_points: bool,
) -> None:
    """Draw orbits so that no start is further than `gap` from one of them. Generations `are_points`."""
    seeds = [np.vstack([*_separatrices(chart, games, found), _seeds(chart)]) for chart in charts]
    starts = np.vstack(seeds)
    halves = orbits(games, np.vstack([starts, starts]), np.repeat([-np.inf, np.inf], len(starts)), _LENGTH)
    paths = iter(zip(halves[: len(starts)], halves[len(starts) :], strict=True))
    for chart, own in zip(charts, seeds, strict=True):
        whole = [joined(*next(paths)) for _ in own]
        chosen = evenly(chart, own, whole, len(own) - len(_seeds(chart)), gap)
        lines, alpha = [chart.points(whole[k]) for k in chosen], 0.2 if are_points else 0.8
        axes.add_collection(
            LineCollection(lines, colors=ink(), linewidths=0.075 * size, alpha=alpha, zorder=3)
        )
        if are_points and lines:
            axes.plot(
                *np.vstack(lines).T, ".", color=ink(), markersize=0.4 * size, markeredgewidth=0, zorder=3
            )
        rests = chart.points(found.x[chart.holds(found.x) & (found.dimension == 0)])
        arrow_heads(axes, *arrows_along(chart, lines, rests), size)


def joined(backward: np.ndarray, forward: np.ndarray) -> np.ndarray:
    is_closed = len(forward) > 1 and (forward[0] == forward[-1]).all()
    return forward if is_closed else np.vstack([backward[:0:-1], forward])


def _seeds(chart: Chart) -> np.ndarray:
    steps = 3 if chart.dimension == 3 else 13 if chart.fills_panel else 8
    # A little off the lattice, since a game's lines of symmetry are orbits that show least.
    return chart.mixtures(steps, shift=1)


def _separatrices(chart: Chart, games: Games, found: RestPoints) -> Iterator[np.ndarray]:
    """Yield starts on the orbits into and out of each saddle of a flat chart, which divide the basins."""
    along, middle = chart.directions, chart.mixtures(1).mean(axis=0)
    for x in found.x[chart.holds(found.x) & (found.dimension == 0)] if chart.dimension == 2 else ():
        inside = x + 1e-5 * (middle - x)
        ahead, behind = (velocities(games, inside + side * 1e-6 * along) for side in (1, -1))
        slopes = np.nan_to_num(ahead - behind, posinf=0, neginf=0)[:, along.argmax(axis=1)]
        rates, ways = np.linalg.eig(slopes.T)
        if rates.real.min() < 0 < rates.real.max():
            starts = x + 2e-3 * np.vstack([ways.T.real, -ways.T.real]) @ along
            yield starts[starts[:, chart.face].min(axis=1) > 2e-5]


def evenly(chart: Chart, seeds: np.ndarray, paths: list[np.ndarray], fixed: int, gap: float) -> list[int]:
    """Choose the first `fixed` orbits, and then always the one from the emptiest spot."""
    room = np.minimum(1.6 * seeds[:, chart.face].min(axis=1), 4 * gap)
    chosen: list[int] = []
    most = _IN_A_SOLID if chart.dimension == 3 else len(seeds)
    while len(chosen) < fixed or (room.max() > gap and len(chosen) < most):
        chosen.append(k := len(chosen) if len(chosen) < fixed else int(room.argmax()))
        room = np.minimum(room, np.linalg.norm(seeds[:, None] - paths[k], axis=2).min(axis=1) / np.sqrt(2))
    return [k for k in chosen if len(paths[k]) > 1]


def arrows_along(chart: Chart, lines: list[np.ndarray], taken: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the places and ways of arrows on the lines, clear of each other, of `taken` and of the rim."""
    rim = [np.linspace(a, b, 60) for a, b in map(chart.points, chart.edges)]
    places, ways, clear = [], [], 0.035 if chart.fills_panel else 0.06
    for line in lines:
        steps = np.diff(line, axis=0)
        gone = np.append(0, np.linalg.norm(steps, axis=1).cumsum())
        is_free = np.linalg.norm(line[:-1, None] - np.vstack(rim), axis=2).min(axis=1) > clear / 2
        count = max(1, round(gone[-1] / _BETWEEN_ARROWS * (1 if chart.fills_panel else 0.7)))
        for aim in (np.arange(count) + 0.5) * gone[-1] / count:
            is_free &= np.linalg.norm(line[:-1, None] - taken, axis=2).min(axis=1, initial=1) > 1.3 * clear
            misses = np.where(is_free & steps.any(axis=1), np.abs(gone[:-1] - aim), np.inf)
            if misses[k := misses.argmin()] < 0.4 * gone[-1] / count:
                places.append(line[k] + steps[k] / 2)
                ways.append(steps[k])
                taken = np.vstack([taken, line[k]])
    return np.reshape(places, (-1, 2)), np.reshape(ways, (-1, 2))


def draw_edges(axes: Axes, chart: Chart, games: Games, found: RestPoints, size: float) -> None:
    """Draw the edges, with an arrow between each two rest points if the flow runs along the edge."""
    for ends in chart.edges:
        corners, dashes = chart.points(ends), (0, (4, 3)) if chart.is_hidden(ends) else "-"
        axes.plot(*corners.T, color=ink(), zorder=3.5, clip_on=False, linewidth=0.12 * size, linestyle=dashes)
        i, absent = (ends[0] - ends[1]).argmax(), ~ends.any(axis=0)
        on_edge = [piece.x[:, i] for piece in found.pieces if not piece.x[:, absent].any()]
        stops = sorted([(0.0, 0.0), (1.0, 1.0), *((shares.min(), shares.max()) for shares in on_edge)])
        shares = np.array([(a + b) / 2 for (_, a), (b, _) in pairwise(stops) if b - a > 0.07])[:, None]
        x = shares * ends[0] + (1 - shares) * ends[1]
        rates = np.nan_to_num(velocities(games, x))
        # A strategy that is absent can arise by revision or mutation.
        is_along = (rates[:, i] != 0) & (np.abs(rates[:, absent]).sum(axis=1) <= _ASKEW * np.abs(rates[:, i]))
        ways = np.outer(np.sign(rates[is_along, i]), corners[0] - corners[1])
        arrow_heads(axes, chart.points(x[is_along]), ways, 1.25 * size)


def draw_gradient(axes: Axes, games: Games, found: RestPoints, scale: ScalarMappable, size: float) -> None:
    """Draw how fast the first of two strategies changes in frequency, over the line of their mixtures."""
    first = np.union1d(np.linspace(0, 1, 801), found.x[:, 0])
    rates = np.nan_to_num(velocities(games, np.column_stack([first, 1 - first]))[:, 0], posinf=0, neginf=0)
    top = scale.get_clim()[1]
    for low, high in pairwise(np.linspace(0, top, _LEVELS + 1)):
        if np.abs(rates).max() <= low:
            break
        band = np.sign(rates) * np.abs(rates).clip(low, high), np.sign(rates) * low
        shade = scale.to_rgba(np.array((low + high) / 2))
        axes.fill_between(first, *band, where=np.abs(rates) > low, color=shade, linewidth=0.2, zorder=1)
    axes.plot(first, rates, color=ink(), linewidth=0.13 * size, zorder=3)
