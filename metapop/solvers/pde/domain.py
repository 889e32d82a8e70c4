"""Which coordinates need a mesh, and the mesh at each resolution."""

from dataclasses import dataclass, field, replace

import numpy as np

from metapop.dynamics.coefficients import Coefficients
from metapop.errors import Mistake
from metapop.formulas.expression import axes_read
from metapop.formulas.logits import frequencies_at
from metapop.scenario import Scenario
from metapop.scenario.base.axes import Axis
from metapop.solvers.common import lines
from metapop.solvers.common.mesh import Mesh, coordinate_names
from metapop.solvers.common.spacing import COARSEST, Spacing
from metapop.solvers.common.start import Start
from metapop.solvers.common.time_intervals import TimeIntervals
from metapop.solvers.one_cell.founders import founded_places
from metapop.solvers.pde.barriers import Barrier
from metapop.solvers.pde.interaction import CoupledMarch
from metapop.solvers.pde.marching import March

MOST_DIMENSIONS = 3
_MOST_PINS, _MOST_RESTING_NODES = 6, 200


@dataclass(frozen=True)
class Layout:
    """Where the nodes of one coordinate go."""

    spacing: Spacing
    # Those of the coarsest mesh. Finer ones reach on towards the pure states.
    ends: tuple[float, float]
    jumps: np.ndarray
    barriers: tuple[Barrier, ...] = ()
    # Whether there is no noise at each end, so that mass can lie on a wall there.
    is_still: tuple[bool, bool] = (False, False)
    # For a frequency: see `lines`.
    pull: float = 0.0
    # How many times the mesh's resolution this line has.
    fineness: float = 1.0


@dataclass(frozen=True)
class Domain:
    scenario: Scenario
    start: Start
    # By coordinate: the lines on which nothing moves, and the layout of the others.
    resting: dict[int, lines.Line]
    layouts: dict[int, Layout]
    time: TimeIntervals
    doubts: list[str] = field(default_factory=list)

    def reshaped(self, factors: dict[int, float]) -> "Domain":
        layouts = {
            k: replace(one, fineness=one.fineness * factors.get(k, 1)) for k, one in self.layouts.items()
        }
        return replace(self, layouts=layouts)

    def march(self, resolution: int, frames: np.ndarray, most_work: float) -> March:
        mesh, grid = self.mesh(resolution), self.time.grid(resolution, frames)
        if self.scenario.interaction:
            return CoupledMarch(mesh, grid, resolution, most_work, self.start)
        return March(mesh, grid, resolution, most_work)

    def mesh(self, resolution: int) -> Mesh:
        rest, count = self._start_at_rest(), len(self.resting) + len(self.layouts)
        all_lines = [self.resting.get(k) or self._line(k, resolution, rest) for k in range(count)]
        return Mesh(self.scenario, all_lines, rest)

    def _line(self, k: int, resolution: float, rest: list[float] | None) -> lines.Line:
        layout, points = self.layouts[k], self.start.points(k)
        resolution *= layout.fineness
        spacing, free = layout.spacing, self.scenario.space.logits
        pins = [] if rest or len(points) > _MOST_PINS else [*points[np.isfinite(points)]]
        founded = founded_places(self.scenario, k)
        pins += [*founded[np.isfinite(founded)]] if len(founded) <= _MOST_PINS + 2 else []
        pins += [*layout.jumps] if len(layout.jumps) <= spacing.index[-1] else []
        # A node on a rest point would hold for good what should only pass by.
        straddled = [rest[k]] if rest and np.isfinite(rest[k]) else []
        if k < free:
            ends = np.add(layout.ends, np.array([-2, 2]) * np.log(resolution / COARSEST))
            inner = spacing.nodes(resolution, ends.clip(*spacing.places[[0, -1]]), pins, straddled)
            line = lines.frequency_line(inner, layout.pull)
        elif (axis := self.scenario.axes[k - free]).boundary == "periodic":
            # The seam lies between two nodes, since the position jumps there.
            places = spacing.nodes(resolution, layout.ends, pins, [*layout.ends, *straddled])
            line = lines.ring_line(places[1:-1], axis.low, axis.high)
        else:
            fixed = [*layout.ends, *(barrier.place for barrier in layout.barriers)]
            line = _bounded_line(spacing.nodes(resolution, fixed, pins, straddled), axis, layout)
        return replace(line, is_blurred=spacing.shortfall > resolution / COARSEST)

    def _start_at_rest(self) -> list[float] | None:
        """Return the places of a point start that only a jump can leave."""
        scenario, free = self.scenario, self.scenario.space.logits
        is_steady = not any("t" in f.node.uses for f in (*scenario.game.formulas(), *scenario.motion.drift))
        if scenario.motion.is_random or scenario.interaction or not (scenario.initial.is_point and is_steady):
            return None
        places = [self.start.points(k)[0] for k in range(free + len(scenario.axes))]
        x = frequencies_at(places, scenario.space.spans)
        at = Coefficients(scenario, x, places[free:], 0.0)
        # The rules must give nil beside their terms, and the drift beside its value a little way off.
        size = np.abs([*at.fitness, *at.growth, *(rate for _, _, rate in at.fluxes)]).max()
        if not (np.abs(at.velocity()) <= 1e-14 * size * np.array(x)).all():
            return None
        nearby = Coefficients(
            scenario,
            [xk * (1 + 0.01 * k) for k, xk in enumerate(x, 1)],
            [1.01 * y for y in places[free:]],
            0.0,
        )
        is_still = all(abs(at.drift(k)) <= 1e-12 * abs(nearby.drift(k)) for k in range(len(scenario.axes)))
        return places if is_still else None


