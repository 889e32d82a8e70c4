"""Text to numbers, with a decimal point or a decimal comma, and with marks that group thousands."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MARKS = {".": "point", ",": "comma"}
_SPACES = " \u00a0\u2009\u202f"
PERCENT_SIGN = f"[{_SPACES}]?%$"


def _pattern(mark: str, other: str) -> str:
    plain = rf"(?:[0-9]+{mark}?[0-9]*|{mark}[0-9]+)(?:[eE][-+−]?[0-9]+)?"
    grouped = [rf"[1-9][0-9]{{0,2}}(?:{gap}[0-9]{{3}})+" for gap in (other, f"[{_SPACES}]", "['’]")]
    in_lakhs = rf"[1-9][0-9]?(?:{other}[0-9]{{2}})+{other}[0-9]{{3}}"
    return rf"[-+−]?(?:{plain}|(?:{'|'.join(grouped)}|{in_lakhs})(?:{mark}[0-9]*)?)"


_PATTERNS = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}
_NUMBER = re.compile(f"(?:{_PATTERNS['.']}|{_PATTERNS[',']})(?:{PERCENT_SIGN})?")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()[:400]))


def as_text(cell: Any) -> str:
    """Write a stored value so that it reads back in one way only: 1.125 could be over a thousand."""
    text = "" if cell is None else str(cell).strip()
    return text + "0" if isinstance(cell, float) and re.fullmatch(r"-?[0-9]+\.[0-9]{3}", text) else text


def readings(cells: pa.Array) -> dict[str, np.ndarray]:
    """Return the cells' values under each decimal mark, with NaN where a cell is then no number."""
    # The usual column needs no patterns: it has no marks, or one of its first cells rules out the comma.
    with suppress(pa.ArrowInvalid):
        values = _finite(cells)
        if not pc.any(pc.match_substring(cells, ".")).as_py():
            return {".": values, ",": values}
        if not all(re.fullmatch(_PATTERNS[","], cell or "0") for cell in cells[:50].to_pylist()):
            return {".": values, ",": np.full(len(cells), np.nan)}
    return {mark: _reading(cells, mark) for mark in MARKS}


def marks_shown(found: dict[str, np.ndarray]) -> set[str]:
    """Return the marks that some cell of these `readings` cannot be read without."""
    fits = {mark: ~np.isnan(values) for mark, values in found.items()}
    return {mark for mark, other in (".,", ",.") if (fits[mark] & ~fits[other]).any()}


def _reading(cells: pa.Array, mark: str) -> np.ndarray:
    numerals = pc.if_else(pc.match_substring_regex(cells, f"^{_PATTERNS[mark]}$"), cells, None)
    ungrouped = pc.replace_substring_regex(pc.replace_substring(numerals, "−", "-"), f"[^-+0-9eE{mark}]", "")
    return _finite(pc.replace_substring(ungrouped, ",", "."))


def _finite(numerals: pa.Array) -> np.ndarray:
    values = numerals.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(np.isfinite(values), values, np.nan)
