"""The page's plots, as images in two rows."""

import io
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from metapop.app.view import View, curve_choices
from metapop.formulas.arithmetic import CONDITIONS
from metapop.model import MetapopModel
from metapop.plots.curves import CurvePanel
from metapop.plots.flipbook import Flipbook
from metapop.plots.maps import MapPanel, density_of
from metapop.plots.style import house_style, plain
from metapop.results.circular import circular_axes
from metapop.scenario import Scenario

# The board's shape in inches: that of a laptop's window beside the controls.
_WIDTH, _HEIGHT, _DOTS_PER_INCH = 11.0, 6.6, 115
# The page's grid has this many columns, so that a row can hold one, two or three plots.
COLUMNS = 6


class Picture(NamedTuple):
    name: str
    columns: int
    jpeg: bytes


class Board:
    """It holds no model, so it serves again after Reset or a change of numbers."""

    def __init__(self, scenario: Scenario, view: View) -> None:
        self._view, strategy = view, view.strategy_in(scenario)
        density, mirrored = density_of(scenario, strategy)
        maps = {"density": density} | ({"simplex": "simplex"} if len(scenario.strategies) == 3 else {})
        if len(scenario.axes) > 1:
            maps |= {"occupancy": "occupancy", "mean-frequency": f"mean_{strategy}"}
        names = [*maps, "frequencies", "observables"]
        on_top = {3: 1, 4: 2}.get(len(names), 3)
        self._columns = {
            name: COLUMNS // (on_top if k < on_top else len(names) - on_top) for k, name in enumerate(names)
        }
        curves = curve_choices(scenario)[view.curves_in(scenario)]
        with house_style():
            self._maps = {
                name: MapPanel(
                    self._axes(name),
                    scenario,
                    grid,
                    view.windows(scenario),
                    mirrored=mirrored and name == "density",
                    with_tracked=name != "mean-frequency",
                )
                for name, grid in maps.items()
            }
            for panel in self._maps.values():
                panel.add_colour_bar()
                panel.axes.title.set_fontsize("small" if on_top == 3 else "medium")
            self._curves = {
                name: CurvePanel(self._axes(name), shown, scenario, with_spread=False, beside=False)
                for name, shown in (("frequencies", scenario.strategies), ("observables", curves))
            }
        band = ", with 95% band" * (not scenario.interaction)
        self._curves["frequencies"].axes.set(ylabel=f"mean frequency{band}", ylim=(-0.01, 1.01))
        formulas = [scenario.observables.get(name) for name in curves]
        are_probabilities = all(formula and formula.node.op in CONDITIONS for formula in formulas)
        kind = "probability" if are_probabilities else "mean"
        ring = circular_axes(scenario).get(curves[0])
        self._known_limits = (ring.low, ring.high) if ring else (0.0, 1.0) if are_probabilities else None
        label = f"{curves[0] if len(curves) == 1 else kind}{band}"
        self._curves["observables"].axes.set(ylabel=plain(label))
        panels: dict[str, MapPanel | CurvePanel] = {**self._maps, **self._curves}
        self._books = {
            name: Flipbook(panel.axes.figure.figure, panel.moving) for name, panel in panels.items()
        }
        self._limits: tuple[float, float] | None = None

    @staticmethod
    def key(scenario: Scenario, view: View) -> tuple[object, ...]:
        """Equal where one board serves."""
        size = scenario.run.agents, scenario.run.duration, scenario.interaction, tuple(scenario.data_digests)
        return scenario.source, scenario.strategies, scenario.axes, tuple(curve_choices(scenario)), size, view

    def _axes(self, name: str) -> Axes:
        size = _WIDTH * self._columns[name] / COLUMNS, _HEIGHT / 2
        return Figure(figsize=size, dpi=_DOTS_PER_INCH, layout="constrained").add_subplot()

    def pictures(self, model: MetapopModel) -> list[Picture]:
        frame, summary = self._view.frame(model), model.datacollector.model_vars
        with house_style():
            for panel in self._maps.values():
                panel.scenario = model.spec
                panel.show(frame)
            self._curves["frequencies"].show(summary)
            self._fit(*self._curves["observables"].show(summary), afresh=model.frame == 0)
            images = {name: book.picture() for name, book in self._books.items()}
        pictures = []
        for name, image in images.items():
            # Five times quicker to write than PNG, and at this quality hard to tell from it.
            image.save(file := io.BytesIO(), "JPEG", quality=93, subsampling=0)
            pictures.append(Picture(name, self._columns[name], file.getvalue()))
        return pictures

    def _fit(self, low: float, high: float, afresh: bool) -> None:
        """With room to spare, since new limits mean drawing the axes again."""
        bottom, top = (low, high) if afresh or not self._limits else self._limits
        spare = high - low
        limits = low - spare if low < bottom else bottom, high + spare if high > top else top
        limits = self._known_limits or limits
        if limits != self._limits:
            self._limits = bottom, top = limits
            margin = 0.02 * (top - bottom) if top - bottom > 1e-9 * abs(top) else 0.05 * abs(top) or 0.05
            self._curves["observables"].axes.set_ylim(bottom - margin, top + margin)
            self._books["observables"].redraw_backdrop()
