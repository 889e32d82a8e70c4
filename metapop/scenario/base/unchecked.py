"""Looking into a document that has not been checked yet, and so may have any shape."""

from collections.abc import Iterator, Mapping
from typing import Any

_NOT_FORMULAS = ("description", "strategies", "axes", "file", "edges", "patches", "fit")


class MayBeThousands(float):
    """Written as 10.000, which is ten to some people and ten thousand to others."""


def section_of(document: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    section = document.get(name)
    return section if isinstance(section, Mapping) else {}


def listed_in(document: Mapping[str, Any], section: str, key: str) -> list[Any]:
    entry = section_of(document, section).get(key)
    return entry if isinstance(entry, list) else []


def formulas_in(entry: Any, are_own_names: bool = False) -> Iterator[str]:
    if isinstance(entry, str):
        yield entry
    elif isinstance(entry, list):
        for item in entry:
            yield from formulas_in(item)
    elif isinstance(entry, Mapping):
        for key, item in entry.items():
            if are_own_names or key not in _NOT_FORMULAS:
                yield from formulas_in(item, key in ("parameters", "observables"))
