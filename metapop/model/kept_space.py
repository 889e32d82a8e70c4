"""What each kind of model.grid adds to Mesa's space: cells with subpopulations, and a way to be copied."""

import copyreg
from random import Random
from typing import Any, ClassVar

import mesa
from mesa.discrete_space import Cell, DiscreteSpace

from metapop.model.agent import ListedAgents, Subpopulation

# On a grid, or the number of a network's node.
Coordinate = tuple[int, ...] | int


class SpaceCell(Cell):
    """Its subpopulations come first among its agents, by ID. The user's own agents follow."""

    __slots__ = ()
    # Each space has a subclass of its own.
    _grid: ClassVar["KeptSpace"]
    _refusal = "a subpopulation's cell follows from its position; set its y"

    def add_agent(self, agent: mesa.Agent) -> None:
        if isinstance(agent, Subpopulation):
            raise TypeError(self._refusal)
        super().add_agent(agent)

    def remove_agent(self, agent: mesa.Agent) -> None:
        if isinstance(agent, Subpopulation):
            raise TypeError(self._refusal)
        super().remove_agent(agent)

    @property
    def occupants(self) -> list[mesa.Agent]:
        """Return the very list that neighbourhoods read, so that it changes in place. `agents` is a copy."""
        return self._grid.original_cells[self]

    def __reduce__(self) -> tuple[Any, ...]:
        # The grid carries its contents.
        return _cell_of, (self._grid, self.coordinate)


def _cell_of(grid: "KeptSpace", coordinate: Coordinate) -> SpaceCell:
    return grid.every_cell[coordinate]


class KeptSpace(DiscreteSpace):
    """It comes before one of Mesa's spaces among the bases. A copy is built anew, and then filled."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        _forget_neighbourhoods()
        super().__init__(*arguments, **keywords)
        # These keep the cells that the user removes later. The order is that of a flat array.
        self.original_cells = self.all_cells
        self.every_cell: dict[Coordinate, SpaceCell] = {cell.coordinate: cell for cell in self}
        self.cell_klass._grid = self
        # Mesa's own way to pickle a cell loses its layers, and keeps its class alive.
        copyreg.dispatch_table.pop(self.cell_klass, None)

    @property
    def agents(self) -> ListedAgents:
        return ListedAgents(self.all_cells.agents, random=self.random)

    def _contents(self) -> tuple[Any, ...]:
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
        return cells, {cell.coordinate for cell in self}

    def _fill(self, cells: dict[Coordinate, Any], present: set[Coordinate]) -> None:
        for coordinate in cells.keys() - present:
            self.remove_cell(self.every_cell[coordinate])
        for coordinate, (attributes, occupants) in cells.items():
            cell = self.every_cell[coordinate]
            cell.occupants[:] = occupants
            for name, value in attributes.items():
                setattr(cell, name, value)


def _forget_neighbourhoods() -> None:
    """Empty Mesa's global cache of them by changing a link, or it would keep each earlier model alive."""
    cell = Cell((0,), random=Random(0))
    cell.connect(Cell((1,)))
    for neighbour in cell.neighborhood:
        cell.disconnect(neighbour)
