"""Carrying mass forward on a mesh: it is conserved, never negative, and watched on the way."""

from collections.abc import Iterator

import numpy as np

from metapop.theory.generator import Generator
from metapop.theory.marching import EulerStep, March


def _euler_step(generator: Generator) -> EulerStep:
    mesh, chain, corrections = generator.mesh, generator.chain.T, []
    for k, excess in generator.excess.items():
        curvature = generator.curvatures[k]
        # Each of a node's two neighbours may take just under half of its mass.
        limits = [
            mesh.flat(np.divide(0.499, weight, out=np.zeros_like(weight), where=weight > 0))
            for weight in (curvature.per_above, curvature.per_below)
        ]
        sides = curvature.above.ravel().astype(np.intp), curvature.below.ravel().astype(np.intp)
        corrections.append((excess.T, curvature.matrix.T, *sides, *limits))

    def step(values: np.ndarray, dt: float) -> np.ndarray:
        """`values` are the masses, and then the mean count of jumps."""
        moving, result = dt * values[:-1], values.copy()
        result[-1] += moving @ generator.jump_rate
        new = result[:-1]
        new += chain @ moving
        for excess, spread, above, below, from_above, from_below in corrections:
            most = np.minimum(new.take(above) * from_above, new.take(below) * from_below)
            new -= spread @ np.minimum(excess @ moving, most, out=most)
        return result

    return step


class Transport:
    def __init__(self, march: March, mass: np.ndarray) -> None:
        self.march, self.mass, self.jumps = march, mass, 0.0
        # The greatest shares at an edge and at each fault, and the mean share whose mutation rate is clipped.
        self.at_edge, self.clipped = 0.0, 0.0
        self.at_fault: dict[str, float] = {}

    def intervals(self) -> Iterator[int]:
        """Step on, and yield the number of intervals done, from 0."""
        march, generator = self.march, None
        yield 0
        for interval, length in enumerate(np.diff(march.grid.times)):
            if (new := march.generator(interval)) is not generator:
                generator, euler = new, _euler_step(new)
            values = march.advance(np.append(self.mass, self.jumps), interval, new, euler)
            # Subnormal numbers are slow on some processors.
            values[(values > 0) & (values < 1e-200)] = 0
            self.mass, self.jumps = values[:-1], values[-1]
            self.clipped += self.mass.sum(where=new.is_clipped) * length / march.grid.times[-1]
            self.at_edge = max(self.at_edge, self.mass.sum(where=march.mesh.edge))
            self.note(new.faults)
            yield interval + 1

    def note(self, faults: dict[str, np.ndarray]) -> None:
        for fault, where in faults.items():
            self.at_fault[fault] = max(self.at_fault.get(fault, 0), self.mass.sum(where=where))
