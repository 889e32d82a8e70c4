"""The panels and the legend that a fit's figures share."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from metapop.plots.base.figure_layout import panels
from metapop.plots.base.style import add_legend, plain, short_name

MOST_PANELS = 12


def first_panels(
    title: str, names: Sequence[str], caption: str, height: float = 2.6
) -> tuple[Figure, dict[str, Axes]]:
    if len(names) > MOST_PANELS:
        caption = f"{caption} The first {MOST_PANELS} of {len(names):,} panels.".strip()
    return panels(title, names[:MOST_PANELS], caption, height=height)


def wrapped(name: str) -> str:
    """Wrap a name into lines that fit across a panel."""
    return plain(textwrap.fill(name, 32, max_lines=3, placeholder="…"))


def add_colour_key(axes: Axes, shades: Mapping[str, Any], figure: Figure) -> None:
    """Name the colours at the end of the row of `axes`, and widen the figure to make room."""
    row = [other for other in figure.axes if other.get_position().y0 == axes.get_position().y0]
    lines = [Line2D([], [], color=shade, linewidth=2) for shade in shades.values()]
    labels = [short_name(name) for name in shades]
    add_legend(row[-1], lines, labels)
    columns = 1 + (len(shades) - 1) // 16
    figure.set_figwidth(figure.get_figwidth() + columns * (0.7 + 0.08 * max(map(len, labels))))
