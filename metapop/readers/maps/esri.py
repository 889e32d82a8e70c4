"""A map from an ESRI ASCII grid. GDAL would read a word as 0, and not count a row's cells."""

import re
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from metapop.errors import suggest
from metapop.readers.decimals import is_number
from metapop.readers.maps.missing import mark_missing
from metapop.readers.maps.request import Map, Request, check_size, raster_axes, raster_map
from metapop.readers.text_files import MISSING_WORDS, Unreadable, decode, lines_of

_KEYS = ["ncols", "nrows", "cellsize", "dx", "dy", "nodata_value", "byteorder"]
_KEYS += [f"{axis}ll{point}" for axis in "xy" for point in ("corner", "center")]
_START = re.compile(rb"\s*(?:ncols|nrows|cellsize|[xy]llc\w+)\s+[-+.0-9]", re.IGNORECASE)


def is_esri(data: bytes) -> bool:
    # In any encoding.
    return bool(_START.match(data[:800].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")))


def from_esri(data: bytes, request: Request) -> Map:
    axes = raster_axes(request)
    if request.variable not in (None, 1):
        raise Unreadable("has one band; remove variable")
    missing = {*MISSING_WORDS, *(word.lower() for word in request.missing or () if isinstance(word, str))}
    header: dict[str, float] = {}
    rows: dict[int, np.ndarray] = {}
    marks = []
    for line, text in enumerate(lines_of(decode(data)[0].encode()), 1):
        if not (cells := text.replace(",", ".").lower().split()):
            continue
        key = cells[0].replace("centre", "center")
        key = "nodata_value" if key == "nodata" else key
        if rows or key not in _KEYS:
            if not rows and len(cells) == 2 and (close := suggest(key, _KEYS)).startswith("did"):
                raise Unreadable(f'line {line}: "{cells[0][:40]}" is no key of the header; {close}')
            if not rows:
                _centres(header)  # refuses a faulty or huge one before its rows are read
            rows[line] = _numbers(cells, missing, line)
        elif len(cells) != 2 or key in header:
            raise Unreadable(f"line {line}: give {key} once, with one number")
        elif key == "nodata_value":
            missing.add(cells[1])
            marks = [float(cells[1])] if is_number(cells[1]) else []
        elif key != "byteorder":
            header[key] = float(_numbers(cells[1:], (), line)[0])
    east, north = _centres(header)
    mark_missing(values := _grid(rows, len(north), len(east)), marks)
    return raster_map(axes, east, north, values)


def _centres(header: dict[str, float]) -> list[np.ndarray]:
    """Return the centres of the columns from the west, and of the rows from the north."""
    if not np.isfinite(list(header.values())).all():
        raise Unreadable("its header has a number that is not finite; mend it")
    counts = [header.get(key, 0) for key in ("ncols", "nrows")]
    if not all(count >= 1 and count % 1 == 0 for count in counts):
        raise Unreadable("its header needs ncols and nrows, as whole numbers; add them")
    check_size([int(count) for count in counts])
    centres = []
    for axis, count in zip("xy", counts, strict=True):
        size, origins = (
            header.get("cellsize", header.get(f"d{axis}", 0)),
            {f"{axis}llcorner", f"{axis}llcenter"} & header.keys(),
        )
        if not size > 0 or len(origins) != 1:
            raise Unreadable(
                f"its header needs a cellsize above 0, and one of {axis}llcorner and {axis}llcenter; mend it"
            )
        corner = header[key := origins.pop()] - 0.5 * size * key.endswith("center")
        steps = size * (np.arange(count) + 0.5)
        centres.append(corner + steps if axis == "x" else corner + count * size - steps)
    return centres


def _grid(lines: dict[int, np.ndarray], rows: int, columns: int) -> np.ndarray:
    """Shape the values. A row may go on over several lines, or all may stand in one."""
    lengths = [len(values) for values in lines.values()]
    follows_rows = len(lengths) == 1 or np.isin(columns * np.arange(1, rows + 1), np.cumsum(lengths)).all()
    if sum(lengths) == rows * columns and follows_rows:
        return np.concatenate(list(lines.values())).reshape(rows, columns)
    odd = [f"line {line} has {len(values):,}" for line, values in lines.items() if len(values) != columns]
    found = odd[0] if odd else f"has {len(lines):,} lines of {columns:,}"
    raise Unreadable(
        f"{found} values, but the header says {rows:,} rows of {columns:,}; "
        "start each row on a new line, and write a missing cell as NA"
    )


def _numbers(cells: list[str], missing: Collection[str], line: int) -> np.ndarray:
    with suppress(ValueError):
        return np.array(cells, float)
    values = np.full(len(cells), np.nan)
    for k, cell in enumerate(cells):
        try:
            values[k] = np.nan if cell in missing else float(cell.replace("−", "-").replace("d", "e"))
        except ValueError:
            hint = ', or list it as missing = "..."' * bool(missing)
            raise Unreadable(f'line {line}: "{cell[:40]}" is not a number; write a plain one{hint}') from None
    return values
