"""Mesa grids whose axes wrap one by one, and the one over the cells of space.range."""

import math
from random import Random
from typing import Any

from mesa.discrete_space import Grid, OrthogonalMooreGrid, PropertyLayer

from metapop.errors import Mistake, scenario_error
from metapop.model.kept_space import KeptSpace, SpaceCell
from metapop.scenario import Scenario

# Cells times their neighbours. Each takes about 100 bytes, and a microsecond or two.
_MOST_CONNECTIONS = 10_000_000


class KeptGrid(KeptSpace, Grid):
    """Each dimension wraps around or not on its own. `torus` is whether all do that have several cells."""

    _kind_of_cell = SpaceCell

    def __init__(self, shape: tuple[int, ...], wraps: tuple[bool, ...], random: Random) -> None:
        # Mesa draws two dimensions, so one axis gives a row, and none one cell.
        lacking = 2 - len(shape)
        self.wraps = wraps + (False,) * lacking
        self._layers: dict[str, PropertyLayer] = {}
        super().__init__(
            shape + (1,) * lacking, torus=any(wraps), random=random, cell_klass=self._kind_of_cell
        )
        if self.torus:
            self._keep_only_wraps()

    def _keep_only_wraps(self) -> None:
        """Cut the links across ends that do not wrap. Mesa has joined all, even those of a single cell."""
        for k, (size, wrap) in enumerate(zip(self.dimensions, self.wraps, strict=True)):
            if wrap and size > 1:
                continue
            self.torus &= size == 1
            for cell in self:
                if (index := cell.coordinate[k]) in (0, size - 1):
                    links = cell.connections.items()
                    cell.connections = {
                        offset: other for offset, other in links if 0 <= index + offset[k] < size
                    }

    def add_property_layer(self, layer: PropertyLayer) -> None:
        super().add_property_layer(layer)
        self._layers[layer.name] = layer

    def remove_property_layer(self, property_name: str) -> None:
        super().remove_property_layer(property_name)
        del self._layers[property_name]

    def _arguments(self) -> tuple[Any, ...]:
        return self.dimensions, self.wraps, self.random

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments(), (self._contents(), self._layers)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        contents, layers = state
        self._fill(*contents)
        self.remove_property_layer("empty")
        for layer in layers.values():
            self.add_property_layer(layer)


class SpaceGrid(KeptGrid, OrthogonalMooreGrid):
    @classmethod
    def over(cls, scenario: Scenario, random: Random) -> "SpaceGrid":
        shape = scenario.record.y_bins
        if math.prod(shape) * math.prod(3 if size > 1 else 1 for size in shape) > _MOST_CONNECTIONS:
            cells = " by ".join(map(str, shape))
            message = f"{cells} cells are too many for model.grid, where each is an object; give fewer"
            raise scenario_error(scenario.source, [Mistake("record.y_bins", message)])
        return cls(shape, wraps_of(scenario), random)


def wraps_of(scenario: Scenario) -> tuple[bool, ...]:
    return tuple(axis.boundary == "periodic" for axis in scenario.axes)
