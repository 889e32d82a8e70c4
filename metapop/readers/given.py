"""A table or map that Python gives in place of a file."""

import sys
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from metapop.readers.graphs import copy_of_graph
from metapop.readers.text_files import MAX_TABLE_BYTES, Unreadable, read_bytes


@dataclass(frozen=True, repr=False)
class Given:
    """A copy, so that later changes to the original do nothing. Two are equal if their contents are."""

    kind: str
    digest: str
    content: Any = field(compare=False)

    def __repr__(self) -> str:
        return f"<{self.kind} {self.digest[:20]}>"

    def __deepcopy__(self, _: Any) -> "Given":
        return self

    def table(self) -> Any:
        if self.kind != "DataFrame":
            raise Unreadable("is not a table; give a DataFrame")
        return self.content


def is_instance(value: Any, module: str, name: str) -> bool:
    """Test a value's class without importing the module, which is slow."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def given(value: Any) -> Given | None:
    """Wrap a DataFrame, a DataArray, an array, a sparse matrix or a graph. Return None for anything else."""
    if is_instance(value, "pandas", "DataFrame"):
        return _of_frame(value)
    if is_instance(value, "xarray", "Dataset") and len(value.data_vars) == 1:
        (value,) = value.data_vars.values()
    if is_instance(value, "xarray", "DataArray"):
        array = value.copy(deep=True).load()
        parts = [array, *array.coords.values()]
        about = [(part.name, part.dims, part.attrs, part.encoding.get("dtype")) for part in parts]
        return _held("DataArray", array, about, [part.to_numpy() for part in parts])
    if is_instance(value, "scipy.sparse", "sparray") or is_instance(value, "scipy.sparse", "spmatrix"):
        matrix = value.tocoo(copy=True)
        return _held("sparse matrix", matrix, matrix.shape, [*matrix.coords, matrix.data])
    if is_instance(value, "networkx", "Graph"):
        graph = copy_of_graph(value)
        digests = [_of_frame(graph.nodes).digest, _of_frame(graph.links).digest, graph.is_directed]
        return _held("graph", graph, digests, [graph.positions])
    return _held("array", value.copy(), None, [value]) if isinstance(value, np.ndarray) else None


def _of_frame(value: Any) -> Given:
    # As text, since a cell may hold a list.
    flat = value.set_axis(range(value.shape[1]), axis=1)
    flat = flat.astype({k: str for k, kind in flat.dtypes.items() if kind == np.dtype(object)})
    rows = sys.modules["pandas"].util.hash_pandas_object(flat, categorize=False).to_numpy()
    return _held("DataFrame", value.copy(), [list(value.columns), list(value.index.names)], [rows])


def _held(kind: str, content: Any, about: Any, arrays: list[np.ndarray]) -> Given:
    digest = sha256(repr([about, [(array.shape, array.dtype.str) for array in arrays]]).encode())
    for array in arrays:
        digest.update(repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes())
    return Given(kind, digest.hexdigest(), content)


def contents(source: Path | Given, most: int = MAX_TABLE_BYTES) -> bytes | Given:
    return source if isinstance(source, Given) else read_bytes(source, most)


def located(entry: str | Given, folder: Path) -> Path | Given:
    return entry if isinstance(entry, Given) else folder / entry


def name_of(source: Path | Given) -> str:
    return f"the {source.kind}" if isinstance(source, Given) else str(source)
