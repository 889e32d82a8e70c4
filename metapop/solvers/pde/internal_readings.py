"""The internal observables on a mesh. Their factors need one line each, which costs next to nothing."""

import math

import numpy as np

from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.enclosures import may_jump
from metapop.formulas.expression import Node
from metapop.scenario.internal_observables import internal_observables
from metapop.solvers.common.lines import Line
from metapop.solvers.common.mesh import Mesh
from metapop.solvers.pde.cell_averages import SAMPLES


def internal_readings(mesh: Mesh) -> dict[str, np.ndarray]:
    """Return each one's mean and mean square: around each node, and last at the start at rest."""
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
