"""What the figures have in common."""

from typing import Any

from matplotlib import colormaps

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")

STYLE: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "font.size": 10,
    "legend.frameon": False,
    "savefig.dpi": 130,
    "text.usetex": False,
}


def colour(index: int, count: int) -> Any:
    return _COLOURS[index] if count <= len(_COLOURS) else colormaps["turbo"]((index + 0.5) / count)


def plain(text: str) -> str:
    """A user's text, which matplotlib is not to read as mathematics."""
    return text.replace("$", r"\$")


def percent(share: float) -> str:
    """Never rounds some to none, or most to all."""
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{100 * share:.1f}%".replace(".0%", "%")
