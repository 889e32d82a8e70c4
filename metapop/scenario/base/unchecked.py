"""Looking into a document that has not been checked yet, and so may have any shape."""

from collections.abc import Iterator, Mapping
from typing import Any

_NOT_FORMULAS = (
    "name",
    "against",
    "dynamics",
    "description",
    "strategies",
    "axes",
    "file",
    "edges",
    "patches",
    "fit",
)


class MayBeThousands(float):
    """Written as 10.000, which is ten to some people and ten thousand to others."""


def section_of(document: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    section = document.get(name)
    return section if isinstance(section, Mapping) else {}


def sections_of(document: Mapping[str, Any], name: str) -> list[Any]:
    """List the tables of a section that may be repeated."""
    found = document.get(name)
    return [part for part in (found if isinstance(found, list) else [found]) if isinstance(part, Mapping)]


def listed_in(document: Mapping[str, Any], section: str, key: str) -> list[Any]:
    entries = (part.get(key) for part in sections_of(document, section))
    return [item for entry in entries if isinstance(entry, list) for item in entry]


def formulas_in(entry: Any, are_own_names: bool = False) -> Iterator[str]:
    if isinstance(entry, str):
        yield entry
    elif isinstance(entry, list):
        for item in entry:
            yield from formulas_in(item)
    elif isinstance(entry, Mapping):
        for key, item in entry.items():
            if are_own_names or key not in _NOT_FORMULAS:
                yield from formulas_in(item, key in ("parameters", "observables", "variables"))
