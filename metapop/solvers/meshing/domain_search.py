"""Finding the mesh by coarse pilot solves. It grows until no mass reaches its edge, and its nodes
then gather where the mass has been and where the formulas have detail."""

import numpy as np

from metapop import progress
from metapop.dynamics.coefficients import shaping_formulas
from metapop.formulas.expression import Node
from metapop.formulas.features import features_along, nonpolynomial_parts
from metapop.formulas.intervals import Interval
from metapop.scenario import Scenario
from metapop.solvers.common.lines import Line
from metapop.solvers.common.solution import quantities_of
from metapop.solvers.common.spacing import Spacing
from metapop.solvers.common.start import Start
from metapop.solvers.common.time_intervals import TimeIntervals
from metapop.solvers.meshing.extents import AxisExtent, FrequencyExtent
from metapop.solvers.meshing.pilot import PilotSolve
from metapop.solvers.pde.domain import Domain, Layout, resting_lines

_MOST_PILOTS, _LEAST_GATHERINGS, _MOST_GATHERINGS = 50, 2, 6
# The mass that may reach an edge: at first, and once the wide gaps of the tails blur it there.
_AT_EDGE = 1e-8, 2e-6
# The gaps that features may add to a line of the coarsest mesh, by the number of dimensions.
_MOST_FOR_FEATURES = {1: 2000, 2: 250, 3: 30}
# A jump is first order where no noise smooths it, so gaps there are this many times smaller.
_CLOSER_AT_JUMPS = 4

Extents = dict[int, FrequencyExtent | AxisExtent]


def find_domain(scenario: Scenario, for_every_start: bool) -> Domain:
    """Find the domain. With `for_every_start`, it holds the paths from all of the window."""
    start, free = Start(scenario), scenario.space.logits
    resting = resting_lines(scenario, start, for_every_start)
    extents: Extents = {
        k: FrequencyExtent(scenario, start, k)
        if k < free
        else AxisExtent(scenario, start, k, for_every_start)
        for k in range(free + len(scenario.axes))
        if k not in resting
    }
    domain, gatherings = _laid_out(scenario, start, resting, extents), 0
    for count in range(_MOST_PILOTS if extents else 0):
        with progress.showing(False, f"finding the mesh, trial {count + 1}"):
            # With interaction each test of rarity is a solve of its own, so those end once they are passed.
            with_deaths = not (gatherings and scenario.interaction)
            pilot, is_done = PilotSolve(domain, for_every_start, _AT_EDGE[gatherings > 0], with_deaths), False
        if not sum(extent.grow(pilot) for extent in extents.values()):
            gatherings += 1
            shrank = sum(extent.gather(pilot) for extent in extents.values())
            is_done = gatherings >= (_MOST_GATHERINGS if shrank else _LEAST_GATHERINGS)
        domain = _laid_out(scenario, start, resting, extents)
        if is_done:
            break
    if short := [one for one in extents.values() if isinstance(one, FrequencyExtent) and one.is_too_short]:
        domain.doubts.append(
            f"game: a frequency falls below 1e-{short[0].rarest / np.log(10):.0f}, the least that a mesh "
            "follows, so its return may come too early and the frequencies be off by up to 1; "
            "simulate instead"
        )
    return domain


def _laid_out(scenario: Scenario, start: Start, resting: dict[int, Line], extents: Extents) -> Domain:
    box = [
        Interval(*(extents[k].ends if k in extents else resting[k].places[[0, -1]].clip(-1e300, 1e300)))
        for k in range(len(resting) + len(extents))
    ]
    box.append(Interval(0.0, scenario.run.duration))
    most = _MOST_FOR_FEATURES.get(len(extents), 0)
    layouts = {k: _layout(scenario, k, extent, box, most) for k, extent in extents.items()}
    return Domain(scenario, start, resting, layouts, TimeIntervals.of(scenario, box))


def _layout(
    scenario: Scenario, k: int, extent: FrequencyExtent | AxisExtent, box: list[Interval], most: int
) -> Layout:
    parts = nonpolynomial_parts(formula.node for formula in shaping_formulas(scenario))
    # The density goes as 1/σ², so it is by ratios that σ must be followed.
    parts += [Node("log", Node("abs", f.node)) for row in scenario.motion.diffusion for f in row]
    dynamic = features_along(scenario.space, parts, k, box, extent.edges)
    parts = nonpolynomial_parts(formula.node for formula in quantities_of(scenario).values())
    observed = features_along(scenario.space, parts, k, box, extent.edges)
    jumps, ends = np.concatenate([dynamic.jumps, observed.jumps]), extent.ends
    axis = k - scenario.space.logits
    sharp = dynamic.jumps if scenario.motion.is_random else jumps
    wanted = [
        extent.wanted,
        (dynamic.places, dynamic.gaps),
        (observed.places, observed.gaps),
        (sharp, np.interp(sharp, *extent.usual) / _CLOSER_AT_JUMPS),
    ]
    if axis < 0:
        # A threshold at a rare frequency must be on the mesh.
        ends = np.array([min(ends[0], jumps.min(initial=0) - 2), max(ends[1], jumps.max(initial=0) + 2)])
    places, gaps = (np.concatenate(rows) for rows in zip(*wanted, strict=True))
    is_ring = axis >= 0 and scenario.axes[axis].boundary == "periodic"
    spacing = Spacing.of(extent.usual, (places, gaps), most, is_ring)
    return Layout(spacing, (ends[0], ends[1]), jumps, extent.barriers, extent.is_still, extent.pull)
