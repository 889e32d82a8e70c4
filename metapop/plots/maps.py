"""A grid as a coloured mesh that can show one frame after another."""

from functools import lru_cache

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis
from matplotlib.collections import Collection, PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Polygon, Rectangle
from matplotlib.transforms import Affine2D

from metapop.analysis.equilibria.branches import stable_curve
from metapop.analysis.equilibria.games import game_uses
from metapop.plots.base.fonts import lend_fonts
from metapop.plots.base.style import ink, plain, share_colours, short_name, tick_frequencies
from metapop.plots.captions import frequency_label
from metapop.plots.landscape import draw_under, field_under, keep_aspect
from metapop.plots.portrait.charts import HEIGHT, TRIANGLE
from metapop.plots.variables import read_by_game
from metapop.results.cells import counts_per_cell, frequency_edges
from metapop.results.frame import Frame
from metapop.results.labels import role_named
from metapop.results.summary import can_leave
from metapop.scenario import Scenario
from metapop.scenario.grids import bin_ranges, grids_of
from metapop.wording import percent

SHARE_LABEL = "share of all subpopulations per cell"
# From the second and the first frequency of three to a triangle with the first strategy on top.
_TO_TRIANGLE = Affine2D.from_values(1, 0, 0.5, HEIGHT, 0, 0)
# The frequencies that are nearest to those of one set of counts, in individuals.
_HEXAGON = np.array([(2, -1), (1, 1), (-1, 2), (-2, 1), (-1, -1), (1, -2)]) / 3
# Larger hexagons would hide the triangle, and many are slow to draw.
_WIDEST_HEXAGON, _MOST_HEXAGONS_IN_A_ROW = 0.1, 101
# The panels of a figure mostly share a curve.
_stable_curve = lru_cache(maxsize=2)(stable_curve)


def share_scale(agents: int, most: float = 1.0, least: float = 0.0) -> LogNorm:
    """Return a log scale, since a point start holds everything and the tails one subpopulation a cell."""
    least = min(max(1 / agents, 1e-7, least), 0.1)
    return LogNorm(least, min(1.0, max(most, 10 * least)))


def least_shown(scenario: Scenario) -> float:
    """Return the share below which a cell is empty, or holds only the trace that a solver leaves."""
    return 0.5 / max(scenario.run.pooled_agents, 100_000)


def time_and_outside(scenario: Scenario, frame: Frame, of: str = "") -> str:
    """Return a frame's title. It names the share outside only if there is one."""
    is_named = frame.outside > 1e-9 and can_leave(scenario)
    return f"t = {frame.time:.4g}" + f", {percent(frame.outside)} outside{of}" * is_named


