"""Refusing cells in which no two subpopulations can ever meet."""

import numpy as np

from metapop.scenario.base.cells import Widths, axes_to_fit, cells_at
from metapop.scenario.scenario import Scenario

# Most long tables have two in one cell among their first rows, which spares sorting them all.
_FIRST_ROWS = 4096


def refusals_of_cells(scenario: Scenario) -> list[str]:
    """Only a table can keep all apart for sure: two draws from any other law may fall into one cell."""
    table = scenario.initial.table
    # A single subpopulation is alone on purpose, and with more than the table has rows, two share a row.
    if not table or not 1 < scenario.run.agents <= table.rows:
        return []
    y = table.states[scenario.space.axis_rows]
    return [
        f"{key}: no two subpopulations can ever meet, since each starts in a cell of its own and never "
        "moves into another's; for fixed patches with links, put [network] in its place, or else widen it"
        for key, widths in scenario.terms.cells.items()
        if _stay_apart(scenario, widths, y[:, :_FIRST_ROWS]) and _stay_apart(scenario, widths, y)
    ]


def _stay_apart(scenario: Scenario, widths: Widths, y: np.ndarray) -> bool:
    """Return whether any two differ in their cell along some axis on which nothing moves."""
    # Along these all must share one cell, and the run has better words if they do not.
    whole = axes_to_fit(scenario.axes, widths)
    still = [k for k in range(len(widths)) if k not in whole and not scenario.motion.is_along(k)]
    if not still:
        return False
    cells = np.array([cells_at(scenario.axes[k], widths[k], y[k]) for k in still])
    cells = cells[:, np.lexsort(cells)]
    return bool((cells[:, 1:] != cells[:, :-1]).any(axis=0).all())
