"""Which coordinates need a mesh, and where its nodes go.

A coarse solution scouts ahead. Each open axis grows until no mass reaches its edge, and its nodes then
gather where the mass has been.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from metapop.errors import Mistake
from metapop.formulas.expression import walk
from metapop.scenario import Scenario
from metapop.scenario.axes import Axis
from metapop.scenario.entries import is_zero
from metapop.theory import lines
from metapop.theory.coefficients import Coefficients
from metapop.theory.marching import March
from metapop.theory.mesh import Mesh, frequencies_at
from metapop.theory.start import Start
from metapop.theory.transport import Transport

MOST_DIMENSIONS = 3
# The logit of the rarest frequency that a mesh follows, about 1e-30.
RAREST = 69.0
_GAPS_PER_RESOLUTION = 2.5
_SCOUT_RESOLUTION = 16
_SCOUT_FRAMES = 32
_TABLE = np.linspace(0, 1, 257)
_MOST_PINS, _MOST_RESTING_NODES = 6, 200
_LEAST_AT_EDGE, _LEAST_IN_TAIL = 1e-8, 1e-10
_MOST_DOUBLINGS = 60
# Of the scout's mass, for a map over all starts. The rest is ρ₀, whose mean matters most.
_SHARE_IN_WINDOW = 0.02


@dataclass(frozen=True)
class Domain:
    scenario: Scenario
    start: Start
    # By coordinate: the lines on which nothing moves, and for other axes a table of well-spaced positions.
    resting: dict[int, lines.Line]
    tables: dict[int, np.ndarray]

    def axis(self, coordinate: int) -> Axis:
        return self.scenario.axes[coordinate - len(self.scenario.strategies) + 1]

    def mesh(self, resolution: int) -> Mesh:
        free = len(self.scenario.strategies) - 1
        all_lines = [
            self.resting.get(k) or self._line(k, resolution, k < free)
            for k in range(free + len(self.scenario.axes))
        ]
        if (rest := self._start_at_rest()) is not None:
            all_lines = [line.with_atom_at(place) for line, place in zip(all_lines, rest, strict=True)]
        return Mesh(self.scenario, all_lines)

    def _line(self, k: int, resolution: int, is_frequency: bool) -> lines.Line:
        points, count = self.start.points(k), round(_GAPS_PER_RESOLUTION * resolution)
        points = points[np.isfinite(points)]
        pins = points if len(points) <= _MOST_PINS else points[:0]
        if is_frequency:
            # With room beyond the rarest start, which the flow may need.
            reach = np.clip([points.min(initial=0) - 2, points.max(initial=0) + 2], -RAREST, RAREST)
            return lines.frequency_line(resolution, pins, tuple(reach))
        axis = self.axis(k)
        if axis.boundary == "periodic":
            return lines.ring_line(axis.low, axis.high, count)
        table, walled = self.tables[k], axis.boundary == "reflect"
        walls = walled and table[0] <= axis.low, walled and table[-1] >= axis.high
        return lines.axis_line(table, count, pins, walls)

    def _start_at_rest(self) -> list[float] | None:
        """The places of a point start that only a jump can leave."""
        scenario, d = self.scenario, len(self.scenario.strategies)
        if scenario.motion.is_random or not scenario.initial.is_point:
            return None
        places = [self.start.points(k)[0] for k in range(d - 1 + len(scenario.axes))]
        x = frequencies_at(places[: d - 1])
        at = Coefficients(scenario, x, places[d - 1 :], 0.0)
        speeds = [
            *(np.array(at.fitness) - np.dot(x, at.fitness)) * x,
            *map(at.drift, range(len(scenario.axes))),
        ]
        return places if np.abs(speeds).max() * scenario.run.duration < 1e-10 else None


def find_domain(scenario: Scenario, for_every_start: bool) -> Domain:
    """`for_every_start` holds the paths from all of the window."""
    start = Start(scenario)
    domain = Domain(scenario, start, _resting_lines(scenario, start, for_every_start), {})
    first_axis = len(scenario.strategies) - 1
    axes = [
        k
        for k, axis in enumerate(scenario.axes, first_axis)
        if k not in domain.resting and axis.boundary != "periodic"
    ]
    cores = {k: np.quantile(start.rule(k)[0], [0, 1]) for k in axes}
    if not axes:
        return domain
    if for_every_start:
        windows = {k: [domain.axis(k).low, domain.axis(k).high] for k in axes}
        cores = {k: np.quantile([*cores[k], *windows[k]], [0, 1]) for k in axes}
    return _scout(domain, cores, _SHARE_IN_WINDOW * for_every_start)


def _resting_lines(scenario: Scenario, start: Start, for_every_start: bool) -> dict[int, lines.Line]:
    game, motion, free = scenario.game, scenario.motion, len(scenario.strategies) - 1
    rows = game.payoff or [[formula] for formula in game.fitness]
    evolves = scenario.mutation.happens or len({tuple(f.node for f in row) for row in rows}) > 1
    moves = [evolves] * free + [
        not all(map(is_zero, (drift, *row)))
        for drift, row in zip(motion.drift, motion.diffusion, strict=True)
    ]
    leaves = list(walk(f.node for f in (*scenario.dynamic_formulas(), *scenario.observables.values())))
    used = {free + leaf.index for leaf in leaves if leaf.op == "y"}
    used |= set(range(free)) if any(leaf.op == "x" for leaf in leaves) else set()

    resting = {}
    for k, is_moving in enumerate(moves):
        points = start.points(k) if start.is_discrete(k) else np.array([])
        stays_pure = np.isinf(points).all() and not (scenario.mutation.happens or for_every_start)
        if is_moving and not (len(points) and stays_pure):
            continue
        if 0 < len(points) <= (1 if for_every_start else _MOST_RESTING_NODES):
            resting[k] = lines.resting_line(points, k < free)
        elif k >= free and k not in used and start.is_independent(k):
            rule = start.rule(k)
            resting[k] = lines.resting_line(np.array([rule[0] @ rule[1]]), False, spread=rule)

    names = [*scenario.strategies[:-1], *scenario.axis_names]
    gridded = [name for k, name in enumerate(names) if k not in resting or len(resting[k]) > 1]
    if len(gridded) > MOST_DIMENSIONS:
        raise Mistake(
            "game.strategies and space.axes",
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


def _scout(domain: Domain, cores: dict[int, np.ndarray], share_in_window: float) -> Domain:
    """`cores` are the ranges that hold the start."""
    margins = {k: np.full(2, _first_reach(domain, k, core)) for k, core in cores.items()}
    for _ in range(_MOST_DOUBLINGS):
        domain = replace(domain, tables={k: _stretched(domain.axis(k), cores[k], margins[k]) for k in cores})
        transport, marginals = _trial(domain, share_in_window, stop_at_edge=True)
        if transport.at_edge <= _LEAST_AT_EDGE:
            break
        for k, marginal in marginals.items():
            margins[k] *= np.where(marginal[-1][[0, -1]] > _LEAST_AT_EDGE / 8, 2, 1)
    for again in (False, True):
        if again:
            transport, marginals = _trial(domain, share_in_window, stop_at_edge=False)
        nodes = transport.march.mesh.lines
        domain = replace(domain, tables={k: _gathered(nodes[k].places, marginals[k]) for k in cores})
    return domain


def _first_reach(domain: Domain, k: int, core: np.ndarray) -> float:
    """How far the start moves in a short time."""
    scenario, axis = domain.scenario, k - len(domain.scenario.strategies) + 1
    d, brief = len(scenario.strategies), scenario.run.duration / 128
    y = [np.median(domain.start.rule(d - 1 + other)[0]) for other in range(len(scenario.axes))]
    at = Coefficients(scenario, list(0.1 / d + 0.9 * np.eye(d)), y, brief)
    reach = np.nan_to_num(
        brief * np.abs(at.drift(axis)) + 6 * np.sqrt(brief * at.covariance(axis, axis)), posinf=0
    )
    window = scenario.axes[axis].high - scenario.axes[axis].low
    return max(np.max(reach), (core[1] - core[0]) / 8) or window / 100


def _stretched(axis: Axis, core: np.ndarray, margins: np.ndarray) -> np.ndarray:
    ends = core + margins * [-1, 1]
    if axis.boundary == "reflect":
        ends = ends.clip(axis.low, axis.high)
    centre, scale = core.mean(), max((core[1] - core[0]) / 2, (ends[1] - ends[0]) / 16)
    table = centre + scale * np.sinh(np.interp(_TABLE, [0, 1], np.arcsinh((ends - centre) / scale)))
    table[[0, -1]] = ends
    return table


def _trial(
    domain: Domain, share_in_window: float, stop_at_edge: bool
) -> tuple[Transport, dict[int, np.ndarray]]:
    """With the mass along each tabled axis, by (time, node)."""
    mesh = domain.mesh(_SCOUT_RESOLUTION)
    mass = domain.start.mass_on(mesh)
    if share_in_window:
        even = np.ones(mesh.shape)
        for k in domain.tables:
            window = np.linspace(domain.axis(k).low, domain.axis(k).high, 1000)
            even = even * mesh.along(k, mesh.lines[k].deposit(window, np.ones(len(window))))
        mass += share_in_window * (even.ravel() / even.sum() - mass)
    frames = np.linspace(0, domain.scenario.run.duration, _SCOUT_FRAMES + 1)
    transport = Transport(March(mesh, _SCOUT_RESOLUTION, frames), mass)
    marginals: dict[int, list[np.ndarray]] = {k: [] for k in domain.tables}
    for _ in transport.intervals():
        for k, found in marginals.items():
            others = tuple(dimension for dimension, other in enumerate(mesh.gridded) if other != k)
            found.append(transport.mass.reshape(mesh.shape).sum(axis=others))
        if stop_at_edge and transport.at_edge > _LEAST_AT_EDGE:
            break
    return transport, {k: np.array(found) for k, found in marginals.items()}


def _gathered(places: np.ndarray, marginals: np.ndarray) -> np.ndarray:
    """A table that ends where the mass does, and gives each time an equal share of its entries."""
    most = marginals.max(axis=0)
    held = np.flatnonzero(most > _LEAST_IN_TAIL)
    kept = slice(max(0, held[0] - 2), held[-1] + 3)
    places, marginals = places[kept], marginals[:, kept]
    gaps = np.diff(places)
    wanted = np.sqrt((marginals[:, 1:] + marginals[:, :-1]) * gaps)
    wanted = (wanted / wanted.sum(axis=1, keepdims=True)).mean(axis=0)
    # The cap keeps a mass that never moves from drawing all nodes to itself.
    wanted = np.minimum(wanted, 12 * gaps / gaps.sum())
    index = np.append(0, np.cumsum(0.8 * wanted / wanted.sum() + 0.1 * gaps / gaps.sum() + 0.1 / len(gaps)))
    table, blur = np.interp(_TABLE, index / index[-1], places), 8
    padded = np.pad(table, 4 * blur, mode="reflect", reflect_type="odd")
    table = gaussian_filter1d(padded, blur)[4 * blur : -4 * blur]
    table[[0, -1]] = places[[0, -1]]
    return table
