"""Where the times of a map lie in a run: their origin, and what the user should know of them."""

import re
from collections.abc import Collection, Iterator, Mapping
from datetime import datetime
from typing import Any

import numpy as np

from metapop.errors import Mistake
from metapop.formulas.clock import Clock
from metapop.formulas.interpolation import Field
from metapop.readers.maps.request import date_after
from metapop.scenario.base.entries import Reader, describe_entry

Origin = float | np.datetime64 | None
# As a formula it would be a number.
_LIKE_A_DATE = re.compile(r"\s*(?:[0-9]+([-/.])[0-9]+\1[0-9]+|[0-9]{4}-[0-9]{2}\s*$)")


def _is_date(entry: Any) -> bool:
    return bool(_LIKE_A_DATE.match(str(entry)))


def read_origin(key: str, entry: Any, constants: Reader) -> Origin:
    try:
        if _is_date(entry):
            return np.datetime64(datetime.fromisoformat(str(entry).strip()).replace(tzinfo=None))
        return constants.constant(key, entry)
    except (ValueError, Mistake):
        remedy = 'give a number, a formula of constants, or a date as in "2020-12-14"'
        raise Mistake(key, f"is {describe_entry(entry)}; {remedy}") from None


def within(key: str, origin: Origin, first: np.datetime64 | None) -> float:
    """Return the origin among the file's times, which count in days from its `first` date if it has one."""
    if not isinstance(origin, np.datetime64):
        return origin or 0.0
    if first is None:
        raise Mistake(key, "is a date, but the file has no dates of our calendar; give a number")
    return float((origin - first) / np.timedelta64(1, "D"))


def origin_without_dates(entry: Any, clock: Clock) -> Any:
    """Return what says the same as `entry` with a number, or a formula."""
    return clock.origin if entry is None or _is_date(entry) else entry


def check_origins(clocks: Mapping[str, Clock | None]) -> None:
    """Refuse dated maps that would each count from another day. These `clocks` were given no origin."""
    dates = {name: clock.date for name, clock in clocks.items() if clock and clock.date is not None}
    if len(set(days := {name: date_after(date, 0) for name, date in dates.items()}.values())) > 1:
        first, *_, last = sorted(dates, key=dates.__getitem__)
        raise Mistake(
            f"fields.{last}.origin",
            f"missing, and its dates start on {max(days)} and those of {first} on {min(days)}; "
            f'give each the date at which t = 0, as in origin = "{min(days)}"',
        )


def notes_on_times(clock: Clock, keys: Collection[str]) -> Iterator[str]:
    """A note is left out where one of the `keys` that were given settles it."""
    if clock.date is not None and "origin" not in keys:
        first = date_after(clock.date, 0)
        yield f'has dates, so t counts in days from {first}; origin = "{first}" confirms this'
    if len(jumps := clock.times[1:][np.diff(clock.written) == 0]) and "interpolation" not in keys:
        yield (
            f"has t = {jumps[0]:.10g} twice, which was read as a jump to the later row; "
            'interpolation = "linear" confirms this'
        )


def maps_off_run(fields: Mapping[str, Field], duration: float) -> Iterator[str]:
    for name, field in fields.items():
        if not (clock := field.clock):
            continue
        (first, last), slack = clock.times[[0, -1]], 1e-9 * duration
        # A last row stands for a period like the others, and a last dose of 0 for all that follows.
        period = (
            np.diff(clock.times).max() * {"linear": 0, "nearest": 0.5, "previous": 1}[clock.interpolation]
        )
        is_over = clock.interpolation == "previous" and not field.values[..., -1].any()
        if first >= duration or last + period <= 0:
            origin = (
                f'"{date_after(clock.date, 0)}"' if clock.date is not None else f"{clock.written[0]:.10g}"
            )
            yield (
                f"fields.{name}: covers t from {first:.10g} to {last:.10g}, which is outside the run, so it "
                f"never changes; set the file's time at which t = 0, as in origin = {origin}"
            )
            continue
        if first > slack:
            yield (
                f"fields.{name}: starts at t = {first:.10g}, and until then has its first value; "
                "add a row for t = 0, or set origin to the file's time at which the run starts"
            )
        if last + period < duration - slack and not is_over:
            yield (
                f"fields.{name}: ends at t = {last:.10g}, and keeps that value until t = {duration:.10g}; "
                "add a row for that time, or shorten run.duration"
            )