def _bounded_line(places: np.ndarray, axis: Axis, layout: Layout) -> lines.Line:
    line, ends = lines.axis_line(places), (0, len(places) - 1)
    is_wall = axis.has_walls and places[0] <= axis.low, axis.has_walls and places[-1] >= axis.high
    absorbs = tuple(bool(wall and axis.boundary == "absorb") for wall in is_wall)
    atoms = [end for k, end in enumerate(ends) if absorbs[k] or (is_wall[k] and layout.is_still[k])]
    for barrier in layout.barriers:
        atoms.append(node := int(np.searchsorted(places, barrier.place)))
        (line.up if barrier.side > 0 else line.down)[node] = np.inf
    edges = tuple(end for end, wall in zip(ends, is_wall, strict=True) if not wall and end not in atoms)
    return replace(line, edges=edges, atoms=tuple(atoms), absorbs=(absorbs[0], absorbs[1]))


def evolves(scenario: Scenario) -> bool:
    return scenario.terms.jumps.happens or any(
        not role.is_plain or len({tuple(f.node for f in role.entries_of(k)) for k in role.own}) > 1
        for role in scenario.game.roles
    )


def resting_lines(scenario: Scenario, start: Start, for_every_start: bool) -> dict[int, lines.Line]:
    motion, free = scenario.motion, scenario.space.logits
    # Founders move a frequency only to places that are known.
    moves = [evolves(scenario) or scenario.terms.relaxation] * free + list(
        map(motion.is_along, range(len(scenario.axes)))
    )
    nodes = [f.node for f in (*scenario.terms.formulas(), *scenario.averaged.values())]
    used = {free + axis for axis in axes_read(nodes)}
    used |= set(range(free)) if any("x" in node.uses for node in nodes) else set()

    # Where a start is on an absorbing wall, it matters to the other axes.
    used |= {free + k for k, axis in enumerate(scenario.axes) if axis.boundary == "absorb" and motion.happens}

    roles = (scenario.game.role_of(rest.start) for rest in scenario.space.rests)
    with_fluxes, resting = {k for k, role in enumerate(roles) if role.has_inflow}, {}
    for k, is_moving in enumerate(moves):
        points = start.points(k) if start.is_discrete(k) else np.array([])
        stays_pure = np.isinf(points).all() and not (scenario.terms.jumps.happens or for_every_start)
        stays_pure &= len(points) == 1 or not scenario.terms.relaxation
        stays_pure &= k not in with_fluxes
        if is_moving and not (len(points) and stays_pure):
            continue
        if len(points) and not stays_pure:
            points = np.union1d(points, founded_places(scenario, k))
        if 0 < len(points) <= (1 if for_every_start else _MOST_RESTING_NODES):
            resting[k] = lines.resting_line(points, k < free)
            if k >= free and (axis := scenario.axes[k - free]).boundary == "absorb":
                on_walls = bool(points[0] <= axis.low), bool(points[-1] >= axis.high)
                resting[k] = replace(resting[k], absorbs=on_walls)
        elif k >= free and k not in used and start.is_independent(k):
            rule = start.rule(k)
            resting[k] = lines.resting_line(np.array([rule[0] @ rule[1]]), False, spread=rule)

    names = coordinate_names(scenario)
    gridded = [name for k, name in enumerate(names) if k not in resting or len(resting[k]) > 1]
    if len(gridded) > MOST_DIMENSIONS:
        raise Mistake(
            f"{'game' if len(scenario.game.roles) > 1 else 'game.strategies'} and space.axes",
            f"a mesh would need {len(gridded)} dimensions ({', '.join(gridded)}), and can have "
            f"{MOST_DIMENSIONS}; simulate with `metapop run`",
        )
    if for_every_start:
        # Where the start matters, it is worth a dimension of the map even if it never changes.
        for group in ([*range(free)], *([k] for k in range(free, len(names)))):
            still = resting.keys() & group
            wanted = used & still or len(still) < len(group)
            if wanted and len(names) - len(resting) + len(still) <= MOST_DIMENSIONS:
                resting = {k: line for k, line in resting.items() if k not in still}
    return resting
