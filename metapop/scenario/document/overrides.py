"""Changes to a scenario's keys, as from `--set`."""

import re
from collections.abc import Mapping
from typing import Any

from metapop.errors import Mistake
from metapop.scenario.document.normalising import normalised, normalised_key
from metapop.scenario.document.objects import plain
from metapop.scenario.document.schema import schema
from metapop.scenario.document.short_keys import full_key

_PART_OF_MIXTURE = re.compile(r"initial\[([0-9]{1,9})\]")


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
        table = changed
        for part in path:
            table = _descend(key, table, part)
        if value is None:
            table.pop(last, None)
            continue
        section = schema().sections.get(path[0].partition("[")[0]) if len(path) == 1 else None
        groups = section.rivals if section else ()
        if any(last in group for group in groups):
            for rival in set().union(*(group for group in groups if last not in group)):
                table.pop(rival, None)
        table[last] = normalised(value, parts)
    return changed


def _descend(key: str, table: dict[str, Any], part: str) -> dict[str, Any]:
    if match := _PART_OF_MIXTURE.fullmatch(part):
        parts, position = table.get("initial"), int(match.group(1))
        if not isinstance(parts, list) or not 1 <= position <= len(parts):
            raise Mistake(key, f"the scenario has no {part}; count its [[initial]] sections from 1")
        inner = parts[position - 1]
    else:
        inner = table.setdefault(part, {})
    if isinstance(inner, list) and part == "initial":
        raise Mistake(key, f"the start is a mixture; name a part, as in {key.replace(part, 'initial[1]', 1)}")
    if not isinstance(inner, dict):
        raise Mistake(key, f'"{part}" is a value, not a section; set it whole')
    return inner
