"""Keeping a grid's cells and layers true to the subpopulations."""

from bisect import bisect_left
from collections.abc import Sequence
from operator import attrgetter

import numpy as np
from mesa.discrete_space import PropertyLayer

from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.interpolation import field_node
from metapop.model.agent import Subpopulation
from metapop.model.grid import KeptGrid
from metapop.model.kept_space import KeptSpace, SpaceCell
from metapop.model.layers import LayerWithGaps
from metapop.model.timeline import Timeline
from metapop.scenario.grids import bin_centres, space_cells

# Mesa 3.3's cells lack this, and a layer has one name on all versions.
_OF_CELLS = ("position",)
_ID = attrgetter("unique_id")


class GridKeeper:
    """Cells are numbered as in a flat array. One more, the last, stands for all that is outside."""

    def __init__(self, grid: KeptSpace, timeline: Timeline, agents: Sequence[Subpopulation]) -> None:
        self._timeline, self._agents, self._cells = timeline, agents, list(grid.every_cell.values())
        scenario = timeline.scenario
        self._places = np.full(len(agents), len(self._cells))
        self._counts = np.zeros(len(self._cells) + 1, int)
        self._sums = np.zeros((len(scenario.strategies), len(self._counts)))
        # Mesa's networks have no layers.
        self._density: PropertyLayer | None = None
        if isinstance(grid, KeptGrid):
            self._add_layers(grid)
        self.all_changed()

    def _add_layers(self, grid: KeptGrid) -> None:
        scenario = self._timeline.scenario

        def add_layer(name: str, values: np.ndarray | float, kind: type = PropertyLayer) -> PropertyLayer:
            while name in (*dir(grid.cell_klass), *_OF_CELLS):
                name = f"map_{name}"
            layer = kind(name, grid.dimensions)
            layer.data[:] = values
            grid.add_property_layer(layer)
            return layer

        self._density = add_layer("density", 0)
        self._means = [add_layer(f"mean_{name}", np.nan, LayerWithGaps) for name in scenario.strategies]
        if network := scenario.network:
            centres = Evaluator(y=[network.columns[name] for name in scenario.axis_names])
        else:
            rows = range(len(scenario.state_names))[scenario.space.axis_rows]
            centres = Evaluator(y=np.meshgrid(*(bin_centres(scenario, row) for row in rows), indexing="ij"))
        for name, field in scenario.fields.items():
            # A layer would keep the values of the start.
            if not field.clock:
                add_layer(name, np.array(centres(field_node(field))).reshape(grid.dimensions))

    def all_changed(self) -> None:
        scenario, columns, agents = self._timeline.scenario, self._timeline.columns(), self._agents
        y = columns[scenario.space.axis_rows]
        places = np.arange(len(agents)) if scenario.network else space_cells(scenario, y)
        counts, movers = (
            np.bincount(places, minlength=len(self._counts)),
            np.flatnonzero(places != self._places),
        )
        in_order, ends = np.argsort(places, kind="stable"), counts.cumsum()
        # Before the cells, so that a drawing on another thread lists nobody who has never had a place.
        coordinates = [*(cell.coordinate for cell in self._cells), None]
        for position, place in zip(movers.tolist(), places[movers].tolist(), strict=True):
            agents[position].place_at(coordinates[place])
        for place in np.union1d(places[movers], self._places[movers]).tolist():
            if cell := self._cell(place):
                members = in_order[ends[place] - counts[place] : ends[place]].tolist()
                cell.occupants[: self._counts[place]] = [agents[position] for position in members]
                cell.empty = not cell.occupants
        self._places, self._counts = places, counts
        self._sums[:] = [np.bincount(places, x, len(counts)) for x in columns[: len(self._sums)]]
        self._fill_layers(np.arange(len(self._cells)))

    def one_changed(self, position: int, before: np.ndarray) -> None:
        """Move one agent, in time that does not grow with the ensemble, since a step may set them all."""
        agent, now, d = self._agents[position], self._timeline.column(position), len(self._sums)
        scenario, old = self._timeline.scenario, int(self._places[position])
        new = old if scenario.network else int(space_cells(scenario, now[scenario.space.axis_rows, None])[0])
        if old != new:
            if cell := self._cell(old):
                del cell.occupants[self._rank(agent, old)]
                cell.empty = not cell.occupants
            cell = self._cell(new)
            agent.place_at(cell.coordinate if cell else None)
            self._places[position] = new
            if cell:
                cell.occupants.insert(self._rank(agent, new), agent)
                cell.empty = False
            self._counts[[old, new]] += -1, 1
        self._sums[:, old] -= before[:d]
        self._sums[:, new] += now[:d]
        self._fill_layers(np.array([place for place in (old, new) if self._cell(place)], int))

    def _cell(self, place: int) -> SpaceCell | None:
        return self._cells[place] if place < len(self._cells) else None

    def _rank(self, agent: Subpopulation, place: int) -> int:
        return bisect_left(self._cells[place].occupants, agent.unique_id, hi=self._counts[place], key=_ID)

    def _fill_layers(self, places: np.ndarray) -> None:
        if self._density is None:
            return
        counts = self._counts[places]
        self._density.data.flat[places] = counts / len(self._agents)
        # Sums that were changed one by one carry rounding.
        means = (self._sums[:, places] / np.where(counts, counts, np.nan)).clip(0, 1)
        for layer, mean in zip(self._means, means, strict=True):
            layer.data.flat[places] = mean
