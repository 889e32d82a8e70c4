"""The cells of a table as numbers, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from metapop.readers.text_files import Unreadable

_MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none"})
_NUMBER = re.compile(r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_NAMES = {".": "point", ",": "comma"}


def to_numbers(
    rows: Iterable[tuple[str, Sequence[Any]]],
    names: Sequence[str],
    may_be_missing: Sequence[bool],
    usual_mark: str,
) -> tuple[np.ndarray, str]:
    """From each row's place and cells: the numbers by (column, row), and their decimal mark.

    A mark other than the usual one must be proven decimal by some cell, since 1,234 could be over a thousand.
    """
    values: list[float] = []
    first_with: dict[str, str] = {}
    is_proven = False
    for place, cells in rows:
        for name, cell, is_optional in zip(names, cells, may_be_missing, strict=True):
            text, value = "" if cell is None else str(cell).strip().replace("−", "-"), math.nan
            if type(cell) in (int, float):
                value = float(cell)
            elif _NUMBER.fullmatch(text):
                value = float(text.replace(",", "."))
                if mark := "." if "." in text else "," * ("," in text):
                    if mark not in first_with:
                        first_with[mark] = f'{place}: {name} is "{text}"'
                    is_proven = is_proven or not _MAYBE_THOUSANDS.fullmatch(text)
            if not math.isfinite(value) and not (is_optional and text.lower() in _MISSING):
                found = f'"{text[:40]}"' if text else "empty"
                raise Unreadable(
                    f"{place}: {name} is {found}; write a plain number, with no unit or grouping"
                )
            values.append(value)
    if len(first_with) > 1:
        raise Unreadable(f"{', but '.join(first_with.values())}; use one decimal mark, and no grouping")
    mark = next(iter(first_with), usual_mark)
    if mark != usual_mark and not is_proven:
        raise Unreadable(
            f"{first_with[mark]}, whose {_NAMES[mark]} may mark decimals or thousands; "
            f"write decimals with a {_NAMES[usual_mark]}, and no grouping"
        )
    return np.array(values).reshape(-1, len(names)).T, mark
