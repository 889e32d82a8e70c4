import json
from pathlib import Path

import pytest
from support import document

import metapop
from metapop.cli.entry import run_command
from metapop.scenario.saving import scenario_files


@pytest.fixture
def saved(tmp_path):
    (path := tmp_path / "scenario.toml").write_bytes(
        scenario_files(metapop.load_scenario("plain"))[path.name]
    )
    return path


def test_a_saved_scenario_runs_into_the_folder_of_its_name(saved, monkeypatch):
    monkeypatch.chdir(saved.parent)
    assert run_command(["scenario.toml", "--no-figures"]) == 0
    assert run_command(["outputs/plain/scenario.toml", "--no-figures"]) == 0
    assert [path.name for path in Path("outputs").iterdir()] == ["plain"]


def test_the_name_is_no_part_of_the_model(saved):
    assert metapop.load_scenario(saved).document == metapop.load_scenario("plain").document


def test_a_copy_has_the_name_of_its_file(saved):
    assert metapop.load_scenario(saved.rename(saved.with_name("mine.toml"))).name == "mine"


def test_a_name_can_be_set_unless_it_is_a_parameter():
    assert metapop.load_scenario("plain", {"name": "rich"}).name == "rich"
    spec = metapop.load_scenario(document(parameters={"name": 1}, motion__drift="name"), {"name": 2})
    assert (spec.name, spec.parameters["name"].node.value) == ("scenario", 2)


@pytest.mark.parametrize("name", ["../up", "/tmp/x", "a/b", "a/", "..", ".", "", "a\0", 5, ["a"]])
def test_a_name_is_never_a_path(saved, name):
    saved.write_text(saved.read_text().replace('"plain"', json.dumps(name), 1))
    with pytest.raises(metapop.ScenarioError, match=r"scenario\.toml: name: "):
        metapop.load_scenario(saved)


def test_a_file_called_dots_is_no_path_either(saved):
    assert metapop.load_scenario(saved.rename(saved.with_name("...toml"))).name == "scenario"
