"""The patches at one time after another: a line as profiles, a lattice as a map, and others as a graph."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from metapop.plots.base.fonts import lend_fonts
from metapop.plots.base.style import add_legend, plain
from metapop.plots.landscape import keep_aspect, scale_caption
from metapop.plots.patches.colours import Mix, colours_caption
from metapop.plots.patches.graph import draw_graph
from metapop.plots.patches.layout import Cells, has_dots, is_line, network_of
from metapop.results.frame import Frame
from metapop.scenario import Scenario

_MOST_MARKED = 40


class PatchPanel:
    """It shows one role."""

    # What moves, besides the title.
    _artists: list[Artist]
    # Sentences to append.
    caption: str

    def __init__(self, axes: Axes, scenario: Scenario, role: int) -> None:
        self.axes, self._mix = axes, Mix(scenario, role)

    def _show(self, x: np.ndarray) -> None:
        raise NotImplementedError

    def add_key(self) -> None:
        self._mix.add_key(self.axes)

    @property
    def moving(self) -> list[Artist]:
        return [*self._artists, self.axes.title]

    def show(self, frame: Frame) -> None:
        assert frame.patches is not None
        self._show(frame.patches[self._mix.rows])
        self.axes.title.set_text(plain(f"{self._mix.role}, t = {frame.time:.4g}".removeprefix(", ")))


def patch_panel(axes: Axes, scenario: Scenario, with_names: bool = True, role: int = 0) -> PatchPanel:
    panel: PatchPanel
    if has_dots(scenario):
        panel = _Graph(axes, scenario, role, with_names)
    else:
        panel = (_Profiles if is_line(network_of(scenario)) else _Map)(axes, scenario, role)
    lend_fonts(axes)
    return panel


class _Graph(PatchPanel):
    def __init__(self, axes: Axes, scenario: Scenario, role: int, with_names: bool) -> None:
        super().__init__(axes, scenario, role)
        self._dots, caption = draw_graph(axes, scenario, with_names)
        self._artists, self.caption = [self._dots], colours_caption(scenario) + caption

    def _show(self, x: np.ndarray) -> None:
        self._dots.set(facecolor=self._mix.colours(x))


class _Map(PatchPanel):
    def __init__(self, axes: Axes, scenario: Scenario, role: int) -> None:
        super().__init__(axes, scenario, role)
        self._cells = cells = Cells(scenario, row=False)
        extent = (*cells.windows[0], *cells.windows[1])
        self._image = axes.imshow(np.zeros((1, 1, 4)), origin="lower", extent=extent, interpolation="nearest")
        keep_aspect(axes)
        axes.spines[:].set_visible(False)
        if cells.labels:
            axes.set(xlabel=plain(cells.labels[0]), ylabel=plain(cells.labels[1]))
        else:
            axes.set_axis_off()
        self._artists = [self._image]
        self.caption = colours_caption(scenario) + cells.caption + scale_caption(cells.windows)

    def _show(self, x: np.ndarray) -> None:
        self._image.set_data(self._mix.colours(self._cells.means(x)).swapaxes(0, 1))


class _Profiles(PatchPanel):
    def __init__(self, axes: Axes, scenario: Scenario, role: int) -> None:
        super().__init__(axes, scenario, role)
        self._cells = cells = Cells(scenario, row=True)
        (size,) = cells.shape
        places = np.linspace(*cells.windows[0], 2 * size + 1)[1::2]
        style, blank = "o-" if size <= _MOST_MARKED else "-", np.full(size, np.nan)
        self._lines = [
            axes.plot(places, blank, style, color=shade, markersize=3.5)[0] for shade in self._mix.shades
        ]
        axes.set(xlabel=plain(cells.labels[0]), ylabel="frequency", xlim=cells.windows[0], ylim=(-0.03, 1.03))
        self._artists, self.caption = [*self._lines], cells.caption

    def add_key(self) -> None:
        add_legend(self.axes, self._lines, self._mix.names)

    def _show(self, x: np.ndarray) -> None:
        for line, row in zip(self._lines, self._cells.means(x), strict=True):
            line.set_ydata(row)
