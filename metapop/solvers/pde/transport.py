"""Carrying mass forward on a mesh, and watching it on the way."""

from collections.abc import Iterator

import numpy as np

from metapop.dynamics.coefficients import fault_of
from metapop.formulas.arithmetic import CONDITIONS, Evaluator
from metapop.formulas.expression import Formula
from metapop.solvers.common.mesh import Mesh
from metapop.solvers.common.solution import WORTH_A_WARNING, quantities_of
from metapop.solvers.common.start import Start
from metapop.solvers.pde.cell_averages import CellAverages
from metapop.solvers.pde.generator import REST
from metapop.solvers.pde.marching import March

# How much a share of a quantity's variance counts, beside a share of the mass.
_VARIANCE_COUNTS = 0.3


def starting_masses(start: Start, mesh: Mesh) -> np.ndarray:
    """Return the masses by state."""
    masses = np.zeros(mesh.size - REST)
    if mesh.rest:
        masses[REST] = 1
    else:
        masses[:REST] = start.mass_on(mesh)
    return masses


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


class Transport:
    def __init__(self, march: March, masses: np.ndarray) -> None:
        self.march, self.masses, mesh = march, masses, march.mesh
        self.readings = Readings(mesh)
        self._edge = mesh.flat(
            sum(mesh.along(k, line.flags(line.edges)) for k, line in enumerate(mesh.lines)) > 0
        )
        # The greatest shares at an edge and at each fault, and the mean share whose mutation rate is clipped.
        self.at_edge, self.clipped = 0.0, 0.0
        self.at_fault: dict[str, float] = {}
        self.fault_times: dict[str, float] = {}

    def frames(self) -> Iterator[float]:
        """Step on, and yield each recorded time."""
        march, grid, done = self.march, self.march.grid, 0
        for time, intervals in zip(grid.frame_times, grid.frame_steps, strict=True):
            for interval in range(done, intervals):
                self.masses = masses = march.advance(self.masses, interval, is_forward=True)
                # Subnormal numbers are slow on some processors.
                masses[np.abs(masses) < 1e-200] = 0
                generator, length = march.generator(interval), grid.times[interval + 1] - grid.times[interval]
                clipped = masses[:REST] @ generator.is_clipped + masses[REST] * generator.rest_is_clipped
                self.clipped += clipped * length / grid.times[-1]
                self.at_edge = max(self.at_edge, np.abs(masses[:REST][self._edge]).sum())
                for fault, where in generator.faults.items():
                    self._note(fault, where, grid.times[interval + 1])
            done = intervals
            yield time
        self.at_edge = max(self.at_edge, self.readings.importance(self.masses, time)[self._edge].sum())

    def moments(self, t: float) -> dict[str, tuple[float, float]]:
        for name, formula in self.readings.formulas.items():
            if (undefined := self.readings.of(name, t)[2]).any():
                self._note(fault_of(formula), undefined, t)
        return {name: self.readings.moments(name, self.masses, t) for name in self.readings.formulas}

    def _note(self, fault: str, where: np.ndarray, t: float) -> None:
        self.at_fault[fault] = max(self.at_fault.get(fault, 0), abs(self.masses[: len(where)] @ where))
        if self.at_fault[fault] > WORTH_A_WARNING:
            self.fault_times.setdefault(fault, t)
