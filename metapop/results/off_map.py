"""The warning that much of the population was beyond the edge of a map."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from metapop.scenario import Scenario
from metapop.scenario.internal_observables import (
    internal_observables,
    lasting_formulas,
    map_observable,
    maps_read_by,
)
from metapop.wording import percent

_MUCH = 0.05


def off_map_warnings(
    scenario: Scenario, times: Sequence[float] | np.ndarray, means: Mapping[str, np.ndarray]
) -> Iterator[str]:
    """`means` are by name, over the first of the `times`."""
    for name, field in scenario.fields.items():
        if (observable := map_observable(name)) not in means:
            continue
        # Rounded, so that a share that stays is given at its first time.
        off = np.round(1 - means[observable], 6).clip(0, 1)
        frame = off.argmax() if name in maps_read_by(scenario, lasting_formulas(scenario)) else 0
        if not off[frame] >= _MUCH:
            continue
        covered = " and ".join(
            f"{scenario.axis_names[k]} from {low:.7g} to {high:.7g}"
            for k, (low, high) in zip(field.axes, field.extents, strict=True)
        )
        is_open = any(
            scenario.axes[k].boundary == "open" for k in internal_observables(scenario)[observable].factors
        )
        walls = ' and set the open axes of space.boundary to "reflect"'
        yield (
            f"fields.{name}: {percent(off[frame])} of the population was off the map at "
            f"t = {times[frame]:.4g}; it covers {covered}, and beyond that the value at its edge was used; "
            f"give a larger map, or keep space.range within it{walls * is_open}"
        )
