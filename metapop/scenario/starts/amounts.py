"""What a table gives of each strategy, as shares, percentages or counts, to frequencies."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from metapop.readers.names import loose, which
from metapop.readers.text_files import Unreadable
from metapop.scenario.starts.laws import SUM_TOLERANCE, off_simplex, simplex_fault

if TYPE_CHECKING:
    from metapop.readers.sheet import Sheet

Unit = Literal["shares", "percent", "counts"]
# If so many rows have the sum that shares or percentages would, the others are slips.
_MOST_ROWS, _FEWEST_ROWS = 0.8, 4
_SIZES = ("total", "n", "sum")


class Amounts(NamedTuple):
    # With a row per site.
    sheet: "Sheet"
    # The strategies that it gives. By (those, site): their amounts, and which are marked as percent.
    given: list[int]
    values: np.ndarray
    is_percent: np.ndarray
    maybe_thousands: str | None
    maybe_percent: bool
    is_long: bool = False

    @property
    def are_whole(self) -> bool:
        """Whether they could be counts, and not shares."""
        return bool(self.values.max() > 1 and not (self.values % 1).any() and not self.is_percent.any())

    def only(self, keep: np.ndarray) -> "Amounts":
        return self._replace(
            sheet=self.sheet.only(keep), values=self.values[:, keep], is_percent=self.is_percent[:, keep]
        )


def frequencies(
    amounts: Amounts, strategies: Sequence[str], names: Sequence[str], stated: Unit | None
) -> np.ndarray:
    """Not yet scaled to the last digit. `names` are those of the strategies and axes."""
    sheet, unit = amounts.sheet, _marked_unit(amounts, stated)
    absent = [k for k in range(len(strategies)) if k not in amounts.given]
    values = np.zeros((len(strategies), len(sheet)))
    values[amounts.given] = amounts.values
    if absent:
        values[absent[0]], unit = _left_out(amounts, [strategies[k] for k in absent], names, unit)
    is_guessed, unit = not unit, unit or _guessed_unit(values)
    if unit == "counts" and amounts.maybe_thousands:
        raise Unreadable(
            f"{amounts.maybe_thousands}, which may be thousands; write it with no grouping, "
            "or with four decimals"
        )
    sums = values.sum(axis=0)
    _check(
        values, unit, sheet, could_be_counts=not absent and not amounts.is_percent.any() and values.max() > 1
    )
    if is_guessed and unit == "counts":
        sizes = " to ".join(dict.fromkeys(f"{size:,.0f}" for size in (sums.min(), sums.max())))
        sheet.notes.append(
            f"its whole numbers were read as counts, {sizes} a site, and scaled to shares; "
            "sites weigh the same, "
            'whatever their size. unit = "counts" confirms this'
        )
    elif is_guessed and unit == "percent":
        sheet.notes.append(
            'its rows sum to 100, and were read as percentages. unit = "percent" confirms this'
        )
    return values / (sums if unit == "counts" else 100 if unit == "percent" else 1)


def _marked_unit(amounts: Amounts, stated: Unit | None) -> Unit | None:
    if not amounts.is_percent.any():
        return stated
    if stated not in (None, "percent"):
        raise Unreadable(f'has percent signs, but unit is "{stated}"; remove that key')
    bare = (~amounts.is_percent & (amounts.values != 0)).any(axis=0)
    if bare.any() and not stated:
        place = amounts.sheet.place(bare.argmax())
        raise Unreadable(f'{place} has no percent sign where other cells do; add it, or set unit = "percent"')
    return "percent"


def _left_out(
    amounts: Amounts, absent: list[str], names: Sequence[str], unit: Unit | None
) -> tuple[np.ndarray | int, Unit | None]:
    """The amount of the first strategy that is left out, and the unit if that settles it."""
    sheet, sums = amounts.sheet, amounts.values.sum(axis=0)
    may_be_counts = unit == "counts" or (not unit and amounts.are_whole)
    if amounts.is_long and (
        len(absent) > 1 or unit == "counts" or (may_be_counts and len(amounts.given) > 1)
    ):
        sheet.notes.append(f"it never lists {' or '.join(absent)}, so no site has any")
        return 0, unit
    sizes = [
        k
        for word in _SIZES
        for k, text in enumerate(sheet.headings)
        if loose(text) == word and which(text, names) < 0
    ]
    if sizes and may_be_counts and not amounts.is_long:
        sheet.notes.append(
            f'{absent[0]} is left out, and was read as the rest of "{sheet.headings[sizes[0]]}"'
        )
        return sheet.numbers(sizes[:1]).values[0] - sums, "counts"
    is_all_or_none = sizes and np.isin(amounts.values, (0, 1)).all()
    if not unit and (amounts.maybe_percent or is_all_or_none):
        other = "percent" if amounts.maybe_percent else "counts"
        raise Unreadable(
            f"{absent[0]} is left out and no amount is above 1, so these may be shares or {other}; "
            f'set unit = "shares" or "{other}"'
        )
    if unit == "counts" or (not unit and np.median(sums) > 1 + SUM_TOLERANCE and amounts.values.max() > 1):
        raise Unreadable(
            f"{sheet.place(sums.argmax())} sums to {sums.max():g} and {absent[0]} is left out, "
            "so these may be counts or "
            f'percentages; add {absent[0]}, or a column "total", or set unit = "percent"'
        )
    sheet.notes.append(f"{absent[0]} is left out, and was read as the rest")
    return np.maximum((100 if unit == "percent" else 1) - sums, 0), unit or "shares"


def _guessed_unit(values: np.ndarray) -> Unit:
    def is_nearly_all(rows: np.ndarray) -> bool:
        return bool(rows.all() or (rows.mean() >= _MOST_ROWS and rows.sum() >= _FEWEST_ROWS))

    if values.max() <= 1 + SUM_TOLERANCE or is_nearly_all(values.sum(axis=0) == 1):
        return "shares"
    if (values % 1).any():
        return "percent" if _off_hundred(values).mean() <= 0.5 else "shares"
    return "percent" if is_nearly_all(~_off_hundred(values)) else "counts"


def _check(values: np.ndarray, unit: Unit, sheet: "Sheet", could_be_counts: bool) -> None:
    sums, is_negative = values.sum(axis=0), values.min(axis=0) < 0
    if unit == "shares":
        wrong = off_simplex(values)
    else:
        wrong = is_negative | (_off_hundred(values) if unit == "percent" else (sums <= 0) | np.isinf(sums))
    if not wrong.any():
        return
    row = wrong.argmax()
    shown = ", ".join(f"{value:g}" for value in values[:, row])
    fault = {
        "shares": simplex_fault(values[:, row]),
        "percent": f"the percentages {shown} sum to {sums[row]:g}; make them sum to 100",
        "counts": f"the counts are {shown}, which gives no frequencies; remove the row",
    }[unit]
    if is_negative[row] and unit != "shares":
        fault = f"the amounts are {shown}; give 0 or more"
    elif could_be_counts and unit != "counts" and not is_negative.any():
        fault += ', or set unit = "counts" to scale every row'
    raise Unreadable(f"{sheet.place(row)}: {fault}")


def _off_hundred(amounts: np.ndarray) -> np.ndarray:
    """Beyond what rounding does: 33, 33, 33 will do, and 50, 49 will not."""
    miss, most = np.abs(amounts.sum(axis=0) - 100), 100 * SUM_TOLERANCE
    for digit in (0.1, 1):
        if np.allclose(amounts / digit, np.rint(amounts / digit), rtol=0, atol=1e-6):
            most = np.maximum(most, np.minimum(3, digit * ((amounts > 0).sum(axis=0) - 0.01) / 2))
    return ~(miss <= most)
