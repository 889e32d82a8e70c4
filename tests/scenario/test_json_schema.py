import json
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft7Validator
from support import document

from metapop.cli.entry import run_command
from metapop.scenario.document.json_schema import json_schema
from metapop.scenario.document.schema import schema as file_schema

JSON_SCHEMA = json_schema()


def test_the_command_prints_a_schema_that_the_shipped_scenarios_meet(capsys):
    assert run_command(["schema"]) == 0
    schema = json.loads(capsys.readouterr().out)
    Draft7Validator.check_schema(schema)
    for path in (Path(__file__).parents[2] / "scenarios").glob("*.toml"):
        Draft7Validator(schema).validate(tomllib.loads(path.read_text(encoding="utf-8")))


def test_it_has_the_keys_that_the_loader_has_and_the_manual_has_them_too():
    manual = "".join(
        page.read_text(encoding="utf-8") for page in (Path(__file__).parents[2] / "docs").glob("*.md")
    )
    sections = JSON_SCHEMA["properties"]
    assert set(sections) == set(file_schema().names)
    tables = sections | {
        **{name: sections[name]["anyOf"][0] for name in ("game", "initial")},
        **{name: sections[name]["additionalProperties"] for name in ("fields", "variables")},
    }
    for name, keys in file_schema().keys.items():
        assert set(tables[name]["properties"]) == set(keys)
        assert [key for key in keys if f".{key}`" not in manual and f"{key} = " not in manual] == []


@pytest.mark.parametrize(
    "changes",
    [{"motion__difusion": 1}, {"run__duration": None}, {"space__boundary": "wall"}, {"game__payoff": [1, 2]}],
)
def test_it_notices_mistakes(changes):
    assert Draft7Validator(JSON_SCHEMA).is_valid(document())
    assert not Draft7Validator(JSON_SCHEMA).is_valid(document(**changes))
