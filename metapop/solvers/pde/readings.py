"""The quantities on a mesh: their values around each node, and their moments under its masses."""

import math

import numpy as np

from metapop.formulas.arithmetic import CONDITIONS, Evaluator
from metapop.formulas.expression import Formula, Node
from metapop.formulas.features import may_jump
from metapop.scenario.internal_observables import internal_observables
from metapop.solvers.common.lines import Line
from metapop.solvers.common.mesh import Mesh
from metapop.solvers.common.solution import quantities_of
from metapop.solvers.pde.cell_averages import SAMPLES, CellAverages
from metapop.solvers.pde.generator import REST

# How much a share of a quantity's variance counts, beside a share of the mass.
_VARIANCE_COUNTS = 0.3


class Readings:
    """The quantities at each node, and last at the start at rest."""

    def __init__(self, mesh: Mesh, formulas: dict[str, Formula] | None = None) -> None:
        self._mesh, self.formulas = mesh, quantities_of(mesh.scenario) if formulas is None else formulas
        self._around = {name: CellAverages(mesh, [formula.node]) for name, formula in self.formulas.items()}
        self._known: dict[str, tuple[float, np.ndarray, np.ndarray, np.ndarray]] = {}

    def of(self, name: str, t: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a quantity's mean and variance around each, and where it is not finite. There both are 0."""
        mesh, node = self._mesh, self.formulas[name].node
        when = t if "t" in node.uses else self._around[name].starts_even and t == 0
        if name not in self._known or self._known[name][0] != when:
            values, variances = self._around[name].moments(node, t)
            x, y = mesh.state(mesh.rest) if mesh.rest else ([], [])
            values = np.append(values, Evaluator(x=x, y=y, t=t)(node) if mesh.rest else values[0])
            variances = np.append(variances, 0)
            undefined = ~np.isfinite(values + variances)
            self._known[name] = (
                when,
                np.where(undefined, 0, values),
                np.where(undefined, 0, variances),
                undefined,
            )
        return self._known[name][1:]

    def moments(self, name: str, masses: np.ndarray, t: float) -> tuple[float, float]:
        """Return the mean and the spread. A variance that the mesh made negative gives a negative spread."""
        values, variances, _ = self.of(name, t)
        weights = masses[: len(values)] / masses[: len(values)].sum()
        reference = values[weights.argmax()]
        mean = reference + weights @ (values - reference)
        variance = (weights * (values - mean)) @ (values - mean) + weights @ variances
        # A mesh ripples, and may overshoot.
        return np.clip(mean, values.min(), values.max()), np.sign(variance) * np.sqrt(np.abs(variance))

    def blurs(self, masses: np.ndarray, t: float) -> dict[str, float]:
        return {name: np.abs(masses[: REST + 1]) @ np.sqrt(self.of(name, t)[1]) for name in self.formulas}

    @np.errstate(over="ignore")
    def importance(self, masses: np.ndarray, t: float) -> np.ndarray:
        """Return each node's mass, and more where a far tail makes up a quantity's variance."""
        size = np.abs(masses[: REST + 1])
        importance = size.copy()
        for name, formula in self.formulas.items():
            if "y" in formula.node.uses and formula.node.op not in CONDITIONS:
                values = self.of(name, t)[0]
                squares = (np.sqrt(size) * (values - size @ values / size.sum())) ** 2
                if squares.sum() > 1e-24 * (size * values) @ values:
                    importance = np.maximum(importance, _VARIANCE_COUNTS * squares / squares.sum())
        return importance[:-1]


def internal_readings(mesh: Mesh) -> dict[str, np.ndarray]:
    """Return the internal observables' means and mean squares: around each node, and last at rest.

    Their factors need one line each, which costs next to nothing.
    """
    readings, free = {}, mesh.first_axis
    for name, observable in internal_observables(mesh.scenario).items():
        factors = [
            mesh.along(free + k, _along(mesh.lines[free + k], k, f)) for k, f in observable.factors.items()
        ]
        at_rest = Evaluator(y=mesh.state(mesh.rest)[1])(observable.node) if mesh.rest else 0.0
        readings[name] = np.array(
            [np.append(mesh.flat(math.prod(f[row] for f in factors)), at_rest ** (row + 1)) for row in (0, 1)]
        )
    return readings


def internal_moments(readings: dict[str, np.ndarray], masses: np.ndarray) -> dict[str, tuple[float, float]]:
    """Return the mean and the spread of each."""
    shares, moments = masses / masses.sum(), {}
    for name, (values, squares) in readings.items():
        # About the mean, so that a narrow cloud on a ring keeps its spread.
        mean = values @ shares
        moments[name] = mean, math.sqrt(max(((values - mean) ** 2 + (squares - values**2)) @ shares, 0))
    return moments


def _along(line: Line, axis: int, factor: Node) -> np.ndarray:
    """Return a factor's values by (mean or mean square, node)."""
    places, weights = line.places[None], np.ones(1)
    if line.spread:
        places, weights = line.spread[0][:, None], line.spread[1]
    elif may_jump(factor):
        places, weights = line.around((np.arange(SAMPLES) + 0.5) / SAMPLES), np.full(SAMPLES, 1 / SAMPLES)
    values = Evaluator(y=[places] * (axis + 1))(factor)
    return np.array([weights @ values, weights @ values**2])
