"""What a key of [network] gives: a file, a list or an object."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any

from metapop.errors import Mistake
from metapop.readers.given import Given, contents, located, name_of
from metapop.readers.text_files import Unreadable


@dataclass(frozen=True)
class Source:
    """Two are equal if their contents are."""

    key: str
    digest: str
    entry: Any = field(compare=False)

    @classmethod
    def of(cls, key: str, entry: str | Given | list[Any], folder: Path) -> "Source":
        if isinstance(entry, list):
            return cls(key, sha256(repr(entry).encode()).hexdigest(), entry)
        with cls(key, "", place := located(entry, folder)).blamed():
            data = contents(place)
        return cls(key, data.digest if isinstance(data, Given) else sha256(data).hexdigest(), place)

    @property
    def kind(self) -> str:
        return self.entry.kind if isinstance(self.entry, Given) else ""

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put the key and the file before what cannot be read within."""
        try:
            yield
        except Unreadable as error:
            name = "" if isinstance(self.entry, list) else f"{name_of(self.entry)}: "
            raise Mistake(self.key, f"{name}{error}") from None
