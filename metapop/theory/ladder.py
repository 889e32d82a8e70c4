"""Solutions on meshes of one shape and rising resolution, and the errors that their differences show."""

from dataclasses import replace

import numpy as np

from metapop.theory.aims import widened
from metapop.theory.domain import Domain
from metapop.theory.forward import solve_forward
from metapop.theory.marching import TooMuchWorkError
from metapop.theory.mesh import Mesh
from metapop.theory.solution import Solution
from metapop.theory.surroundings import SAMPLES

MOST_NODES = 1_500_000
# A mesh is given up when it has taken this many times the work allowed.
_OVERRUN = 1.5
# The order of convergence is taken as a share of that seen, and within these bounds.
_ORDERS = np.linspace(0.1, 3, 30)
_OF_ORDER_SEEN, _ORDERS_TRUSTED = 0.75, (1 / 3, 1.5)
# Errors of second and third order may cancel, up to this many spreads over the resolution squared.
_CANCELLING = 5


class Ladder:
    def __init__(self, domain: Domain, times: np.ndarray, with_density: bool) -> None:
        self.domain, self._times, self._with_density = domain, times, with_density
        self.levels: list[int] = []
        self.works: list[float] = []
        self._solutions: list[Solution] = []

    def reshaped(self, factors: dict[int, float]) -> "Ladder":
        """An empty one, with so many times the nodes on some lines."""
        return Ladder(self.domain.reshaped(factors), self._times, self._with_density)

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
                solution = solve_forward(self.domain, march, self._with_density)
        except TooMuchWorkError:
            return False
        solution.facts |= {"resolution": level, "mesh": _mesh_facts(march.mesh)}
        self.levels.append(level)
        self.works.append(march.work)
        self._solutions = [*self._solutions[-2:], solution]
        return True

    def finest(self) -> Solution:
        """With its errors, and spreads that are not negative."""
        solutions, levels = self._solutions[::-1], np.array(self.levels[:-4:-1])
        fine, errors, spread_errors = solutions[0], {}, {}
        # As shares of a spread, what the differences may not show: the error of the implicit steps, what the
        # edge turned back, and what depends on where a threshold happens to fall between nodes or samples.
        hidden = fine.step_error + levels[0] * fine.facts["at_edge"]
        hidden += (0.25 / levels[0] + 1 / SAMPLES) / levels[0]
        for name, means in fine.means.items():
            unseen = hidden * np.abs(fine.spreads.get(name, means)) + 1e-13 * np.abs(means)
            cancelled = _CANCELLING / levels[0] ** 2 * np.abs(fine.spreads.get(name, means))
            errors[name] = _error(levels, [one.means[name] for one in solutions], cancelled) + unseen
            if name in fine.spreads:
                curves = [one.spreads[name] for one in solutions]
                spread_errors[name] = _error(levels, curves, cancelled) + unseen
        density_error = fine.density_error
        if "density" in fine.grids:
            change = np.abs(fine.grids["density"] - solutions[1].grids["density"]).sum(axis=(1, 2))
            density_error = density_error + change / (levels[0] / levels[1] - 1) + fine.step_error
        spreads = {name: np.maximum(spread, 0) for name, spread in fine.spreads.items()}
        return replace(
            fine, spreads=spreads, errors=errors, spread_errors=spread_errors, density_error=density_error
        )

    def owed_to(self, coordinate: int) -> Solution | None:
        """The finest solution, with the changes from halving this line's nodes as its errors."""
        fine, other = self._solutions[-1], self.reshaped({coordinate: 0.5})
        other._with_density = False
        if not other.add(self.levels[-1], self.works[-1]):
            return None
        errors, spread_errors = (
            {name: np.abs(values - theirs[name]) for name, values in ours.items()}
            for ours, theirs in (
                (fine.means, other._solutions[0].means),
                (fine.spreads, other._solutions[0].spreads),
            )
        )
        return replace(fine, errors=errors, spread_errors=spread_errors)


def _error(levels: np.ndarray, curves: list[np.ndarray], cancelled: np.ndarray) -> np.ndarray:
    """Of the first curve: its difference from the next, times all that is to come at the order seen.

    The one before that guards against two meshes that agree by chance: at order 2, and at the highest order
    trusted as far as errors can have `cancelled`.
    """
    ratios, last = levels[:-1] / levels[1:], np.abs(curves[0] - curves[1])
    if len(curves) == 2:
        return widened(last / (ratios[0] - 1))
    # What the last difference would be, as a share of the one before, at each order.
    shares = (1 - ratios[0] ** -_ORDERS) / (ratios[1] ** _ORDERS - 1)
    seen = last.max() / (np.abs(curves[1] - curves[2]).max() + 1e-300)
    order = np.clip(_OF_ORDER_SEEN * np.interp(-seen, -shares, _ORDERS), *_ORDERS_TRUSTED)
    guard = np.abs(curves[0] - curves[2]) / (ratios.prod() ** 2 - 1)
    slowly = ratios ** _ORDERS_TRUSTED[1]
    guard = np.maximum(
        guard, np.minimum(np.abs(curves[1] - curves[2]) / slowly[0] / (slowly[1] - 1), cancelled)
    )
    return widened(np.maximum(last / (ratios[0] ** order - 1), guard))


def _mesh_facts(mesh: Mesh) -> dict[str, dict[str, float]]:
    names, facts = [*mesh.scenario.strategies[:-1], *mesh.scenario.axis_names], {}
    for k in mesh.gridded:
        low, high = (0.0, 1.0) if k < mesh.first_axis else mesh.lines[k].places[[0, -1]].tolist()
        facts[names[k]] = {"nodes": len(mesh.lines[k]), "low": low, "high": high}
    return facts
