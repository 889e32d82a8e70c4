"""The cells of a table as numbers, with a decimal point or comma, and with marks that group thousands."""

import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from metapop.readers.cells import TEXT, Column, as_mask
from metapop.readers.text_files import MISSING_WORDS, Unreadable

_SPACES = " \u00a0\u2009\u202f"
_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}


def _pattern(mark: str) -> str:
    point, marks = re.escape(mark), (re.escape(_OTHER[mark]), f"[{_SPACES}]", "['’]")
    plain = rf"(?:[0-9]+{point}?[0-9]*|{point}[0-9]+)(?:[eE][-+−]?[0-9]+)?"
    grouped = [rf"[1-9][0-9]{{0,2}}(?:{between}[0-9]{{3}})+" for between in marks]
    in_lakhs = [r"[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"] * (mark == ".")
    return rf"[-+−]?(?:{plain}|(?:{'|'.join(grouped + in_lakhs)})(?:{point}[0-9]*)?)(?:[{_SPACES}]?%)?"


_PATTERNS = {mark: _pattern(mark) for mark in _OTHER}
_NUMBER = "|".join(_PATTERNS.values())


class Numbers(NamedTuple):
    # By (column, row), with NaN for a missing value.
    values: np.ndarray
    has_percent_sign: np.ndarray
    # An amount like 1.200 that was read as decimals by custom alone, and a cell that was read as thousands.
    maybe_thousands: str | None
    thousands: str | None


def is_number(cell: object) -> bool:
    return cell is not None and bool(re.fullmatch(_NUMBER, str(cell).strip()[:400]))


def to_numbers(
    columns: Sequence[Column],
    cell_name: Callable[[int, int], str],
    usual_mark: str = ".",
    optional: Collection[int] = (),
    amounts: Collection[int] = (),
    missing_words: Collection[str] = (),
) -> Numbers:
    """`optional` are the positions of the columns that may have gaps; `amounts` may be percent or counts.

    A mark other than the usual one must be proven decimal by some cell, since 1,234 could be over a thousand.
    """
    if (plain := _plainly(columns)) is not None:
        return Numbers(plain, np.zeros(plain.shape, bool), None, None)
    values = np.array([column.numbers for column in columns])
    text = pa.chunked_array([column.text for column in columns], TEXT)
    # A chunk a column is slow for the thousands of columns of a matrix.
    text = text.combine_chunks() if len(columns) > 100 else text

    def where(found: pa.ChunkedArray) -> np.ndarray:
        return as_mask(found).reshape(values.shape)

    def has(part: str) -> np.ndarray:
        return where(pc.match_substring(text, part))

    def among(positions: Collection[int]) -> np.ndarray:
        return np.isin(np.arange(len(columns)), list(positions))[:, None]

    def first(cells: np.ndarray) -> str:
        row = int(cells.any(axis=0).argmax())
        k = int(cells[:, row].argmax())
        shown = columns[k].shown(row)
        return f"{cell_name(k, row)} is " + (f'"{shown[:40]}"' if shown else "empty")

    fits = {mark: where(pc.match_substring_regex(text, f"^{_PATTERNS[mark]}$")) for mark in _OTHER}
    is_numeral = fits["."] | fits[","]
    has_percent_sign = has("%")
    is_sound = np.isfinite(values) | (is_numeral & (among(amounts) | ~has_percent_sign))
    if optional and not is_sound.all():
        words = pa.array([*MISSING_WORDS, *(word.lower() for word in missing_words)], TEXT)
        is_sound |= among(optional) & ~np.isinf(values) & where(pc.is_in(pc.utf8_lower(text), words))
    remedy = "write a plain number, with no unit"
    if not is_sound.all():
        fault = first(~is_sound)
        raise Unreadable(
            f"{fault}; {'write a number, and 0 for none' if fault.endswith('empty') else remedy}"
        )

    marked = {mark: has(mark) & is_numeral for mark in _OTHER}
    proofs = {mark: fits[mark] & ~fits[_OTHER[mark]] for mark in _OTHER}
    mark = _decimal_mark(proofs, marked, usual_mark, first)
    numerals = pc.if_else(is_numeral.ravel(), text, None)
    if as_mask(pc.match_substring_regex(text, f"[^-+0-9a-zA-Z{mark}]")).any():
        numerals = pc.replace_substring_regex(
            pc.replace_substring(numerals, "−", "-"), f"[^-+0-9eE{mark}]", ""
        )
    numerals = pc.replace_substring(numerals, ",", ".") if mark == "," else numerals
    np.copyto(values, where(numerals.cast(pa.float64())), where=is_numeral)
    if np.isinf(values).any():
        raise Unreadable(f"{first(np.isinf(values))}; {remedy}")
    unproven = marked[mark] & ~proofs[mark].any() & among(amounts)
    thousands = marked[_OTHER[mark]] & ~proofs[mark]
    return Numbers(
        values, has_percent_sign, *(first(found) if found.any() else None for found in (unproven, thousands))
    )


def _plainly(columns: Sequence[Column]) -> np.ndarray | None:
    """The quick way, if all cells are bare numbers and one of the first shows that the point is decimal."""
    first = (cell for column in columns[:20] for cell in column.text[:50].to_pylist())
    if any("." in cell and not re.fullmatch(_PATTERNS[","], cell) for cell in first):
        with suppress(pa.ArrowInvalid):
            values = np.array([column.text.cast(pa.float64()).to_numpy() for column in columns])
            return values if np.isfinite(values).all() else None
    return None


def _decimal_mark(
    proofs: dict[str, np.ndarray],
    marked: dict[str, np.ndarray],
    usual: str,
    first: Callable[[np.ndarray], str],
) -> str:
    """By mark: the cells that can be read only with it as the decimal mark, and those that have it."""
    proven = [mark for mark in _OTHER if proofs[mark].any()]
    if len(proven) > 1:
        raise Unreadable(f"{first(proofs['.'])}, but {first(proofs[','])}; use one decimal mark")
    mark = proven[0] if proven else usual
    grouped = marked[_OTHER[mark]]
    # Coordinates pasted with points stand beside shares with commas too often for other columns to settle it.
    is_settled = (grouped & proofs[mark]).any() or (proven and mark == usual == ".")
    if not is_settled and (open_cells := grouped & ~proofs[mark].any(axis=1, keepdims=True)).any():
        raise Unreadable(
            f"{first(open_cells)}, whose {_NAMES[_OTHER[mark]]} may mark decimals or thousands; "
            f"write decimals with a {_NAMES[mark]}, and no grouping"
        )
    return mark
