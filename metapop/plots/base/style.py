"""What the figures have in common."""

import textwrap
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context, rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis
from matplotlib.colors import to_rgb

from metapop.plots.base.fonts import lend_fonts
from metapop.scenario.base.axes import Axis

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_LONGEST_NAME = 18

_STYLE: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "font.size": 10,
    "savefig.dpi": 130,
    "svg.hashsalt": "metapop",
    "text.usetex": False,
}


def colour(index: int, count: int) -> Any:
    if count > len(_COLOURS):
        return colormaps["turbo"]((index + 0.5) / count)
    return ink() if _COLOURS[index] == "#000000" else _COLOURS[index]


def ink(strength: float = 1.0) -> tuple[float, ...]:
    """Blend the background's colour at 0 into the text's at 1, so that a dark style needs nothing else."""
    ends = zip(to_rgb(rcParams["axes.facecolor"]), to_rgb(rcParams["text.color"]), strict=True)
    return tuple((1 - strength) * paper + strength * text for paper, text in ends)


def share_colours() -> str:
    """Return the colour map in which a larger share stands out more from the background."""
    return "viridis_r" if sum(ink(0)) >= sum(ink(1)) else "viridis"


def colour_scale(ring: Axis | None, otherwise: str) -> dict[str, Any]:
    """Return options for pcolormesh. The two ends of a ring look alike, and neither like a blank cell."""
    return {"cmap": "twilight_shifted", "vmin": ring.low, "vmax": ring.high} if ring else {"cmap": otherwise}


def tick_frequencies(axis: XAxis | YAxis, edges: np.ndarray) -> None:
    """Keep the ticks within 0 and 1 where cells reach well beyond, as a small subpopulation's do."""
    if edges[0] < -0.04:
        axis.set_ticks([0, 0.5, 1])


def plain(text: str) -> str:
    """Escape a user's text, so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def short_name(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 9]}…{name[-8:]}"


def axis_label(name: str) -> str:
    """Wrap a name into lines that fit along the side of a panel."""
    return plain(textwrap.fill(name, 28))


def add_legend(axes: Axes, lines: Sequence[Artist], names: Sequence[str], beside: bool = True) -> None:
    """Put a legend beside the axes, or in rows above them."""
    labels = [plain(name) for name in names]
    place: dict[str, Any]
    if beside:
        place = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "ncols": 1 + (len(names) - 1) // 16}
    else:
        columns = max(1, min(len(names), 48 // (max(map(len, labels)) + 5)))
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": columns, "columnspacing": 1}
    # Labels are passed apart, since matplotlib hides those of lines that start with "_".
    axes.legend(lines, labels, frameon=False, **place)
    lend_fonts(axes)


# matplotlib's settings and its parser of mathematics are shared by all threads.
_drawing = threading.RLock()


@contextmanager
def house_style() -> Iterator[None]:
    with _drawing, rc_context(_STYLE), warnings.catch_warnings():
        # A name in a script that no font has is drawn as boxes, which says as much.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield
