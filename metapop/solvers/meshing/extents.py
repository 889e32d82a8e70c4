"""What is known of one coordinate while the mesh is sought: how far it reaches, and the gaps it wants."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from metapop.dynamics.coefficients import Coefficients
from metapop.formulas.arithmetic import constant_value
from metapop.formulas.features import ALONE
from metapop.scenario import Scenario
from metapop.scenario.base.entries import is_zero
from metapop.scenario.base.roles import Role
from metapop.scenario.starts.laws import onto_simplices
from metapop.solvers.common.lines import RAREST, distance_between, stretch
from metapop.solvers.common.spacing import COARSEST, GROWTH, Gaps
from metapop.solvers.common.start import Start, body_of
from metapop.solvers.meshing.pilot import PilotSolve
from metapop.solvers.pde.barriers import Barrier, Probes, gaps_at_boundary_layers

# The logit of the rarest frequency that a line without a pull follows.
_RAREST_BY_SHARES = 69.0
_RAREST_WITH_RELAXATION = 230.0
# Frequencies are evenly spaced in share + this × logit: geometrically near a pure state.
_PULL_TO_ENDS = 0.04
# With a pull, gaps grow in proportion to the logit beyond this one.
_DEEP = 16
_LOGITS = _DEEP * np.sinh(np.linspace(-4.5, 4.5, 601))
_GAPS_ON_AN_AXIS = 2.5 * COARSEST
_LEAST_IN_TAIL, _LEAST_AT_A_LIMIT = 1e-10, 1e-6
# The spread of a frequency below which its usual gaps are too wide.
_NARROW = 0.03
# How close nodes come to a barrier that paths only approach, as a share of the start's distance; and how
# close if an observable has no value on it.
_CLOSEST, _CLOSEST_IF_UNDEFINED = 1e-12, 1e-60


class FrequencyExtent:
    barriers: tuple[Barrier, ...] = ()
    is_still = False, False

    def __init__(self, scenario: Scenario, start: Start, k: int) -> None:
        first = scenario.space.rests[k].start
        self._k, self._name = k, scenario.strategies[first]
        points = start.points(k)
        usual = max(np.log(4 * COARSEST**2), _depth_of_mutants(scenario.game.role_of(first)))
        points = points[np.isfinite(points)]
        # With room beyond the rarest start, which the flow may need.
        self.ends = np.array([points.min(initial=2 - usual) - 2, points.max(initial=usual - 2) + 2])
        # Migrants of a rarer strategy would cross the gaps at rates that are no numbers.
        self.rarest = _RAREST_WITH_RELAXATION if scenario.terms.relaxation else RAREST
        self.ends = self.ends.clip(-self.rarest, self.rarest)
        self.wanted: Gaps = np.zeros(0), np.zeros(0)
        self._returns_from_afar = False
        self.is_too_short = bool((np.abs(points) > self.rarest).any())

    @property
    def pull(self) -> float:
        """A pull of 0 is exact while a strategy stays rare, but slow and unstable over many powers of ten."""
        return _PULL_TO_ENDS * bool(self._returns_from_afar or np.abs(self.ends).max() > _RAREST_BY_SHARES)

    @property
    def usual(self) -> Gaps:
        wider = np.maximum(1, np.abs(_LOGITS) / _DEEP) if self.pull else 1
        return _LOGITS, wider / (COARSEST * stretch(_LOGITS, _PULL_TO_ENDS))

    @property
    def edges(self) -> np.ndarray:
        """Return the stretches in which features are sought.

        Beyond them, a share of 1 is lost to rounding.
        """
        return np.linspace(-ALONE, ALONE, 61)

    def grow(self, pilot: PilotSolve) -> bool:
        if pilot.reached:
            return False
        before = self.ends.copy()
        for side, (pure, rarest) in enumerate(((0, 1), (-1, -2))):
            matters = pilot.rarity_matters(self._k, side) or pilot.is_undefined_at(self._k, pure)
            share = pilot.most_at(self._k, rarest)
            if matters and share > _LEAST_AT_A_LIMIT * np.exp(-pilot.folds):
                self.is_too_short |= abs(self.ends[side]) == self.rarest and share > 1e-3
                self._returns_from_afar |= max(pilot.spreads[self._name]) > _NARROW
                self.ends[side] = np.clip(2 * self.ends[side], -self.rarest, self.rarest)
        return bool((self.ends != before).any())

    def gather(self, pilot: PilotSolve) -> bool:
        """Move the nodes to the mass. Return whether gaps shrank so much that another pilot may show more."""
        spreads = np.array(pilot.spreads[self._name])
        if np.median(spreads) > _NARROW:
            return False
        logits = pilot.mesh.lines[self._k].places[1:-1]
        widths = distance_between(logits[:-1], logits[1:], 0)
        shares = _shares_of_nodes(widths, np.array(pilot.from_start[self._k])[1:, 1:-1])
        gaps = np.maximum(widths / (shares * COARSEST + 1e-9), _least_gap(spreads, 1))
        self.wanted = (logits[:-1] + logits[1:]) / 2, gaps * np.diff(logits) / widths
        return bool((gaps < widths / 3).any())


class AxisExtent:
    pull = 0.0

    def __init__(self, scenario: Scenario, start: Start, k: int, for_every_start: bool) -> None:
        free = scenario.space.logits
        self._k, self._axis = k, scenario.axes[k - free]
        ranges = [body_of(start.rule(free + other)) for other in range(len(scenario.axes))]
        axis, own = self._axis, ranges[k - free]
        self._is_noisy = not all(map(is_zero, scenario.motion.diffusion[k - free]))
        self._probes, reach = Probes(scenario, k - free, ranges), _first_reach(scenario, ranges, k - free)
        window = np.array([axis.low, axis.high])
        self._limits = np.array([-np.inf, np.inf]) if axis.boundary == "open" else window.copy()
        self._core = np.quantile([*own, *window], [0, 1]) if for_every_start else own
        self._all_barriers = self._find_barriers(own, reach)
        for barrier in self._all_barriers:
            if barrier.side * barrier.place >= barrier.side * self._core[side := int(barrier.side > 0)]:
                self._limits[side] = barrier.place
        # The gap at each barrier that paths only approach.
        self._distances = {
            barrier: np.abs(own - barrier.place).max() or reach
            for barrier in self._all_barriers
            if barrier.is_remote
        }
        self._closest = {barrier: distance / 100 for barrier, distance in self._distances.items()}
        margin = max(reach, np.ptp(self._core) / 8)
        self.ends = (
            window
            if axis.boundary == "periodic"
            else np.add(self._core, [-margin, margin]).clip(*self._limits)
        )
        self._growths, self._points = 0, start.points(k)
        self._boundary_layers: Gaps = np.zeros(0), np.zeros(0)
        places = np.unique([*self.ends, *own])
        near = (np.ptp(own) + 2 * reach) / COARSEST
        gaps = np.where((own[0] <= places) & (places <= own[1]), near, np.inf)
        self.usual: Gaps = places, np.minimum(gaps, np.ptp(self.ends) / COARSEST)

    def _find_barriers(self, start: np.ndarray, reach: float) -> list[Barrier]:
        if self._axis.boundary == "periodic":
            return []
        found = [self._probes.barrier(edge, side, reach) for edge, side in zip(start, (-1, 1), strict=True)]
        barriers = [barrier for barrier in found if barrier]
        # A start that is barred both ways stays put, and needs no help.
        return [] if len(barriers) == 2 and barriers[0].place == barriers[1].place else barriers

    @property
    def barriers(self) -> tuple[Barrier, ...]:
        return tuple(
            barrier for barrier in self._all_barriers if self.ends[0] <= barrier.place <= self.ends[1]
        )

    @property
    def is_still(self) -> tuple[bool, bool]:
        variance = np.nan_to_num(self._probes.at(np.linspace(self.ends[0], self.ends[1], 9))[1])
        return bool(variance[0] <= 1e-12 * variance.max()), bool(variance[-1] <= 1e-12 * variance.max())

    @property
    def wanted(self) -> Gaps:
        places = np.array([barrier.place for barrier in self._closest])
        # One that lies past an end counts there.
        inside = places.clip(*self.ends)
        gaps = np.array([*self._closest.values()]) + GROWTH * np.abs(inside - places)
        return np.append(inside, self._boundary_layers[0]), np.append(gaps, self._boundary_layers[1])

    @property
    def edges(self) -> np.ndarray:
        return np.union1d(self.usual[0], np.linspace(self.ends[0], self.ends[1], 33))

    def grow(self, pilot: PilotSolve) -> bool:
        reached = [int(node > 0) for k, node in pilot.reached if k == self._k]
        if reached:
            # Ever faster, for a tail that spans many powers of ten.
            self._growths += 1
            ends, factor = self.ends.copy(), 3 if self._growths < 8 else 30
            for side in reached:
                margin = max(abs(ends[side] - self._core[side]), np.ptp(self.ends) / 8)
                ends[side] = self._core[side] + (2 * side - 1) * factor * margin
            self.ends = ends.clip(*self._limits)
            places = np.union1d(self.usual[0], self.ends)
            wide = np.ptp(self.ends) / COARSEST
            self.usual = places, np.interp(places, *self.usual, left=wide, right=wide)
        return self._approach_barriers(pilot) or bool(reached)

    def _approach_barriers(self, pilot: PilotSolve) -> bool:
        before = dict(self._closest)
        for barrier in self._closest.keys() & self.barriers:
            node = int(np.searchsorted(pilot.mesh.lines[self._k].places, barrier.place))
            closest = _CLOSEST_IF_UNDEFINED if pilot.is_undefined_at(self._k, node) else _CLOSEST
            if pilot.most_at(self._k, node) > _LEAST_AT_A_LIMIT:
                self._closest[barrier] = max(before[barrier] / 1e3, closest * self._distances[barrier])
        return self._closest != before

    def gather(self, pilot: PilotSolve) -> bool:
        """End where the mass does, and give each time an equal share of the nodes."""
        line = pilot.mesh.lines[self._k]
        start, window = np.array(pilot.from_start[self._k]), np.array(pilot.from_window[self._k])
        places, kept = line.places, slice(None)
        if self._is_noisy:
            traps = line.flags(line.atoms)
            self._boundary_layers = gaps_at_boundary_layers(
                self._probes, places, start.max(axis=0), traps, self._points
            )
        if not line.period:
            held = np.flatnonzero((start + window).max(axis=0) > _LEAST_IN_TAIL)
            inner = [*held, *np.searchsorted(places, self._core).clip(max=len(places) - 1)]
            kept = slice(max(0, min(inner) - 2), max(inner) + 3)
            self.ends = places[kept][[0, -1]]
        places, widths = places[kept], np.diff(places[kept])
        start, window = ((rows * ~line.flags(line.atoms))[1:, kept] for rows in (start, window))
        shares = 0.88 * _shares_of_nodes(widths, start) + 0.12 * widths / widths.sum()
        if window.any():
            shares = 0.85 * shares + 0.15 * _shares_of_nodes(widths, window)
        gaps = np.exp(gaussian_filter1d(np.log(widths / (shares * _GAPS_ON_AN_AXIS)), 1.5, mode="nearest"))
        least = _least_gap(np.array(pilot.spreads[self._axis.name]), widths.sum())
        self._growths = 0
        gaps = np.maximum(gaps, np.minimum(least, widths))
        self.usual = (
            np.hstack([self.ends[0], places[:-1] + widths / 2, self.ends[1]]),
            np.pad(gaps, 1, "edge"),
        )
        return bool((gaps < widths / 3).any())


def _depth_of_mutants(role: Role) -> float:
    """Return a logit beyond the first mutants of a pure state, which may grow from there."""
    chances = [constant_value(q.node) for row in role.mutator for q in row if not is_zero(q)]
    return (len(role.own) - 1) * -np.log(min(chances, default=1)) + np.log(COARSEST)


def _shares_of_nodes(widths: np.ndarray, marginals: np.ndarray) -> np.ndarray:
    """Return each gap's share of the nodes, in proportion to the root of the density."""
    wanted = np.sqrt((marginals[:, 1:] + marginals[:, :-1] + 1e-30) * widths)
    return (wanted / wanted.sum(axis=1, keepdims=True)).mean(axis=0)


def _least_gap(spreads: np.ndarray, span: float) -> float:
    """Return a floor that keeps a mass on one point from drawing all nodes to itself."""
    return max(spreads[1:].min(), spreads.max() / 100) / 4 or span / 400


def _first_reach(scenario: Scenario, ranges: list[np.ndarray], axis: int) -> float:
    """Return how far the start moves in a short time."""
    d, brief = len(scenario.strategies), scenario.run.duration / 128
    x = onto_simplices(0.1 / d + 0.9 * np.eye(d), scenario.space.spans)
    at = Coefficients(scenario, list(x), [ends.mean() for ends in ranges], brief)
    with np.errstate(all="ignore"):
        reach = brief * np.abs(at.drift(axis)) + 6 * np.sqrt(brief * at.covariance(axis, axis))
    window = scenario.axes[axis].high - scenario.axes[axis].low
    reach = max(np.max(np.nan_to_num(reach, posinf=0)), np.ptp(ranges[axis]) / 8)
    # Less than this would be lost to rounding.
    return reach if reach > 1e-10 * np.abs(ranges[axis]).max() else window / 100
