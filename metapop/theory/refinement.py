"""Solving on finer and finer meshes, until two agree or the next would take too long."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.ndimage import maximum_filter1d

from metapop.errors import Mistake, RunError, scenario_error
from metapop.formulas.arithmetic import CONDITIONS
from metapop.scenario import Scenario
from metapop.theory.backward import MOST_AT_FAULT, Backward
from metapop.theory.domain import RAREST, Domain, find_domain
from metapop.theory.forward import Forward
from metapop.theory.marching import MOST_WORK, too_stiff
from metapop.theory.solution import Solution, left_out

DEFAULT_TOLERANCE = 1e-3
# The most work for the next mesh, once the errors are small, and while they are not.
_QUICK, _PATIENT = 2e9, 1.2e10
_SMALL_IN_FREQUENCIES, _SMALL = 2e-3, 1e-2
_MOST_NODES = 1_500_000
_COARSEST, _FINEST_CHOSEN = 16, 4096
# Below this, two meshes may agree by chance.
_LEAST_TRUSTED = 48
_LARGE_ERROR = 0.01
_WORTH_A_WARNING = 1e-5


def solve_on_meshes(
    scenario: Scenario, backward: bool, tolerance: float | None, resolution: int | None
) -> Solution:
    """With a `resolution`, on that mesh and one half as fine."""
    try:
        domain = find_domain(scenario, for_every_start=backward)
        solution = _refined(domain, Backward if backward else Forward, tolerance, resolution)
    except Mistake as mistake:
        raise scenario_error(scenario.source, [mistake]) from None
    solution.warnings += [
        *left_out(scenario),
        *_faults(scenario, solution),
        *_doubts(domain, solution, tolerance),
    ]
    return solution


def _refined(
    domain: Domain, kind: type[Forward | Backward], tolerance: float | None, resolution: int | None
) -> Solution:
    def problem_within(level: int, work: float) -> Forward | Backward | None:
        if domain.mesh(level).size > _MOST_NODES:
            return None
        return problem if (problem := kind(domain, level)).estimated_work() <= work else None

    def required(level: int) -> Forward | Backward:
        if problem := problem_within(level, MOST_WORK):
            return problem
        if resolution:
            raise Mistake("resolution", f"{resolution} would take too long; choose a lower one")
        raise too_stiff(domain.scenario)

    level = resolution or (2 * _COARSEST if problem_within(2 * _COARSEST, _PATIENT) else 3 * _COARSEST // 2)
    problem, coarsest = required(level), level // 2 if resolution else _COARSEST
    coarser = [(coarsest, kind(domain, coarsest).solve())]
    while True:
        fine = problem.solve()
        _estimate_errors(fine, [(level / n, solution) for n, solution in coarser])
        fine.facts |= {"resolution": level, "mesh": _mesh_facts(problem)}
        errors = relative_errors(domain.scenario, fine)
        is_met = level >= _LEAST_TRUSTED and max(errors.values()) <= (tolerance or DEFAULT_TOLERANCE)
        if resolution or is_met or level >= _FINEST_CHOSEN:
            return fine
        are_small = max(errors.values()) <= _SMALL and all(
            errors[name] <= _SMALL_IN_FREQUENCIES for name in domain.scenario.strategies
        )
        # Whoever asks for a tolerance will wait for it.
        budget = MOST_WORK if tolerance else _QUICK if are_small else _PATIENT
        finer = ((n, problem_within(n, budget)) for n in (2 * level, 3 * level // 2))
        if not (found := next(((n, larger) for n, larger in finer if larger), None)):
            return fine
        coarser, (level, problem) = [(level, fine), coarser[0]], found


def _mesh_facts(problem: Forward | Backward) -> dict[str, dict[str, float]]:
    mesh = problem.mesh
    names, facts = [*mesh.scenario.strategies[:-1], *mesh.scenario.axis_names], {}
    for k in mesh.gridded:
        low, high = (0.0, 1.0) if k < mesh.first_axis else mesh.lines[k].places[[0, -1]].tolist()
        facts[names[k]] = {"nodes": len(mesh.lines[k]), "low": low, "high": high}
    return facts


def _estimate_errors(fine: Solution, coarser: list[tuple[float, Solution]]) -> None:
    """From the next coarser mesh as if the order were 1, which it is at worst.

    The one before that, at order 2, guards against two meshes that agree by chance.
    """
    scaled = [(1 / (ratio**order - 1), coarse) for order, (ratio, coarse) in enumerate(coarser, 1)]
    for name, means in fine.means.items():
        error = np.max([scale * np.abs(means - coarse.means[name]) for scale, coarse in scaled], axis=0)
        # Two curves cross now and then, and neither is exact there.
        nearby = maximum_filter1d(error[1:], 1 + 2 * (len(error) // 32))
        fine.errors[name] = np.append(error[0], np.maximum(nearby, nearby.max() / 8))
    scale, coarse = scaled[0]
    for name in fine.means if fine.map_times is not None else ():
        fine.grids[f"{name}_error"] = scale * np.abs(
            fine.grids[f"{name}_mean"] - coarse.grids[f"{name}_mean"]
        )
    if "density" in fine.grids:
        change = np.abs(fine.grids["density"] - coarse.grids["density"]).sum(axis=(1, 2))
        fine.density_error = fine.density_error + scale * change


def relative_errors(scenario: Scenario, solution: Solution) -> dict[str, float]:
    """The greatest error of each mean: as it is for a frequency or a probability, else against its size."""
    errors = {}
    for name, error in solution.errors.items():
        formula = scenario.observables.get(name)
        origin = sum(axis.origin for axis in scenario.axes if axis.name == name)
        size = max(
            np.abs(solution.means[name] - origin).max(), solution.spreads.get(name, np.zeros(1)).max(), 1e-9
        )
        if (layer := solution.grids.get(f"{name}_mean")) is not None and np.isfinite(layer).any():
            size = max(size, np.nanmean(np.abs(layer - origin)))
        is_share = name in scenario.strategies or (formula and formula.node.op in CONDITIONS)
        errors[name] = float(np.nan_to_num(error.max(), nan=math.inf)) / (1 if is_share else size)
    return errors


def _faults(scenario: Scenario, solution: Solution) -> Iterator[str]:
    """Judged on the finest mesh alone, since a coarse one leaks."""
    for fault, share in solution.at_fault.items():
        if share > MOST_AT_FAULT:
            raise RunError(
                f"{scenario.source}: {fault} for {100 * share:.3g}% of the mass; "
                "keep it in bounds with min(...), max(...) or where(...)"
            )
        if share > _WORTH_A_WARNING:
            yield f"{fault} for {share:.1g} of the mass, which the means do not follow"
    if solution.clipped > _WORTH_A_WARNING:
        part = f"{100 * solution.clipped:.3g}% of the mass, on average over time"
        if scenario.mutation.negative_fitness == "error":
            raise RunError(
                f"{scenario.source}: mutation.negative_fitness: fitness is negative for {part}; "
                'add a constant to every payoff, or choose "clip" to make the mutation rate 0 there'
            )
        yield f"mutation.negative_fitness: fitness was negative for {part}, and the mutation rate there was 0"


def _doubts(domain: Domain, solution: Solution, tolerance: float | None) -> list[str]:
    scenario, doubts = domain.scenario, []
    errors = relative_errors(scenario, solution)
    worst = max(errors, key=errors.__getitem__)
    if errors[worst] > (tolerance or _LARGE_ERROR):
        error = solution.errors[worst]
        doubts.append(
            f"the mesh is too coarse: the mean of {worst} may be off by {error.max():.2g} at "
            f"t = {solution.times[error.argmax()]:.4g}; choose a higher resolution, or simulate"
        )
    if (share := solution.facts["at_edge"]) > _WORTH_A_WARNING:
        doubts.append(f"{share:.1g} of the mass reached the edge of the mesh, which acts as a wall")
    starts = np.concatenate([domain.start.points(k) for k in range(len(scenario.strategies) - 1)])
    if (np.abs(starts[np.isfinite(starts)]) > RAREST).any():
        doubts.append(
            "initial: a frequency was raised to 1e-30, the least that a mesh follows; simulate instead"
        )
    return doubts
