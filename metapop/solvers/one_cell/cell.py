"""Whether one cell is sure to hold all subpopulations for the whole run."""

import numpy as np

from metapop.errors import Mistake
from metapop.scenario import Scenario
from metapop.scenario.base.cells import CELL_NUDGE, cells_across, cells_at
from metapop.scenario.starts import laws
from metapop.scenario.variation import box_of
from metapop.solvers.common.determinism import varied_axes


def check_one_cell(scenario: Scenario) -> None:
    for key, widths in scenario.terms.cells.items():
        for k, width in enumerate(widths):
            if k in varied_axes(scenario) and (reason := _why_several(scenario, k, width)):
                raise Mistake(
                    key,
                    f"the equations are for one cell that holds all subpopulations, but {reason}; "
                    f"leave {key} out, or simulate with `metapop run`",
                )


def _why_several(scenario: Scenario, k: int, width: float) -> str | None:
    axis = scenario.axes[k]
    if axis.boundary != "open" and cells_across(axis, width) == 1:
        return None
    if scenario.motion.is_along(k):
        return f"they can move along {axis.name} from one cell of width {width:g} to the next"
    weighted = zip(scenario.initial.weights, scenario.initial.components, strict=True)
    ends = np.concatenate([_reach(scenario, law, k, width) for weight, law in weighted if weight > 0])
    if np.ptp(cells_at(axis, width, ends)):
        return f"they start in several cells of width {width:g} along {axis.name}"
    return None


def _reach(scenario: Scenario, law: laws.Law, k: int, width: float) -> np.ndarray:
    """Return the least and the greatest start along an axis. Nobody is drawn on the upper end of a range."""
    low, high = box_of(scenario, law)[len(scenario.strategies) + k]
    return np.array([low, high if isinstance(law, laws.Table) else max(low, high - 2 * CELL_NUDGE * width)])
