"""A Mesa grid over the cells of space.range, which can be copied and pickled."""

import copyreg
import math
from random import Random
from typing import Any, ClassVar

import mesa
from mesa.discrete_space import Cell, OrthogonalMooreGrid, PropertyLayer

from metapop.errors import Mistake, scenario_error
from metapop.model.agent import ListedAgents, Subpopulation
from metapop.scenario import Scenario

Coordinate = tuple[int, ...]
# Cells times their neighbours. Each takes about 100 bytes, and a microsecond or two.
_MOST_CONNECTIONS = 10_000_000
_BY_POSITION = "a subpopulation's cell follows from its position; set its y"


class SpaceCell(Cell):
    """Its subpopulations come first among its agents, by ID. The user's own agents follow."""

    __slots__ = ()
    # Mesa makes a subclass for each grid.
    _grid: ClassVar["SpaceGrid"]

    def add_agent(self, agent: mesa.Agent) -> None:
        if isinstance(agent, Subpopulation):
            raise TypeError(_BY_POSITION)
        super().add_agent(agent)

    def remove_agent(self, agent: mesa.Agent) -> None:
        if isinstance(agent, Subpopulation):
            raise TypeError(_BY_POSITION)
        super().remove_agent(agent)

    @property
    def occupants(self) -> list[mesa.Agent]:
        """Return the very list that neighbourhoods read, so that it changes in place. `agents` is a copy."""
        return self._grid.original_cells[self]

    def __reduce__(self) -> tuple[Any, ...]:
        # The grid carries its contents.
        return _cell_of, (self._grid, self.coordinate)


def _cell_of(grid: "SpaceGrid", coordinate: Coordinate) -> SpaceCell:
    return grid.every_cell[coordinate]


class SpaceGrid(OrthogonalMooreGrid):
    """Each dimension wraps around or not on its own. `torus` is whether all do that have several cells."""

    def __init__(self, shape: Coordinate, wraps: tuple[bool, ...], random: Random) -> None:
        self.wraps = wraps
        self._layers: dict[str, PropertyLayer] = {}
        _forget_neighbourhoods()
        super().__init__(shape, torus=any(wraps), random=random, cell_klass=SpaceCell)
        if self.torus:
            self._keep_only_wraps()
        # These keep the cells that the user removes later. The order is that of a flat array.
        self.original_cells = self.all_cells
        self.every_cell: dict[Coordinate, SpaceCell] = {cell.coordinate: cell for cell in self}
        self.cell_klass._grid = self
        # Mesa's own way to pickle a cell loses its layers, and keeps its class alive.
        copyreg.dispatch_table.pop(self.cell_klass, None)

    @classmethod
    def over(cls, scenario: Scenario, random: Random) -> "SpaceGrid":
        """Make a scenario's grid. Mesa draws two dimensions, so one axis gives a row, and none one cell."""
        shape, wraps = scenario.record.y_bins, tuple(axis.boundary == "periodic" for axis in scenario.axes)
        if math.prod(shape) * math.prod(3 if size > 1 else 1 for size in shape) > _MOST_CONNECTIONS:
            cells = " by ".join(map(str, shape))
            message = f"{cells} cells are too many for model.grid, where each is an object; give fewer"
            raise scenario_error(scenario.source, [Mistake("record.y_bins", message)])
        lacking = 2 - len(shape)
        return cls(shape + (1,) * lacking, wraps + (False,) * lacking, random)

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

    @property
    def agents(self) -> ListedAgents:
        return ListedAgents(self.all_cells.agents, random=self.random)

    def add_property_layer(self, layer: PropertyLayer) -> None:
        super().add_property_layer(layer)
        self._layers[layer.name] = layer

    def remove_property_layer(self, property_name: str) -> None:
        super().remove_property_layer(property_name)
        del self._layers[property_name]

    def __reduce__(self) -> tuple[Any, ...]:
        cells = {
            coordinate: (
                {name: getattr(cell, name) for name in ("capacity", "connections", "properties")}
                | {
                    name: value
                    for name, value in getattr(cell, "__dict__", {}).items()
                    if name != "neighborhood"
                },
                cell.occupants,
            )
            for coordinate, cell in self.every_cell.items()
        }
        state = cells, {cell.coordinate for cell in self}, self._layers
        return type(self), (self.dimensions, self.wraps, self.random), state

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        cells, present, layers = state
        for coordinate in cells.keys() - present:
            self.remove_cell(self.every_cell[coordinate])
        for coordinate, (attributes, occupants) in cells.items():
            cell = self.every_cell[coordinate]
            cell.occupants[:] = occupants
            for name, value in attributes.items():
                setattr(cell, name, value)
        self.remove_property_layer("empty")
        for layer in layers.values():
            self.add_property_layer(layer)


def _forget_neighbourhoods() -> None:
    """Empty Mesa's global cache of them by changing a link, or it would keep each earlier model alive."""
    cell = Cell((0,), random=Random(0))
    cell.connect(Cell((1,)))
    for neighbour in cell.neighborhood:
        cell.disconnect(neighbour)
