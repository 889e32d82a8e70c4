"""Rows that sum up others, and must not become sites. A total shows in its label and in its numbers."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from metapop.readers.samples.roles import SITE_WORDS, TOTAL_WORDS
from metapop.readers.table import TEXT, Table, groups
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
# These name places and treatments too.
_WEAK = (
    rf"(?:{TOTAL_WORDS}|{_MEANS}|sum|all|overall|pooled) .*|.*(?:combined|ergebnis)"
    "|ensemble|alle|sum|somm?[ae]|summ?a|media"
)
_STATISTICS = r"s\.?d\.?|std|st(?:d\.? ?|andard )?(?:dev|err)\w*|sem?|n|min|max|variance"


def sites_among(
    table: Table,
    amounts: np.ndarray,
    sizes: Sequence[np.ndarray],
    labels: Sequence[int],
    names: Sequence[int],
    verdict: Verdict | None,
    populations: int,
) -> np.ndarray:
    """Return which rows are no totals. `verdict` settles those where only the label or the numbers say so.

    `amounts` are by (strategy, row). `labels` are the columns that may hold a label, and `names` those
    that name the sites. The percentages of a row are of so many `populations`.
    """
    is_total, by_label = _by_label(table, amounts, labels, names, populations)
    is_doubted, rest = by_label.copy(), np.flatnonzero(~by_label & ~is_total)
    by_numbers = _by_numbers(amounts[:, rest], [size[rest] for size in sizes], bool(names), populations)
    is_doubted[rest[by_numbers]] = True
    if (rows := np.flatnonzero(is_doubted)).size and not verdict:
        cause = "is the sum or the mean of other rows, but its label does not say so"
        if by_label[rows[0]]:
            cause = "is labelled like a total, but is not the sum or the mean of its block or of all rows"
        more = f". That also settles {_listed(table, rows[1:])}" * (len(rows) > 1)
        raise Unreadable(
            f'{_listed(table, rows[:1])} {cause}; set doubtful_rows = "totals" to leave it out, or '
            f'doubtful_rows = "sites" to keep it{more}'
        )
    return _noted(table, is_total | (is_doubted & (verdict == "totals")))


def without_odd_totals(table: Table, k: int, is_odd: np.ndarray) -> Table:
    """Leave out the totals of column k among the `is_odd` rows, which cannot be data as they stand."""
    if not is_odd.any():
        return table
    values = table.numbers_or_nan(k, percent=True)
    is_labelled = _labelled(table, f"{_TOTAL}|{_SUMMARY}", range(len(table.columns))) | table.matches(0, "")
    is_total = _add_up(np.nan_to_num(values)[None], is_odd & is_labelled, is_odd | np.isnan(values), is_odd)
    return table.only(_noted(table, is_total))


def without_untimed_totals(table: Table, when: Sequence[int]) -> Table:
    """Leave out rows that are labelled as totals and have no time in the column `when`, if there is one."""
    for k in when:
        is_total = _labelled(table, f"{_TOTAL}|{_SUMMARY}|sum", [k])
        if (is_blank := table.matches(k, "|na")).any():
            is_total |= is_blank & _labelled(table, f"{_TOTAL}|{_SUMMARY}|sum", range(len(table.columns)))
        table = table.only(_noted(table, is_total))
    return table


def samples_among(
    table: Table, amounts: np.ndarray, when: Sequence[int], names: Sequence[int], others: Sequence[int]
) -> np.ndarray:
    """Return which rows are no totals of the rows of their time. `names` are the columns of the sites."""
    words = [k for k in {*names, *others} if table.columns[k].type == TEXT]
    # In a column that describes the sites, "average" is a description.
    is_sure = _labelled(table, _TOTAL, words) | _labelled(table, f"{_SUMMARY}|sum", names)
    if not (is_labelled := is_sure | _labelled(table, f"{_SUMMARY}|{_WEAK}", words)).any():
        return ~is_labelled
    times, is_total = [table.labels(k) for k in when], np.zeros(len(table), bool)
    # Of all sites, or of those that share a label, as the wells of a plate do.
    for block in [[], *([table.labels(k)] for k in {*names, *words})]:
        codes = groups([*times, *block], len(table))[0]
        sums = np.array([np.bincount(codes, row * ~is_labelled)[codes] for row in amounts])
        is_total |= is_labelled & np.isclose(sums, amounts, rtol=1e-6).all(axis=0)
    # A place that only sounds like a total may equal the others now and then.
    is_total &= is_sure | is_total[is_labelled & ~is_sure].all()
    if (rows := np.flatnonzero(is_sure & ~is_total)).size:
        raise Unreadable(
            f"{table.place(rows[0])} is labelled like a total, but is not the sum of the other rows"
            f"{' of its time' * bool(when)}; remove it, choose rows with fit.select, or rename the site"
        )
    return _noted(table, is_total)


def _by_label(
    table: Table, amounts: np.ndarray, labels: Sequence[int], names: Sequence[int], populations: int
) -> np.ndarray:
    """Return which rows are totals by their label and their numbers, and which by their label alone."""
    # In a column that describes the sites, "average" is a description.
    naming = [k for k in labels if k in names or table.is_numeric(k)]
    says_total, is_blank = _labelled(table, _TOTAL, labels), _labelled(table, r"|na|\(all\)", names)
    is_sure = says_total | _labelled(table, _SUMMARY, naming)
    if not (is_labelled := is_sure | is_blank | _labelled(table, _WEAK, naming)).any():
        return np.zeros((2, len(table)), bool)
    is_total = _add_up(amounts, is_labelled, is_labelled, is_sure | is_blank)
    # Once more, with places that only sound like totals among the sites.
    is_total |= _add_up(amounts, is_labelled, says_total | is_total, is_sure)
    # Rows that share a weak label must all add up, and not merely repeat their neighbours.
    codes = table.labels(names[-1]) if names else is_blank
    is_new, fails = np.diff(amounts, prepend=-1).any(axis=0), is_labelled & ~is_total & ~is_sure
    is_total &= is_sure | np.isin(codes, np.setdiff1d(codes[is_new & is_total], codes[fails]))

    is_doubted = is_sure | (_labelled(table, _STATISTICS, naming) & (np.cumsum(is_sure | is_total) > 0))
    is_doubted[-1] |= is_labelled[-1] and _may_be_pooled(amounts) and not _are_counts(amounts, populations)
    # Subtotals may stand together at the end, with their total.
    blank, named = amounts[:, is_blank], amounts[:, ~is_labelled]
    is_doubted |= is_blank & (blank.size < named.size and any(_is_multiple(blank, named, k) for k in (1, 2)))
    return np.array([is_total, is_doubted & ~is_total])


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


def _may_be_pooled(amounts: np.ndarray) -> bool:
    """Return whether the last row is within the range of the others."""
    last, others = amounts[:, -1], amounts[:, :-1]
    is_within = (others.min(axis=1, initial=np.inf) < last) & (last < others.max(axis=1, initial=0))
    return bool(is_within.all())


def _are_counts(amounts: np.ndarray, populations: int) -> bool:
    return not (amounts % 1).any() and not (amounts.sum(axis=0) == 100 * populations).all()


def _is_multiple(some: np.ndarray, others: np.ndarray, times: int) -> bool:
    return bool(others.any() and np.allclose(some.sum(axis=1), times * others.sum(axis=1), rtol=1e-9))


def _by_numbers(amounts: np.ndarray, sizes: list[np.ndarray], are_named: bool, populations: int) -> list[int]:
    """Return the rows that are a sum or a mean of others, where chance would seldom make one."""
    if (count := amounts.shape[1]) < 3:
        return []
    tried = [np.vstack([amounts, *sizes])] * bool(amounts.max() > 1)
    for counts in tried + [size[None] for size in sizes if not _are_counts(amounts, populations)]:
        if (sums := _sums(counts)) and (count > 3 or (sums == [2] and len(counts) > 1)):
            return sums
    for row in (count - 1, 0) if are_named and count > 3 else ():
        others = np.delete(amounts, row, axis=1)
        # A mean seldom stands first, so there it must be met ten times as closely.
        slack = _slack(amounts[:, [row]]) * (1 if row else 0.1)
        is_mean = np.abs(amounts[:, row] - others.mean(axis=1)).max() <= slack
        if is_mean and np.ptp(others, axis=1).max() > 20 * (slack if (amounts % 1).any() else 0.5):
            return [row]
    return []


def _sums(counts: np.ndarray) -> list[int]:
    """Return the sums of blocks, and the greatest row if it is the sum of those or of all other rows."""
    if sums := _sums_of_blocks(counts):
        return sums
    top = int(counts.sum(axis=0).argmax())
    others = np.delete(counts, top, axis=1)
    sums = _sums_of_blocks(others) if _is_multiple(others, counts[:, [top]], 2) else []
    is_sum = sums or _is_multiple(others, counts[:, [top]], 1)
    return sorted([top, *(row + (row >= top) for row in sums)]) if is_sum else []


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
    return np.minimum(last_digit(amounts) / 2, 0.005 * np.abs(amounts).sum(axis=0)) * (1 + 1e-9)


def last_digit(amounts: np.ndarray) -> np.ndarray:
    """Return the place of the last digit in each row of the table, such as 0.01."""
    digit = np.full(amounts.shape[1], 1e-8)
    for step in 10.0 ** np.arange(-7, 1):
        digit[(np.abs(amounts / step - np.rint(amounts / step)) < 1e-6).all(axis=0)] = step
    return digit


def _noted(table: Table, is_total: np.ndarray) -> np.ndarray:
    """Return which rows stay, and note the others."""
    if is_total.any():
        table.notes.append(f"left out as totals: {_listed(table, np.flatnonzero(is_total))}")
    return ~is_total


def _listed(table: Table, rows: np.ndarray) -> str:
    shown = (filter(None, (table.cell(k, row) for k in range(len(table.columns))[:3])) for row in rows[:5])
    named = (f"{table.place(row)} ({', '.join(cells)[:40]})" for row, cells in zip(rows, shown, strict=False))
    return ", ".join(named) + f" and {len(rows) - 5:,} more" * (len(rows) > 5)
