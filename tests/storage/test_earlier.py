"""A new result never costs an earlier one, or a file of the user's."""

import json
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import pytest
from support import assert_same, scenario, simulate

import metapop
from metapop.cli.entry import run_command
from metapop.storage.destination import FolderWarning


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def names(folder="."):
    return sorted(path.name for path in Path(folder).iterdir())


def save(result, **options):
    return result.save("out", **{"figures": False} | options)


@pytest.mark.may_warn("Moved the earlier result")
def test_each_earlier_result_opens_under_the_next_number():
    results = [simulate(run__duration=duration) for duration in (1, 2, 3, 4)]
    save(results[0])
    report = Path("out/report.html").read_bytes()
    with pytest.warns(metapop.MetapopWarning, match=r"in out to out\.earlier-1$") as caught:
        save(results[1])
    assert caught[0].filename == __file__
    assert_same(metapop.load_result("out.earlier-1"), results[0])
    assert Path("out.earlier-1/report.html").read_bytes() == report
    save(results[2])
    shutil.rmtree("out.earlier-1")
    save(results[3])
    assert names() == ["out", "out.earlier-2", "out.earlier-3"]
    for name, result in zip(names(), (results[3], *results[1:3]), strict=True):
        assert_same(metapop.load_result(name), result)


@pytest.mark.parametrize(
    "command",
    [
        ["run", "plain"],
        ["sweep", "plain", "--vary", "duration=1,2"],
        ["solve", "plain", "--equation", "replicator-mutator"],
        ["portrait", "plain"],
        ["equilibria", "plain", "--axis", "t"],
        ["fixation", "plain", "--set", "population.size=5"],
    ],
    ids=lambda command: command[0],
)
def test_commands_move_only_what_differs_and_say_so(command, capsys):
    def said(win, *options):
        assert run_command([*command, "--set", f"win={win}", "--out", "out", "--no-figures", *options]) == 0
        return [line for line in capsys.readouterr().err.splitlines() if not line.startswith("Warning")]

    assert said(3) == said(3) == said(4, "--overwrite") == []
    assert names() == ["out"]
    assert said(5, "--quiet") == ["Moved the earlier result in out to out.earlier-1"]
    assert "win = 4" in Path("out.earlier-1/scenario.toml").read_text()


@pytest.mark.may_warn("Moved the earlier result")
@pytest.mark.parametrize("overwrite", [False, True])
def test_a_sweep_and_a_run_share_a_folder(overwrite):
    options = {"out": "out", "figures": False, "overwrite": overwrite}
    metapop.simulate(scenario(), **options)
    metapop.sweep(scenario(), {"duration": [1, 2]}, **options)
    metapop.simulate(scenario(), **options)
    assert names() == ["out", *["out.earlier-1", "out.earlier-2"] * (not overwrite)]


@pytest.mark.may_warn("Moved the earlier result", "has changed since")
def test_the_users_files_stay_and_the_earlier_result_keeps_what_it_needs():
    first = simulate()
    folder = save(first)
    (folder / "scenario.toml").write_text("# mine\n" + (folder / "scenario.toml").read_text())
    (folder / "deep/empty").mkdir(parents=True)
    (folder / "notes.txt").write_text("notes")
    (folder / "trajectories.parquet").symlink_to((folder / "trajectories.parquet").rename("big").absolute())
    save(simulate(run__duration=2))
    assert (folder / "notes.txt").read_text() == "notes"
    assert (folder / "deep/empty").is_dir()
    assert (folder / "scenario.kept-1.toml").read_text().startswith("# mine")
    assert not {"notes.txt", "deep"} & set(names("out.earlier-1"))
    assert_same(metapop.load_result("out.earlier-1"), first)


@pytest.mark.parametrize(
    "changes",
    [
        {"run__seed": None},
        {"run__seed": None, "run__replicates": 2},
        {"motion__diffusion": 1, "run__agents": 9},
    ],
)
def test_the_same_result_leaves_no_copy(changes):
    with warnings.catch_warnings(action="error", category=FolderWarning):
        for threads in (1, 2):
            metapop.simulate(scenario(**changes), out="out", figures=False, threads=threads)
        save(metapop.load_result("out"))
        metapop.simulate("out/scenario.toml", out="out", figures=False)
    assert names() == ["out"]


@pytest.mark.may_warn("Moved the earlier result")
def test_the_same_result_without_figures_keeps_them():
    result = simulate()
    save(result, figures=True)
    assert run_command(["plot", "out", "--format", "svg"]) == 0
    drawn = {path: path.read_bytes() for path in [*Path("out/figures").iterdir(), Path("out/report.html")]}
    save(result)
    assert {path: path.read_bytes() for path in drawn} == drawn
    assert names() == ["out"]
    # They are still the result's own, and leave with it.
    save(simulate(run__duration=2))
    assert "figures" not in names("out")
    assert len(names("out.earlier-1/figures")) == len(drawn) - 1


@pytest.mark.may_warn("Moved the earlier result")
def test_the_same_scenario_and_seed_with_other_numbers_is_kept():
    spec = scenario(run={"duration": 1, "agents": 3, "seed": 1, "steps": 4}, record__frames=2)
    unfinished, by_hand = metapop.MetapopModel(spec), metapop.MetapopModel(spec)
    next(iter(by_hand.agents)).x = [0.9, 0.1]
    by_hand.run_model()
    whole = metapop.simulate(spec)
    of_another_release = replace(whole, summary=whole.summary.assign(a_mean=0.4))
    for result in (unfinished.result(), by_hand.result(), of_another_release, whole):
        save(result)
    assert names() == ["out", "out.earlier-1", "out.earlier-2", "out.earlier-3"]


@pytest.mark.may_warn("Moved the earlier result")
def test_the_same_table_for_another_question_is_kept():
    for y in (1, -1):
        spec = scenario(game__payoff=[["y*y", "y*y"], [0, 0]])
        metapop.equilibria(spec, "t", at={"y": y}).save("out", figures=False)
    assert json.loads(Path("out.earlier-1/run.json").read_text())["held"]["y"] == 1


@pytest.mark.may_warn("Moved the earlier result")
def test_a_folder_of_format_1_is_kept_whole():
    old = Path(__file__).with_name("format_1")
    shutil.copytree(old, "out")
    save(simulate())
    assert_same(metapop.load_result("out.earlier-1"), metapop.load_result(old))


def test_drawing_the_figures_of_a_finished_run_leaves_no_copy():
    for figures in (False, True):
        metapop.simulate(scenario(), out="out", figures=figures, resume=True)
    assert (names(), "figures" in names("out")) == (["out"], True)
