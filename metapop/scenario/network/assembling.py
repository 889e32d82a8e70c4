"""Patches, and links in any of their forms, put together as a Network."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from metapop.errors import Mistake
from metapop.readers import links
from metapop.readers.given import Given, contents
from metapop.readers.graphs import Graph
from metapop.readers.patches import LONGEST_NAME, located_in, read_patches
from metapop.readers.table import Table
from metapop.readers.tables import open_table
from metapop.readers.text_files import Unreadable
from metapop.scenario.base.network import MAX_LINKS, MAX_PATCHES, Links, Network
from metapop.scenario.network.sources import Source


@dataclass
class Assembly:
    strategies: Sequence[str]
    axes: Sequence[str]
    used: Collection[str]
    # What has been read so far.
    names: pa.Array | None = None
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def network(self, edges: Source | None, patches: Source | None, directed: bool | None) -> Network:
        if patches:
            with patches.blamed():
                self._read_patches(patches)
        edges = edges or Source("network.edges", "", [])
        with edges.blamed():
            found, stands = self._read_edges(edges, directed)
            assert self.names is not None
            _check_size(len(self.names), len(found.weights))
        names = self.names.to_numpy(zero_copy_only=False, writable=True)
        incoming = Links.of(len(names), found.targets, found.sources, found.weights)
        # In one order, however they were given.
        columns = {axis: self.columns[axis] for axis in self.axes if axis in self.columns} | self.columns
        network = Network(names, incoming, bool(directed) if stands is None else stands, columns)
        return _as_it_stands(network, directed, edges.kind or "matrix") if stands else network

    def _read_patches(self, source: Source) -> None:
        table = open_table(contents(source.entry), ["patch", *self.axes], LONGEST_NAME)
        _check_size(len(table), 0)
        self.names, self.columns = read_patches(table, self.strategies, self.axes, self.used)
        self._note(source, table)

    def _read_edges(self, source: Source, directed: bool | None) -> tuple[links.Edges, bool | None]:
        """Return one-way links, and whether the form has a direction; None if that is left to the key."""
        if source.kind == "graph":
            return self._of_graph(source.entry.content, directed), source.entry.content.is_directed
        if source.kind in ("array", "sparse matrix"):
            edges, size = links.links_of_array(source.entry.content), source.entry.content.shape[0]
            _check_size(size, 0)
            if self.names is None:
                self.names = pa.array(np.arange(1, size + 1))
            if size != len(self.names):
                raise Unreadable(
                    f"has {size:,} rows, and network.patches has {len(self.names):,}; give one for each patch"
                )
            return edges, True
        if isinstance(source.entry, list):
            table = links.table_of_list(source.entry)
        else:
            table = open_table(contents(source.entry), links.HEADINGS, LONGEST_NAME)
        if (labels := links.labels_of_matrix(table) if table.unit != "link" else None) is not None:
            self.names, edges = links.links_of_matrix(table, labels, self.names)
            self._note(source, table)
            return edges, True
        self.names, edges = links.links_of_table(table, self.names)
        # Its cells take more room than all that follows.
        table = replace(table, columns=[])
        pa.default_memory_pool().release_unused()
        edges = links.without_repeats(table, self.names, edges, directed)
        self._note(source, table)
        return edges if directed else edges.both_ways(), None

    def _of_graph(self, graph: Graph, directed: bool | None) -> links.Edges:
        if directed and not graph.is_directed:
            raise Mistake("network.directed", "is true, but the graph has no directions; give a DiGraph")
        nodes = replace(open_table(Given("DataFrame", "", graph.nodes), ()), unit="node")
        used = set(self.used) - set(self.columns)
        names, columns = read_patches(nodes, self.strategies, self.axes, used)
        if graph.positions.shape[1] == len(self.axes) and np.isfinite(graph.positions).all():
            columns = dict(zip(self.axes, graph.positions.T, strict=True)) | columns
        self.names = names if self.names is None else self.names
        places = located_in(nodes, nodes.headings.index("patch"), self.names, links.IF_UNKNOWN)
        if len(names) == len(self.names):
            self.columns |= {k: row[places.argsort()] for k, row in columns.items() if k not in self.columns}
        table = replace(open_table(Given("DataFrame", "", graph.links), ()), unit="edge")
        # A multigraph's parallel edges add up, as in networkx.
        edges = links.links_of_table(table, self.names)[1]
        return edges if graph.is_directed else edges.both_ways()

    def _note(self, source: Source, table: Table) -> None:
        self.notes += [f"{source.key}: {note}" for note in dict.fromkeys(table.notes)]


def _as_it_stands(network: Network, directed: bool | None, kind: str) -> Network:
    """Settle the direction of a matrix or a directed graph, which `directed` cannot change."""
    own, back = network.incoming, network.outgoing
    if all(
        np.array_equal(getattr(own, part), getattr(back, part)) for part in ("starts", "others", "weights")
    ):
        return replace(network, is_directed=kind == "graph" and directed is not False)
    if directed is False:
        raise Mistake(
            "network.directed",
            f"is false, but the {kind} is not symmetric; remove this key, or give each link both ways alike",
        )
    return network


def _check_size(patches: int, count: int) -> None:
    if patches > MAX_PATCHES:
        raise Unreadable(f"has {patches:,} patches; give at most {MAX_PATCHES:,}")
    if count > MAX_LINKS:
        raise Unreadable(f"has {count:,} links, counting each way; give at most {MAX_LINKS:,}")
