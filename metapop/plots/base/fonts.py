"""Fonts for the letters that matplotlib's own lacks, from those that are installed."""

import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, lru_cache

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

# These have a placeholder for every letter, or other signs in the letters' places.
_NOT_FOR_TEXT = ("Last Resort", "LastResort", "Adobe Blank", "STIXNonUnicode", "STIXSize", "cm")


def lend_fonts(subject: Figure | Axes) -> None:
    """Give each text so far the further fonts that it needs. Letters that no font has stay boxes."""
    for text in _texts(subject):
        if not text.get_text().isascii():
            own = font_manager.findfont(text.get_fontproperties())
            further, families = _families_for(text.get_text(), own), text.get_fontfamily()
            text.set_fontfamily([*families, *(name for name in further if name not in families)])


def _texts(subject: Figure | Axes) -> Iterator[Text]:
    """Yield every text. `findobj` would also lay out every axis's ticks."""
    yield from subject.texts
    if isinstance(subject, Figure):
        for axes in subject.axes:
            yield from _texts(axes)
        return
    yield subject.title
    for axis in (subject.xaxis, subject.yaxis):
        yield axis.label
        yield from (tick.label1 for tick in axis.majorTicks)
    if legend := subject.get_legend():
        yield from legend.get_texts()


@lru_cache(maxsize=256)
def _families_for(text: str, own_file: str) -> tuple[str, ...]:
    letters = frozenset(letter for letter in text if unicodedata.category(letter)[0] != "C")
    missing, families = letters - _letters_in(own_file, letters), []
    while missing:
        # The one that has the most of them, so that a word is not pieced together from several.
        found = {name: _letters_in(file, missing) for name, file in _installed().items()}
        best = max(found, key=lambda name: (len(found[name]), "Sans" in name), default="")
        if not found.get(best):
            break
        families.append(best)
        missing -= found[best]
    return tuple(families)


def _letters_in(file: str, letters: frozenset[str]) -> frozenset[str]:
    with suppress(OSError, RuntimeError):
        font = FT2Font(file)
        return frozenset(letter for letter in letters if font.get_char_index(ord(letter)))
    return frozenset()


@cache
def _installed() -> dict[str, str]:
    """Return the file of each family's plainest face."""
    manager = font_manager.fontManager
    # matplotlib lists the fonts once, and so misses the one that a user installs on seeing boxes.
    for file in sorted(set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}):
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(file)
    files: dict[str, str] = {}
    for font in sorted(manager.ttflist, key=lambda f: (f.name, f.style != "normal", f.weight != 400)):
        if not font.name.lstrip(".").startswith(_NOT_FOR_TEXT):
            files.setdefault(font.name, font.fname)
    return files
