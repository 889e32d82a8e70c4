"""Whole figures: their titles, their panels and their files."""

import io
import math
import textwrap
from collections.abc import Iterable, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from metapop.plots.style import house_style, plain
from metapop.scenario import Scenario

_MOST_PANELS = 12
# Without a date in it, a file that is drawn again is the same file.
_UNDATED: dict[str, dict[str, None]] = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}


def rendered(figures: Iterable[tuple[str, Figure]], suffix: str = "png") -> dict[str, bytes]:
    """Each figure's contents, by its name. Pass a generator, so that they are made in the house style."""
    files = {}
    with house_style():
        for name, figure in figures:
            figure.savefig(file := io.BytesIO(), format=suffix, metadata=_UNDATED[suffix])
            files[name] = file.getvalue()
    return files


def new_axes(given: Axes | None) -> Axes:
    """Unless some are given."""
    if given is not None:
        return given
    # Only now: pyplot picks a window system, which the command line and the page must not.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def entitle(figure: Figure, subject: Scenario | str, caption: str) -> None:
    width = figure.get_figwidth()
    title = subject if isinstance(subject, str) else subject.description or subject.name
    title = textwrap.shorten(title, int(10 * width), placeholder="...")
    figure.suptitle(plain(f"{title}\n{textwrap.fill(caption, int(11 * width))}".strip()), fontsize=11)


def titled_figure(subject: Scenario | str, width: float, height: float, caption: str) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    entitle(figure, subject, caption)
    return figure


def panels(
    subject: Scenario | str, names: Sequence[str], caption: str, width: float = 3.7
) -> tuple[Figure, dict[str, Axes]]:
    """Axes for each of the first names."""
    names = names[:_MOST_PANELS]
    columns = 2 if len(names) == 4 else min(3, len(names))
    rows = math.ceil(len(names) / columns)
    figure = titled_figure(subject, max(6.5, width * columns), max(3.9, 2.6 * rows + 0.9), caption)
    return figure, {name: figure.add_subplot(rows, columns, k) for k, name in enumerate(names, 1)}
