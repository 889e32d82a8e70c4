"""Which heading or label is which name."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any

from metapop.readers.text_files import Unreadable

_UNIT = re.compile(r"^% ?| ?%$| ?\([^()]*\)$| ?\[[^\[\]]*\]$")


def tidy(heading: Any) -> str:
    return " ".join(unicodedata.normalize("NFC", str("" if heading is None else heading)).lstrip("#").split())


def loose(heading: Any) -> str:
    return tidy(heading).casefold()


def plain(name: Any) -> str:
    """Turn points and strokes into spaces, since R and many people write a space so."""
    return re.sub(r"[ ._-]", " ", loose(name))


def bare(heading: Any) -> str:
    """Return a heading in small letters, and without a unit."""
    return plain(_UNIT.sub("", tidy(heading)[:200]))


def names_rows(heading: Any) -> bool:
    """Return whether its numbers only count the rows."""
    return not {"id", "fid", "objectid", "index", "no", "nr", "row", "unnamed:"}.isdisjoint(
        bare(heading).split()
    )


def find(headings: Sequence[str], name: str, others: Collection[str] = ()) -> int | None:
    """Find a name. Letter case, or a unit as in "y (km)", counts only where it tells names apart."""
    rivals = [other for other in others if other != name]
    taken = set(map(loose, rivals)) - {loose(name)}
    for of_heading, of_name in ((tidy, tidy), (loose, loose), (bare, plain)):
        if (wanted := of_name(name)) in map(of_name, rivals) and of_name is not tidy:
            break
        found = [
            k for k, text in enumerate(headings) if of_heading(text) == wanted and loose(text) not in taken
        ]
        if len(found) > 1:
            raise Unreadable(f'two columns named "{name}"; rename or remove one')
        if found:
            return found[0]
    return None


def which(label: Any, names: Sequence[str]) -> int:
    """Return the position of the one name that a cell gives, or -1."""
    for form in (tidy, loose, plain):
        if len(found := [k for k, name in enumerate(names) if form(name) == form(label)]) == 1:
            return found[0]
    return -1
