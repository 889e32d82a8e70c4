"""game.payoff = { file = ... }: the matrix from a table."""

from collections.abc import Sequence
from typing import Any

from metapop.errors import Mistake
from metapop.readers.given import Given, contents, located, name_of
from metapop.readers.text_files import Unreadable
from metapop.scenario.base.entries import Reader
from metapop.scenario.base.keys import File, Keys, declare


class PayoffFile(Keys):
    file: File = declare("A table, with or without the strategies' names on its rows and columns")


def payoff_rows(
    key: str, entry: dict[str, Any], own: Sequence[str], against: Sequence[str], reader: Reader
) -> list[list[float | str]]:
    """Return the rows as they would be written in the scenario."""
    # Here, since it imports pyarrow, which is slow.
    from metapop.readers.matrix import MAX_MATRIX_BYTES, Pairs, read_matrix

    PayoffFile.refuse_unknown(key, entry)
    if not isinstance(entry.get("file"), str | Given):
        raise Mistake(f"{key}.file", 'must be a path in quotes, as in payoff = { file = "payoff.csv" }')
    source = located(entry["file"], reader.folder)
    try:
        rows, notes = read_matrix(contents(source, MAX_MATRIX_BYTES), own, against)
    except Unreadable as error:
        remedy = f"; {instead_of_pairs(reader)}" * isinstance(error, Pairs)
        raise Mistake(f"{key}.file", f"{name_of(source)}: {error}{remedy}") from None
    reader.notes += [f"{key}.file: {note}" for note in notes]
    return rows


def instead_of_pairs(reader: Reader) -> str:
    """Return the remedy for both players' payoffs in a cell."""
    remedy = "give only what the row's strategy earns, with a point for decimals"
    if len(reader.space.roles) > 1:
        return f"{remedy}. The second numbers go in the other [[game]], transposed"
    return (
        f'{remedy}. If the players differ, give each a section: [[game]] with name = "row", its strategies '
        'and the first numbers, and [[game]] with name = "column" and the second numbers, transposed'
    )
