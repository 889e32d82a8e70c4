"""A column of numbers, dates or durations, to times since an origin."""

import re
from collections.abc import Callable, Sequence
from datetime import date
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from metapop.readers.table import TEXT, Table
from metapop.readers.text_files import Unreadable

_DAY, _EPOCH = pd.Timedelta(days=1), pd.Timestamp(0, unit="s")
_DURATION = r"(?:-?[0-9]{1,4} days?,? \+?)?[0-9]{1,5}:[0-5][0-9]:[0-5][0-9](?:\.[0-9]+)?|[0-9]{1,4} days?"
_STAMP = (
    r"^(?P<day>.*?)(?:,?[ T]+(?P<clock>[0-9]+:[0-9:.]+(?: ?[AaPp][Mm])?) ?(?P<zone>Z|UTC|[-+][0-9:]+)?)?$"
)
_DAYS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d", "%Y %m"),
    *("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y", "%b %Y", "%G w%V %u"),
)
_CLOCKS = ("%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M%p", "%I:%M:%S%p")
_REWRITES: dict[str, Any] = {
    # A period stands for its first day.
    r"^([0-9-]{10})/[0-9-]{10}$": r"\1",
    r"^([0-9]{4})-?w([0-9]+)$": r"\1 w\2 1",
    r"-?q([1-4])$": lambda found: f" {3 * int(found[1]) - 2}",
    r"^([0-9]{4})([0-9]{2})([0-9]{2})$": r"\1 \2 \3",
    r"(?<=[0-9])(?:st|nd|rd|th)\b|^now$": "",
    r"([a-z]{3})[a-z]*": r" \1 ",
    r"[-./,\s]+": " ",
}


def read_times(table: Table, k: int, origin: Any) -> tuple[np.ndarray, float | pd.Timestamp]:
    """Return the times since the origin, in days unless they are plain numbers, and that origin."""
    if (is_empty := table.matches(k, "|na|nan|nat")).any():
        raise table.fault(k, is_empty, "; give the time in every row")
    heading = table.headings[k]
    if table.is_numeric(k):
        if not _are_packed_dates(table, k, values := table.numbers(k), origin):
            if origin is None and "date" in heading.lower() and values.min() > 10_000:
                remedy = "format them as dates, or set fit.origin"
                table.notes.append(f"{heading} has plain numbers, so times count from its 0; {remedy}")
            return _since(table, k, values, origin)
        table.notes.append(f"{heading} has numbers such as {table.cell(k, 0)}, which were read as dates")
    elif (is_duration := table.matches(k, _DURATION))[0]:
        if not is_duration.all():
            raise table.fault(k, ~is_duration, f", unlike {table.cell(k, 0)}; write all times in one way")
        table.notes.append(f"{heading} has durations such as {table.cell(k, 0)}, which count in days")
        return _since(table, k, _by_value(table.text(k), _durations), origin)
    days, clocks, zones = _parts(table.text(k))
    # On the first row's clock, which an origin with no zone is taken to share.
    zone = zones[0] if not np.isnan(zones[0]) else 0
    days, seconds = _days(table, k, days), clocks - np.nan_to_num(zones - zone)
    if (wrong := np.isnan(seconds)).any():
        raise table.fault(k, wrong, "; write the time of day as in 2020-12-14 16:30")
    seconds += 86400 * days
    start = seconds.min() if origin is None else _origin_of_dates(origin, zone, heading)
    if (is_early := seconds < start).any():
        earliest = str(_date(seconds.min())).removesuffix(" 00:00:00")
        raise _too_early(table, k, is_early, f'"{earliest}"')
    return (seconds - start) / 86400, _date(start)


def _since(table: Table, k: int, values: np.ndarray, origin: Any) -> tuple[np.ndarray, float]:
    origin = 0 if origin is None else origin
    if isinstance(origin, bool) or not isinstance(origin, Real) or not np.isfinite(float(origin)):
        raise Unreadable(
            f'{table.headings[k]} has no dates, but fit.origin is "{origin}"; set it to a number'
        )
    if (is_early := values < float(origin)).any():
        raise _too_early(table, k, is_early, repr(float(values.min())).removesuffix(".0"))
    return values - float(origin), float(origin)


def _too_early(table: Table, k: int, is_early: np.ndarray, earliest: str) -> Unreadable:
    remedy = f"set fit.origin = {earliest}, or leave such rows out"
    return table.fault(k, is_early, f", which is before the origin; {remedy}")


