"""Steps within the pulses of maps over time. A brief dose may do all that happens, in less than one step."""

from functools import lru_cache

import numpy as np

from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.clock import breaks_of
from metapop.formulas.interpolation import Field
from metapop.scenario import Scenario
from metapop.scenario.internal_observables import maps_read_by

# A pulse is this many times as high as the map's mean. All of them together get this share of the steps.
_HIGH, _OF_THE_STEPS = 4, 0.5


def cuts_within_pulses(scenario: Scenario, steps: int) -> np.ndarray:
    """Divide each pulse by its share of its map's integral, so that more steps refine it too."""
    cuts = [np.zeros(0)]
    for name in maps_read_by(scenario, scenario.terms.formulas()):
        for start, end, share in _pulses(scenario.fields[name], scenario.run.duration):
            cuts.append(np.linspace(start, end, int(np.ceil(_OF_THE_STEPS * steps * share)) + 1)[1:-1])
    return np.concatenate(cuts)


@lru_cache(maxsize=4)
def _pulses(field: Field, duration: float) -> np.ndarray:
    """Return the start, the end and the share of each, from one row to the next."""
    if not field.clock:
        return np.zeros((0, 3))
    edges = np.hstack([0, breaks_of([field.clock], duration), duration])
    by_row = np.abs(field.values).reshape(-1, field.values.shape[-1]).max(axis=0)
    rows = Evaluator(t=(edges[:-1] + edges[1:]) / 2)(field.clock.node)
    heights = np.interp(rows, field.points[-1], by_row)
    areas = heights * np.diff(edges)
    is_high = heights > _HIGH * areas.sum() / duration
    return np.transpose([edges[:-1][is_high], edges[1:][is_high], areas[is_high] / areas.sum()])
