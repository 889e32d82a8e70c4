"""The room that the browser has for plots, and its theme."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from matplotlib import rc_context
from matplotlib.figure import Figure

from metapop.plots.base.style import house_style

# More would slow the play for a sharpness that nobody sees.
_MOST_PIXELS = 2e6
# Narrower or lower than this, in heights of a letter, a plot has no room for its labels.
_LABELLED = 22, 13
_FONT_POINTS, _POINTS_PER_INCH = 10, 72

# The paper is --card in page.css.
_PAPER, _INK, _FAINT_INK = "#222222", "#e8e8e8", "#b0b0b0"
_DARK: dict[Any, Any] = {
    **dict.fromkeys(("figure.facecolor", "axes.facecolor", "savefig.facecolor"), _PAPER),
    **dict.fromkeys(("text.color", "axes.labelcolor", "patch.edgecolor", "lines.color"), _INK),
    **dict.fromkeys(("axes.edgecolor", "xtick.color", "ytick.color"), _FAINT_INK),
}


class Slot(NamedTuple):
    """In the browser's pixels, each of which is `sharpness` of the screen's."""

    width: int
    height: int
    letter: float
    sharpness: float
    is_main: bool

    @property
    def has_labels(self) -> bool:
        wide, high = (letters * self.letter for letters in _LABELLED)
        return self.is_main or (self.width >= wide and self.height >= high)

    def figure(self) -> Figure:
        per_inch = self.letter * _POINTS_PER_INCH / _FONT_POINTS
        width, height = max(self.width, 60), max(self.height, 40)
        sharpness = min(self.sharpness, (_MOST_PIXELS / (width * height)) ** 0.5)
        return Figure((width / per_inch, height / per_inch), per_inch * sharpness, layout="compressed")


class Screen(NamedTuple):
    main: Slot
    small: Slot
    # The number of plots that it was measured with.
    plots: int
    is_dark: bool

    @classmethod
    def measured(
        cls, main: list[int], small: list[int], letter: float, sharpness: float, plots: int, dark: bool
    ) -> "Screen":
        """Make one from what stage.vue reports."""
        return cls(
            Slot(main[0], main[1], letter, sharpness, True),
            Slot(small[0], small[1], 0.8 * letter, sharpness, False),
            plots,
            dark,
        )


@contextmanager
def page_style(is_dark: bool) -> Iterator[None]:
    with house_style(), rc_context(_DARK if is_dark else {}):
        yield
