"""Formulas that jump, or read a map, as means around each node. At the node alone they are first order.

The mean is over the time that a path spends there, so it weighs slow places more. For σ² that makes it
the harmonic mean, which gives the right flux across a jump or a steep rise.
"""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from metapop.dynamics.coefficients import Coefficients
from metapop.formulas.arithmetic import Evaluator, Value
from metapop.formulas.enclosures import Enclosure
from metapop.formulas.expression import NEAREST, Node, walk
from metapop.formulas.features import DISCONTINUOUS, MAPS, coordinates_of, nonpolynomial_parts
from metapop.formulas.intervals import Interval
from metapop.solvers.common.mesh import Mesh

_MOST_SAMPLES = 4_000_000
# Per node, for formulas that are evaluated once and for those that change with time.
SAMPLES, _SAMPLES_OVER_TIME = 512, 64
_JUST_INSIDE = np.array([1e-9, 1 - 1e-9])


class CellAverages:
    def __init__(self, mesh: Mesh, nodes: Iterable[Node]) -> None:
        self.mesh, scenario = mesh, mesh.scenario
        self._rough = {node: parts for node in set(nodes) if (parts := self._rough_parts(node))}
        self._masks: dict[Node, Value] = {}
        gridded = set(mesh.gridded)
        self._sampled = sorted(
            coordinates_of(scenario.space, (p for ps in self._rough.values() for p in ps)) & gridded
        )
        # The axes along which a path's pace differs much within a node's surroundings.
        self._paced = [
            k
            for k in self._sampled
            if k >= mesh.first_axis and any(map(self._rough_parts, self._motion_along(k)))
        ]
        pacing = [node for k in self._paced for node in self._motion_along(k)]
        # At the start, nothing has yet gathered in the slower classes of a map.
        self.starts_even = any(NEAREST in node.uses for node in pacing)
        needed = [*self._rough, *pacing]
        size = math.prod(len(mesh.lines[k]) for k in coordinates_of(scenario.space, needed) & gridded)
        timed = any("t" in node.uses for node in needed)
        self.count = 2 * max(8, min(_SAMPLES_OVER_TIME if timed else SAMPLES, _MOST_SAMPLES // size) // 2)

    def _motion_along(self, k: int) -> list[Node]:
        motion, axis = self.mesh.scenario.motion, k - self.mesh.first_axis
        return [formula.node for formula in (motion.drift[axis], *motion.diffusion[axis])]

    def _rough_parts(self, node: Node) -> list[Node]:
        """Return the parts that may jump within a cell, or have more detail than the nodes follow."""
        mesh, space = self.mesh, self.mesh.scenario.space
        blurred = {k for k in mesh.gridded if mesh.lines[k].is_blurred}
        jumping = [part for part in walk([node]) if part.op in DISCONTINUOUS | MAPS]
        return [part for part in jumping if coordinates_of(space, [part]) & set(mesh.gridded)] + [
            part
            for part in nonpolynomial_parts([node])
            if blurred and coordinates_of(space, [part]) & blurred
        ]

    @cached_property
    def _samples(self) -> tuple[list[Value], list[Value]]:
        return self.mesh.state(self.mesh.samples(self._sampled, self.count))

    @cached_property
    def _bounds(self) -> Enclosure:
        mesh = self.mesh
        ends = [mesh.along(k, line.around(_JUST_INSIDE)) for k, line in enumerate(mesh.lines)]
        box = [Interval(np.minimum(*pair), np.maximum(*pair)) for pair in ends]
        return Enclosure.over(mesh.scenario.space.spans, [*box, Interval(0.0, mesh.scenario.run.duration)])

    def _mask(self, node: Node) -> Value:
        """Flag the nodes near which the formula is not smooth. Elsewhere a mean would only blur it."""
        if node not in self._masks:
            deciding = [part.args[0] if part.op == "where" else part for part in self._rough[node]]
            self._masks[node] = sum(np.not_equal(*self._bounds(part)) for part in deciding) > 0
        return self._masks[node]

    def _weights(self, samples: Coefficients, is_even: bool) -> Value:
        pace: Value = np.zeros((self.count, *[1] * len(self.mesh.shape)))
        for k in () if is_even else self._paced:
            line, axis = self.mesh.lines[k], k - self.mesh.first_axis
            gap = self.mesh.along(k, np.minimum(line.up, line.down))
            pace = pace + samples.covariance(axis, axis) / gap**2 + np.abs(samples.drift(axis)) / gap
        weights = 1 / (np.nan_to_num(pace / pace.max(axis=0)) + 1e-30)
        return weights / weights.sum(axis=0)

    def coefficients(self, t: float) -> Coefficients:
        if not self._rough:
            return Coefficients(self.mesh.scenario, *self.mesh.state(), t)
        return _Averaged(self, t)

    def moments(self, node: Node, t: float) -> tuple[np.ndarray, np.ndarray]:
        """Return a formula's mean and variance around each node."""
        mesh = self.mesh
        if node not in self._rough:
            x, y = mesh.state()
            return mesh.flat(Evaluator(x=x, y=y, t=t)(node)), np.zeros(mesh.size)
        at = _Averaged(self, t, is_even=self.starts_even and t == 0)
        mean = at.value(node)
        with np.errstate(all="ignore"):
            return mesh.flat(mean), mesh.flat(at.blend([node], 0.0, (at.samples.value(node) - mean) ** 2))


class _Averaged(Coefficients):
    def __init__(self, around: CellAverages, t: float, is_even: bool = False) -> None:
        scenario = around.mesh.scenario
        super().__init__(scenario, *around.mesh.state(), t)
        self._around, self.samples = around, Coefficients(scenario, *around._samples, t)
        self._means: dict[Node, Value] = {}
        with np.errstate(all="ignore"):
            self._weights = around._weights(self.samples, is_even)

    def blend(self, nodes: Iterable[Node], at_node: Value, sampled: Value) -> Value:
        """Return the mean of `sampled` where one of the formulas is rough, and else `at_node`."""
        is_rough = sum(self._around._mask(node) for node in nodes) > 0
        mean = (self._weights * sampled).sum(axis=0)
        return np.where(is_rough & np.isfinite(mean), mean, at_node)

    def value(self, node: Node) -> Value:
        if node not in self._around._rough:
            return super().value(node)
        if node not in self._means:
            with np.errstate(all="ignore"):
                self._means[node] = self.blend([node], super().value(node), self.samples.value(node))
        return self._means[node]

    def covariance(self, first: int, second: int) -> Value:
        sigma, at_node = self.scenario.motion.diffusion, super().covariance(first, second)
        rough = [f.node for f in (*sigma[first], *sigma[second]) if f.node in self._around._rough]
        return self.blend(rough, at_node, self.samples.covariance(first, second)) if rough else at_node
