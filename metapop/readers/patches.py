"""The names of patches, and a table with a row for each. Names are an Arrow array of int64 or of text."""

from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from metapop.errors import suggest
from metapop.readers.table import TEXT, Table, first_repeat
from metapop.readers.text_files import Unreadable

_WHOLE = "0|-?[1-9][0-9]{0,17}"
_MOST_COMPARED = 5000
# In words. More of them, alone in a last row, are a footnote.
LONGEST_NAME = 4


def as_names(cells: pa.Array) -> pa.Array:
    """Return whole numbers if all are plain ones, and else text. 1.0 is 1, and 01 is not."""
    if cells.type != TEXT and not cells.null_count:
        with suppress(pa.ArrowInvalid):
            return cells.cast(pa.int64())
    found = cells.cast(TEXT).fill_null("").dictionary_encode()
    words = pc.replace_substring_regex(pc.utf8_normalize(found.dictionary, "NFC"), r"[\s\pZ]+", " ")
    words = pc.replace_substring_regex(pc.utf8_trim_whitespace(words), rf"^({_WHOLE})\.0$", r"\1")
    are_whole = pc.all(pc.match_substring_regex(words, f"^(?:{_WHOLE})$")).as_py()
    if not are_whole and not cells.null_count and cells.type == TEXT and words.equals(found.dictionary):
        return cells
    return (words.cast(pa.int64()) if are_whole else words).take(found.indices)


def alike(*names: pa.Array) -> list[pa.Array]:
    """Return them in one type."""
    return [own.cast(TEXT) if any(other.type != own.type for other in names) else own for own in names]


def names_in(table: Table, k: int) -> pa.Array:
    # Arrow keeps what it has freed, and with millions of names that is half of the peak.
    pa.default_memory_pool().release_unused()
    names = as_names(table.columns[k])
    if names.type == TEXT and (wrong := pc.equal(names, "").to_numpy(zero_copy_only=False)).any():
        raise table.fault(k, wrong, "; name a patch")
    return names


def places_of(names: pa.Array, known: pa.Array) -> np.ndarray:
    """Return where each name is among the `known`, or -1."""
    names, known = alike(names, known)
    return pc.index_in(names, value_set=known).fill_null(-1).to_numpy()


def located_in(table: Table, k: int, known: pa.Array, remedy: str) -> np.ndarray:
    """Return the patch that each row names. `remedy` is for an unknown one that is like no other."""
    places = places_of(names_in(table, k), known)
    if (wrong := places < 0).any():
        word = table.cell(k, wrong.argmax())
        if known.type == TEXT:
            same = known.filter(pc.equal(pc.utf8_lower(known), word.lower()))
            close = suggest(word, (same if len(same) else known)[:_MOST_COMPARED].to_pylist(), remedy)
            remedy = close if close == remedy else f"{close} If not, {remedy}"
        raise table.fault(k, wrong, f", which is not among the patches {some_of(known)}; {remedy}")
    return places


def some_of(names: pa.Array) -> str:
    shown = [str(name)[:40] for name in names[:5].to_pylist()]
    return ", ".join(shown if len(names) <= 5 else [*shown[:3], "...", str(names[-1])[:40]])


def column_of_patches(table: Table, others: Collection[str] = (), remedy: str = "") -> int:
    """Return the column `patch`, or else the words that pandas and R write first, under no heading."""
    if table.find("patch", others) is None and table.headings[:1] == [""] and not table.is_numeric(0):
        return 0
    return table.require(["patch"], others, remedy)[0]


def distinct_names(table: Table, k: int) -> pa.Array:
    if not len(table):
        raise Unreadable("has no patches; give at least one")
    if len((names := names_in(table, k)).unique()) < len(names):
        rows = first_repeat([names.to_numpy(zero_copy_only=False)], len(names))
        lines = " and ".join(map(table.place, rows))
        raise Unreadable(f'{lines} both give the patch "{names[rows[0]]}"; keep one, or rename one')
    return names


def read_patches(
    table: Table, strategies: Sequence[str], axes: Sequence[str], used: Collection[str]
) -> tuple[pa.Array, dict[str, np.ndarray]]:
    """Return the names, and the columns of numbers. One with a bad cell is left out, unless it is `used`."""
    ours = [*strategies, *axes]
    names = distinct_names(table, own := column_of_patches(table, ours))
    found = {
        name: table.find(name, [*ours, *(word for word in used if word in table.headings)]) for name in ours
    }
    columns = {name: table.numbers(k) for name in axes if (k := found[name]) is not None}
    for k, heading in enumerate(table.headings):
        if k in (own, *found.values()) or not heading or heading.startswith("Unnamed: "):
            continue
        is_doubled = table.headings.count(heading) > 1
        if heading in used:
            if is_doubled:
                raise Unreadable(f'two columns named "{heading}"; rename or remove one')
            columns[heading] = table.numbers(k)
        elif table.is_numeric(k) and not is_doubled:
            with suppress(Unreadable):
                columns[heading] = table.numbers(k)
    return names, columns
