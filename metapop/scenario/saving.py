"""A scenario as files that run anywhere."""

from copy import deepcopy

import tomli_w

from metapop.scenario.initial import Table
from metapop.scenario.scenario import Scenario
from metapop.scenario.table import table_text


def scenario_files(scenario: Scenario) -> dict[str, bytes]:
    """The contents of `scenario.toml` and of each table that it reads, by relative path."""
    document, files = deepcopy(dict(scenario.document)), {}
    sections = document["initial"] if isinstance(document["initial"], list) else [document["initial"]]
    for position, (section, law) in enumerate(zip(sections, scenario.initial.components, strict=True), 1):
        if isinstance(law, Table):
            section["file"] = f"inputs/initial_{position}.csv"
            files[section["file"]] = table_text(law, scenario.state_names).encode()
    return {"scenario.toml": tomli_w.dumps(document).encode(), **files}
