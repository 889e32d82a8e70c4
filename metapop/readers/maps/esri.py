"""A map from an ESRI ASCII grid. GDAL would read a word as 0, and not count a row's cells."""

import math
import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from metapop.errors import suggest
from metapop.readers.maps.missing import mark_missing
from metapop.readers.maps.request import Map, Request, check_size, raster_axes, raster_map
from metapop.readers.text_files import MISSING_WORDS, Unreadable, decode, lines_of

_KEYS = (
    "ncols",
    "nrows",
    "xllcorner",
    "xllcenter",
    "yllcorner",
    "yllcenter",
    "cellsize",
    "dx",
    "dy",
    "nodata_value",
    "byteorder",
)
_START = re.compile(rf"\s*(?:{'|'.join(_KEYS[:7])})\s+[-+.0-9]".encode(), re.IGNORECASE)

# A line's number and its words.
_Line = tuple[int, list[str]]


def is_esri(data: bytes) -> bool:
    # In any encoding.
    return bool(_START.match(data[:800].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")))


def from_esri(data: bytes, request: Request) -> Map:
    axes = raster_axes(request)
    if request.variable not in (None, 1):
        raise Unreadable("has one band; remove variable")
    numbered = enumerate(lines_of(decode(data)[0]), 1)
    words = MISSING_WORDS | {word.lower() for word in request.missing or () if isinstance(word, str)}
    header, lines = _header(
        (number, line.replace(",", ".").split()) for number, line in numbered if line.strip()
    )
    header.pop("byteorder", None)
    no_data = header.pop("nodata_value", (0, "nan"))
    words |= {no_data[1].lower()}
    numbers = {key: _number(text, frozenset(), line) for key, (line, text) in header.items()}
    (east, north), shape = _centres(numbers), (int(numbers["nrows"]), int(numbers["ncols"]))
    values, notes = _values(lines, shape, words)
    mark_missing(
        values, [_number(no_data[1], words, no_data[0]) if not _is_number(no_data[1]) else float(no_data[1])]
    )
    return raster_map(axes, east, north, values)._replace(notes=notes)


def _header(lines: Iterator[_Line]) -> tuple[dict[str, tuple[int, str]], Iterator[_Line]]:
    """With the lines below it."""
    header: dict[str, tuple[int, str]] = {}
    for number, cells in lines:
        key = cells[0].lower().replace("centre", "center")
        key = "nodata_value" if key == "nodata" else key
        if key not in _KEYS and len(cells) == 2 and (close := suggest(key, _KEYS)).startswith("did"):
            raise Unreadable(f'line {number}: "{cells[0][:40]}" is no key of the header; {close}')
        if key not in _KEYS:
            return header, chain([(number, cells)], lines)
        if len(cells) != 2 or key in header:
            raise Unreadable(f"line {number}: give {key} once, with one number")
        header[key] = number, cells[1]
    return header, lines


def _centres(header: dict[str, float]) -> list[np.ndarray]:
    """Of the columns from the west, and of the rows from the north."""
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


def _values(
    lines: Iterator[_Line], shape: tuple[int, int], missing: frozenset[str]
) -> tuple[np.ndarray, tuple[str, ...]]:
    (rows, columns), values, filled = shape, np.empty(math.prod(shape)), 0
    numbers, lengths = [], []
    for number, cells in lines:
        numbers.append(number)
        lengths.append(len(cells))
        if (filled := filled + len(cells)) <= len(values):
            try:
                values[filled - len(cells) : filled] = list(map(float, cells))
            except ValueError:
                values[filled - len(cells) : filled] = [_number(cell, missing, number) for cell in cells]
    ends, wanted = np.cumsum(lengths), f"the header says {rows:,} rows of {columns:,}"
    # The format lets a row go on over several lines, and some programs wrap without regard to rows.
    is_even, is_swapped = len(set(lengths[:-1])) <= 1, rows != columns and lengths == [rows] * columns
    follows_rows = np.isin(columns * np.arange(1, rows + 1), ends).all()
    if filled == len(values) and not is_swapped and (follows_rows or (is_even and len(lengths) != rows)):
        is_plain = follows_rows or len(lengths) == 1
        note = (
            f"its lines have {lengths[0]:,} values and {wanted}; they were read in order, to fit the header"
        )
        return values.reshape(shape), () if is_plain else (note,)
    if len(set(lengths)) > 1 and columns in lengths:
        odd = next(k for k, length in enumerate(lengths) if length != columns)
        raise Unreadable(
            f"line {numbers[odd]} has {lengths[odd]:,} values, but {wanted}; write a missing cell as NA"
        )
    found = f"{len(lengths):,} lines of {lengths[0]:,}" if len(set(lengths)) == 1 else f"{filled:,}"
    raise Unreadable(f"has {found} values, but {wanted}; mend ncols and nrows, or save it again")


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _number(text: str, missing: frozenset[str], line: int) -> float:
    if text.lower() in missing:
        return math.nan
    if not _is_number(plain := text.replace("−", "-").replace("D", "e")) or not (
        missing or math.isfinite(float(plain))
    ):
        hint = ', or list it as missing = "..."' * bool(missing)
        raise Unreadable(f'line {line}: "{text[:40]}" is not a number; write a plain one{hint}')
    return float(plain)
