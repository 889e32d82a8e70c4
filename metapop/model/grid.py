"""A Mesa grid over the cells of space.range, which can be copied and pickled."""

import copyreg
import math
from itertools import product
from random import Random
from typing import Any, ClassVar

import mesa
from mesa.discrete_space import Cell, OrthogonalMooreGrid

from metapop.errors import Mistake, scenario_error
from metapop.model.agent import Subpopulation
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
        """`agents` is a copy. This is the very list that neighbourhoods read, so it changes in place."""
        return self._agents

    def __reduce__(self) -> tuple[Any, ...]:
        # The grid carries its contents.
        return _cell_of, (self._grid, self.coordinate)


def _cell_of(grid: "SpaceGrid", coordinate: Coordinate) -> SpaceCell:
    return grid.every_cell[coordinate]


class SpaceGrid(OrthogonalMooreGrid):
    """Each dimension wraps around or not on its own. `torus` is whether all do that have several cells."""

    def __init__(self, shape: Coordinate, wraps: tuple[bool, ...], random: Random) -> None:
        self.wraps = wraps
        # Mesa remembers neighbourhoods in a global cache, which would keep each earlier model alive.
        for cached in (Cell.get_neighborhood, Cell._neighborhood):
            cached.cache_clear()
        is_torus = any(wraps) and all(wrap or size == 1 for wrap, size in zip(wraps, shape, strict=True))
        super().__init__(shape, torus=is_torus, random=random, cell_klass=SpaceCell)
        # Also those that the user removes later, in the order of a flat array.
        self.every_cell: dict[Coordinate, SpaceCell] = dict(self._cells)
        self.cell_klass._grid = self
        # Mesa's own way to pickle a cell loses its layers, and keeps its class alive.
        copyreg.dispatch_table.pop(self.cell_klass, None)

    @classmethod
    def over(cls, scenario: Scenario, random: Random) -> "SpaceGrid":
        """One axis gives a single row, since Mesa draws two dimensions."""
        shape, wraps = scenario.record.y_bins, tuple(axis.boundary == "periodic" for axis in scenario.axes)
        if math.prod(shape) * math.prod(3 if size > 1 else 1 for size in shape) > _MOST_CONNECTIONS:
            cells = " by ".join(map(str, shape))
            message = f"{cells} cells are too many for model.grid, where each is an object; give fewer"
            raise scenario_error(scenario.source, [Mistake("record.y_bins", message)])
        return cls(shape, wraps, random) if len(shape) > 1 else cls((*shape, 1), (*wraps, False), random)

    def _connect_cells(self) -> None:
        lines = [
            [_beside(index, size, wrap) for index in range(size)]
            for size, wrap in zip(self.dimensions, self.wraps, strict=True)
        ]
        for coordinate, cell in self._cells.items():
            steps = [line[index] for line, index in zip(lines, coordinate, strict=True)]
            places = zip(product(*steps), product(*(step.values() for step in steps)), strict=True)
            cell.connections = {offset: self._cells[place] for offset, place in places if any(offset)}

    def __reduce__(self) -> tuple[Any, ...]:
        cells = {
            coordinate: (
                {name: getattr(cell, name) for name in ("_agents", "capacity", "properties")}
                | {
                    name: value
                    for name, value in getattr(cell, "__dict__", {}).items()
                    if name != "neighborhood"
                },
                cell.connections,
            )
            for coordinate, cell in self.every_cell.items()
        }
        state = cells, list(self._cells), self._mesa_property_layers
        return type(self), (self.dimensions, self.wraps, self.random), state

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        cells, present, layers = state
        for coordinate, (attributes, connections) in cells.items():
            for name, value in (attributes | {"connections": connections}).items():
                setattr(self.every_cell[coordinate], name, value)
        self._cells = {coordinate: self.every_cell[coordinate] for coordinate in present}
        self.remove_property_layer("empty")
        for layer in layers.values():
            self.add_property_layer(layer)


def _beside(index: int, size: int, wraps: bool) -> dict[int, int]:
    """By offset: the index itself and its neighbours on a line."""
    offsets = [k for k in (-1, 0, 1) if 0 <= index + k < size or (wraps and size > 1)]
    return {k: (index + k) % size for k in offsets}
