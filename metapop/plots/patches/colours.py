"""A mix of strategies as one colour, and the key to such colours."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, to_rgb
from matplotlib.patches import Patch, Polygon
from matplotlib.transforms import ScaledTranslation

from metapop.plots.base.fonts import lend_fonts
from metapop.plots.base.style import add_legend, colour, ink, plain, short_name
from metapop.plots.portrait.charts import HEIGHT, TRIANGLE
from metapop.results.labels import role_named
from metapop.scenario import Scenario

# A blend of more colours could stand for many mixes.
_MOST_BLENDED = 3


class Mix:
    """The strategies of one role. They keep the colours that they have in other figures."""

    def __init__(self, scenario: Scenario, role: int) -> None:
        self.rows, self.names = list(scenario.space.spans[role]), scenario.space.simplices[role]
        self.shades = [colour(k, len(scenario.strategies)) for k in self.rows]
        self.role = short_name(role_named(scenario, self.names[0]))

    def colours(self, x: np.ndarray) -> np.ndarray:
        return mix_colours(x, self.shades)

    def add_key(self, axes: Axes) -> None:
        """Put a bar, a triangle or a legend at the right."""
        count, names = len(self.rows), [short_name(name) for name in self.names]
        if count > _MOST_BLENDED:
            add_legend(axes, [Patch(color=shade) for shade in self.shades], names)
            return
        # In inches, since a map may have any shape.
        beside = axes.figure.dpi_scale_trans + ScaledTranslation(1, 0.5, axes.transAxes)  # type: ignore[arg-type]
        key = axes.inset_axes(
            (0.15, -0.9, 0.14, 1.8) if count == 2 else (0.3, -0.45, 1, 0.9), transform=beside
        )
        if count == 2:
            first = np.linspace(0, 1, 255)
            scale = ScalarMappable(cmap=ListedColormap(self.colours(np.array([first, 1 - first]))))
            axes.figure.colorbar(scale, cax=key, label=plain(f"frequency of {names[0]}"), ticks=[0, 0.5, 1])
        else:
            _draw_triangle(key, names, self.shades)
        lend_fonts(key)


def mix_colours(x: np.ndarray, shades: Sequence[Any]) -> np.ndarray:
    """Return RGBA along a new last axis, for a role's frequencies by (strategy, ...). NaN is transparent."""
    count, known = len(x), np.nan_to_num(x)
    palette, grey = np.array(list(map(to_rgb, shades))), np.array(ink(0.13))
    if count <= _MOST_BLENDED:
        # What all have in common is grey. A plain blend of all would pass for the green one.
        tint = np.tensordot(known - known.min(axis=0), palette - grey, (0, 0))
    else:
        lead = (count * known.max(axis=0) - 1) / (count - 1)
        tint = lead[..., None] * (palette - grey)[known.argmax(axis=0)]
    return np.concatenate([(grey + tint).clip(0, 1), ~np.isnan(x[0, ..., None])], axis=-1)


def colours_caption(scenario: Scenario) -> str:
    """Return the sentence to append where the key does not say it all."""
    has_many = max(map(len, scenario.space.spans)) > _MOST_BLENDED
    return " Colour: the commonest strategy, greyer as its share falls." * has_many


def _draw_triangle(axes: Axes, names: Sequence[str], shades: Sequence[Any]) -> None:
    across, first = np.meshgrid(*[np.linspace(0, 1, 96)] * 2)
    x = np.array([first, across - first / 2, 1 - across - first / 2]).clip(0)
    image = axes.imshow(mix_colours(x, shades), origin="lower", extent=(0, 1, 0, HEIGHT))
    image.set_clip_path(Polygon(TRIANGLE, transform=axes.transData))
    # Long names would meet below the triangle, or reach into the map.
    are_long = max(map(len, names[1:])) > 8
    for name, (right, up) in zip(names, TRIANGLE, strict=True):
        place = right, up + 0.05 if up else -0.16 - 0.16 * (are_long and right == 0)
        side = "left" if are_long and right == 0 else "center"
        axes.text(*place, plain(name), horizontalalignment=side, fontsize="small")
    axes.set_axis_off()
