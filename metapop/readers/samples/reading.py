"""From a table, wide or long, to a row of amounts for each sample."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from metapop.errors import suggest
from metapop.readers.names import loose
from metapop.readers.patches import column_of_patches, located_in, some_of
from metapop.readers.samples.long_form import widened
from metapop.readers.samples.roles import Roles, Simplices, find_roles, total_of
from metapop.readers.samples.totals import Verdict, sites_among
from metapop.readers.table import TEXT, Table, first_repeat
from metapop.readers.text_files import Unreadable


class Choices(NamedTuple):
    """The keys of a scenario that settle what a table leaves open."""

    columns: Mapping[str, str]
    select: Mapping[str, Any]
    doubtful_rows: Verdict | None


class Samples(NamedTuple):
    # With a row for each sample, and no totals.
    table: Table
    roles: Roles
    # By (strategy, sample), with NaN where one is left out.
    amounts: np.ndarray
    # The table as it was written, and its columns of amounts.
    source: Table
    columns: list[int]
    is_long: bool


def read_samples(
    source: Table, simplices: Simplices, axes: Sequence[str], idle: Collection[str], choices: Choices
) -> Samples:
    """Read the sites of a table. `idle` axes need no column."""
    source, strategies = selected(source, choices.select), strategies_in(simplices)
    roles = find_roles(source, [*strategies, *axes], choices.columns, simplices)
    if lacking := [name for name in axes if name not in idle and name not in roles.named]:
        raise source.lacks(lacking, f', or give its heading as in columns = {{ {lacking[0]} = "..." }}')
    table, roles, amounts, source, columns, is_long = _wide_or_long(source, roles, strategies)

    before = [k for k in range(min(roles.of["strategy"] if is_long else columns)) if k not in roles.totals]
    places = [roles.named[name] for name in axes if name in roles.named]
    # With no column headed as sites, the words that tell most rows apart name them.
    words = [k for k in before if k not in places and not table.is_numeric(k)]
    words = words or [k for k in range(len(table.columns)) if _has_names(table, k)]
    names = roles.of["site"] or sorted(words, key=lambda k: -table.labels(k).max())[:1]
    names = names or [k for k in before[:1] if table.headings[k] and k not in places and k in roles.others]
    labels = [k for k in {*before, *names, *places} if table.columns[k].type == TEXT]
    sizes = [np.nan_to_num(table.numbers_or_nan(k)) for k in roles.totals]
    given = np.nan_to_num(amounts[~np.isnan(amounts).all(axis=1)])
    keep = sites_among(table, given, sizes, labels, names, choices.doubtful_rows, len(simplices))
    table = table.only(keep)
    return Samples(table, roles, amounts[:, keep], source if is_long else table, columns, is_long)


def strategies_in(simplices: Simplices) -> list[str]:
    return [name for own in simplices.values() for name in own]


def _wide_or_long(source: Table, roles: Roles, strategies: Sequence[str]) -> Samples:
    columns = [roles.named[name] for name in strategies if name in roles.named]
    if columns or not (long := widened(source, roles, strategies)):
        return Samples(source, roles, wide_amounts(source, roles, strategies), source, columns, False)
    amounts = long.amounts(len(strategies), np.nan)
    return Samples(long.leading(), long.roles, amounts, long.table, long.roles.of["count"], True)


def by_role(samples: Samples) -> Iterator[tuple[str, Sequence[str], Samples]]:
    """Yield each population's name and strategies, and its part of the samples, with its own totals."""
    table, roles, amounts = samples[:3]
    if not roles.populations:
        yield from ((name, own, samples) for name, own in roles.simplices.items())
        return
    parts = np.split(amounts, np.cumsum([*map(len, roles.simplices.values())])[:-1])
    # Where each population leaves out a strategy, a total of all would be of no use.
    is_any_whole = any((~np.isnan(part)).all(axis=0).any() for part in parts)
    sums = np.nansum(amounts, axis=0)
    of_all = [k for k in roles.totals if is_any_whole and np.allclose(table.numbers_or_nan(k), sums)]
    for (name, own), part in zip(roles.simplices.items(), parts, strict=True):
        of = roles.of | {"total": [k for k in roles.totals_of(name) if k not in of_all]}
        its_roles = replace(roles, of=of, simplices={name: own}, total_key=total_of(name))
        columns = samples.columns if samples.is_long else [roles.named[k] for k in own if k in roles.named]
        yield name, own, samples._replace(roles=its_roles, amounts=part, columns=columns)


def read_by_patch(
    source: Table, simplices: Simplices, patches: pa.Array, choices: Choices
) -> tuple[Samples, np.ndarray]:
    """Read a sample for each of the `patches`, and return their rows too. None can be a total."""
    source, stated, strategies = selected(source, choices.select), choices.columns, strategies_in(simplices)
    remedy = ', or give its heading as in columns = { site = "..." }'
    own = (
        source.require([stated["site"]])[0]
        if stated.get("site")
        else column_of_patches(source, strategies, remedy)
    )
    places = located_in(source, own, patches, "remove the row")
    # By their numbers, since a name may be a strategy's, or differ from another only in letter case.
    columns, headings = list(source.columns), list(source.headings)
    columns[own], headings[own] = pa.array(places, pa.float64()), headings[own] or "patch"
    source = replace(source, columns=columns, headings=headings)
    roles = find_roles(source, strategies, {**stated, "site": headings[own]}, simplices)
    samples = _wide_or_long(source, roles, strategies)
    table, places = samples.table, samples.table.numbers(own).astype(int)
    if rows := first_repeat([places], len(table)):
        raise Unreadable(
            f'{" and ".join(map(table.place, rows))} both give the patch "{patches[places[rows[0]]]}"; '
            "keep one, or choose the rows to read with select"
        )
    if len(places) < len(patches):
        lacking = patches.filter(np.bincount(places, minlength=len(patches)) == 0)
        which = "the patch" if len(lacking) == 1 else f"{len(lacking):,} patches:"
        raise Unreadable(f"has no row for {which} {some_of(lacking)}; give each patch its start")
    return samples if samples.is_long else samples._replace(roles=replace(roles, others=[])), places.argsort()


def selected(table: Table, select: Mapping[str, Any]) -> Table:
    for heading, wanted in select.items():
        table = _with_values(table, heading, wanted if isinstance(wanted, list) else [wanted])
    return table


def _has_names(table: Table, k: int) -> bool:
    """Return whether it has other words in each row, unlike remarks."""
    return not (table.is_numeric(k) or table.matches(k, "").any() or table.labels(k).max() < len(table) - 1)


def wide_amounts(
    table: Table, roles: Roles, strategies: Sequence[str], missing: Collection[str] = ()
) -> np.ndarray:
    unread = [table.headings[k] for k in roles.others]
    for own in roles.populations.values() or [strategies]:
        absent = [name for name in own if name not in roles.named]
        if len(absent) > 1:
            remedy = f'give the headings as in columns = {{ "{absent[0]}" = "..." }}'
            or_long = 'or list them in a column "strategy" beside a column "count"'
            raise table.lacks(absent, f", {remedy}, {or_long}")
        if absent and (close := suggest(absent[0], unread)).startswith("did"):
            raise Unreadable(f'no column named "{absent[0]}"; {close} Rename that column')
    nothing = np.full(len(table), np.nan)
    return np.array(
        [
            table.numbers(roles.named[name], missing, percent=True) if name in roles.named else nothing
            for name in strategies
        ]
    )


def _with_values(table: Table, heading: str, wanted: list[Any]) -> Table:
    (k,) = table.require([heading], remedy=", or mend select")
    codes, numbers, keep = table.labels(k), table.numbers_or_nan(k), np.zeros(len(table), bool)
    # A date may be stored with its midnight.
    labels = [
        loose(table.cell(k, row)).partition(" 00:00:00")[0] for row in np.unique(codes, return_index=True)[1]
    ]
    for value in wanted:
        found = np.array([label == loose(value).partition(" 00:00:00")[0] for label in labels], bool)[codes]
        if not (found := found | (isinstance(value, int | float) and numbers == value)).any():
            raise Unreadable(
                f"no row has {heading} = {value}, as select asks; {suggest(str(value), labels[:20])}"
            )
        keep |= found
    # As where a value is written once for its block. The last row may be a total.
    is_unsure = table.matches(k, "=.*")
    is_unsure[1:-1] |= keep[:-2] & table.matches(k, "")[1:-1]
    if is_unsure.any():
        raise table.fault(k, is_unsure, "; give its value in every row, since select reads it")
    return table.only(keep)
