"""[fields]: maps that formulas can use."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from hashlib import sha256
from pathlib import Path
from typing import Any

from metapop.errors import Mistake
from metapop.formulas.clock import Clock, Interpolation
from metapop.formulas.interpolation import Field
from metapop.readers.given import Given, contents, located, name_of
from metapop.readers.maps.classes import around_a_ring, with_typed_codes, within_walls
from metapop.readers.maps.geotiff import is_geotiff
from metapop.readers.maps.globe import turned
from metapop.readers.maps.request import Layout, Request
from metapop.readers.text_files import Unreadable
from metapop.scenario.base.axes import Axis
from metapop.scenario.base.entries import Reader, describe_entry, listed
from metapop.scenario.base.keys import File, Keys, One, OneOrRow, declare
from metapop.scenario.sections.field_times import Origin, check_origins, notes_on_times, read_origin, within
from metapop.scenario.sections.space import SpaceSection, build_axes
from metapop.wording import percent

# Of the window.
_MUCH = 0.1
_MOST_MARKS = 20


class FieldSection(Keys):
    file: File = declare(
        "A table, NetCDF, GeoTIFF or ESRI ASCII grid", if_missing='file = "map.csv", or another path'
    )
    variable: str | int | None = declare("The column, variable or band with the values", None)
    coordinates: list[str] | None = declare("The file's name for each axis", None)
    time: str | None = declare("The file's name for the time, if the map changes in it", None)
    origin: One = declare("The file's time at which t = 0; by default 0, or the earliest date", None)
    missing: OneOrRow = declare("What marks a missing cell, beside what the file declares", None)
    fill: One = declare("The value of missing cells", None)
    interpolation: Interpolation = declare(
        "Nearest is for classes of land. Previous holds a value until the next time", "linear"
    )
    layout: Layout | None = declare("Of its points, if they do not show it", None)


def build_fields(
    sections: Mapping[str, FieldSection],
    space: SpaceSection,
    parameters: Mapping[str, Any],
    reader: Reader,
    has_space: bool = True,
) -> dict[str, Field]:
    """Read the maps, and make their names known to `reader`. `has_space` is as in a `Request`."""
    if not sections:
        return {}
    # Parameters may use the fields, so what the fields need is read with those that do not.
    constants = Reader(reader.space)
    constants.define(parameters)
    axes = (constants.attempt(build_axes, space, constants) or ()) if reader.axes else ()
    fields = dict[str, Field]()
    for name, section in sections.items():
        found = reader.attempt(_field, name, section, constants, axes, reader, has_space)
        reader.add_field(name, found)
        fields |= {name: found} if found else {}
    reader.attempt(
        check_origins, {name: f.clock for name, f in fields.items() if sections[name].origin is None}
    )
    reader.adopt_uses(constants)
    return fields


def maps_off_window(fields: Mapping[str, Field], axes: tuple[Axis, ...]) -> Iterator[str]:
    for name, found in fields.items():
        own = [axes[k] for k in found.axes]
        shares = [
            max(0, min(high, axis.high) - max(low, axis.low)) / (axis.high - axis.low)
            for axis, (low, high) in zip(own, found.extents, strict=True)
        ]
        if (off := 1 - math.prod(shares)) >= _MUCH:
            covers = " and ".join(
                f"{axis.name} from {points[0]:.10g} to {points[-1]:.10g}"
                for axis, points, share in zip(own, found.places, shares, strict=True)
                if share < 1
            )
            where = (
                "which is outside space.range"
                if off == 1
                else f"so {percent(off)} of space.range is off the map"
            )
            yield (
                f"fields.{name}: covers {covers}, {where}; there it has its edge's value. "
                "Check the units and the order of the axes, or fit space.range to the map"
            )


def _fill(key: str, entry: Any, constants: Reader) -> float:
    if (value := constants.attempt(constants.constant, key, entry)) is None:
        raise Mistake(key, f'is "{entry}"; give a number, or a formula of constants')
    return value


def _marks(key: str, entry: Any, constants: Reader) -> tuple[float | str, ...]:
    """Read the marks of missing cells. Text that is no formula of constants is a word in the file."""
    entries = entry if isinstance(entry, list) else [entry]
    if len(entries) > _MOST_MARKS or any(type(mark) not in (int, float, str) for mark in entries):
        raise Mistake(
            key, f'is {describe_entry(entry)}; give up to {_MOST_MARKS} numbers or words, as in [-999, "?"]'
        )
    values = [constants.attempt(constants.constant, key, mark) for mark in entries]
    return tuple(
        str(mark).strip() if value is None else value for mark, value in zip(entries, values, strict=True)
    )


def _field(
    name: str,
    section: FieldSection,
    constants: Reader,
    axes: tuple[Axis, ...],
    reader: Reader,
    has_space: bool,
) -> Field:
    key, source = f"fields.{name}", located(section.file, reader.folder)
    names, time = section.coordinates, section.time
    if names and not time and _ends_in_the_time(names, len(reader.axes), has_space):
        *names, time = names
    request = Request(
        name,
        tuple(reader.axes),
        section.variable,
        listed(f"{key}.coordinates", names, reader.axes, lambda _, text: text) if names else None,
        None if section.missing is None else _marks(f"{key}.missing", section.missing, constants),
        section.layout,
        section.interpolation == "nearest",
        None if section.fill is None else _fill(f"{key}.fill", section.fill, constants),
        time,
        has_space,
    )
    origin = None if section.origin is None else read_origin(f"{key}.origin", section.origin, constants)
    try:
        data = contents(source)
        digest = data.digest if isinstance(data, Given) else sha256(data).hexdigest()
        # A GeoTIFF may have files beside it, which its digest does not cover.
        read = _read.__wrapped__ if isinstance(data, bytes) and is_geotiff(data) else _read
        found, notes = read(_MapQuery(digest, request, axes, section.interpolation, origin, source))
    except Unreadable as error:
        raise Mistake(key, f"{name_of(source)}: {error}") from None
    if found.clock:
        notes += tuple(notes_on_times(found.clock, section.model_fields_set))
    elif timed := [k for k in ("time", "origin") if getattr(section, k) is not None] + ["interpolation"] * (
        section.interpolation == "previous"
    ):
        remedy = 'remove the key, or name the file\'s column of times as time = "..."'
        raise Mistake(
            f"{key}.{timed[0]}",
            f"is for a map over time, and {name_of(source)} was read as one in space; {remedy}",
        )
    reader.notes += [f"{key}: {note}" for note in notes]
    return found


def _ends_in_the_time(coordinates: list[str], axes: int, has_space: bool) -> bool:
    # Here, since it imports pyarrow, which is slow.
    from metapop.readers.maps.timing import is_like_time

    return len(coordinates) == axes + 1 or (
        not has_space and len(coordinates) == 1 and is_like_time(coordinates[0])
    )


@dataclass(frozen=True)
class _MapQuery:
    digest: str
    request: Request
    axes: tuple[Axis, ...]
    interpolation: Interpolation
    origin: Origin
    source: Path | Given = field(compare=False)


@lru_cache(maxsize=4)
def _read(query: _MapQuery) -> tuple[Field, tuple[str, ...]]:
    """Read a map, and cache it, since a sweep or a slider loads the scenario again and again."""
    # Here, since they import pyarrow, which is slow.
    from metapop.readers.maps.formats import read_map
    from metapop.readers.maps.whole import made_whole

    request = query.request
    found = made_whole(read_map(query.source, contents(query.source), request), request)
    for k, index in enumerate(found.axes if query.axes else ()):
        axis = query.axes[index]
        if index in found.longitudes:
            found = turned(found, k, axis.name, axis.low, axis.high, axis.boundary == "open")
        if request.nearest and axis.boundary != "open":
            found = (within_walls if axis.has_walls else around_a_ring)(found, k, axis.low, axis.high)
    found = with_typed_codes(found) if request.nearest else found
    found.values.flags.writeable = False
    if found.times is not None:
        origin = within(f"fields.{request.name}.origin", query.origin, found.date)
        clock = Clock(found.times, origin, query.interpolation, found.date)
        return Field.over_time(found.axes, found.points, found.values, clock), found.notes
    return Field(found.axes, found.points, found.values, request.nearest), found.notes
