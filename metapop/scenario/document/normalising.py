"""Keys and choices in any letter case, and names whose accents are stored apart, in their one spelling."""

import unicodedata
from collections.abc import Mapping
from typing import Any

from metapop.errors import Mistake
from metapop.scenario.document.objects import in_place_of_files
from metapop.scenario.document.schema import schema
from metapop.scenario.sections.initial import DirichletKeys

_MOST_DEPTH = 20


def normalised_key(path: tuple[str, ...], key: str) -> str:
    """Return the key in its one spelling. `path` holds the keys above it."""
    key = unicodedata.normalize("NFC", key).strip()
    within = path[1:] if path and path[0].startswith("initial") else ()
    names_a_strategy = within[:1] == ("x",) and key.lower() not in DirichletKeys.model_fields
    is_users = (
        names_a_strategy
        or within in (("columns",), ("select",))
        or path in (("fit", "estimate"), ("fit", "errors"), ("fit", "columns"), ("fit", "select"))
        or (len(path) == 1 and path[0] in schema().of_names)
    )
    return key if is_users else key.lower().replace("-", "_")


def normalised(entry: Any, path: tuple[str, ...] = (), depth: int = 0) -> Any:
    if depth > _MOST_DEPTH:
        raise Mistake(".".join(path[:3]), "is nested too deeply; remove some brackets")
    entry = in_place_of_files(entry, path)
    if isinstance(entry, Mapping):
        table = {}
        for key, item in entry.items():
            if (spelt := normalised_key(path, str(key))) in table:
                raise Mistake(".".join((*path, spelt)), "is given twice, spelt two ways; keep one")
            table[spelt] = normalised(item, (*path, spelt), depth + 1)
        return table
    if isinstance(entry, list) and path != ("network", "edges"):
        return [normalised(item, path, depth + 1) for item in entry]
    if not isinstance(entry, str) or not path:
        return entry
    is_users = path[0] in schema().of_names and len(path) == 2
    choice = entry.strip().lower().replace("_", "-").replace(" ", "-")
    if not is_users and (path[-1], choice) in schema().choices:
        return choice
    is_name = path[-1] in ("strategies", "axes") or (len(path) == 2 and path[-1] in ("name", "against"))
    return unicodedata.normalize("NFC", entry).strip() if is_name else entry
