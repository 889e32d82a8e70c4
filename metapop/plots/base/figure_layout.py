"""Whole figures: their titles, their panels and their files."""

import io
import math
import re
import textwrap
import unicodedata
from bisect import bisect
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any

from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont
from matplotlib.ticker import LogFormatterSciNotation

from metapop.plots.base.fonts import lend_fonts
from metapop.plots.base.style import house_style, plain
from metapop.scenario import Scenario
from metapop.scenario.document.names import MAX_STRATEGIES
from metapop.scenario.sections.space import MAX_AXES

# Enough for the most strategies and axes, which come first. Observables may be a thousand.
_MOST_PANELS = MAX_STRATEGIES + MAX_AXES
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# Without a date in it, a file that is drawn again is the same file. Packing harder takes twice as long.
_SAVING: dict[str, dict[str, Any]] = {
    "png": {"pil_kwargs": {"compress_level": 3}},
    "pdf": {"metadata": {"CreationDate": None}},
    "svg": {"metadata": {"Date": None}},
}


def rendered(figures: Iterable[tuple[str, Figure]], suffix: str = "png") -> dict[str, bytes]:
    """Return each figure's file, by name. Pass a generator, so that they are made in the house style."""
    files = {}
    with house_style():
        for name, figure in figures:
            lend_fonts(figure)
            _fix_layout(figure)
            figure.savefig(file := io.BytesIO(), format=suffix, **_SAVING[suffix])
            files[name] = file.getvalue()
    return files


def _fix_layout(figure: Figure) -> None:
    """Lay the figure out now, since savefig would draw all of it once more to do so."""
    if engine := figure.get_layout_engine():
        figure.set_dpi(rcParams["savefig.dpi"])
        for axes in figure.axes:
            _spare_measuring(axes)
        engine.execute(figure)
        figure.set_layout_engine(None)


def _spare_measuring(axes: Axes) -> None:
    """Leave spines and empty labels out of the layout. Each costs a search for ticks, and matters little."""
    axes.spines[:].set_in_layout(False)
    for axis in (axes.xaxis, axes.yaxis):
        if not axis.label.get_text():
            axis.set_label_coords(0, 0)


class _PowersOfTen(LogFormatterSciNotation):
    """Labels in ordinary letters, since matplotlib's mathematics is slow to start."""

    def __call__(self, value: float, position: int | None = None) -> str:
        label = super().__call__(value, position)
        power = re.fullmatch(r"\$\\mathdefault\{10\^\{(-?\d+)\}\}\$", label)
        return "10" + power[1].translate(_RAISED) if power else label


def add_shared_bar(figure: Figure, scale: ScalarMappable, **options: Any) -> None:
    """Add a colour bar beside all panels. It belongs to few, since the layout measures it anew for each."""
    spans = {axes: spec for axes in figure.axes if (spec := axes.get_subplotspec())}
    by_row = sorted(spans, key=lambda axes: spans[axes].num1)
    outermost = by_row[0], max(by_row[::-1], key=lambda axes: spans[axes].colspan.stop), by_row[-1]
    has_raised_digits = "DejaVu" in findfont(FontProperties())
    ticks = _PowersOfTen() if has_raised_digits and isinstance(scale.norm, LogNorm) else None
    # It would push these panels towards itself, out of line with the others.
    figure.colorbar(scale, ax=list(dict.fromkeys(outermost)), panchor=False, format=ticks, **options)


def new_axes(given: Axes | None) -> Axes:
    """Return the given axes, or else new ones."""
    if given is not None:
        return given
    # Only now: pyplot picks a window system, which the command line and the page must not.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def entitle(figure: Figure, subject: Scenario | str, caption: str) -> None:
    width = figure.get_figwidth()
    title = subject if isinstance(subject, str) else subject.description or subject.name
    title = _shortened(" ".join(title.split()), int(10 * width))
    lines = textwrap.wrap(caption, int(11 * width))
    # Lines of about one length, with no word left alone on the last.
    even = textwrap.wrap(caption, min(int(11 * width), len(caption) // max(1, len(lines)) + 12))
    figure.suptitle(plain("\n".join([title, *min(even, lines, key=len)])), fontsize=11)


def _shortened(text: str, columns: int) -> str:
    """Cut the text by letters, since not every script has spaces. East Asian ones are twice as wide."""
    ends = list(accumulate(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in text))
    if not ends or ends[-1] <= columns:
        return text
    kept = text[: bisect(ends, columns - 3)]
    words = kept.rpartition(" ")[0]
    return f"{words if len(words) > 0.7 * len(kept) else kept}..."


def titled_figure(subject: Scenario | str, width: float, height: float, caption: str) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    entitle(figure, subject, caption)
    return figure


def rows_and_columns(count: int, widest: int = 3) -> tuple[int, int]:
    """Lay out so many panels. Four make a square."""
    columns = 2 if count == 4 else min(count, widest)
    return math.ceil(count / columns), columns


def panels(
    subject: Scenario | str, names: Sequence[str], caption: str, width: float = 3.7, height: float = 2.6
) -> tuple[Figure, dict[str, Axes]]:
    """Return a figure with axes for each name. If the names are too many, the caption says so."""
    if len(names) > _MOST_PANELS:
        caption = f"{caption.rstrip('. ')}. The last {len(names) - _MOST_PANELS:,} are only in the tables."
        names = names[:_MOST_PANELS]
    rows, columns = rows_and_columns(len(names), max(3, math.isqrt(len(names))))
    figure = titled_figure(subject, max(6.5, width * columns), max(3.9, height * rows + 0.9), caption)
    return figure, {name: figure.add_subplot(rows, columns, k) for k, name in enumerate(names, 1)}
