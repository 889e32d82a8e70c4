"""A network's patches as a Mesa space, with a cell for each."""

from random import Random
from typing import Any

import mesa.discrete_space
import networkx as nx
from mesa.discrete_space import Cell, OrthogonalVonNeumannGrid

from metapop.errors import Mistake, scenario_error
from metapop.model import mesa_versions
from metapop.model.grid import KeptGrid, wraps_of
from metapop.model.kept_space import KeptSpace, SpaceCell
from metapop.scenario import Scenario
from metapop.scenario.base.network import Network

# Either takes a gigabyte or two. A link that goes both ways counts twice.
_MOST_PATCHES, _MOST_LINKS = 1_000_000, 5_000_000


class PatchCell(SpaceCell):
    __slots__ = ("patch",)
    _refusal = "a subpopulation stays in its patch; set its x"
    # Its name.
    patch: str | int


class _OfPatches(KeptSpace):
    def _name_cells(self, network: Network) -> None:
        self._network = network
        self.patches = dict(zip(network.names.tolist(), self.every_cell.values(), strict=True))
        for name, cell in self.patches.items():
            cell.patch = name

    def __getitem__(self, key: Any) -> SpaceCell:
        """Take a coordinate, as Mesa does, or a name that is text."""
        return self.patches[key] if isinstance(key, str) else super().__getitem__(key)

    def add_cell(self, cell: Cell) -> None:
        raise TypeError("the patches are fixed; make a model with another [network]")


class PatchLattice(_OfPatches, KeptGrid, OrthogonalVonNeumannGrid):
    _kind_of_cell = PatchCell

    def __init__(self, network: Network, wraps: tuple[bool, ...], random: Random) -> None:
        super().__init__(network.lattice, wraps, random)
        self._name_cells(network)

    def _arguments(self) -> tuple[Any, ...]:
        return self._network, self.wraps[: len(self._network.lattice)], self.random


class PatchNetwork(_OfPatches, mesa.discrete_space.Network):
    """Nodes count from 0, in the order of the patches, since Mesa's drawings index arrays with them."""

    def __init__(self, network: Network, axes: tuple[str, ...], random: Random) -> None:
        self._axes = axes
        positions = dict(enumerate(zip(*(network.columns[name] for name in axes), strict=True)))
        own_cell = type(PatchCell.__name__, (PatchCell,), {"__slots__": ()})
        super().__init__(
            _graph_of(network), random=random, cell_klass=own_cell, **mesa_versions.layout(positions)
        )
        self._name_cells(network)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._network, self._axes, self.random), (self._contents(), self.G)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        contents, graph = state
        self._fill(*contents)
        self.G = graph


def _graph_of(network: Network) -> nx.Graph:
    graph, links = nx.DiGraph() if network.is_directed else nx.Graph(), network.outgoing
    graph.add_nodes_from(range(network.size))
    for label, values in {**network.columns, "patch": network.names}.items():
        nx.set_node_attributes(graph, dict(enumerate(values.tolist())), label)
    graph.add_weighted_edges_from(
        zip(links.owners.tolist(), links.others.tolist(), links.weights.tolist(), strict=True)
    )
    return graph


def space_of_patches(scenario: Scenario, network: Network, random: Random) -> PatchLattice | PatchNetwork:
    for count, most, what in (
        (network.size, _MOST_PATCHES, "patches"),
        (len(network.incoming), _MOST_LINKS, "one-way links"),
    ):
        if count > most:
            fault = f"{count:,} {what} are too many for model.grid, where each is an object"
            remedy = f"give at most {most:,}, or read model.x and model.spec.network"
            key = "network.size" if network.shape else "network.edges"
            raise scenario_error(scenario.source, [Mistake(key, f"{fault}; {remedy}")])
    if network.lattice:
        return PatchLattice(network, wraps_of(scenario), random)
    return PatchNetwork(network, scenario.axis_names, random)
