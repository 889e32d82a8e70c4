"""The master equation as a Solution: from a list of starts at once, and from a continuous law by levels."""

from dataclasses import replace
from functools import partial
from itertools import count, pairwise

import numpy as np

from metapop.dynamics.coefficients import fault_of
from metapop.errors import Mistake, mistakes_in
from metapop.scenario import Scenario
from metapop.solvers.common.aims import widened, worst_error
from metapop.solvers.common.lattice import Lattice
from metapop.solvers.common.report import add_warnings
from metapop.solvers.common.solution import Solution, density_distance
from metapop.solvers.common.time_intervals import uses_time
from metapop.solvers.master.interaction import CoupledPropagator, step_controls
from metapop.solvers.master.limits import check_size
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
    remedy = "shorten run.duration" if is_exact(scenario) else "give the starts as a table"
    add_warnings(scenario, solution, tolerance, lambda worst: f"{worst.words}; {remedy}")
    return solution


def _refined(scenario: Scenario, tolerance: float | None) -> Solution:
    lattice = Lattice.of(scenario)
    if is_exact(scenario):
        return _solved(scenario, lattice, chains_of(scenario, lattice, 0), tolerance)
    # Both before any work, since the second may be refused.
    starts = [chains_of(scenario, lattice, level) for level in (1, 0)]
    levels = [_solved(scenario, lattice, chains, tolerance) for chains in reversed(starts)]
    for level in count(2):
        last = levels[-1]
        unseen = {name: _OF_THE_RULES * last.spreads.get(name, mean) for name, mean in last.means.items()}
        solution, of_density = _with_differences(levels, unseen)
        solution.density_error = last.density_error + widened(of_density) + _OF_THE_RULES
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


def _with_differences(runs: list[Solution], unseen: dict[str, np.ndarray]) -> tuple[Solution, np.ndarray]:
    """Add to the last run's errors what the runs' differences show, and what they leave `unseen`.

    Return it, and what they show of its density. Two may agree by luck, so the difference before counts too.
    """
    last, pairs = runs[-1], list(zip((2, 0.25), pairwise(reversed(runs)), strict=False))

    def error(kind: str, name: str) -> np.ndarray:
        gaps = [weight * np.abs(getattr(a, kind)[name] - getattr(b, kind)[name]) for weight, (a, b) in pairs]
        return widened(np.max(gaps, axis=0))

    errors, spread_errors = (
        {name: own[name] + error(kind, name) + unseen[name] for name in own}
        for kind, own in (("means", last.errors), ("spreads", last.spread_errors))
    )
    of_density = np.max([weight * density_distance(*pair) for weight, pair in pairs], axis=0)
    return replace(last, errors=errors, spread_errors=spread_errors), of_density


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
    # Errors may grow, so those of the steps bound nothing. At order 3 the difference is ample, but a step
    # across an unknown switch may be as far off in both.
    unseen = {name: aim * (np.ptp(mean) + close.spreads.get(name, 0)) for name, mean in close.means.items()}
    solution, of_density = _with_differences([rough, close], unseen)
    return replace(solution, density_error=close.density_error + of_density + aim)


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
    columns = {name: np.array([frame[name] for frame in readings]).T for name in readings[0]}
    means, spreads, mean_errors, spread_errors, undefined = (
        {name: rows[k] for name, rows in columns.items()} for k in range(5)
    )
    means["mutations"], mean_errors["mutations"] = jumps, jump_errors
    mesh = {"counts": {"nodes": lattice.states}} | {"starts": {"nodes": len(chains.mass)}}
    detail = "the formulas have more detail along t than steps can follow, so any mean may be off; simulate"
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
            for name, shares in undefined.items()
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
