"""Keys without their section, such as G for parameters.G and duration for run.duration."""

import unicodedata
from collections.abc import Mapping
from typing import Any

from metapop.errors import Mistake
from metapop.formulas.parser import names_in
from metapop.scenario.base.unchecked import formulas_in, listed_in, section_of, sections_of
from metapop.scenario.document.normalising import normalised_key
from metapop.scenario.document.schema import schema

# Any other key must be in the scenario already: alpha or rate may be a slip for a parameter's name.
_OF_ANY_RUN = ("agents", "duration", "replicates", "seed", "steps")


def keywords_as_overrides(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Take `agents` and `seed` for the run's, as the options do, whatever the parameters are called."""
    return {f"run.{name}" if name in ("agents", "seed") else name: value for name, value in keywords.items()}


def full_key(document: Mapping[str, Any], key: str, value: Any) -> str:
    """Add a key's section. The user's parameter comes first; `value` tells it from a section of its name."""
    if "." in key or (key == "description" and isinstance(value, str)):
        return key
    name = unicodedata.normalize("NFC", key).strip()
    is_top_level = normalised_key((), key) in schema().names
    is_scalar = isinstance(value, int | float | str)
    if name in section_of(document, "parameters") and (is_scalar or not is_top_level):
        return f"parameters.{name}"
    # A role has a name too, which is never meant.
    homes = [section for section, keys in schema().keys.items() if name in keys and name != "name"]
    homes = [home for home in homes if home not in schema().of_names]
    if is_top_level and is_scalar and not _is_undefined(document, name):
        # It names both a section and a key of another one.
        for home in (home for home in homes if home in document):
            if _is_written(document, home, name):
                return f"{home}.{name}"
            raise Mistake(key, f"is a section; for the key of that name, write {home}.{name}")
    if is_top_level and (not is_scalar or not _is_undefined(document, name)):
        return key
    if name in listed_in(document, "game", "strategies") and is_scalar:
        raise Mistake(key, f'is a strategy; to start it there, set initial.x to {{ "{name}" = {value} }}')
    if name in section_of(document, "variables") and is_scalar:
        raise Mistake(key, f"is a variable; to start it there, set variables.{name}.start")
    if not homes or _is_undefined(document, name):
        return key if isinstance(value, Mapping) else f"parameters.{name}"
    written = (
        ["run"] if name in _OF_ANY_RUN else [home for home in homes if _is_written(document, home, name)]
    )
    if len(written) != 1:
        choices = " or ".join(f"{home}.{name}" for home in written or homes)
        raise Mistake(key, f"is not a parameter of the scenario; for the key of that name, write {choices}")
    return f"{written[0]}.{name}"


def _is_written(document: Mapping[str, Any], section: str, name: str) -> bool:
    return any(name in table for table in sections_of(document, section))


def _is_undefined(document: Mapping[str, Any], name: str) -> bool:
    """Return whether a formula uses it as a parameter that is left for the caller to give."""
    defined = [*(listed_in(document, "space", "axes") or ["y"]), *listed_in(document, "game", "strategies")]
    return name not in defined and any(name in names_in(text) for text in formulas_in(document))
