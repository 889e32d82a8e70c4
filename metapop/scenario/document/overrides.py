"""Changes to a scenario's keys, as from `--set`."""

import re
from collections.abc import Mapping
from typing import Any

from metapop.errors import Mistake
from metapop.scenario.document.normalising import normalised, normalised_key
from metapop.scenario.document.objects import plain, with_lists_by_role
from metapop.scenario.document.schema import schema
from metapop.scenario.document.short_keys import full_key

_PART = re.compile(r"(\w+)\[(.*)\]")


def apply_overrides(document: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of `document` with keys set, or removed where the value is None."""
    changed = normalised(plain(document))
    for short, given in overrides.items():
        value = plain(given, str(short))
        key = full_key(changed, short, value)
        parts: tuple[str, ...] = ()
        for part in key.split("."):
            parts += (normalised_key(parts, part),)
        *path, last = parts
        tables = [changed]
        for part in path:
            tables = [inner for table in tables for inner in _descend(key, table, part)]
        section = schema().sections.get(path[0].partition("[")[0]) if len(path) == 1 else None
        groups = section.rivals if section else ()
        rivals = [group for group in groups if last not in group] * any(last in group for group in groups)
        for table in tables:
            for dropped in [last] if value is None else set().union(*rivals):
                table.pop(dropped, None)
            if value is not None:
                table[last] = normalised(value, parts)
    return with_lists_by_role(changed)


def _descend(key: str, table: dict[str, Any], part: str) -> list[dict[str, Any]]:
    """Return the tables that a part of a key names. "game" names all roles."""
    if (match := _PART.fullmatch(part)) and match[1] in schema().repeated:
        inner = _one_of(key, table, *match.groups())
    else:
        inner = table.setdefault(part, {})
    if isinstance(inner, list) and part == "initial":
        raise Mistake(key, f"the start is a mixture; name a part, as in {key.replace(part, 'initial[1]', 1)}")
    tables = inner if isinstance(inner, list) and part in schema().repeated else [inner]
    if not all(isinstance(one, dict) for one in tables):
        raise Mistake(key, f'"{part}" is a value, not a section; set it whole')
    return tables


def _one_of(key: str, table: dict[str, Any], section: str, label: str) -> Any:
    """Find one of a repeated section by its name, or by its number."""
    parts = table[section] if isinstance(table.get(section), list) else []
    names = [str(part.get("name", "")) if isinstance(part, dict) else "" for part in parts]
    for labels in (names, map(str, range(1, len(parts) + 1))):
        if label in (spelt := [normalised_key((), name) for name in labels]):
            return parts[spelt.index(label)]
    remedy = f"choose from {', '.join(names)}" if any(names) else f"count its [[{section}]] sections from 1"
    raise Mistake(key, f"the scenario has no {section}[{label}]; {remedy}")
