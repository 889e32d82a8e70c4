"""A table of starts: a row per subpopulation, or one per subpopulation and strategy."""

import json
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from metapop.errors import Mistake
from metapop.readers.given import Given, contents, name_of
from metapop.readers.samples.reading import Choices, Samples, read_samples
from metapop.readers.table import Table, groups
from metapop.readers.tables import open_table
from metapop.readers.text_files import Unreadable, check_rows
from metapop.scenario.axes import Axis
from metapop.scenario.starts import laws
from metapop.scenario.starts.amounts import Unit, frequencies


def read_table(
    key: str,
    source: Path | Given,
    strategies: Sequence[str],
    axes: Sequence[Axis],
    idle: Collection[str],
    unit: Unit | None,
    choices: Choices,
    positions: np.ndarray | None = None,
) -> tuple[laws.Table, list[str]]:
    """With notes on how it was read. `idle` axes need no column. `positions` are by (axis, row)."""
    names = [axis.name for axis in axes]
    try:
        table = _table_of(source, strategies, names, choices, positions)
        samples = read_samples(table, strategies, names, idle, choices)
        _check_one_time(samples, strategies, choices.select)
        y = [_positions(samples, axis) for axis in axes]
        x = frequencies(samples, strategies, unit)
    except Unreadable as error:
        raise Mistake(key, f"{name_of(source)}: {error}") from None
    if (rounding := np.abs(x.sum(axis=0) - 1).max()) > 1e-6:
        table.notes.append(f"frequencies missed a sum of 1 by up to {rounding:.1g}, and were scaled")
    notes = [f"{key}: {note}" for note in dict.fromkeys(table.notes)]
    return laws.Table(np.ascontiguousarray(np.vstack([laws.onto_simplex(x), *y]))), notes


def _table_of(
    source: Path | Given, strategies: Sequence[str], axes: list[str], choices: Choices, y: np.ndarray | None
) -> Table:
    names = [*strategies, *axes]
    if isinstance(source, Given) and source.kind == "array":
        array = source.content
        if array.ndim != 2 or array.shape[1] not in (len(strategies), len(names)):
            raise Unreadable(
                f"has the shape {array.shape}; give a row per subpopulation, "
                f"with the columns {', '.join(names)}"
            )
        check_rows(len(array))
        table = Table(names[: array.shape[1]], list(map(pa.array, array.T)), 1 + np.arange(len(array)))
    else:
        table = open_table(contents(source), [*names, *filter(None, choices.columns.values())])
    if y is None:
        return table
    if y.shape[1] not in (1, len(table)):
        raise Unreadable(f"has {len(table):,} rows, and y has {y.shape[1]:,}; give a position for each")
    columns = [pa.array(np.broadcast_to(row, len(table))) for row in y]
    return replace(table, headings=table.headings + axes, columns=table.columns + columns)


def _positions(samples: Samples, axis: Axis) -> np.ndarray:
    table, k = samples.table, samples.roles.named.get(axis.name)
    row = np.full(len(table), float(axis.origin)) if k is None else table.numbers(k)
    if (wrong := axis.walls_exclude(row)).any():
        place = f"{table.place(wrong.argmax())}: {axis.name} = {row[wrong.argmax()]:g}"
        raise Unreadable(f"{place} is beyond the walls; move it, or widen space.range")
    return axis.confine(row)


def _check_one_time(samples: Samples, strategies: Sequence[str], selected: Collection[str]) -> None:
    """Refuse a site that was seen at several times. Sites may each have a date of their own."""
    table, roles = samples.table, samples.roles
    for k in roles.of["time"]:
        if any(table.find(heading) == k for heading in selected):
            continue
        before = [table.labels(j) for j in roles.others if j < k]
        # A row's own number or name would hide that its site comes again.
        shared = [codes for codes in before if 0 < codes.max() < len(table) - 1]
        named = [table.labels(j) for j in roles.of["site"]]
        words = [table.labels(j) for j in roles.others if not table.is_numeric(j) and table.cell(j, 0)][:1]
        places = [table.labels(j) for name, j in roles.named.items() if name not in strategies]
        sites, firsts = groups(named + shared if named else words or shared or places, len(table))
        times = table.labels(k)
        if (differs := times != times[firsts][sites]).any():
            rows, heading = (firsts[sites[differs.argmax()]], differs.argmax()), table.headings[k]
            values = table.numbers_or_nan(k)
            start = json.dumps(table.cell(k, 0)) if np.isnan(values).any() else f"{values.min():.15g}"
            raise Unreadable(
                f"{' and '.join(map(table.place, rows))} give one site at two values of {heading}, "
                "so this is a time series; start from one time, "
                f"as in select = {{ {json.dumps(heading)} = {start} }}, "
                'or set columns = { time = "" } to make every row a subpopulation'
            )