class MapPanel:
    """The grid `name` of density.nc, with the first axis of space running across.

    `mirrored` shows the second of two strategies in place of the first. A red curve marks the stable rest
    points of selection; it follows `scenario`, which may be replaced by one with other numbers.
    `is_whole` is for windows that hold the whole population, in which space.range is outlined.
    """

    def __init__(
        self,
        axes: Axes,
        scenario: Scenario,
        name: str,
        windows: tuple[tuple[float, float], ...],
        scale: Normalize | None = None,
        mirrored: bool = False,
        with_tracked: bool = False,
        with_curve: bool = True,
        is_whole: bool = False,
    ) -> None:
        grid = next(grid for grid in grids_of(scenario) if name in (grid.name, *grid.means))
        self.axes, self._name, self._mirrored = axes, name, mirrored
        self._transposed, self._is_share = grid.kind in ("occupancy", "joint"), name == grid.name
        self._up, self._across = grid.rows[::-1] if self._transposed else grid.rows
        is_triangle = grid.kind == "simplex"
        self._up += mirrored
        self._least_shown, self._is_whole = least_shown(scenario), is_whole
        names, d = scenario.state_names, len(scenario.strategies)
        shape = grid.shape[::-1] if self._transposed else grid.shape
        up_edges, across_edges = (
            frequency_edges(scenario, row) if row < d else np.linspace(*windows[row - d], cells + 1)
            for row, cells in zip((self._up, self._across), shape, strict=True)
        )
        self._possible: tuple[np.ndarray, ...] | None = None
        self.mesh: Collection
        if is_triangle and counts_per_cell(scenario, self._up) == 1 and shape[0] <= _MOST_HEXAGONS_IN_A_ROW:
            self.mesh = self._add_hexagons(shape[0] - 1)
        else:
            # A mesh is drawn several times faster than a resampled image.
            self.mesh = axes.pcolormesh(across_edges, up_edges, np.full(shape, np.nan))
        self.mesh.set(
            rasterized=True,
            cmap=share_colours() if self._is_share else "plasma",
            norm=scale or (share_scale(scenario.run.pooled_agents) if self._is_share else Normalize(0, 1)),
        )
        self.label = SHARE_LABEL
        if not self._is_share:
            self.label = frequency_label(scenario, names[grid.means.index(name)], of="mean frequency")
        (self._dots,) = axes.plot([], [], "o", color=ink(0.87), zorder=2.7, scalex=False, scaley=False)
        size = 2.8 if scenario.has_spread else 6
        self._dots.set(markersize=size, markeredgecolor=ink(0), markeredgewidth=0.3, visible=with_tracked)
        (self._curve,) = axes.plot(
            [], [], color="#E8112D", linewidth=1.1, clip_on=False, scalex=False, scaley=False, zorder=2.6
        )
        self._windows = windows
        self._curve_for: object = None
        self.scenario = scenario
        self._has_curve = with_curve and self._up < d and self._across == d and not read_by_game(scenario)
        if is_triangle:
            self._make_triangle(names[self._up : self._up + 3], -up_edges[0])
        else:
            axes.spines[:].set_visible(True)
            self._label(axes.xaxis, self._across, across_edges)
            self._label(axes.yaxis, self._up, up_edges)
        shown = tuple(row - d for row in (self._across, self._up) if row >= d)
        self.field = field_under(scenario, shown)
        self._contours = draw_under(axes, scenario, self.field, windows, shown) if self.field else []
        if len(shown) == 2:
            keep_aspect(axes)
        elif grid.kind == "joint":
            axes.set(aspect="equal", xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
        if is_whole and shown:
            ranges = [(up_edges[0], up_edges[-1])] * d + bin_ranges(scenario)[d:]
            self._outline_window(ranges[self._across], ranges[self._up])
        lend_fonts(axes)

    def _label(self, axis: XAxis | YAxis, row: int, edges: np.ndarray) -> None:
        name = self.scenario.state_names[row]
        if name not in self.scenario.strategies:
            axis.set_label_text(plain(name))
            return
        axis.set_label_text(frequency_label(self.scenario, name))
        # Else the frame hides those in which a strategy has won.
        self.axes.set(**{f"{axis.axis_name}lim": (edges[0] - 0.025, edges[-1] + 0.025)})
        tick_frequencies(axis, edges)

    def _outline_window(self, across: tuple[float, float], up: tuple[float, float]) -> None:
        size = across[1] - across[0], up[1] - up[0]
        box = Rectangle((across[0], up[0]), *size, fill=False, edgecolor=ink(), linewidth=0.8, linestyle="--")
        self.axes.add_artist(box).set_zorder(2.5)

    def _add_hexagons(self, size: int) -> Collection:
        """Add a hexagon for each set of counts, which treats the three strategies alike."""
        counts = np.arange(size + 1)
        self._possible = np.nonzero(np.add.outer(counts, counts) <= size)
        centres = np.column_stack(self._possible[::-1]) / size
        corners = centres[:, None] + _HEXAGON * min(1 / size, _WIDEST_HEXAGON)
        hexagons = PolyCollection(list(corners), linewidths=0, antialiaseds=False)
        hexagons.set_array(np.full(len(centres), np.nan))
        return self.axes.add_collection(hexagons, autolim=False)

    def _make_triangle(self, strategies: tuple[str, ...], overhang: float) -> None:
        """Frame the simplex. Cells of whole counts that have lost a strategy reach `overhang` beyond it."""
        axes = self.axes
        outline = axes.add_patch(Polygon(TRIANGLE, fill=False, edgecolor=ink(), linewidth=0.8))
        for artist in (self.mesh, self._dots):
            artist.set_transform(_TO_TRIANGLE + axes.transData)
        if self._possible:
            room = 1.2 * min(overhang, _WIDEST_HEXAGON / 2)
        else:
            room, wider = 2 * overhang, (1 + 3 * overhang) * np.array([(0, 1), (1, 0), (0, 0)]) - overhang
            self.mesh.set_clip_path(Polygon(wider, transform=self.mesh.get_transform()) if room else outline)
        for name, (across, up), side in zip(strategies, TRIANGLE, ("center", "right", "left"), strict=True):
            shift = 0.02 + room if up else -0.07 - room
            axes.text(across, up + shift, plain(f"all {name}"), horizontalalignment=side)
        if role := role_named(self.scenario, strategies[0]):
            along = axes.text(0.17 - room, HEIGHT / 2 + 0.05, plain(short_name(role)), rotation=60)
            along.set(horizontalalignment="center", verticalalignment="center", fontweight="bold")
        axes.set(xlim=(-0.02 - room, 1.02 + room), ylim=(-0.09 - room, HEIGHT + 0.09 + room))
        axes.set(aspect="equal", xticks=[], yticks=[])
        axes.spines[:].set_visible(False)

    def add_colour_bar(self) -> None:
        lend_fonts(self.axes.figure.colorbar(self.mesh, ax=self.axes, label=self.label, aspect=30).ax)

    @property
    def moving(self) -> list[Artist]:
        on_top = [*self._contours, *self.axes.patches, *self.axes.spines.values()]
        return [self.mesh, *on_top, self._curve, self._dots, self.axes.title]

    def show(self, frame: Frame) -> None:
        values = frame.grids[self._name]
        values = values.T if self._transposed else values[::-1] if self._mirrored else values
        values = values[self._possible] if self._possible else values
        self.mesh.set_array(np.ma.masked_less(values, self._least_shown) if self._is_share else values)
        self._dots.set_data(frame.tracked[self._across], frame.tracked[self._up])
        if self._has_curve:
            self._show_curve(frame.time)
        if self._is_whole:
            shown = f"{percent(1 - frame.outside)} of the" if frame.outside else "the whole"
            self.axes.title.set_text(f"t = {frame.time:.4g}, {shown} population")
        else:
            self.axes.title.set_text(time_and_outside(self.scenario, frame, " the window"))

    def _show_curve(self, time: float) -> None:
        wanted = self.scenario, time if "t" in game_uses(self.scenario) else 0.0
        if wanted != self._curve_for:
            places, x = _stable_curve(self.scenario, *self._windows[0], wanted[1])
            self._curve.set_data(places, x[:, self._up])
            self._curve_for = wanted

    @property
    def shows_curve(self) -> bool:
        return bool(np.size(self._curve.get_xdata()))
