"""Which of a file's names is the time, and its times in order."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from metapop.readers.maps.request import Map, Request, date_after
from metapop.readers.names import bare
from metapop.readers.samples.roles import HEADINGS
from metapop.readers.text_files import Unreadable

# Each ends a step.
_MOST_TIMES = 100_000
# From the surest, so that "dose per day" is not taken where there is a "day".
_WORDS = ("t|time", rf"(?=\S+$)(?:{HEADINGS['time']})", HEADINGS["time"])


def is_like_time(name: str) -> bool:
    return bool(re.fullmatch(_WORDS[1], bare(name)))


def time_among(names: Sequence[str]) -> str | None:
    # A capital T is more often the temperature.
    others = [name for name in names if not (bare(name) == "t" and name.startswith("T"))]
    for some, words in itertools.product((others, names), _WORDS):
        if len(found := [name for name in some if re.fullmatch(words, bare(name))]) > 1:
            raise Unreadable(
                f"has {' and '.join(found)[:200]}, which may each be the time; "
                f'name one that has all of it, as time = "{found[0]}"'
            )
        if found:
            return found[0]
    return None


def in_order_of_time(found: Map, request: Request) -> Map:
    """Sort its times. One that stands twice is a jump."""
    times, values = found.times, found.values
    assert times is not None
    if request.layout == "scattered":
        if found.axes:
            raise Unreadable("changes in time, so its places must form a grid; remove layout")
        times, values = times[np.isfinite(values)], values[np.isfinite(values)]
    if not np.isfinite(times).all():
        raise Unreadable("has a time that is missing; give each value its time")
    if not 0 < len(times) <= _MOST_TIMES:
        raise Unreadable(
            f"has {len(times):,} times; give from 1 to {_MOST_TIMES:,}, "
            "as means over longer periods if need be"
        )
    distinct, counts = np.unique(times, return_counts=True)
    # Samples of several sites repeat their times as well.
    are_jumps = counts.max() == 2 and counts.min() == 1 and (np.diff(times) >= 0).all()
    if counts.max() > 1 and not are_jumps:
        when = distinct[counts.argmax()]
        shown = f"{when:.10g}" if found.date is None else date_after(found.date, when)
        raise Unreadable(
            f"has the time {shown} in {counts.max()} rows; give each time once, and for steps set "
            'interpolation = "previous". Only in rows that ascend may a few stand twice, as jumps'
        )
    order = np.argsort(times, kind="stable")
    if len(times) == 1:
        note = "has only one time, so it never changes; add rows, or use a parameter"
        return found._replace(
            times=np.append(times, times + 1), values=values[..., [0, 0]], notes=(*found.notes, note)
        )
    return found._replace(times=times[order], values=values[..., order])
