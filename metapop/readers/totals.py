"""Rows that sum up the others, and must not become sites. They are known by their label, or by arithmetic."""

from collections.abc import Collection, Sequence

import numpy as np

from metapop.readers.cells import Column
from metapop.readers.sheet import Sheet
from metapop.readers.text_files import Unreadable

_TOTAL = (
    "(?:sub-?)?(?:totals?|total[eit]|totaal|totaux|totales)|sous-total|gesamt(?:summe|ergebnis|zahl)?|insgesamt"
    "|(?:zwischen)?summe|ergebnis|i alt|yhteensä|razem|celkem|összesen|toplam|итого|всего|σύνολο"
    "|合計|合计|总计|総計|합계"
)
_MEAN = "means?|average|avg|mittelwert|durchschnitt|moyenne|promedio"
_AFTER = r"(?: ?[:*.]+| ?\(.*\)| (?:général|general|geral|sample|of .*|all.*|counts?|n))?"
# "North Total" and "North Average" are Excel's subtotals.
_SURE = rf"(?:(?:\S+ ){{0,3}}(?:{_TOTAL})|(?-i:Sums?|SUM)|sub-?total .*|[σ∑]){_AFTER}"
_SUMMARY = rf"(?:(?:\S+ ){{0,3}}(?:{_MEAN})|all(?: \w+s)?|alle|ensemble|overall|pooled|combined){_AFTER}"
# These name places too, so the numbers must bear them out.
_DOUBTFUL, _ALSO_PLACES = rf"(?:{_TOTAL}|sum|{_MEAN}) .*", "sum|somme|somma|suma|soma|summa|media"
_STATISTICS = r"sd|s\.d\.|std|stdev|sem?|n|min|max|median|variance|%|percent|share"


def is_total(label: str) -> bool:
    return bool(Column.of([label]).matches(f"{_SURE}|{_SUMMARY}")[0])


def without_labelled_totals(sheet: Sheet, labels: Sequence[int], not_totals: Collection[str]) -> Sheet:
    """`labels` are the columns that name the rows. In any other, only the last row's "Total" counts."""
    own_words = {word.casefold() for word in not_totals}

    def labelled(column: Column, pattern: str) -> np.ndarray:
        """A word in every row is the value of a variable."""
        found = column.matches(pattern)
        codes, firsts = (among := column.take(rows := np.flatnonzero(found))).distinct()
        found[rows] = np.array([among.shown(k).casefold() not in own_words for k in firsts], np.bool_)[codes]
        return found & ~found.all()

    is_dropped = np.zeros(len(sheet), bool)
    for k, column in enumerate(sheet.columns if len(sheet) else ()):
        if k in labels:
            is_dropped |= labelled(column, f"{_SURE}|{_SUMMARY}")
        elif column.take(np.array([len(sheet) - 1])).matches(pattern := f"(?:grand )?(?:{_TOTAL})").all():
            is_dropped |= (found := labelled(column, pattern)) & (found.sum() == 1)
    if not is_dropped.any():
        return sheet
    foot = np.arange(np.flatnonzero(is_dropped)[-1] + 1, len(sheet))
    if any(sheet.columns[k].take(foot).matches(_STATISTICS).all() for k in labels):
        is_dropped[foot] = True
    _note_left_out(sheet, is_dropped)
    return sheet.only(~is_dropped)


def sites_among(sheet: Sheet, labels: Sequence[int], amounts: np.ndarray, are_counts: bool) -> np.ndarray:
    """Which rows are no totals by their numbers. `amounts` are by (strategy, row)."""
    columns, is_dropped = [sheet.columns[k] for k in labels], np.zeros(len(sheet), bool)
    for column in columns:
        rows = np.flatnonzero(column.matches(f"{_DOUBTFUL}|{_ALSO_PLACES}"))
        sums_up = _sum_up_their_block(amounts, rows)
        is_dropped[rows[sums_up]] = True
        # Shares may be pooled with weights that the table does not give.
        for row in [] if are_counts else rows[~sums_up & column.take(rows).matches(_DOUBTFUL)][:1]:
            label = f'{sheet.place(row)}, "{column.shown(row)[:40]}",'
            sheet.notes.append(f"{label} was read as a site; if it is a row of totals, remove it")
    if not is_dropped.any():
        rows = _heads_of_blocks(amounts) if are_counts else np.array([len(sheet) - 1])
        is_bare = any(np.array_equal(np.flatnonzero(~column.is_filled), rows) for column in columns)
        # A mean can be met by chance, so a name counts for more.
        is_named = columns and columns[0].take(rows).is_filled.any() and not are_counts
        if (
            is_bare
            and not is_named
            and (are_counts or (np.ptp(amounts, axis=1).any() and _sum_up_their_block(amounts, rows).all()))
        ):
            is_dropped[rows] = True
        # Among a few small numbers, chance does it too.
        elif are_counts and rows.size and (len(sheet) > 3 or (rows[0] and len(amounts) > 1)):
            raise Unreadable(
                f"{sheet.place(rows[0])} is the sum of the rows {'above' if rows[0] else 'below'} it; "
                "remove rows "
                'of totals, or label them "Total". If it is a site, change the order of the rows'
            )
    if is_dropped.any():
        _note_left_out(sheet, is_dropped)
    return ~is_dropped


def _sum_up_their_block(amounts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Whether each is the sum or the mean of the rows since the last such one, or of all the others."""
    plain = np.ones(amounts.shape[1], bool)
    plain[rows] = False
    # The last row counts the rows.
    running = np.cumsum(np.vstack([amounts, plain]) * plain, axis=1)
    found = np.zeros(len(rows), bool)
    for block in (np.diff(running[:, rows], axis=1, prepend=0), running[:, -1:]):
        is_mean = np.isclose(amounts[:, rows], block[:-1] / block[-1].clip(min=1), rtol=0.01, atol=0).all(
            axis=0
        )
        found |= (block[-1] > 1) & (is_mean | np.isclose(amounts[:, rows], block[:-1], rtol=1e-9).all(axis=0))
    return found


def _heads_of_blocks(counts: np.ndarray) -> np.ndarray:
    """The totals, if the whole table is blocks with their sum below each, or above as in a pivot table."""
    size = counts.shape[1]
    for order in (np.arange(size)[::-1], np.arange(size)):
        running = np.cumsum(counts[:, order], axis=1)
        sums, heads, row = running.sum(axis=0), [], 0
        while row < size:
            own = counts[:, order[row]]
            end = int(np.searchsorted(sums, sums[row] + own.sum() * (1 + 1e-9), "right")) - 1
            if end <= row or not np.allclose(running[:, end] - running[:, row], own, rtol=1e-9, atol=0):
                break
            heads.append(order[row])
            row = end + 1
        # Pairs of equal rows are no sign of anything.
        if row >= size > 2 * len(heads):
            return np.sort(heads)
    return np.arange(0)


def _note_left_out(sheet: Sheet, is_dropped: np.ndarray) -> None:
    row, more = is_dropped.argmax(), int(is_dropped.sum()) - 1
    label = ", ".join(filter(None, (column.shown(row) for column in sheet.columns[:4])))[:50]
    others = f", and so {'were' if more > 1 else 'was'} {more:,} more" * bool(more)
    sheet.notes.append(f"{sheet.place(row)} ({label}) was left out as a row of totals{others}")
