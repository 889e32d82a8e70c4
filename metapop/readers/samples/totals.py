"""Rows that sum up others, and must not become sites. A total shows in its label and in its numbers."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from metapop.readers.samples.roles import SITE_WORDS, TOTAL_WORDS
from metapop.readers.table import Table
from metapop.readers.text_files import Unreadable

Verdict = Literal["totals", "sites"]

# As in "North Total", "Overall mean:" and "Total (n = 40)".
_PHRASE = (
    r"(?:\S+ ){{0,3}}(?:{})(?: ?[:*.]+| ?\(.*\)| (?:général|general|geral|sample|of .*|all.*|counts?|n))?"
)
_MEANS = "means?|average|avg|median|mittelwert|durchschnitt|moyenne|promedio"
_TOTAL = _PHRASE.format(f"{TOTAL_WORDS}|(?-i:Sums?|SUM)") + "|sub-?total .*|[σ∑]"
_SUMMARY = (
    _PHRASE.format(f"{_MEANS}|overall|pooled") + f"|all(?: (?:{SITE_WORDS}|sample|population)s)?|%|percent"
)
# These name places and treatments too, so without the numbers they raise no doubt.
_WEAK = (
    rf"(?:{TOTAL_WORDS}|{_MEANS}|sum|all) .*|.*(?:combined|ergebnis)|ensemble|alle|sum|somm?[ae]|summ?a|media"
)


def sites_among(
    table: Table,
    amounts: np.ndarray,
    sizes: Sequence[np.ndarray],
    labels: Sequence[int],
    names: Sequence[int],
    verdict: Verdict | None,
) -> np.ndarray:
    """Return which rows are no totals. `verdict` settles those where only the label or the numbers say so.

    `amounts` are by (strategy, row). `labels` are the columns that may hold a label, and `names` those
    that name the sites.
    """
    # In a column that describes the sites, "average" is a description.
    naming = [k for k in labels if k in names or table.is_numeric(k)]
    is_sure = _labelled(table, _TOTAL, labels) | _labelled(table, _SUMMARY, naming)
    is_blank = _labelled(table, "", names)
    is_total = is_labelled = is_sure | is_blank | _labelled(table, _WEAK, naming)
    # The second time, places that only sound like totals count among the sites.
    for _ in range(2 * is_labelled.any()):
        is_total = _add_up(amounts, is_labelled, is_sure | is_total, is_sure | is_blank)
    if names and is_total.any():
        # A label that many rows share says nothing of one that adds up by chance.
        codes = table.labels(names[-1])
        is_total &= is_sure | ~np.isin(codes, codes[is_labelled & ~is_total & ~is_sure])
    is_doubted, rest = is_sure & ~is_total, np.flatnonzero(~is_sure & ~is_total)
    is_doubted[rest[_unlabelled(amounts[:, rest], [size[rest] for size in sizes], bool(names))]] = True
    if (rows := np.flatnonzero(is_doubted)).size and not verdict:
        cause = "is the sum or the mean of other rows, but its label does not say so"
        if is_sure[rows[0]]:
            cause = "has the label of a total, but is not the sum or the mean of other rows"
        raise Unreadable(
            f'{_listed(table, rows[:1])} {cause}; set doubtful_rows = "totals" to leave it out, or '
            'doubtful_rows = "sites" to keep it'
            + f". That also settles {_listed(table, rows[1:])}"
            * (len(rows) > 1)
        )
    return _noted(table, is_total | (is_doubted & (verdict == "totals")))


def without_odd_totals(table: Table, values: np.ndarray, is_odd: np.ndarray) -> Table:
    """Leave out the totals of `values` among the `is_odd` rows, which cannot be data as they stand."""
    if not is_odd.any():
        return table
    is_labelled = _labelled(table, f"{_TOTAL}|{_SUMMARY}", range(len(table.columns))) | table.matches(0, "")
    is_total = _add_up(np.nan_to_num(values)[None], is_odd & is_labelled, is_odd | np.isnan(values), is_odd)
    return table.only(_noted(table, is_total))


def _labelled(table: Table, pattern: str, columns: Sequence[int]) -> np.ndarray:
    # A word in every row is the value of a variable.
    found = [cells for k in columns if not (cells := table.matches(k, pattern)).all()]
    return np.any([np.zeros(len(table), bool), *found], axis=0)


def _add_up(amounts: np.ndarray, tried: np.ndarray, aside: np.ndarray, of_one: np.ndarray) -> np.ndarray:
    """Return which `tried` rows are the sum or the mean of all rows that are not `aside`, or of their block.

    A block reaches up or down to the next row that is aside. Only for `of_one` may it be a single row.
    """
    rows, found, ends = np.flatnonzero(tried), tried & False, np.r_[-1, np.flatnonzero(aside), len(aside)]
    own, running = amounts[:, rows], _running(np.vstack([amounts, np.ones(len(aside))]) * ~aside)
    above = running[:, rows] - running[:, ends[np.searchsorted(ends, rows) - 1] + 1]
    below = running[:, ends[np.searchsorted(ends, rows, "right")]] - running[:, rows + 1]
    slack = _slack(own)
    for *sums, count in (above, below, running[:, -1:] - running[:, rows + 1] + running[:, rows]):
        # The sites' own rounding adds to that of their mean.
        is_mean = (np.abs(own * count - sums) <= (1 + of_one[rows]) * slack * count).all(axis=0)
        found[rows] |= (is_mean | (np.abs(own - sums) <= slack).all(axis=0)) & (count > 1 - of_one[rows])
    return found


def _unlabelled(amounts: np.ndarray, sizes: list[np.ndarray], are_named: bool) -> list[int]:
    """Return the rows that are a sum or a mean of others, where chance would seldom make one."""
    count = amounts.shape[1]
    for counts in [amounts] * bool(amounts.max(initial=0) > 1) + [size[None] for size in sizes]:
        if (sums := _sums_of_blocks(counts)) and (count > 3 or (sums[0] and len(counts) > 1)):
            return sums
    for row in (count - 1, 0) if are_named and count > 3 else ():
        others = np.delete(amounts, row, axis=1)
        # A mean seldom stands first, so there it must be met ten times as closely.
        slack = _slack(amounts[:, [row]]) * (1 if row else 0.1)
        if np.abs(amounts[:, row] - others.mean(axis=1)).max() <= slack < np.ptp(others, axis=1).max() / 20:
            return [row]
    return []


def _sums_of_blocks(counts: np.ndarray) -> list[int]:
    """Return the sums, if all rows form blocks with their sum below each, or above as in a pivot table."""
    size = counts.shape[1]
    for order in (np.arange(size)[::-1], np.arange(size)):
        running = _running(counts[:, order])
        reach, sums, row = running.sum(axis=0), [], 0
        while row < size:
            own = counts[:, order[row]]
            end = int(np.searchsorted(reach, reach[row + 1] + own.sum() * (1 + 1e-9), "right")) - 1
            if end <= row + 1 or not np.allclose(running[:, end] - running[:, row + 1], own, rtol=1e-9):
                break
            sums.append(int(order[row]))
            row = end
        # Pairs of equal rows are no sign of anything.
        if row == size > 2 * len(sums):
            return sorted(sums)
    return []


def _running(values: np.ndarray) -> np.ndarray:
    """Return the sums of the first 0, 1, 2, ... rows."""
    return np.insert(np.cumsum(values, axis=1), 0, 0, axis=1)


def _slack(amounts: np.ndarray) -> np.ndarray:
    """Return how far rounding may have moved each row: half its last digit, and at most 0.5% of its sum."""
    digit = np.full(amounts.shape[1], 1e-8)
    for step in 10.0 ** np.arange(-7, 1):
        digit[(np.abs(amounts / step - np.rint(amounts / step)) < 1e-6).all(axis=0)] = step
    return np.minimum(digit / 2, 0.005 * np.abs(amounts).sum(axis=0)) * (1 + 1e-9)


def _noted(table: Table, is_total: np.ndarray) -> np.ndarray:
    """Return which rows stay, and note the others."""
    if is_total.any():
        table.notes.append(f"left out as totals: {_listed(table, np.flatnonzero(is_total))}")
    return ~is_total


def _listed(table: Table, rows: np.ndarray) -> str:
    shown = (filter(None, (table.cell(k, row) for k in range(len(table.columns))[:3])) for row in rows[:5])
    named = (f"{table.place(row)} ({', '.join(cells)[:40]})" for row, cells in zip(rows, shown, strict=False))
    return ", ".join(named) + f" and {len(rows) - 5:,} more" * (len(rows) > 5)
