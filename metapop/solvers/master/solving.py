"""The master equation as a Solution: from a list of starts at once, and from a continuous law by levels."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import count, pairwise

import numpy as np

from metapop.dynamics.coefficients import fault_of
from metapop.errors import Mistake, mistakes_in
from metapop.scenario import Scenario
from metapop.scenario.grids import row_sums
from metapop.solvers.common.aims import widened, worst_error
from metapop.solvers.common.faults import notes_of_faults
from metapop.solvers.common.lattice import Lattice
from metapop.solvers.common.solution import Solution, left_out
from metapop.solvers.common.time_intervals import uses_time
from metapop.solvers.master.interaction import CoupledPropagator, step_controls, with_differences
from metapop.solvers.master.limits import check_size, population_of
from metapop.solvers.master.propagator import Propagator
from metapop.solvers.master.starts import Chains, chains_of, is_exact
from metapop.solvers.master.tally import Tally
from metapop.solvers.one_cell.thin_tails import with_tail_check

# For the L¹ error of the steps in t: for up to `_FEW` states, for more, and the least that rounding allows.
_TOLERANCES, _LEAST_TOLERANCE = (1e-6, 1e-4), 1e-10
_FEW = 5000
# A level is taken for its own sake up to so many states, and no level lies beyond the last.
_CHEAP, _LAST_CHEAP_LEVEL, _LAST_LEVEL = 30_000, 3, 7
# Of a spread: what the fine rules under all levels leave.
_OF_THE_RULES = 1e-7


def solve_master(scenario: Scenario, tolerance: float | None = None) -> Solution:
    scenario.check_runnable()
    with mistakes_in(scenario.source):
        check_size(scenario)
        solution = with_tail_check(scenario, partial(_refined, tolerance=tolerance))
    solution.warnings += [*left_out(scenario), *notes_of_faults(scenario, solution)]
    if (worst := worst_error(scenario, solution, tolerance)).times_aim > 1:
        remedy = "shorten run.duration" if is_exact(scenario) else "give the starts as a table"
        solution.warnings.append(f"{worst.words}; {remedy}, or simulate")
    return solution


def _refined(scenario: Scenario, tolerance: float | None) -> Solution:
    lattice = Lattice(population_of(scenario).size, len(scenario.strategies))
    if is_exact(scenario):
        return _solved(scenario, lattice, chains_of(scenario, lattice, 0), tolerance)
    # Both before any work, since the second may be refused.
    starts = [chains_of(scenario, lattice, level) for level in (1, 0)]
    levels = [_solved(scenario, lattice, chains, tolerance) for chains in reversed(starts)]
    for level in count(2):
        solution = _with_differences(levels[-3:])
        is_enough = worst_error(scenario, solution, tolerance).times_aim <= 1
        if level > (_LAST_CHEAP_LEVEL if is_enough else _LAST_LEVEL):
            break
        try:
            chains = chains_of(scenario, lattice, level)
        except Mistake:
            break
        if is_enough and max(chains.mass.size, len(chains.weights)) > _CHEAP:
            break
        levels = [*levels[-2:], _solved(scenario, lattice, chains, tolerance)]
    return solution


def _with_differences(levels: list[Solution]) -> Solution:
    """Return the last level with its errors. Two may agree by luck, so the difference before counts too."""

    def doubt(gaps: Iterator[np.ndarray]) -> np.ndarray:
        return widened(np.max([weight * gap for weight, gap in zip((2, 0.25), gaps, strict=False)], axis=0))

    def errors(kind: str, own: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            name: error
            + doubt(np.abs(getattr(a, kind)[name] - getattr(b, kind)[name]) for a, b in pairs)
            + _OF_THE_RULES * last.spreads.get(name, last.means[name])
            for name, error in own.items()
        }

    last, pairs = levels[-1], list(pairwise(reversed(levels)))
    gaps = (row_sums(np.abs(a.grids["density"] - b.grids["density"])) for a, b in pairs)
    return replace(
        last,
        errors=errors("means", last.errors),
        spread_errors=errors("spreads", last.spread_errors),
        density_error=last.density_error + doubt(gaps) + _OF_THE_RULES,
    )


def _solved(scenario: Scenario, lattice: Lattice, chains: Chains, tolerance: float | None) -> Solution:
    """Solve, and then again with shorter steps in t if those miss the aim."""
    aim = _TOLERANCES[chains.mass.size > _FEW]
    aim = max(min(aim, tolerance or aim), _LEAST_TOLERANCE)
    solution = _followed(scenario, lattice, chains, aim)
    excess = worst_error(scenario, solution, tolerance).times_aim
    if (uses_time(scenario) or scenario.interaction) and 1 < excess < np.inf and aim > _LEAST_TOLERANCE:
        # The bound on the error of a spread near 0 goes as a root. With interaction the error is measured.
        closer = aim / (4 * excess ** (1 if scenario.interaction else 2))
        return _followed(scenario, lattice, chains, max(closer, _LEAST_TOLERANCE))
    return solution


def _followed(scenario: Scenario, lattice: Lattice, chains: Chains, aim: float) -> Solution:
    tallied = partial(_tallied, scenario, lattice, chains)
    if not scenario.interaction:
        return tallied(Propagator(scenario, lattice, chains, aim))
    close, rough = (
        tallied(CoupledPropagator(scenario, lattice, chains, pace)) for pace in step_controls(aim)
    )
    return with_differences(close, rough, aim)


def _tallied(scenario: Scenario, lattice: Lattice, chains: Chains, propagator: Propagator) -> Solution:
    tally = Tally(scenario, lattice, chains)
    times, readings, grids, rows = np.array(scenario.record.times), [], [], []
    for time, (mass, counts, error) in zip(times, propagator.frames(), strict=True):
        held = np.maximum(mass, 0).reshape(chains.mass.shape)
        lost, held = abs(held.sum() - 1), held / held.sum()
        error += lost + 1e-15
        readings.append(tally.readings(held, error, time))
        grids.append(tally.grids(held))
        rows.append((*counts, error, propagator.count_error + error * time * propagator.top_jump_rate, lost))
    jumps, clipped, *replacements, errors, jump_errors, lost = np.array(rows).T

    def column(kind: str) -> dict[str, np.ndarray]:
        return {name: np.array([getattr(frame[name], kind) for frame in readings]) for name in readings[0]}

    spreads, spread_errors = column("spread"), column("spread_error")
    mesh = {"counts": {"nodes": lattice.states}} | {"starts": {"nodes": len(chains.mass)}}
    detail = "the formulas have more detail along t than steps can follow, so any mean may be off; simulate"
    means, mean_errors = column("mean") | {"mutations": jumps}, column("error") | {"mutations": jump_errors}
    if replacements and (term := scenario.terms.resampling):
        means[term.counter], mean_errors[term.counter] = replacements[0], 1e-13 * replacements[0]
    return Solution(
        times,
        means,
        spreads,
        {name: np.array([frame[name] for frame in grids]) for name in grids[0]},
        errors=mean_errors,
        spread_errors=spread_errors,
        certain=frozenset(name for name in spreads if (spreads[name] <= spread_errors[name]).all()),
        density_error=errors,
        at_fault={
            fault_of(formula): float(shares.max())
            for name, shares in column("undefined").items()
            if (formula := scenario.averaged.get(name))
        },
        clipped=float(clipped[-1] / times[-1]),
        warnings=[f"run.duration: {detail}"] * propagator.is_blurred,
        facts={
            "states": chains.mass.size,
            "mesh": {name: line for name, line in mesh.items() if line["nodes"] > 1},
            "mass_error": float(lost.max()),
        },
    )
