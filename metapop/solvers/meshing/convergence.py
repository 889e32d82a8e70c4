"""Solutions on meshes of one shape and rising resolution, and the errors that their differences show."""

from dataclasses import replace
from functools import partial

import numpy as np

from metapop import progress
from metapop.formulas.features import may_jump
from metapop.solvers.common.aims import widened
from metapop.solvers.common.mesh import Mesh, coordinate_names
from metapop.solvers.common.solution import Solution, density_distance
from metapop.solvers.one_cell.thresholds import lasting_blurs
from metapop.solvers.pde.cell_averages import SAMPLES
from metapop.solvers.pde.domain import Domain
from metapop.solvers.pde.forward import solve_forward
from metapop.solvers.pde.marching import TooMuchWorkError

MOST_NODES = 1_500_000
# A mesh is given up when it has taken this many times the work allowed.
_OVERRUN = 1.5
# The order of convergence is taken as a share of that seen, and within these bounds.
_ORDERS = np.linspace(0.1, 3, 30)
_OF_ORDER_SEEN, _LEAST_ORDER, _MOST_ORDER = 0.75, 1 / 3, 1.5
# While a front that no noise smooths passes a threshold, whatever the order at other times.
_AT_A_FRONT = 0.8
# Errors of second and third order may cancel, up to this many spreads over the resolution squared.
_CANCELLING = 5
# Up to this share of a spread it is counted even if no difference suggests it, since that costs nothing.
_ALWAYS_CANCELLING = 1e-4
# A mass on a threshold may be blurred over the nodes beside it as well.
_OF_A_BLUR = 3


class MeshSequence:
    def __init__(self, domain: Domain, times: np.ndarray, with_density: bool) -> None:
        self.domain, self._times, self._with_density = domain, times, with_density
        self.levels: list[int] = []
        self.works: list[float] = []
        self._solutions: list[Solution] = []

    def reshaped(self, factors: dict[int, float]) -> "MeshSequence":
        """Return an empty sequence, with so many times the nodes on some lines."""
        return MeshSequence(self.domain.reshaped(factors), self._times, self._with_density)

    def _expected_work(self, level: int) -> float:
        if not self.levels:
            return 0
        # Twice as fine takes twice the nodes in each dimension, and up to four times the steps.
        power = dimensions = len(self.domain.layouts)
        if len(self.levels) > 1:
            seen = np.log(self.works[-1] / self.works[-2]) / np.log(self.levels[-1] / self.levels[-2])
            power = np.clip(seen + 0.3, dimensions, dimensions + 2)
        return self.works[-1] * (level / self.levels[-1]) ** power

    def add(self, level: int, budget: float) -> bool:
        if self._expected_work(level) > budget or self.domain.mesh(level).size > MOST_NODES:
            return False
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                march = self.domain.march(level, self._times, _OVERRUN * budget)
                # How many finer meshes will follow is not known.
                with progress.stage(f"mesh of resolution {level}", march.grid.steps, "steps"):
                    solution = solve_forward(self.domain, march, self._with_density)
        except TooMuchWorkError:
            return False
        solution.facts |= {"resolution": level, "mesh": _mesh_facts(march.mesh)}
        self.levels.append(level)
        self.works.append(march.work)
        self._solutions = [*self._solutions[-2:], solution]
        return True

    def finest(self) -> Solution:
        """Return the finest solution with its errors, and with spreads that are not negative."""
        solutions, levels = self._solutions[::-1], np.array(self.levels[:-4:-1])
        fine, errors, spread_errors = solutions[0], {}, {}
        # As shares of a spread, what the differences may not show: the error of the implicit steps, what the
        # edge turned back, and what depends on where a threshold happens to fall between nodes or samples.
        hidden = fine.step_error + levels[0] * fine.facts["at_edge"]
        hidden += (0.25 / levels[0] + 1 / SAMPLES) / levels[0]
        hidden += min(_CANCELLING / levels[0] ** 2, _ALWAYS_CANCELLING)
        blurs = lasting_blurs(fine, solutions[1], levels[0] / levels[1])
        for name, means in fine.means.items():
            unseen = hidden * np.abs(fine.spreads.get(name, means)) + 1e-13 * np.abs(means)
            unseen += _OF_A_BLUR * blurs.get(name, 0)
            cancelled = _CANCELLING / levels[0] ** 2 * np.abs(fine.spreads.get(name, means))
            error = partial(_error, levels, cancelled=cancelled, most_order=self._most_order(name))
            errors[name] = error([one.means[name] for one in solutions]) + unseen
            if name in fine.spreads:
                spread_errors[name] = error([one.spreads[name] for one in solutions]) + unseen
        density_error = fine.density_error
        if "density" in fine.grids:
            change = density_distance(fine, solutions[1])
            density_error = density_error + change / (levels[0] / levels[1] - 1) + fine.step_error
        spreads = {name: np.maximum(spread, 0) for name, spread in fine.spreads.items()}
        return replace(
            fine,
            blurs=blurs,
            spreads=spreads,
            errors=errors,
            spread_errors=spread_errors,
            density_error=density_error,
        )

    def _most_order(self, name: str) -> float:
        scenario = self.domain.scenario
        formula = scenario.averaged.get(name)
        is_sharp = formula and not scenario.motion.is_random and may_jump(formula.node)
        # Their flows have a kink at each rest point, which a mesh's blur feels at first order.
        is_kinked = any(role.dynamics in ("smith", "bnn") for role in scenario.game.roles)
        return _AT_A_FRONT if is_sharp or is_kinked else _MOST_ORDER

    def errors_from_dimension(self, coordinate: int) -> Solution | None:
        """Return the finest solution, with the changes from halving this line's nodes as its errors."""
        fine, other = self._solutions[-1], self.reshaped({coordinate: 0.5})
        other._with_density = False
        if not other.add(self.levels[-1], self.works[-1]):
            return None
        coarse = other._solutions[0]
        errors = {name: np.abs(mean - coarse.means[name]) for name, mean in fine.means.items()}
        spread_errors = {name: np.abs(spread - coarse.spreads[name]) for name, spread in fine.spreads.items()}
        return replace(fine, errors=errors, spread_errors=spread_errors)


