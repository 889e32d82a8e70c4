"""Finding, reading and overriding a scenario."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from metapop.errors import Mistake, ScenarioError, scenario_error, suggest
from metapop.scenario.build import build_scenario
from metapop.scenario.overrides import apply_overrides
from metapop.scenario.scenario import Scenario
from metapop.scenario.shipped import shipped_scenarios
from metapop.scenario.text_files import Unreadable, read_text

ScenarioLike = Scenario | str | os.PathLike[str] | Mapping[str, Any]


def load_scenario(scenario: ScenarioLike, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read a file, a shipped scenario by name, or a dict of sections; or change a loaded Scenario.

    `overrides` maps keys such as "run.agents" to new values; None removes a key.
    """
    if isinstance(scenario, Scenario):
        if not overrides:
            return scenario
        document, name, source, folder = scenario.document, scenario.name, scenario.source, scenario.folder
    elif isinstance(scenario, Mapping):
        document, name, source, folder = scenario, "scenario", "scenario", Path.cwd()
    else:
        path, source = find_scenario(scenario), os.fspath(scenario)
        document, name, folder = read_document(path, source), path.stem, path.absolute().parent
    try:
        changed = apply_overrides(document, overrides or {})
    except Mistake as mistake:
        raise scenario_error(source, [mistake]) from None
    added = [key for key in _parameter_names(changed) if key not in _parameter_names(document)]
    return build_scenario(changed, name, source, folder, added)


def find_scenario(path_or_name: str | os.PathLike[str]) -> Path:
    text, shipped = os.fspath(path_or_name), shipped_scenarios()
    path = Path(os.path.expanduser(text))  # noqa: PTH111 - Path.expanduser raises on an unknown user
    if os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises on a name that is too long
        return path
    if text in shipped:
        return shipped[text]
    if os.path.isdir(path):  # noqa: PTH112
        raise ScenarioError(f"{text}: is a folder; name a scenario file in it")
    nearby = [str(file) for file in path.parent.glob("*.toml")] if len(text) < 250 else []
    remedy = suggest(text, [*nearby, *shipped], f"give a path, or one of {', '.join(shipped)}")
    raise ScenarioError(f"{text}: no such scenario file; {remedy}")


def read_document(path: Path, source: str) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except Unreadable as error:
        raise ScenarioError(f"{source}: {error}") from None
    except (ValueError, RecursionError) as error:
        remedy = 'put formulas and names in quotes, as in "2/3", close each bracket, and give each key once'
        raise ScenarioError(f"{source}: not valid TOML: {error}; {remedy}") from None


def _parameter_names(document: Mapping[str, Any]) -> Mapping[str, Any]:
    parameters = document.get("parameters")
    return parameters if isinstance(parameters, Mapping) else {}
