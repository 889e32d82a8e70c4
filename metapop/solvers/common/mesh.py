"""A product of lines that covers the simplices and space. Values on it are flat arrays."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from metapop.formulas.arithmetic import Value
from metapop.formulas.logits import frequencies_at
from metapop.scenario import Scenario
from metapop.solvers.common.lines import Line


class Mesh:
    """A line for each strategy but a role's last, then for each axis. Those of one node take no dimension.

    `rest` is the place of a start that only a jump can leave. It is a state apart from the nodes, which
    would hold for good whatever mass the mesh blurred onto it.
    """

    def __init__(
        self, scenario: Scenario, lines: Sequence[Line], rest: Sequence[float] | None = None
    ) -> None:
        self.scenario, self.lines, self.rest = scenario, lines, rest
        self.first_axis = scenario.space.logits
        self.gridded = [k for k, line in enumerate(lines) if len(line) > 1]
        self.shape = tuple(len(lines[k]) for k in self.gridded)
        self.size = math.prod(self.shape)

    def along(self, coordinate: int, values: np.ndarray) -> np.ndarray:
        """Shape values by (..., node of one line) to broadcast over the mesh."""
        return values.reshape([*values.shape[:-1], *(-1 if k == coordinate else 1 for k in self.gridded)])

    def flat(self, values: Value) -> np.ndarray:
        return np.broadcast_to(values, self.shape).ravel()

    @cached_property
    def places(self) -> list[np.ndarray]:
        return [self.along(k, line.places) for k, line in enumerate(self.lines)]

    def state(self, places: Sequence[Value] | None = None) -> tuple[list[Value], list[Value]]:
        places = places or self.places
        return frequencies_at(places, self.scenario.space.spans), list(places[self.first_axis :])

    @cached_property
    def nodes(self) -> np.ndarray:
        return np.arange(self.size, dtype=np.int32).reshape(self.shape)

    def neighbours(self, *moves: tuple[int, int]) -> np.ndarray:
        """Return each node's neighbour so many nodes along some coordinates, wrapping round at the ends."""
        axes = [self.gridded.index(coordinate) for coordinate, _ in moves]
        return np.roll(self.nodes, [-steps for _, steps in moves], axes)

    @cached_property
    def absorbed(self) -> Value:
        return sum(self.along(k, line.absorbing) for k, line in enumerate(self.lines)) > 0

    def corners(self, places: Sequence[Value], only: range | None = None) -> Iterator[tuple[Value, Value]]:
        """Return the nodes around some places, with the weights of linear interpolation.

        With `only`, there is a place for each node, which differs from it in those coordinates alone.
        """
        choices = []
        for k, size in zip(self.gridded, self.shape, strict=True):
            if only is None or k in only:
                below, share = self.lines[k].locate(places[k])
                choices.append([(below, 1 - share), ((below + 1) % size, share)])
            else:
                choices.append([(self.along(k, np.arange(size)), np.ones(()))])
        return tensor_product(choices, self.shape)

    def deposit(self, places: Sequence[Value], weights: np.ndarray) -> np.ndarray:
        mass = np.zeros(self.size)
        for node, share in tensor_product(
            [self.lines[k].shares(places[k]) for k in self.gridded], self.shape
        ):
            mass += np.bincount(
                np.broadcast_to(node, weights.shape).ravel(), (weights * share).ravel(), self.size
            )
        return mass

    def samples(self, coordinates: Sequence[int], count: int) -> list[np.ndarray]:
        """Return places whose first dimension runs over each node's cell, along `coordinates`."""
        places, steps = list(self.places), np.arange(count)
        for order, k in enumerate(k for k in coordinates if k in self.gridded):
            # A lattice: even along each coordinate, and well spread over all of them.
            ranks = np.argsort(np.argsort(steps * (0, 0.6180339887, 0.4142135624)[order] % 1, kind="stable"))
            places[k] = self.along(k, self.lines[k].around((ranks + 0.5) / count))
        return places


def tensor_product(
    stencils: Sequence[Sequence[tuple[Value, Value]]], shape: Sequence[int]
) -> Iterator[tuple[Value, Value]]:
    """Yield flat nodes and their weights, from nodes and weights on each line."""
    for corner in itertools.product(*stencils):
        node: Value = 0
        for (index, _), size in zip(corner, shape, strict=True):
            node = node * size + index
        yield node, math.prod(weight for _, weight in corner)


def coordinate_names(scenario: Scenario) -> list[str]:
    return [*(scenario.strategies[rest.start] for rest in scenario.space.rests), *scenario.axis_names]
