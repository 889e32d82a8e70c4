"""A table of points for a sweep: a column for each key, and a row for each point."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from metapop.readers.given import contents
from metapop.readers.tables import open_table
from metapop.readers.text_files import Unreadable


def read_points(path: Path, names: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """Return the columns by heading, as numbers or as text, and any notes. `names` are likely headings."""
    table, columns = open_table(contents(path), names), dict[str, Any]()
    for k, heading in enumerate(table.headings):
        if heading in columns:
            raise Unreadable(f'has two columns named "{heading}"; keep one')
        # pandas and R write the numbers or names of the rows first, under no heading.
        if k == 0 and heading in ("", "Unnamed: 0"):
            continue
        is_empty = table.matches(k, "")
        if heading and is_empty.any():
            raise table.fault(k, is_empty, "; give each point a value for each key")
        if heading:
            columns[heading] = table.numbers(k) if table.is_numeric(k) else table.text(k).to_pylist()
        elif not is_empty.all():
            raise Unreadable(f"column {k + 1} has no heading; give it the name of a parameter, or a key")
    if not (columns and len(table)):
        raise Unreadable("has no points; give a line of headings, and below it a row for each point")
    return {
        key: _whole(row) if isinstance(row, np.ndarray) else row for key, row in columns.items()
    }, table.notes


def _whole(values: np.ndarray) -> np.ndarray:
    """Return whole numbers as integers, as seeds and counts are typed."""
    is_whole = (np.abs(values) < 2**53).all() and (values == np.rint(values)).all()
    return values.astype(np.int64) if is_whole else values
