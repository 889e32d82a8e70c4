"""Python's objects in a scenario given as a dict."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from metapop.readers.given import Given, given, is_instance
from metapop.scenario.base.unchecked import listed_in, sections_of
from metapop.scenario.sections.space import MAX_AXES


def plain(value: Any, key: str = "") -> Any:
    """Copy the entry at a dotted `key` in the types that TOML has, with `Given` for a table, map or graph."""
    # As a list, a matrix would pass for links.
    if isinstance(value, np.ndarray) and value.ndim == 2 and key.lower().split(".")[-1].strip() == "edges":
        return given(np.asarray(np.ma.filled(value, 0)))
    if isinstance(value, np.ndarray) and value.dtype.names and value.ndim == 1:
        import pandas as pd

        value = pd.DataFrame(value)
    if is_instance(value, "pandas", "Series") and re.fullmatch(r"\.?fields\.[^.]+(\.file)?", key):
        # A map along its index, which is the time if it has no name.
        value = value.rename_axis("t") if value.index.names == [None] else value
        value = value.to_frame("value" if value.name is None else value.name)
    if is_instance(value, "pandas", "Series"):
        labels = value.index.get_level_values(-1).tolist()
        is_by_name = all(isinstance(label, str) for label in labels) and len(set(labels)) == len(labels)
        value = dict(zip(labels, value.tolist(), strict=True)) if is_by_name else value.to_numpy()
    if isinstance(value, np.ndarray | np.generic):
        return (
            value.tolist()
            if value.dtype.kind in "iuf" and not np.ma.is_masked(value)
            else plain(value.tolist())
        )
    if isinstance(value, Mapping):
        return {name: plain(item, f"{key}.{name}") for name, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [plain(item, key) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else given(value) or value


def in_place_of_files(entry: Any, path: tuple[str, ...]) -> Any:
    """Turn a table or map in place of a section into its `file`. `path` holds the keys above."""
    section = path[0].partition("[")[0] if path else ""
    if section == "initial" and (len(path) == 1 or path[1:] in (("x",), ("y",), ("file",))):
        entry = _as_array(entry, may_be_flat=path[-1] == "y")
    is_section = (section, len(path)) in (("initial", 1), ("fields", 2)) or (section, *path[1:]) == (
        "game",
        "payoff",
    )
    return {"file": entry} if is_section and isinstance(entry, Given) else entry


def with_lists_by_role(document: dict[str, Any]) -> dict[str, Any]:
    """Take `initial.x` for a list per role, and not for a table, where it has that shape."""
    lengths = [len(listed_in({"game": game}, "game", "strategies")) for game in sections_of(document, "game")]
    for section in sections_of(document, "initial") * (len(lengths) > 1):
        if isinstance(x := section.get("x"), Given) and isinstance(x.content, np.ndarray):
            is_by_role = len(x.content) == len(lengths) and x.content.shape[1:] != (sum(lengths),)
            section["x"] = x.content.tolist() if is_by_role else x
    return document


def _as_array(entry: Any, may_be_flat: bool) -> Any:
    """Hold rows of numbers as one array, since a document is copied at each change."""
    if not isinstance(entry, list) or not entry:
        return entry
    if isinstance(entry[0], list) or (may_be_flat and len(entry) > MAX_AXES):
        try:
            return given(np.array(entry, float))
        except (TypeError, ValueError, OverflowError):
            pass
    return entry
