"""When a run with a tolerance has done enough."""

import math

import numpy as np

from metapop.engine.sums.per_replicate import Replicates
from metapop.engine.sums.per_run import Totals
from metapop.results.intervals import FEWEST_REPLICATES
from metapop.scenario import Scenario
from metapop.scenario.sobol import SCRAMBLES

# A scatter may be small by luck. It counts as the largest that would give one so small with this chance.
_LUCK = 0.05
_ROUNDING = 1e-12


def is_complete(scenario: Scenario, totals: Totals, replicates: Replicates | None) -> bool:
    """It depends on the shards alone, and so not on the machines."""
    run, table = scenario.run, scenario.initial.table
    if totals.size == run.agents * scenario.distinct_replicates:
        return True
    if not run.tolerance or (replicates and totals.size % run.agents):
        return False
    errors = _errors_at_end(scenario, totals, replicates)
    # An event that n have not seen may have a chance of 1/n.
    if totals.size < scenario.is_random / run.tolerance:
        return False
    if scenario.uses_sobol:
        return totals.size >= SCRAMBLES and errors.max() * _doubt(SCRAMBLES) < run.tolerance
    if not replicates or not scenario.needs_replicates:
        # A table's first rows are no fair sample.
        is_fair = not table or totals.size >= min(run.agents, table.rows)
        return is_fair and errors.max() < run.tolerance
    # The same goes for whole metapopulations, if chance has so far taken all to one end.
    can_fix = scenario.turns_over or scenario.population
    if (
        can_fix
        and errors[: len(scenario.strategies)].max() < _ROUNDING
        and replicates.count < 1 / run.tolerance
    ):
        return False
    return replicates.count >= FEWEST_REPLICATES and errors.max() * _doubt(replicates.count) < run.tolerance


def tolerance_notes(scenario: Scenario, totals: Totals, replicates: Replicates | None) -> list[str]:
    tolerance = scenario.run.tolerance
    if not tolerance or (errors := _errors_at_end(scenario, totals, replicates)).max() < tolerance:
        return []
    count, noun, key = totals.size, "subpopulations", "agents"
    if replicates:
        count, noun, key = replicates.count, "replicates", "replicates"
    needed = 1.1 * count * min(errors.max() / tolerance, 1e100) ** 2
    about = f"{float(f'{math.ceil(needed):.2g}'):.0f}" if needed < 1e4 else f"{needed:.2g}"
    # The error of Sobol points falls faster than the square root.
    advice = f"raise run.{key} to about {about}" + ", though fewer may do" * scenario.uses_sobol
    return [
        f"run.tolerance: not reached with all {count:,} {noun}, since the standard error of "
        f"{scenario.quantity_names[errors.argmax()]} is {errors.max():.2g}; {advice}"
    ]


def _errors_at_end(scenario: Scenario, totals: Totals, replicates: Replicates | None) -> np.ndarray:
    if scenario.uses_sobol:
        moments, named = totals.moments, len(scenario.quantity_names)
        return moments.scatter[-1, :named] / math.sqrt(min(totals.size, SCRAMBLES))
    if replicates and scenario.needs_replicates:
        spreads, count = replicates.scatter, replicates.count
    else:
        spreads, count = totals.moments.spreads, totals.size
    return spreads[-1, : len(scenario.quantity_names)] / math.sqrt(count)


def _doubt(count: int) -> float:
    from scipy.special import chdtri

    return math.sqrt((count - 1) / chdtri(count - 1, 1 - _LUCK))
