"""A table of starts: a row per subpopulation, or one per subpopulation and strategy."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from metapop.errors import Mistake, suggest
from metapop.readers.cells import Column
from metapop.readers.given import Given, contents, name_of
from metapop.readers.long_form import long_form, sites_of
from metapop.readers.names import loose, names_sites, which
from metapop.readers.sheet import Sheet
from metapop.readers.tables import open_sheet
from metapop.readers.text_files import Unreadable, check_rows
from metapop.readers.totals import sites_among, without_labelled_totals
from metapop.scenario.axes import Axis
from metapop.scenario.starts.amounts import Amounts, Unit, frequencies
from metapop.scenario.starts.laws import Table, onto_simplex


def read_table(
    key: str,
    source: Path | Given,
    strategies: Sequence[str],
    axes: Sequence[Axis],
    idle: Collection[str],
    unit: Unit | None,
    positions: np.ndarray | None = None,
) -> tuple[Table, list[str]]:
    """With notes on how it was read. `idle` axes need no column. `positions` are by (axis, row)."""
    try:
        sheet = _sheet_of(source, strategies, [axis.name for axis in axes], positions)
        x, y = _read_starts(sheet, strategies, axes, idle, unit)
    except Unreadable as error:
        raise Mistake(key, f"{name_of(source)}: {error}") from None
    if (rounding := np.abs(x.sum(axis=0) - 1).max()) > 1e-6:
        sheet.notes.append(f"frequencies missed a sum of 1 by up to {rounding:.1g}, and were scaled")
    rows = [onto_simplex(x), *(axis.confine(row) for axis, row in zip(axes, y, strict=True))]
    notes = [f"{key}: {note}" for note in dict.fromkeys(sheet.notes)]
    return Table(np.ascontiguousarray(np.vstack(rows))), notes


def _sheet_of(
    source: Path | Given, strategies: Sequence[str], axes: list[str], positions: np.ndarray | None
) -> Sheet:
    names = [*strategies, *axes]
    if isinstance(source, Given) and source.kind == "array":
        array = source.content
        if array.ndim != 2 or array.shape[1] not in (len(strategies), len(names)):
            raise Unreadable(
                f"has the shape {array.shape}; give a row per subpopulation, "
                f"with the columns {', '.join(names)}"
            )
        check_rows(len(array))
        sheet = Sheet(
            names[: array.shape[1]], list(map(Column.of_numbers, array.T)), 1 + np.arange(len(array))
        )
    else:
        sheet = open_sheet(contents(source), names)
    if positions is None:
        return sheet
    if positions.shape[1] not in (1, len(sheet)):
        raise Unreadable(
            f"has {len(sheet):,} rows, and y has {positions.shape[1]:,}; give a position for each"
        )
    columns = [Column.of_numbers(np.broadcast_to(row, len(sheet))) for row in positions]
    return replace(sheet, headings=sheet.headings + axes, columns=sheet.columns + columns)


def _read_starts(
    sheet: Sheet, strategies: Sequence[str], axes: Sequence[Axis], idle: Collection[str], unit: Unit | None
) -> tuple[np.ndarray, np.ndarray]:
    names = [*strategies, *(axis.name for axis in axes)]
    placed = [
        k for k, axis in enumerate(axes) if axis.name not in idle or sheet.find(axis.name, names) is not None
    ]
    columns = {
        k: found for k, name in enumerate(strategies) if (found := sheet.find(name, names)) is not None
    }
    places = sheet.require([axes[k].name for k in placed], names)
    first = min(columns.values(), default=len(sheet.columns))
    labels = [
        k for k, heading in enumerate(sheet.headings) if k < first or k in places or names_sites(heading)
    ]
    sheet = without_labelled_totals(sheet, labels, strategies)
    gathered = None if columns else _long(sheet, strategies, places)
    amounts, positions = gathered or _wide(sheet, strategies, names, columns, places)
    keep = sites_among(
        amounts.sheet, labels, amounts.values, unit == "counts" or (not unit and amounts.are_whole)
    )
    amounts, y = amounts.only(keep), np.repeat([[float(axis.origin)] for axis in axes], keep.sum(), axis=1)
    y[placed] = _all_given(amounts.sheet, positions[:, keep], places)
    for axis, row in zip(axes, y, strict=True):
        if (wrong := axis.walls_exclude(row)).any():
            place = f"{amounts.sheet.place(wrong.argmax())}: {axis.name} = {row[wrong.argmax()]:g}"
            raise Unreadable(f"{place} is beyond the walls; move it, or widen space.range")
    return frequencies(amounts, strategies, names, unit), y


def _wide(
    sheet: Sheet, strategies: Sequence[str], names: list[str], columns: dict[int, int], places: list[int]
) -> tuple[Amounts, np.ndarray]:
    if len(columns) < len(strategies) - 1:
        sheet.require(strategies, names, ', or list them in a column "strategy" beside a column "count"')
    others = [name for k, name in enumerate(sheet.headings) if name and k not in (*columns.values(), *places)]
    for k, name in enumerate(strategies):
        if k not in columns and (close := suggest(name, others)).startswith("did"):
            raise Unreadable(f'no column named "{name}"; {close} Rename that column')
    amounts, positions = _numbers(sheet, list(columns.values()), places, strategies)
    return amounts._replace(given=list(columns)), positions


def _long(sheet: Sheet, strategies: Sequence[str], places: list[int]) -> tuple[Amounts, np.ndarray] | None:
    if not (form := long_form(sheet, strategies, places)):
        return None
    found, positions = _numbers(sheet, [form.amounts], places, strategies)
    sites, firsts = sites_of(sheet, form, _all_given(sheet, positions, places))
    given, strategy = np.unique(form.strategy, return_inverse=True)
    values, is_percent = np.zeros((len(given), len(firsts))), np.zeros((len(given), len(firsts)), bool)
    values[strategy, sites], is_percent[strategy, sites] = found.values[0], found.is_percent[0]
    if len(given) > 1 and len(firsts) > 1 and form.rivals and not np.ptp(values, axis=0).any():
        raise Unreadable(
            f'"{sheet.headings[form.amounts]}" is the same for all strategies of a site, '
            "as the size of a sample is; "
            'head the amounts "count" or "share", and remove other columns of numbers'
        )
    by_site = sheet.only(np.isin(np.arange(len(sheet)), firsts))
    amounts = found._replace(sheet=by_site, given=given.tolist(), values=values, is_percent=is_percent)
    return amounts._replace(is_long=True), positions[:, firsts]


def _numbers(
    sheet: Sheet, columns: list[int], places: list[int], strategies: Sequence[str]
) -> tuple[Amounts, np.ndarray]:
    """Read together, since they share a decimal mark. A row of totals may have no position."""
    d = len(columns)
    found = sheet.numbers(columns + places, amounts=range(d), optional=range(d, d + len(places)))
    headings = [sheet.headings[k] for k in columns]
    in_heading = np.array(
        [
            [("%" in text or loose(text).startswith("percent")) and which(text, strategies) < 0]
            for text in headings
        ]
    )
    # A spreadsheet stores 25% as 0.25, whatever the heading says.
    is_small = found.values[:d].max() <= 1
    is_percent = found.has_percent_sign[:d] | (in_heading & ~is_small)
    amounts = Amounts(
        sheet, [], found.values[:d], is_percent, found.maybe_thousands, bool(in_heading.any() and is_small)
    )
    return amounts, found.values[d:]


def _all_given(sheet: Sheet, positions: np.ndarray, places: list[int]) -> np.ndarray:
    """If one is missing, reading them again names it."""
    return sheet.numbers(places).values if np.isnan(positions).any() else positions
