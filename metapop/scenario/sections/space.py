"""[space]: the axes, and their boundaries."""

import math
from typing import Annotated, Any

from metapop.errors import Mistake, suggest
from metapop.scenario.base.axes import BOUNDARIES, Axis, Boundary
from metapop.scenario.base.entries import Reader, describe_entry, is_nested, listed
from metapop.scenario.base.keys import Keys, Number, Shape, declare

MAX_AXES = 16


class SpaceSection(Keys):
    axes: list[str] = declare("Their names", ["y"], minItems=1, maxItems=MAX_AXES)
    range: Annotated[Any, Shape(list[Number] | list[list[Number]])] = declare(
        "[low, high] per axis: the density's window, and where any walls stand", [-5, 5]
    )
    boundary: Annotated[Any, Shape(Boundary | list[Boundary])] = declare("Per axis", "open")


def build_axes(section: SpaceSection, reader: Reader) -> tuple[Axis, ...]:
    def window(key: str, entry: Any) -> tuple[float, ...]:
        low, high = listed(key, entry, ("low", "high"), reader.constant)
        if not 0 < high - low < math.inf:
            raise Mistake(key, f"is [{low:g}, {high:g}]; give a low end, then a higher one")
        return low, high

    def boundary(key: str, entry: Any) -> str:
        if entry not in BOUNDARIES:
            raise Mistake(key, f"{describe_entry(entry)} is not a choice; {suggest(str(entry), BOUNDARIES)}")
        return entry

    if is_nested(section.range):
        windows = listed("space.range", section.range, reader.axes, window)
    else:
        windows = (window("space.range", section.range),) * len(reader.axes)
    boundaries = reader.per_axis("space.boundary", section.boundary, boundary)
    return tuple(
        Axis(name, low, high, kind)
        for name, (low, high), kind in zip(reader.axes, windows, boundaries, strict=True)
    )
