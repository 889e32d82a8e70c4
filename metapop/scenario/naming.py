"""What a scenario is called. Its result goes to the folder of that name in outputs/."""

from pathlib import Path, PurePath
from typing import Any

from metapop.errors import Mistake

SAVED_FILE, UNNAMED = "scenario.toml", "scenario"


def is_name(name: Any) -> bool:
    """Return whether it is a folder's name and no path."""
    return (
        isinstance(name, str)
        and name.isprintable()
        and bool(name.strip(". "))
        and PurePath(name).name == name
    )


def name_of_file(path: Path, document: dict[str, Any]) -> str:
    """Return the name, and drop the key `name` from a renamed copy, so that mine.toml becomes "mine"."""
    if path.name != SAVED_FILE:
        document.pop("name", None)
    return path.stem if path.stem.strip(". ") else UNNAMED


def take_name(document: dict[str, Any], otherwise: str) -> str:
    """Take the name out of the document, since it is no part of the model."""
    if "name" not in document:
        return otherwise
    if not is_name(name := document.pop("name")):
        raise Mistake("name", 'must be text that can name a folder, with no slash; write it as name = "mine"')
    return name
