"""When a run with a tolerance has done enough."""

import math

from metapop.engine.sums.per_frame import Draws
from metapop.engine.sums.per_replicate import Replicates
from metapop.engine.sums.per_run import Totals
from metapop.results.intervals import FEWEST_REPLICATES
from metapop.results.standard_errors import Estimate, estimates_at
from metapop.scenario import Scenario
from metapop.scenario.starts.sobol import SCRAMBLES
from metapop.scenario.workload import agents_to_run, needs_replicates, uses_sobol

# A scatter may be small by luck. It counts as the largest that would give one so small with this chance.
_SIGNIFICANCE = 0.05


def is_complete(scenario: Scenario, totals: Totals, replicates: Replicates | None) -> bool:
    """Return whether the run can end. That depends on the shards alone, and so not on the machines."""
    run, table = scenario.run, scenario.initial.table
    if totals.size == agents_to_run(scenario):
        return True
    if not run.tolerance or (replicates and totals.size % run.agents):
        return False
    # A rare event can hide behind an ordinary spread. One that n have not seen may have a chance of 1/n.
    if totals.size < scenario.is_random / run.tolerance:
        return False
    found, draws = _at_the_end(scenario, totals, replicates)
    if needs_replicates(scenario):
        is_fair = draws.are_replicates and draws.size >= FEWEST_REPLICATES
    elif uses_sobol(scenario):
        is_fair = totals.size >= SCRAMBLES
    else:
        # A table's first rows are no fair sample.
        is_fair = not table or totals.size >= min(run.agents, table.rows)
    factor = _upper_confidence_factor(draws.freedom)
    return is_fair and all(max(one.plain_error * factor, one.error) < run.tolerance for one in found.values())


def tolerance_notes(scenario: Scenario, totals: Totals, replicates: Replicates | None) -> list[str]:
    if not (tolerance := scenario.run.tolerance):
        return []
    found, _ = _at_the_end(scenario, totals, replicates)
    if not (missed := {name: one.error for name, one in found.items() if one.error >= tolerance}):
        return []
    count, noun, key = totals.size, "subpopulations", "agents"
    if replicates:
        count, noun, key = replicates.count, "replicates", "replicates"
    # A scatter's error falls with the root of the number, and the least error with the number itself.
    times = [
        max(min(one.plain_error / tolerance, 1e100) ** 2, one.error / tolerance) for one in found.values()
    ]
    needed, worst = 1.1 * count * min(max(times), 1e200), max(missed, key=missed.__getitem__)
    about = f"{float(f'{math.ceil(needed):.2g}'):.0f}" if needed < 1e4 else f"{needed:.2g}"
    # The error of Sobol points falls faster than the square root.
    advice = f"raise run.{key} to about {about}" + ", though fewer may do" * uses_sobol(scenario)
    return [
        f"run.tolerance: not reached with all {count:,} {noun}, since the standard error of "
        f"{worst} is {missed[worst]:.2g}; {advice}"
    ]


def _at_the_end(
    scenario: Scenario, totals: Totals, replicates: Replicates | None
) -> tuple[dict[str, Estimate], Draws]:
    """Return the last estimates and their draws, without the means that are empty, as on a ring."""
    moments, time = totals.moments, scenario.record.times[-1]
    draws = ((replicates and replicates.draws()) or moments.draws())[-1]
    means, spreads = moments.means[-1].tolist(), moments.spreads[-1].tolist()
    found = zip(
        scenario.quantity_names, estimates_at(scenario, time, totals.size, means, spreads, draws), strict=True
    )
    return {name: one for name, one in found if not math.isnan(one.mean)}, draws


def _upper_confidence_factor(freedom: float) -> float:
    if freedom == math.inf:
        return 1.0
    from scipy.special import chdtri

    return math.sqrt(freedom / chdtri(freedom, 1 - _SIGNIFICANCE))
