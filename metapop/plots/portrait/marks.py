"""How a portrait marks rest points and the way of the flow. Colours follow matplotlib's theme."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.transforms import Affine2D, IdentityTransform

from metapop.analysis.equilibria.points import RestPoints
from metapop.plots.base.style import ink

CLASSES = ("stable", "saddle", "unstable", "neutral", "undetermined")
_GREY = "#9a9a9a"
_HEAD = Path([(0.6, 0), (-0.5, 0.42), (-0.25, 0), (-0.5, -0.42), (0.6, 0)], closed=True)


def paper() -> Any:
    return rcParams["figure.facecolor"]


def _is_dark() -> bool:
    return sum(ink()) > 1.5


def path_colour() -> str:
    return "#FF9457" if _is_dark() else "#D5400A"


def path_lines(axes: Axes, small: float) -> tuple[Line2D, Line2D, Line2D, Line2D]:
    """Add empty lines for a cloud of subpopulations, a path, its start and its end."""
    cloud = Line2D([], [], linestyle="", marker=".", markersize=4 * small, alpha=0.5, zorder=6)
    path = Line2D([], [], linewidth=2 * small, zorder=3.8)
    start = Line2D([], [], linestyle="", marker="s", markersize=5 * small, zorder=7)
    # A ring, through which the rest point that it reaches can be seen.
    end = Line2D([], [], linestyle="", marker="o", markersize=14 * small, zorder=9)
    end.set(markerfacecolor="none", markeredgewidth=2 * small)
    for line in (cloud, path, start, end):
        axes.add_artist(line).set(color=path_colour(), clip_on=False, in_layout=False)
    return cloud, path, start, end


def path_entry() -> Line2D:
    return Line2D([0, 1], [0, 0], color=path_colour(), marker="s", markersize=5)


def speed_colours() -> Colormap:
    """Return a colour map that is faint enough for ink to stand out on all of it."""
    name, ends = ("viridis", (0.0, 0.55)) if _is_dark() else ("YlGnBu", (0.02, 0.56))
    return ListedColormap(colormaps[name](np.linspace(*ends, 256)))


def _fill(kind: str) -> Any:
    return {"unstable": paper(), "neutral": _GREY, "undetermined": _GREY}.get(kind, ink())


def point_style(kind: str, scale: float = 1.0) -> dict[str, Any]:
    return {
        "marker": "D" if kind == "undetermined" else "o",
        "linestyle": "",
        "markersize": (7.5 if kind == "undetermined" else 9) * scale,
        "markeredgecolor": ink(),
        "markeredgewidth": 1.2 * scale,
        "markerfacecolor": _fill(kind),
        "markerfacecoloralt": paper(),
        "fillstyle": "left" if kind == "saddle" else "full",
    }


def _line_styles(kind: str, scale: float) -> list[dict[str, Any]]:
    """Return the styles of a tube, which is filled as a point of that class is."""
    tube = {"linewidth": 6 * scale, "color": ink(), "solid_capstyle": "butt"}
    core = tube | {"linewidth": 3.8 * scale, "color": _fill(kind)}
    return [tube, core | {"color": paper(), "dashes": (1, 1)} if kind in ("saddle", "undetermined") else core]


def _area_style(kind: str) -> dict[str, Any]:
    hatch = {"unstable": "oo", "saddle": "xx", "undetermined": ".."}.get(kind)
    return {"facecolor": (_GREY, 0.6 if kind == "neutral" else 0.15), "edgecolor": _GREY, "hatch": hatch}


def draw_rest_points(
    axes: Axes, placed: Callable[[np.ndarray], np.ndarray], found: RestPoints, scale: float
) -> dict[str, Any]:
    """Draw the rest points, and return the legend's entry for each kind that was drawn."""
    entries: dict[str, Any] = {}
    # Of the pieces of a larger set, a matrix's neutral one is convex, and so can cover the others' outlines.
    for piece in sorted(found.pieces, key=lambda p: (CLASSES.index(p.stability[0]), p.dimension[0])):
        kind, points = piece.stability[0], placed(piece.x)
        if np.isnan(points).any():
            continue
        if not piece.dimension[0]:
            axes.plot(*points.T, zorder=8, clip_on=False, **point_style(kind, scale))
            entries[kind] = Line2D([], [], **point_style(kind))
        elif piece.dimension[0] == 1:
            for style in _line_styles(kind, scale):
                axes.plot(*placed(_in_a_row(piece.x)).T, zorder=5, clip_on=False, **style)
            entries[f"{kind} line"] = tuple(Line2D([], [], **style) for style in _line_styles(kind, 1))
        else:
            axes.fill(*_outline(points).T, zorder=2, linewidth=0.8, **_area_style(kind))
            entries[f"{kind} set"] = Patch(**_area_style(kind))
    return entries


def in_order(entries: dict[str, Any]) -> dict[str, Any]:
    """Sort the entries of rest points by class, with lines and sets last."""
    return dict(sorted(entries.items(), key=lambda e: (" " in e[0], CLASSES.index(e[0].split()[0]))))


def _in_a_row(x: np.ndarray) -> np.ndarray:
    """Order the points of a curve, each followed by its nearest. Where it forks, the row has a gap."""
    gaps = np.linalg.norm(x[:, None] - x, axis=2) + np.diag(np.full(len(x), np.inf))
    far, row = 3 * gaps.min(axis=1).max(), [0]
    for _ in range(len(x) - 1):
        gaps[:, row[-1]] = np.inf
        row.append(int(gaps[row[-1]].argmin()))
    steps, drawn = np.linalg.norm(np.diff(x[row], axis=0), axis=1), x[row]
    runs = np.split(drawn, np.flatnonzero(steps > far) + 1)
    joined = [np.full((1, x.shape[1]), np.nan)]
    for run in runs:
        # Each end goes on to the nearest point that is not just behind it, as where a loop closes.
        ends = []
        for end, behind in ((run[0], run[:6]), (run[-1], run[-6:])):
            others = x[~(x[:, None] == behind).all(axis=2).any(axis=1)]
            near = others[np.linalg.norm(others - end, axis=1) <= far / 1.2]
            ends.append(near[np.argsort(np.linalg.norm(near - end, axis=1))[:1]])
        joined += [ends[0], run, ends[1], joined[0]]
    return np.vstack(joined)


def _outline(points: np.ndarray) -> np.ndarray:
    ways = np.exp(2j * np.pi * np.arange(180) / 180)
    return points[(points @ np.array([ways.real, ways.imag])).argmax(axis=0)]


def arrow_heads(axes: Axes, places: np.ndarray, ways: np.ndarray, size: float) -> None:
    """Draw heads from two arrays by (arrow, coordinate). Unless they are level, they need equal scales."""
    heads = [_HEAD.transformed(Affine2D().rotate(angle)) for angle in np.arctan2(ways[:, 1], ways[:, 0])]
    if heads:
        arrows = PathCollection(heads, [size**2], offsets=places, offset_transform=axes.transData, zorder=4)
        arrows.set(transform=IdentityTransform(), facecolor=ink(), linewidth=0, clip_on=False)
        axes.add_collection(arrows, autolim=False)
