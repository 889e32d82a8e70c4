"""What messages have in common: percentages, unused names, and remarks that are too small for a warning."""

import math
from collections.abc import Container, Iterable, Sequence

_LEAST_PERCENTAGE = 0.001


def percent(share: float) -> str:
    """Write a share as a percentage with no exponent. It never rounds some to none, or most to all."""
    # Sums of shares miss 0 and 1 by rounding.
    value = round(100 * share, 10) + 0.0
    if 0 < value < _LEAST_PERCENTAGE:
        return f"under {_LEAST_PERCENTAGE:g}%"
    if 100 - _LEAST_PERCENTAGE < value < 100:
        return f"over {100 - _LEAST_PERCENTAGE:g}%"
    decimals = 1
    if 0 < value < 1:
        decimals = 1 - math.floor(math.log10(value))
    elif 99.9 < value < 100:
        decimals = -math.floor(math.log10(100 - value))
    return f"{value:.{decimals}f}".rstrip("0").rstrip(".") + "%"


def unused_name(name: str, taken: Container[str]) -> str:
    """Add underscores to one of metapop's own names until it differs from the user's."""
    while name in taken:
        name += "_"
    return name


class Remark(str):
    """A note that cannot matter to the means. It goes in the report, and nobody is warned."""


def by_weight(notes: Sequence[str]) -> dict[str, list[str]]:
    """Split notes into warnings and remarks, under their keys in run.json."""
    return {
        "warnings": [note for note in notes if not isinstance(note, Remark)],
        "remarks": [str(note) for note in notes if isinstance(note, Remark)],
    }


def listed(words: Iterable[str]) -> str:
    """Write them as "a, b and c"."""
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last
