"""What the figures have in common."""

import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from matplotlib import colormaps, rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from metapop.scenario.axes import Axis

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")

_STYLE: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "font.size": 10,
    "savefig.dpi": 130,
    "svg.hashsalt": "metapop",
    "text.usetex": False,
}


def colour(index: int, count: int) -> Any:
    return _COLOURS[index] if count <= len(_COLOURS) else colormaps["turbo"]((index + 0.5) / count)


def colour_scale(ring: Axis | None, otherwise: str) -> dict[str, Any]:
    """For pcolormesh. The two ends of a ring look alike, and neither like a blank cell."""
    return {"cmap": "twilight_shifted", "vmin": ring.low, "vmax": ring.high} if ring else {"cmap": otherwise}


def plain(text: str) -> str:
    """A user's text, which matplotlib is not to read as mathematics."""
    return text.replace("$", r"\$")


def add_legend(axes: Axes, lines: Sequence[Artist], names: Sequence[str], beside: bool = True) -> None:
    """Beside the axes, or in rows above them."""
    labels = [plain(name) for name in names]
    if beside:
        place: dict[str, Any] = {
            "loc": "center left",
            "bbox_to_anchor": (1, 0.5),
            "ncols": 1 + (len(names) - 1) // 16,
        }
    else:
        columns = max(1, min(len(names), 48 // (max(map(len, labels)) + 5)))
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": columns, "columnspacing": 1}
    # Labels are passed apart, since matplotlib hides those of lines that start with "_".
    axes.legend(lines, labels, frameon=False, **place)


# matplotlib's settings and its parser of mathematics are shared by all threads.
_drawing = threading.RLock()


@contextmanager
def house_style() -> Iterator[None]:
    with _drawing, rc_context(_STYLE), warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes, which says as much.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield
