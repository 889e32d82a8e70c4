"""A table with a row per site and strategy, to one with a row per site."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from metapop.errors import suggest
from metapop.readers.cells import groups
from metapop.readers.names import bare, names_rows, names_sites, which
from metapop.readers.sheet import Sheet
from metapop.readers.text_files import Unreadable, check_cells

# The earlier word wins, where a table has both counts and shares. "n" may be the size of the sample.
_AMOUNTS = (
    *("count", "counts", "abundance", "frequency", "freq", "share", "proportion", "fraction"),
    *("percent", "percentage", "value", "individuals", "number", "n"),
)
_KINDS = ("strategy", "type", "morph")
_MOST_LABELS = 200


class LongForm(NamedTuple):
    # The columns of the strategies' names and of their amounts, and each row's strategy.
    names: int
    amounts: int
    strategy: np.ndarray
    # Those that may tell sites apart, the likeliest first.
    labels: list[int]
    # Whether another column could have held the amounts.
    rivals: bool


def long_form(sheet: Sheet, strategies: Sequence[str], positions: Sequence[int]) -> LongForm | None:
    """None unless some column lists the strategies."""
    free = [k for k, heading in enumerate(sheet.headings) if heading and k not in positions]
    # Sites may be named A and B as well.
    found = [
        (_strategy_of_rows(sheet, k, strategies), k)
        for k in sorted(
            free, key=lambda k: (bare(sheet.headings[k]) not in _KINDS, names_sites(sheet.headings[k]))
        )
    ]
    if not found or not (best := max(found, key=lambda entry: (entry[0] >= 0).sum()))[0].max(initial=-1) >= 0:
        return None
    strategy, names = best
    if (strategy < 0).any():
        label = sheet.columns[names].shown(row := strategy.argmin())[:40]
        raise Unreadable(
            f'{sheet.place(row)}: "{label}" is not one of game.strategies; {suggest(label, strategies)}'
        )
    free.remove(names)
    of_amounts = [k for word in _AMOUNTS for k in free if bare(sheet.headings[k]) == word]
    of_sites = [k for k in free if names_sites(sheet.headings[k]) and k not in of_amounts]
    numeric = [
        k
        for k in free
        if k not in of_sites and sheet.columns[k].is_numeric and not names_rows(sheet.headings[k])
    ]
    if not of_amounts and len(numeric) != 1:
        raise Unreadable(
            f'lists the strategies under "{sheet.headings[names]}", '
            f"but {len(numeric)} columns could hold their "
            'amounts; head that column "count" or "share"'
        )
    amounts = (of_amounts or numeric)[0]
    labels = [k for k in dict.fromkeys([*of_sites, *free]) if k != amounts and k not in of_amounts]
    return LongForm(names, amounts, strategy, labels, bool(set(numeric) - {amounts}))


def sites_of(sheet: Sheet, form: LongForm, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's site, and each site's first row. `positions` are by (axis, row)."""

    def repeats(sites: np.ndarray) -> np.ndarray:
        pairs, firsts = groups([sites, form.strategy])
        row = np.flatnonzero(firsts[pairs] != np.arange(len(sheet)))[:1]
        return np.concatenate([firsts[pairs[row]], row])

    named = np.zeros(len(sheet), int)
    used: list[str] = []
    sites, firsts = groups([named, *positions])
    for k in form.labels:
        codes, distinct = sheet.columns[k].distinct()
        is_site = names_sites(sheet.headings[k])
        if not (filled := sheet.columns[k].is_filled).all() and (is_site or k == 0):
            raise Unreadable(
                f"{sheet.place(filled.argmin())}: {sheet.headings[k]} is empty; give it in every row"
            )
        # A row's own number, or a remark, names no site. One after the strategy counts only if it is needed.
        is_label = is_site or (
            filled.all() and len(distinct) < len(sheet) and not _follows(codes, form.strategy)
        )
        if is_label and (
            k < form.names or (not used and (is_site or not len(positions))) or repeats(sites).size
        ):
            named, used = groups([named, codes])[0], [*used, sheet.headings[k]]
            sites, firsts = groups([named, *positions])
    if (rows := repeats(sites)).size:
        raise Unreadable(
            f"{' and '.join(map(sheet.place, rows))} both give "
            f"{sheet.columns[form.names].shown(rows[0])} at one site; "
            'add them up, or tell the sites apart in a column "site"'
        )
    if used and len(firsts) > named.max() + 1 and not repeats(named).size:
        leads = groups([named])[1][named]
        row = (sites != sites[leads]).argmax()
        raise Unreadable(
            f"{sheet.place(leads[row])} and {sheet.place(row)} put one {used[0]} in two places; give it one"
        )
    check_cells(len(firsts) * (form.strategy.max() + 1))
    by = " and ".join([*used, *["position"] * bool(len(positions))]) or "nothing"
    sheet.notes.append(
        f"its {len(sheet):,} rows of {sheet.headings[form.amounts]} by {sheet.headings[form.names]} "
        "were gathered into "
        + (f"{len(firsts):,} sites, told apart by {by}" if len(firsts) > 1 else "one site")
    )
    if (is_short := np.bincount(sites) < len(np.unique(form.strategy))).any():
        first = sheet.place(firsts[is_short.argmax()])
        sheet.notes[-1] += (
            f". In {is_short.sum():,} of them, the first at {first}, a strategy has no row, and is 0"
        )
    return sites, firsts


def _follows(codes: np.ndarray, strategy: np.ndarray) -> bool:
    """Whether a column only describes the strategy, as its colour would."""
    return len(groups([codes, strategy])[1]) == len(groups([strategy])[1]) and codes.max() > 0


def _strategy_of_rows(sheet: Sheet, k: int, strategies: Sequence[str]) -> np.ndarray:
    """-1 where a cell names none."""
    codes, firsts = sheet.columns[k].distinct()
    known = np.full(len(firsts), -1)
    for code, row in enumerate(firsts[:_MOST_LABELS]):
        known[code] = which(sheet.columns[k].shown(row), strategies)
    return known[codes]