def _are_packed_dates(table: Table, k: int, values: np.ndarray, origin: Any) -> bool:
    """Detect 20201214. Refuse 202012, which may be a month or a week, unless an origin says it is plain."""

    def have_years(scale: int, most: int) -> bool:
        year, rest = np.divmod(values, scale)
        return bool(
            ((year >= 1800) & (year < 2200) & (rest >= 1) & (rest <= most) & (rest % 1 == 0)).mean() > 0.5
        )

    if origin is None and have_years(100, 53):
        remedy = "write dates as in 2020-12-14, or set fit.origin if these are plain numbers"
        raise table.fault(k, values > 0, f", which may be a year with its month or week; {remedy}")
    return have_years(10_000, 1231)


def _by_value(cells: pa.Array, read: Callable[[list[str]], np.ndarray]) -> np.ndarray:
    """Read each distinct cell once."""
    found = cells.dictionary_encode()
    return read(found.dictionary.to_pylist())[..., found.indices.to_numpy()]


def _durations(cells: list[str]) -> np.ndarray:
    return np.asarray(pd.to_timedelta(cells, errors="coerce") / _DAY)


def _seconds(cells: Sequence[str], form: str, zero: pd.Timestamp = _EPOCH) -> np.ndarray:
    return np.asarray((pd.to_datetime(list(cells), format=form, errors="coerce") - zero).total_seconds())


def _parts(stamps: pa.Array) -> tuple[pa.Array, np.ndarray, np.ndarray]:
    """Return the text of each day, and in seconds its time of day and its zone's offset, or NaN."""

    def read_clocks(cells: list[str]) -> np.ndarray:
        cells = [cell.replace(" ", "") or "0:00" for cell in cells]
        return np.fmax.reduce([_seconds(cells, form, pd.Timestamp("1900")) for form in _CLOCKS])

    def read_zones(cells: list[str]) -> np.ndarray:
        found = [
            pd.to_datetime(f"1970-01-01 00:00 {cell}", errors="coerce") if cell else pd.NaT for cell in cells
        ]
        return np.array([np.nan if stamp is pd.NaT else -stamp.timestamp() for stamp in found])

    days, clocks, zones = pc.extract_regex(stamps, f"(?s){_STAMP}").flatten()
    return days, _by_value(clocks, read_clocks), _by_value(zones, read_zones)


def _readings(cells: list[str]) -> np.ndarray:
    """Return the days since 1970 by (form, cell), with NaN where a cell has another form."""
    cells = [cell[:40].lower() for cell in cells]
    for old, new in _REWRITES.items():
        cells = [re.sub(old, new, cell).strip() for cell in cells]
    return np.array([_seconds(cells, form) / 86400 for form in _DAYS])


def _days(table: Table, k: int, cells: pa.Array) -> np.ndarray:
    """Read the whole column in one form, so that one date such as 14/12/2020 settles the others."""
    found = cells.dictionary_encode()
    readings, rows = _readings(found.dictionary.to_pylist()), found.indices.to_numpy()
    misses = np.isnan(readings).sum(axis=1)
    best, *rivals = readings[misses == misses.min()]
    if (wrong := np.isnan(best)[rows]).any():
        remedy = "; write each time as a plain number, or each as a date such as 2020-12-14"
        raise table.fault(k, wrong, remedy if wrong.all() else f", unlike the other dates{remedy}")
    for other in rivals:
        if (differs := (best != other)[rows]).any():
            either = " or ".join(
                f"{_date(86400 * days[rows[differs.argmax()]]):%d %B %Y}" for days in (best, other)
            )
            remedy = "write dates as in 2020-12-14"
            raise table.fault(k, differs, f", which may be {either}, and no other date shows which; {remedy}")
    return best[rows]


def _origin_of_dates(origin: Any, zone: float, heading: str) -> float:
    text = origin.isoformat() if isinstance(origin, date) else str(origin).strip()
    days, clocks, zones = _parts(pa.array([text], TEXT))
    readings = _readings(days.to_pylist())
    if len(found := np.unique(readings[~np.isnan(readings)])) != 1 or np.isnan(clocks[0]):
        raise Unreadable(f'{heading} has dates, but fit.origin is {text}; write it as in "2020-12-14"')
    return float(86400 * found[0] + (clocks[0] - np.nan_to_num(zones[0] - zone)))


def _date(seconds: float) -> pd.Timestamp:
    return pd.Timestamp(round(seconds * 1e6), unit="us")
