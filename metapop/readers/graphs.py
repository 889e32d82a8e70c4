"""A networkx graph as tables."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np


class Graph(NamedTuple):
    # DataFrames: a column `patch` and the nodes' attributes; and `from`, `to` and `weight`.
    nodes: Any
    links: Any
    is_directed: bool
    # The attribute `pos` by (node, axis), with no axes unless every node has it.
    positions: np.ndarray


def node_name(node: Any) -> str:
    """Write a node as text. NumPy's numbers would show their type within a tuple."""
    if isinstance(node, tuple | list):
        return f"({', '.join(map(node_name, node))})"
    return "" if node is None or (isinstance(node, float) and np.isnan(node)) else str(node)


def copy_of_graph(graph: Any) -> Graph:
    import pandas as pd

    names = {node: node_name(node) for node in graph}
    nodes = pd.DataFrame([own for _, own in graph.nodes(data=True)], index=range(len(names)))
    positions = np.empty((len(names), 0))
    with suppress(KeyError, TypeError, ValueError):
        positions = np.array(nodes["pos"].tolist(), float).reshape(len(names), -1)
    nodes = nodes.drop(columns="pos", errors="ignore").assign(patch=list(names.values()))
    links = [(names[a], names[b], weight) for a, b, weight in graph.edges(data="weight", default=1)]
    return Graph(nodes, pd.DataFrame(links, columns=["from", "to", "weight"]), graph.is_directed(), positions)