def _error(
    levels: np.ndarray, curves: list[np.ndarray], cancelled: np.ndarray, most_order: float
) -> np.ndarray:
    """Return the first curve's error: its difference from the next, extrapolated at the order seen.

    The one before that guards against two meshes that agree by chance: at order 2, and at a lower one as
    far as errors can have `cancelled`.
    """
    ratios, last = levels[:-1] / levels[1:], np.abs(curves[0] - curves[1])
    if len(curves) == 2:
        return widened(last / (ratios[0] ** min(1, most_order) - 1))
    if most_order < 1 and ratios[0] < 2:
        # At a front, two meshes so alike differ mostly by where their nodes happen to fall.
        return np.maximum(widened(last), _error(levels[::2], curves[::2], cancelled, most_order))
    before = np.abs(curves[1] - curves[2])
    # What the last difference would be, as a share of the one before, at each order.
    shares = (1 - ratios[0] ** -_ORDERS) / (ratios[1] ** _ORDERS - 1)
    seen = np.hypot.reduce(last) / (np.hypot.reduce(before) + 1e-300)
    order = np.clip(_OF_ORDER_SEEN * np.interp(-seen, -shares, _ORDERS), _LEAST_ORDER, most_order)
    gains = ratios**most_order
    guards = [
        np.abs(curves[0] - curves[2]) / (ratios.prod() ** 2 - 1),
        np.minimum(before / gains[0] / (gains[1] - 1), cancelled),
    ]
    return widened(np.max([last / (ratios[0] ** order - 1), *guards], axis=0))


def _mesh_facts(mesh: Mesh) -> dict[str, dict[str, float]]:
    names, facts = coordinate_names(mesh.scenario), {}
    for k in mesh.gridded:
        low, high = (0.0, 1.0) if k < mesh.first_axis else mesh.lines[k].places[[0, -1]].tolist()
        facts[names[k]] = {"nodes": len(mesh.lines[k]), "low": low, "high": high}
    return facts
