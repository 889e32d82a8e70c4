"""A table of starts, one subpopulation a row."""

import csv
import io
from pathlib import Path

import numpy as np

from metapop.errors import Mistake
from metapop.readers.sheet import MAX_TABLE_BYTES, open_sheet
from metapop.readers.text_files import Unreadable, read_bytes
from metapop.scenario.axes import Axis
from metapop.scenario.starts.laws import Table, off_simplex, onto_simplex, simplex_fault


def read_table(key: str, path: Path, strategies: tuple[str, ...], axes: tuple[Axis, ...]) -> Table:
    names = [*strategies, *(axis.name for axis in axes)]
    try:
        sheet = open_sheet(read_bytes(path, MAX_TABLE_BYTES), names)
        x, y = np.split(sheet.numbers(sheet.require(names), [False] * len(names)), [len(strategies)])
        if (wrong := off_simplex(x)).any():
            raise Unreadable(f"{sheet.place(wrong.argmax())}: {simplex_fault(x[:, wrong.argmax()])}")
        for axis, row in zip(axes, y, strict=True):
            if (wrong := axis.walls_exclude(row)).any():
                place = f"{sheet.place(wrong.argmax())}: {axis.name} = {row[wrong.argmax()]:g}"
                raise Unreadable(f"{place} is beyond the walls; move it, or widen space.range")
    except Unreadable as error:
        raise Mistake(key, f"{path}: {error}") from None
    rows = [onto_simplex(x), *(axis.confine(row) for axis, row in zip(axes, y, strict=True))]
    return Table(np.ascontiguousarray(np.vstack(rows)), float(np.abs(x.sum(axis=0) - 1).max()))


def table_text(table: Table, names: tuple[str, ...]) -> str:
    """CSV that reads back to the same bits."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([names, *table.states.T.tolist()])
    return text.getvalue()
