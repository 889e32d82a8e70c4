"""Finding, reading and overriding a scenario."""

import filecmp
import os
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

from metapop.errors import Mistake, ScenarioError, mistakes_in, scenario_error, suggest
from metapop.readers.text_files import Unreadable, decode, read_bytes
from metapop.scenario.archive import scenario_file_in
from metapop.scenario.base.unchecked import section_of
from metapop.scenario.build import build_scenario
from metapop.scenario.document.overrides import apply_overrides
from metapop.scenario.document.short_keys import keywords_as_overrides
from metapop.scenario.document.toml_text import parse_document
from metapop.scenario.naming import UNNAMED, name_of_file, take_name
from metapop.scenario.scenario import Scenario
from metapop.scenario.shipped import shipped_scenarios

ScenarioLike = Scenario | str | os.PathLike[str] | Mapping[str, Any]
MAX_SCENARIO_BYTES = 2_000_000


def load_scenario(
    scenario: ScenarioLike, overrides: Mapping[str, Any] | None = None, **changes: Any
) -> Scenario:
    """Read a file, a shipped scenario by name, or a dict of sections; or change a loaded Scenario.

    `overrides` maps keys such as "run.agents" to new values; None removes a key. A parameter needs no
    section, nor do `agents`, `replicates`, `seed`, `duration` and `steps`. Other keywords are overrides too,
    as in G=2.
    """
    given = {name: value for name, value in changes.items() if value is not None}
    overrides = {**(overrides or {}), **keywords_as_overrides(given)}
    notes: list[str] = []
    if isinstance(scenario, Scenario):
        if not overrides:
            return scenario
        document, name, source, folder = scenario.document, scenario.name, scenario.source, scenario.folder
    elif isinstance(scenario, Mapping):
        document, name, source, folder = scenario, UNNAMED, "scenario", Path.cwd()
    else:
        path, source = find_scenario(scenario), os.fspath(scenario)
        file = scenario_file_in(path, source)
        (document, notes), folder = _read_document(file, source), file.absolute().parent
        name = name_of_file(path, document)
        notes += _passed_over(source, path)
    try:
        document = apply_overrides(document, {})
        changed = apply_overrides(document, overrides)
        name = take_name(changed, name)
    except Mistake as mistake:
        raise scenario_error(source, [mistake]) from None
    except RecursionError:
        raise ScenarioError(f"{source}: is nested too deeply; remove some brackets") from None
    before = section_of(document, "parameters")
    added = [key for key in section_of(changed, "parameters") if key not in before]
    return build_scenario(changed, name, source, folder, added, notes)


def find_scenario(path_or_name: str | os.PathLike[str]) -> Path:
    text, shipped = os.fspath(path_or_name), shipped_scenarios()
    path = Path(os.path.expanduser(text))  # noqa: PTH111 - Path.expanduser raises on an unknown user
    if os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises on a name that is too long
        return path
    if text in shipped:
        return shipped[text]
    if os.path.isfile(f"{path}.toml"):  # noqa: PTH113
        return Path(f"{path}.toml")
    if os.path.isdir(path):  # noqa: PTH112
        raise ScenarioError(f"{text}: is a folder; name a scenario file in it")
    nearby = [str(file) for file in path.parent.glob("*.toml*")] if len(text) < 250 else []
    remedy = suggest(text, [*nearby, *shipped], f"give a path, or one of {', '.join(shipped)}")
    raise ScenarioError(f"{text}: no such scenario file; {remedy}")


def _passed_over(source: str, path: Path) -> list[str]:
    """Return a note if a shipped scenario's name hides a file of the user's that only has ".toml" added."""
    own = Path(f"{source}.toml")
    if source != path.stem or not os.path.isfile(own) or filecmp.cmp(own, path, shallow=False):  # noqa: PTH113
        return []
    return [f'this is the shipped scenario "{source}"; for the file in this folder, write {own}']


def _read_document(path: Path, source: str) -> tuple[dict[str, Any], list[str]]:
    """Return the document, and any notes on how it was read."""
    try:
        with mistakes_in(source):
            document, is_legacy = _parsed(read_bytes(path, MAX_SCENARIO_BYTES))
    except Unreadable as error:
        raise ScenarioError(f"{source}: {error}") from None
    return dict(document), ["the file is not UTF-8, and was read as Windows-1252"] * is_legacy


@lru_cache(maxsize=1)
def _parsed(data: bytes) -> tuple[dict[str, Any], bool]:
    """Keep the last, for loops of small runs. Overrides are applied to a copy."""
    text, is_legacy = decode(data)
    return parse_document(text), is_legacy
