"""A CSV table of starts, one subpopulation a row."""

import csv
import io
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from metapop.errors import Mistake
from metapop.scenario.initial import Table, off_simplex, onto_simplex, simplex_fault
from metapop.scenario.space import Axis
from metapop.scenario.text_files import Unreadable, read_text


def read_table(key: str, path: Path, strategies: tuple[str, ...], axes: tuple[Axis, ...]) -> Table:
    try:
        lines, states = _read_columns(read_text(path), [*strategies, *(axis.name for axis in axes)])
        x, y = states[: len(strategies)], states[len(strategies) :]
        if (wrong := off_simplex(x)).any():
            raise Unreadable(f"line {lines[wrong.argmax()]}: {simplex_fault(x[:, wrong.argmax()])}")
        for axis, row in zip(axes, y, strict=True):
            if (wrong := axis.walls_exclude(row)).any():
                place = f"line {lines[wrong.argmax()]}: {axis.name} = {row[wrong.argmax()]:g}"
                raise Unreadable(f"{place} is beyond the walls; move it, or widen space.range")
    except (Unreadable, csv.Error) as error:
        raise Mistake(key, f"{path}: {error}") from None
    return Table(
        np.vstack([onto_simplex(x), *(axis.confine(row) for axis, row in zip(axes, y, strict=True))])
    )


def table_text(table: Table, names: tuple[str, ...]) -> str:
    """CSV that reads back to the same bits."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([names, *table.states.T.tolist()])
    return text.getvalue()


def _filled_rows(text: str) -> Iterator[tuple[int, list[str]]]:
    rows = csv.reader(io.StringIO(text), skipinitialspace=True)
    return ((rows.line_num, row) for row in rows if any(cell.strip() for cell in row))


def _read_columns(text: str, names: list[str]) -> tuple[list[int], np.ndarray]:
    rows = _filled_rows(text)
    header = [cell.strip() for cell in next(rows, (0, []))[1]]
    for name in names:
        if header.count(name) != 1:
            fault = "two columns" if name in header else "no column"
            raise Unreadable(
                f'{fault} named "{name}"; its first line must have {",".join(names)}, with commas'
            )
    columns = {name: header.index(name) for name in names}
    lines: list[int] = []
    values: list[float] = []
    for line, row in rows:
        if len(row) != len(header):
            remedy = "separate cells with commas and write decimals with a point"
            raise Unreadable(f"line {line} has {len(row)} cells under {len(header)} headings; {remedy}")
        lines.append(line)
        values.extend(_number(row[column], line, name) for name, column in columns.items())
    if not lines:
        raise Unreadable("has no rows; add one per subpopulation")
    return lines, np.array(values).reshape(len(lines), -1).T


def _number(cell: str, line: int, name: str) -> float:
    try:
        value = float(cell)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise Unreadable(f'line {line}: {name} is "{cell}"; write a number, with a point for decimals')
    return value
