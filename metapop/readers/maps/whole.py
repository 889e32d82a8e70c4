"""From what a file holds to a value at every point of an ascending grid."""

import numpy as np

from metapop.readers.maps.globe import across_the_seam
from metapop.readers.maps.lattice import on_grid
from metapop.readers.maps.missing import mark_missing, suspected_marks
from metapop.readers.maps.request import LONGITUDES, Map, Request, date_after
from metapop.readers.maps.scattered import interpolated
from metapop.readers.maps.timing import in_order_of_time
from metapop.readers.text_files import Unreadable

_MOST_CELLS_NAMED = 3
# With more of its cells filled, the map is little but the fill.
_MOSTLY_FILLED, _HALF = 0.9, 0.5


def made_whole(found: Map, request: Request) -> Map:
    mark_missing(
        found.values, [mark for mark in request.missing or () if not isinstance(mark, str)], found.packing
    )
    if request.missing != () and (
        marks := [mark for mark in suspected_marks(found.values) if mark != request.fill]
    ):
        shown = ", ".join(f"{mark:.10g}" if abs(mark) < 1e19 else f"{mark:.3g}" for mark in marks)
        note = (
            f"has the value {shown} in {np.isin(found.values, marks).sum():,} of "
            f"{found.values.size:,} cells, far from "
            "the others, and it was read as data; if it marks a missing cell, "
            f"set missing = [{shown}], and if not, missing = []"
        )
        found = found._replace(notes=(*found.notes, note))
    named = {k for k in found.axes if request.axes[k].casefold() in LONGITUDES}
    may_be_sites = found.values.ndim < len(found.axes) and not request.layout
    found = found._replace(longitudes=found.longitudes | named)
    found = _ascending((_gridded if found.times is None else in_order_of_time)(found, request), request)
    if (missing := ~np.isfinite(found.values)).any():
        if request.fill is None:
            raise Unreadable(
                ". Also: ".join([_name_missing(found._replace(values=missing), request), *found.notes])
            )
        found.values[missing] = request.fill
        if missing.mean() > (_HALF if may_be_sites else _MOSTLY_FILLED):
            note = (
                f"has values in only {(~missing).sum():,} of {missing.size:,} cells, "
                f"and all others are fill = {request.fill:g}"
                + '; layout = "grid" confirms this, and "scattered" interpolates instead'
                * may_be_sites
            )
            found = found._replace(notes=(*found.notes, note))
    return found


def _gridded(found: Map, request: Request) -> Map:
    if len(found.axes) == 1:
        keep = np.isfinite(found.values) if request.layout == "scattered" else slice(None)
        return found._replace(points=(found.points[0][keep],), values=found.values[keep])
    if request.layout == "scattered" and found.values.ndim > 1:
        places = np.meshgrid(*found.points, indexing="ij")
        found = found._replace(points=tuple(place.ravel() for place in places), values=found.values.ravel())
    if found.values.ndim > 1:
        return found
    grid = (
        None
        if request.layout == "scattered"
        else on_grid(found, request.layout == "grid", request.fill is not None)
    )
    return grid or interpolated(across_the_seam(found), request.nearest, request.fill)


def _ascending(found: Map, request: Request) -> Map:
    values, points = found.values, []
    for k, (axis, line) in enumerate(zip(found.axes, found.points, strict=True)):
        order = np.argsort(line)
        points.append(line[order])
        if len(line) < 2 or not np.isfinite(line).all() or not np.diff(points[-1]).all():
            raise Unreadable(
                f"needs two or more values of {request.axes[axis]}, all different and finite; check them"
            )
        values = values.take(order, axis=k)
    return found._replace(points=tuple(points), values=values)


def _name_missing(missing: Map, request: Request) -> str:
    def place(cell: tuple[int, ...]) -> str:
        pairs = zip(missing.axes, missing.points, cell, strict=False)
        parts = [f"{request.axes[axis]} = {line[k]:.10g}" for axis, line, k in pairs]
        if missing.times is not None:
            time = missing.times[cell[-1]]
            parts.append(f"time = {time:.10g}" if missing.date is None else date_after(missing.date, time))
        return ", ".join(parts)

    cells = np.flatnonzero(missing.values)
    places = list(
        map(place, zip(*np.unravel_index(cells[:_MOST_CELLS_NAMED], missing.values.shape), strict=True))
    )
    more = f" and {len(cells) - len(places):,} more" * (len(cells) > len(places))
    return (
        f"has no value at ({'), ('.join(places)}){more}; add them, "
        "or set fill to the value that they should have"
        + ', or set layout = "scattered" to interpolate between the others'
        * (missing.times is None or not missing.axes)
    )
