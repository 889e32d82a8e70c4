"""Rows that sum up the others, and must not become sites."""

from collections.abc import Collection

import numpy as np

from metapop.readers.cells import Column
from metapop.readers.sheet import Sheet
from metapop.readers.text_files import Unreadable

_TOTAL = (
    "(?:sub-?|grand )?(?:totals?|totale|totaal|totalt|totali|totaux|totales)|sums?|summe|summa|somme"
    "|somma|suma|soma"
    "|gesamt(?:summe|ergebnis|zahl)?|insgesamt|ergebnis|zwischensumme|i alt|yhteensä|razem|celkem"
    "|összesen|toplam"
    "|итого|всего|σύνολο|合計|合计|总计|総計|합계|σ|∑"
)
# As in "North Total", which is Excel's subtotal, and "Total (all sites)".
_SURE = rf"(?:.+ )?(?:{_TOTAL})(?: ?:| ?\(.*\)| (?:général|general|geral|of .*|all.*|counts?|n))?"
# These could name a site or a season, so they count only once, and at an end of the table.
_LIKELY = "(?:all|all sites|overall|pooled|combined|mean|average|avg|mittelwert|moyenne|promedio) ?:?"
_COLUMNS_OF_LABELS, _ROWS_AT_THE_FOOT = 3, 3


def without_labelled_totals(sheet: Sheet, not_totals: Collection[str]) -> Sheet:
    own_words = {word.casefold() for word in not_totals}

    def labelled(column: Column, pattern: str) -> np.ndarray:
        rows = np.flatnonzero(column.matches(pattern))
        codes, firsts = column.take(rows).distinct()
        return rows[
            np.array([column.shown(row).casefold() not in own_words for row in rows[firsts]], np.bool_)[codes]
        ]

    is_total = np.zeros(len(sheet), bool)
    labels: dict[int, str] = {}
    for place, column in enumerate(column for column in sheet.columns if column.is_filled.any()):
        if not column.matches(f"{_SURE}|{_LIKELY}").any():
            continue
        sure, likely = labelled(column, _SURE), labelled(column, _LIKELY)
        # Many in a later column, or in most rows, are the values of a variable.
        counts = len(sure) == 1 or place < _COLUMNS_OF_LABELS
        rows = list(sure) if counts and 2 * len(sure) <= len(sheet) else []
        if len(likely) < len(sheet) and (likely >= len(sheet) - max(_ROWS_AT_THE_FOOT, len(likely))).all():
            rows += list(likely) if 2 * len(likely) <= len(sheet) else []
        is_total[rows] = True
        labels |= {row: column.shown(row) for row in rows[:1]}
    if labels:
        first, more = min(labels), int(is_total.sum()) - 1
        others = f", and so {'were' if more > 1 else 'was'} {more:,} more" * bool(more)
        sheet.notes.append(
            f'{sheet.place(first)}, "{labels[first][:40]}", was left out as a row of totals{others}'
        )
    return sheet.only(~is_total)


def without_unlabelled_totals(sheet: Sheet, amounts: np.ndarray, are_counts: bool) -> np.ndarray:
    """Which rows to keep. `amounts` are by (strategy, row), and the first or last may sum up the others."""
    keep = np.ones(len(sheet), bool)
    for row in (len(sheet) - 1, 0) if len(sheet) > 2 else ():
        own, others = amounts[:, row], amounts.sum(axis=1) - amounts[:, row]
        is_sum = own.any() and np.allclose(own, others, rtol=1e-9, atol=0)
        is_mean = np.allclose(own, others / (len(sheet) - 1), rtol=0.01, atol=0)
        if not is_sum and not (is_mean and row):
            continue
        # It lacks a name or a position, which all others have.
        if any(
            np.flatnonzero(~column.is_filled).tolist() == [row]
            for column in sheet.columns[:_COLUMNS_OF_LABELS]
        ):
            sheet.notes.append(f"{sheet.place(row)} sums up the others, and was left out as a row of totals")
            keep[row] = False
            break
        # Among a few small numbers, chance does it too.
        if is_sum and are_counts and (len(sheet) > 3 or (row and len(amounts) > 1)):
            raise Unreadable(
                f"{sheet.place(row)} is the sum of the others; if it is a row of totals, "
                "remove it or name it "
                '"Total", and if it is a site, move it between two others'
            )
    return keep
