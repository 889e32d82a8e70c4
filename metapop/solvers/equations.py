"""The forward or the backward equation: on meshes, and along paths for what chance never touches."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from metapop.errors import Mistake, RunError, mistakes_in
from metapop.scenario import Scenario
from metapop.scenario.internal_observables import internal_observables
from metapop.solvers.common.aims import WorstError, worst_error
from metapop.solvers.common.determinism import deterministic_part, is_deterministic
from metapop.solvers.common.mesh import coordinate_names
from metapop.solvers.common.report import add_warnings
from metapop.solvers.common.solution import WORTH_A_WARNING, Solution, quantities_of
from metapop.solvers.common.spacing import COARSEST
from metapop.solvers.common.start import Start
from metapop.solvers.mean_field.faults import StalledError
from metapop.solvers.mean_field.paths import follow_paths
from metapop.solvers.meshing.domain_search import find_domain
from metapop.solvers.meshing.refinement import LEAST_TRUSTED, refined
from metapop.solvers.one_cell.thin_tails import with_tail_check
from metapop.solvers.one_cell.thresholds import doubts_of_rates
from metapop.solvers.pde.domain import Domain, evolves
from metapop.solvers.pde.marching import TooMuchWorkError
from metapop.wording import percent

# How many features a node's samples can stand in for.
_MOST_AVERAGED = 8


def solve_equation(
    scenario: Scenario, backward: bool, tolerance: float | None, resolution: int | None
) -> Solution:
    try:
        with mistakes_in(scenario.source):
            solution = with_tail_check(scenario, partial(_solved, backward, tolerance, resolution))
    except TooMuchWorkError:
        raise RunError(
            f"{scenario.source}: run.duration: the rates are too high, or the formulas too detailed, for a "
            "mesh to follow them that long; shorten it, or simulate with `metapop run`"
        ) from None

    def advise(worst: WorstError) -> str:
        if "mesh" not in solution.facts:
            return f"{worst.words}; shorten run.duration"
        finer = f"set the tolerance to {worst.tolerance:.1g} and wait for a finer one"
        remedy = "choose a higher resolution" if resolution or tolerance else finer
        return f"the mesh is too coarse: {worst.words}; {remedy}"

    add_warnings(scenario, solution, tolerance, advise)
    return solution


def _solved(backward: bool, tolerance: float | None, resolution: int | None, scenario: Scenario) -> Solution:
    followed = None if resolution else _followed(scenario, tolerance)
    is_whole = followed and not backward and followed.means.keys() >= set(scenario.state_names)
    if followed and is_whole:
        followed.facts |= {"at_edge": 0.0}
        # A sample of the starts gives a grainy density. But a mesh blurs what resampling multiplies, and
        # cannot follow what relaxation draws to a point.
        is_close = scenario.interaction and worst_error(scenario, followed, tolerance).times_aim <= 1
        if is_close or Start(scenario).atoms():
            return followed
    try:
        domain = find_domain(scenario, for_every_start=backward)
        solution = refined(domain, backward, tolerance, resolution, partial(_improved, scenario, followed))
    except (Mistake, TooMuchWorkError):
        if followed and is_whole and scenario.interaction:
            return followed
        raise
    solution.doubts += _doubts(domain, solution, is_chosen=not resolution)
    return solution


def _followed(scenario: Scenario, tolerance: float | None) -> Solution | None:
    """Solve the deterministic quantities along paths, unless a mesh would give them as exactly."""
    sure, quantities = deterministic_part(scenario), quantities_of(scenario)
    names = [name for name, formula in quantities.items() if is_deterministic(scenario, formula.node)]
    if not (evolves(sure) or sure.interaction or sure.motion.happens or len(names) == len(quantities)):
        return None
    try:
        solution = follow_paths(sure, bool(sure.interaction) and len(names) == len(quantities), tolerance)
    except StalledError:
        return None
    if solution.warnings:
        return None
    names += [
        name
        for name, observable in internal_observables(sure).items()
        if is_deterministic(scenario, observable.node)
    ]
    if term := sure.terms.resampling:
        names.append(term.counter)
    solution.means = {name: solution.means[name] for name in names}
    if not scenario.terms.jumps.happens:
        solution.means["mutations"] = solution.errors["mutations"] = np.zeros(len(solution.times))
    return solution


def _improved(scenario: Scenario, followed: Solution | None, solution: Solution) -> Solution:
    """Take each quantity from the solution in which its errors are smaller."""
    if not followed:
        return solution
    alike = replace(followed, grids={}).at(solution.times)

    def doubt(one: Solution, name: str) -> float:
        return np.nan_to_num(max(one.errors[name].max(), np.max(one.spread_errors.get(name, 0))), nan=np.inf)

    def excess(name: str) -> np.ndarray:
        """Return the least error of the mesh, where its errors can feed back unseen."""
        gap = np.abs(alike.means[name] - solution.means[name]) - alike.errors[name]
        return np.maximum(gap, 0) * bool(scenario.interaction)

    names = [
        name
        for name in followed.means.keys() - {"mutations"}
        if doubt(followed, name) <= doubt(solution, name) or (excess(name) > solution.errors[name]).any()
    ]
    improved = solution.updated(alike, names)
    if solution.density_error is not None and (first := scenario.strategies[0]) in names:
        improved.density_error = np.maximum(solution.density_error, 2 * excess(first))
    return improved


def _doubts(domain: Domain, solution: Solution, is_chosen: bool) -> Iterator[str]:
    """Yield warnings of what the differences between meshes cannot show."""
    yield from domain.doubts
    yield from doubts_of_rates(domain.scenario, solution)
    scenario, resolution = domain.scenario, solution.facts["resolution"]
    if (share := solution.facts["at_edge"]) > WORTH_A_WARNING:
        yield f"{percent(share)} of the mass reached the edge of the mesh, which acts as a wall"
    if is_chosen and resolution < LEAST_TRUSTED:
        yield (
            f"the mesh is too coarse: at a resolution of {resolution}, each error may be several times its "
            "estimate; choose a higher resolution, or simulate"
        )
    names = coordinate_names(scenario)
    shortfalls = {names[k]: layout.spacing.shortfall / _MOST_AVERAGED for k, layout in domain.layouts.items()}
    for name, shortfall in (shortfalls | {"t": domain.time.spacing.shortfall}).items():
        if shortfall > resolution / COARSEST:
            yield (
                f"the mesh is too coarse: the formulas have more detail along {name} than it can follow, so "
                f"any mean may be off by its whole spread; choose a resolution of "
                f"{COARSEST * shortfall:.0f}, or simulate"
            )
