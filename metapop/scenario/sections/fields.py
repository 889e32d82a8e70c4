"""[fields]: maps that formulas can use."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from hashlib import sha256
from pathlib import Path
from typing import Any, Literal

import numpy as np

from metapop.errors import Mistake
from metapop.formulas.interpolation import Field
from metapop.readers.map_files import Map, Request, raster_driver, read_map
from metapop.readers.sheet import MAX_TABLE_BYTES
from metapop.readers.text_files import Unreadable, read_bytes
from metapop.scenario.axes import Axis
from metapop.scenario.entries import Reader, listed
from metapop.scenario.sections.keys import Keys, One, declare

_MOST_CELLS_NAMED = 3
_USUAL_NO_DATA = -9999


class FieldSection(Keys):
    file: str = declare(
        "A table, NetCDF, GeoTIFF or ESRI ASCII grid", if_missing='file = "map.csv", or another path'
    )
    variable: str | int | None = declare("The column, variable or band with the values", None)
    coordinates: list[str] | None = declare("The file's name for each axis", None)
    fill: One = declare("The value of missing cells", None)
    interpolation: Literal["linear", "nearest"] = declare("Nearest is for classes of land", "linear")


def build_fields(
    sections: Mapping[str, FieldSection], parameters: Mapping[str, Any], reader: Reader, folder: Path
) -> dict[str, Field]:
    """Also makes their names known to `reader`."""
    # Parameters may use the fields, so a fill value is read with those that do not.
    constants = Reader(reader.strategies, reader.axes)
    fields: dict[str, Field] = {}
    constants.define(parameters if any(section.fill is not None for section in sections.values()) else {})
    for name, section in sections.items():
        fill = None if section.fill is None else reader.attempt(_fill, name, section.fill, constants)
        found = reader.attempt(_field, name, section, fill, reader, folder)
        reader.add_field(name, found)
        fields |= {name: found} if found else {}
    return fields


def far_maps(fields: Mapping[str, Field], axes: tuple[Axis, ...]) -> Iterator[str]:
    for name, found in fields.items():
        for axis, points in zip((axes[k] for k in found.axes), found.points, strict=True):
            if points[-1] <= axis.low or points[0] >= axis.high:
                yield (
                    f"fields.{name}: covers {axis.name} from {points[0]:.10g} to {points[-1]:.10g}, which is "
                    "outside space.range; there it is constant"
                )


def _fill(name: str, entry: Any, constants: Reader) -> float:
    key = f"fields.{name}.fill"
    if (value := constants.attempt(constants.constant, key, entry)) is None:
        raise Mistake(key, f'is "{entry}"; give a number, or a formula of constants')
    return value


def _field(name: str, section: FieldSection, fill: float | None, reader: Reader, folder: Path) -> Field:
    key, path, coordinates = f"fields.{name}", folder / section.file, section.coordinates
    names = (
        listed(f"{key}.coordinates", coordinates, reader.axes, lambda _, text: text) if coordinates else None
    )
    try:
        data = read_bytes(path, MAX_TABLE_BYTES)
        source = _Source(
            sha256(data).digest(), Request(name, tuple(reader.axes), section.variable, names), fill, path
        )
        # A raster may have files beside it, which its digest does not cover.
        found = (_read.__wrapped__ if raster_driver(data) else _read)(source)
    except Unreadable as error:
        raise Mistake(key, f"{path}: {error}") from None
    if found.values.min() == _USUAL_NO_DATA != fill:
        reader.notes.append(
            f"{key}: has the value {_USUAL_NO_DATA}; if that marks a missing cell, leave it empty"
        )
    return replace(found, nearest=True) if section.interpolation == "nearest" else found


@dataclass(frozen=True)
class _Source:
    digest: bytes
    request: Request
    fill: float | None
    path: Path = field(compare=False)


@lru_cache(maxsize=4)
def _read(source: _Source) -> Field:
    """Remembered, since a sweep or a slider loads the scenario again and again."""
    found = read_map(source.path, read_bytes(source.path, MAX_TABLE_BYTES), source.request)
    names = [source.request.axes[k] for k in found.axes]
    values, points = found.values, []
    for k, (name, line) in enumerate(zip(names, found.points, strict=True)):
        order = np.argsort(line)
        points.append(line[order])
        if len(line) < 2 or not np.isfinite(line).all() or not np.diff(points[-1]).all():
            raise Unreadable(f"needs two or more values of {name}, all different and finite; check them")
        values = values.take(order, axis=k)
    if (missing := ~np.isfinite(values)).any():
        if source.fill is None:
            raise Unreadable(_name_missing(Map(found.axes, tuple(points), missing), names))
        values[missing] = source.fill
    values.flags.writeable = False
    return Field(found.axes, tuple(points), values)


def _name_missing(missing: Map, names: list[str]) -> str:
    cells = np.flatnonzero(missing.values)
    places = [
        ", ".join(
            f"{name} = {line[k]:.10g}" for name, line, k in zip(names, missing.points, cell, strict=True)
        )
        for cell in zip(*np.unravel_index(cells[:_MOST_CELLS_NAMED], missing.values.shape), strict=True)
    ]
    more = f" and {len(cells) - len(places):,} more" * (len(cells) > len(places))
    return f"has no value at ({'), ('.join(places)}){more}; add them, or give a value for all as fill = 0"
