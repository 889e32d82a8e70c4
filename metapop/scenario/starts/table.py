"""A table of starts: a row per subpopulation, or one per subpopulation and strategy."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from metapop.errors import Mistake
from metapop.readers.given import Given, contents, name_of
from metapop.readers.samples.reading import Choices, Samples, read_by_patch, read_samples
from metapop.readers.samples.series import check_one_time
from metapop.readers.table import TEXT, Table
from metapop.readers.tables import open_table
from metapop.readers.text_files import Unreadable, check_rows
from metapop.scenario.base.axes import Axis
from metapop.scenario.base.state_space import StateSpace
from metapop.scenario.base.variables import Variable
from metapop.scenario.starts import laws
from metapop.scenario.starts.amounts import frequencies
from metapop.scenario.starts.laws import Unit


def read_table(
    key: str,
    source: Path | Given,
    space: StateSpace,
    idle: Collection[str],
    unit: Unit | None,
    choices: Choices,
    positions: np.ndarray | None = None,
    patches: np.ndarray | None = None,
) -> tuple[laws.Table, list[str]]:
    """Return the starts, and any notes. `idle` axes need no column. `positions` are by (axis, row).

    With the names of a network's `patches`, they are the frequencies alone, in that order.
    """
    axes, strategies = space.axes if patches is None else (), space.strategies
    names, simplices = [axis.name for axis in axes], dict(zip(space.roles, space.simplices, strict=True))
    own, variables = [v.name for v in space.own_variables], {}
    try:
        table = _table_of(source, strategies, names, choices, positions)
        if patches is None:
            samples = read_samples(table, simplices, names + own, [*idle, *own], choices)
            variables = {
                v.name: _values(samples, v) for v in space.own_variables if v.name in samples.roles.named
            }
            check_one_time(samples, strategies, choices.select)
            y = [_positions(samples, axis) for axis in axes]
            x = frequencies(samples, unit)
        else:
            known = pa.array(patches, TEXT if patches.dtype.hasobject else None)
            if isinstance(source, Given) and source.kind == "array":
                table = _in_order(table, known)
            samples, rows = read_by_patch(table, simplices, known, choices)
            x, y = frequencies(samples, unit)[:, rows], []
    except Unreadable as error:
        raise Mistake(key, f"{name_of(source)}: {error}") from None
    if (rounding := max(np.abs(x[own.start : own.stop].sum(axis=0) - 1).max() for own in space.spans)) > 1e-6:
        table.notes.append(f"frequencies missed a sum of 1 by up to {rounding:.1g}, and were scaled")
    notes = [f"{key}: {note}" for note in dict.fromkeys(table.notes)]
    states = np.ascontiguousarray(np.vstack([laws.onto_simplices(x, space.spans), *y]))
    return laws.Table(states, variables), notes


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


def _in_order(table: Table, patches: pa.Array) -> Table:
    """Give each row of a bare array its patch."""
    if len(table) != len(patches):
        raise Unreadable(f"has {len(table):,} rows for {len(patches):,} patches; give one for each, in order")
    return replace(table, headings=[*table.headings, "patch"], columns=[*table.columns, patches.cast(TEXT)])


def _positions(samples: Samples, axis: Axis) -> np.ndarray:
    table, k = samples.table, samples.roles.named.get(axis.name)
    row = np.full(len(table), float(axis.origin)) if k is None else table.numbers(k)
    if (wrong := axis.walls_exclude(row)).any():
        place = f"{table.place(wrong.argmax())}: {axis.name} = {row[wrong.argmax()]:g}"
        raise Unreadable(f"{place} is beyond the walls; move it, or widen space.range")
    return axis.confine(row)


def _values(samples: Samples, variable: Variable) -> np.ndarray:
    row = samples.table.numbers(samples.roles.named[variable.name])
    if variable.is_shared:
        remedy = f"remove the column, and give variables.{variable.name}.start"
        raise Unreadable(f"has a column for {variable.name}, which is shared by all; {remedy}")
    if fault := variable.fault_in(row):
        raise Unreadable(f"{samples.table.place(variable.excludes(row).argmax())}: {variable.name} = {fault}")
    return row
