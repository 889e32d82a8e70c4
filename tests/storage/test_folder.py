import json
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import assert_same, simulate

import metapop
from metapop import ResultError
from metapop.scenario.saving import data_digests

DATA = {"summary.csv", "density.nc", "trajectories.parquet", "mutations.parquet", "scenario.toml", "run.json"}
FILES = DATA | {"report.html"}


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


@pytest.fixture
def saved(small_result, tmp_path):
    return small_result.save(tmp_path / "result", figures=False)


def test_a_saved_result_loads_back_to_the_bit(small_result, saved):
    loaded = metapop.load_result(saved)
    assert_same(loaded, small_result)
    assert loaded.scenario.name == "drift_mutation"


def test_the_files_open_without_metapop(saved):
    assert set(contents(saved)) == FILES
    assert pd.read_csv(saved / "summary.csv").columns[[0, 1, 2, 3, -2, -1]].tolist() == (
        ["time", "hawk_mean", "hawk_sd", "hawk_se", "mutations_se", "outside"]
    )
    assert xr.load_dataset(saved / "density.nc")["density"].sizes == {"time": 33, "hawk": 50, "y": 50}
    assert list(pd.read_parquet(saved / "trajectories.parquet")) == [
        "Step",
        "AgentID",
        "time",
        "hawk",
        "dove",
        "y",
    ]
    assert list(pd.read_parquet(saved / "mutations.parquet")) == ["AgentID", "time", "from", "to", "amount"]
    assert json.loads((saved / "run.json").read_text())["format"] == 2


@pytest.mark.may_warn("were scaled")
def test_the_saved_scenario_repeats_the_run_without_its_table(tmp_path):
    table = tmp_path / "start.csv"
    table.write_text("a,b,y\n0.1,0.9,1\n0.333,0.666,2\n")
    result = simulate(initial={"file": str(table)}, motion__diffusion=1, run={"duration": 1})
    folder = result.save(tmp_path / "result", figures=False)
    table.unlink()
    again = metapop.simulate(folder.rename(tmp_path / "moved") / "scenario.toml")
    pd.testing.assert_frame_equal(again.trajectories, result.trajectories, check_exact=True)


@pytest.mark.long
def test_overwriting_removes_its_own_files_and_keeps_all_others(small_result, tmp_path):
    folder = small_result.save(tmp_path / "result")
    mine = {
        "notes.txt": b"notes",
        "figures/mine.png": b"mine",
        "deep/er/file": b"deep",
        "figures/density.png": b"drawn on",
    }
    for name, data in (mine | {"summary.csv": b"edited"}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    simulate().save(folder, figures=False, overwrite=True)
    found = contents(folder)
    assert set(found) == {*FILES, *mine, "summary.kept-1.csv"}
    assert {name: found[name] for name in mine} == mine
    assert found["summary.kept-1.csv"] == b"edited"
    assert metapop.load_result(folder).scenario.strategies == ("a", "b")
    assert [path.name for path in tmp_path.iterdir()] == ["result"]


@pytest.mark.long
def test_links_are_kept_and_never_followed(small_result, tmp_path):
    folder = small_result.save(tmp_path / "result")
    elsewhere = (folder / "figures").rename(tmp_path / "elsewhere")
    (folder / "figures").symlink_to(elsewhere)
    before = contents(elsewhere)
    small_result.save(folder, figures=False)
    assert contents(elsewhere) == before
    assert (folder / "figures").is_symlink()


@pytest.mark.parametrize("name", ["summary.csv", "run.json"])
def test_a_folder_of_other_files_is_refused(small_result, tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(ResultError, match="folder"):
        small_result.save(tmp_path)
    assert contents(tmp_path) == {name: b"{}"}


@pytest.mark.parametrize("failure", [OSError("No space left on device"), KeyboardInterrupt()])
def test_a_failure_while_writing_leaves_the_earlier_result(saved, monkeypatch, failure):
    def fail(*args, **keywords):
        raise failure

    before = contents(saved.parent)
    monkeypatch.setattr(xr.Dataset, "to_netcdf", fail)
    for folder in (saved, saved.with_name("new")):
        with pytest.raises(type(failure)):
            simulate().save(folder)
    assert contents(saved.parent) == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.may_warn("Moved the earlier result")
def test_ctrl_c_between_the_renames_waits_for_a_whole_folder(saved, monkeypatch):
    def interrupted(path, target, rename=Path.rename):
        signal.raise_signal(signal.SIGINT)
        return rename(path, target)

    result = simulate()
    monkeypatch.setattr(Path, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt):
        result.save(saved, figures=False)
    assert metapop.load_result(saved).scenario.strategies == ("a", "b")
    assert {path.name for path in saved.parent.iterdir()} == {"result", "result.earlier-1"}


def test_files_left_aside_by_a_killed_run_come_back(small_result, saved):
    (saved / "notes.txt").write_text("notes")
    saved.rename(saved.with_name(".result.earlier-0123abcd"))
    small_result.save(saved, figures=False)
    assert set(contents(saved)) == FILES | {"notes.txt"}
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("name", sorted(DATA))
def test_a_damaged_file_is_named(saved, name):
    data = (saved / name).read_bytes()
    (saved / name).write_bytes(data[: len(data) // 2])
    with pytest.raises(ResultError, match=name):
        metapop.load_result(saved)


def test_an_edited_file_is_pointed_out(saved):
    (saved / "scenario.toml").write_text((saved / "scenario.toml").read_text().replace("G = 1.0", "G = 2.0"))
    with pytest.warns(metapop.MetapopWarning, match=r"scenario\.toml: has changed"):
        metapop.load_result(saved)


def test_a_newer_format_is_neither_read_nor_replaced(small_result, saved):
    (saved / "run.json").write_text('{"format": 3}')
    for action in (metapop.load_result, small_result.save):
        with pytest.raises(ResultError, match="upgrade metapop"):
            action(saved)


def test_a_folder_of_format_1_opens_whole(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "old")
    result = metapop.load_result(folder)
    assert result.summary["time"].tolist() == [0, 15, 30]
    assert result.trajectories.shape == (3 * 20, 6)
    assert len(result.mutations) == round(20 * result.summary["mutations_mean"].iloc[-1])
    assert result.replacements.shape == (0, 4)
    assert (result.density.sum(["hawk", "y"]) + result.summary["outside"]).to_numpy() == pytest.approx(1)
    assert metapop.simulate(result.scenario).summary.shape == result.summary.shape


def test_a_plain_game_of_format_1_keeps_the_axis_that_it_was_stored_with(tmp_path):
    result = metapop.load_result(Path(__file__).with_name("format_1_plain"))
    assert (result.density.dims, result.summary["y_mean"].tolist()) == (("time", "a", "y"), [0, 0, 0])
    again = metapop.simulate(result.scenario)
    assert (again.density.dims, "y_mean" in again.summary) == (("time", "a"), False)
    np.testing.assert_array_equal(again.density, result.density.sum("y"))
    np.testing.assert_allclose(result.replay(5).trajectories["a"], again.replay(5).trajectories["a"])
    assert_same(metapop.load_result(result.save(tmp_path / "new")), result)


@pytest.mark.parametrize("name", ["run:1", "s3:bucket", "Plön λ 鷹", "a#mode=zarr", "back\\slash"])
def test_any_name_serves_for_a_folder(small_result, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    small_result.save(name, figures=False)
    assert_same(metapop.load_result(name), small_result)


def test_netcdf_is_never_given_a_path_that_is_not_ascii(tmp_path, monkeypatch):
    """On Windows it could not open one."""

    def as_on_windows(path, *arguments, open_store=xr.backends.NetCDF4DataStore.open, **keywords):
        assert str(path).isascii()
        return open_store(path, *arguments, **keywords)

    (home := tmp_path / "Jürgen").mkdir()
    monkeypatch.setattr(xr.backends.NetCDF4DataStore, "open", as_on_windows)
    monkeypatch.setattr(tempfile, "tempdir", str(home))
    result = metapop.simulate("two_hills", overrides={"run.agents": 50, "record.frames": 2})
    loaded = metapop.load_result(result.save(home / "result", figures=False))
    assert_same(loaded, result)
    assert data_digests(loaded.scenario) == data_digests(result.scenario)


ON_THREADS = """
import sys, metapop
from concurrent.futures import ThreadPoolExecutor

def total(k):
    result = metapop.load_result(sys.argv[1])
    if k % 8 == 0:
        result.save(f"{sys.argv[1]}_{k}", figures=False)
    return float(result.density.sum())

print(*set(ThreadPoolExecutor(8).map(total, range(100))))
"""


@pytest.mark.long
def test_results_load_and_save_on_several_threads(saved, small_result):
    # In a process of its own, since the fault is a crash.
    printed = subprocess.check_output([sys.executable, "-c", ON_THREADS, saved], timeout=300)
    assert float(printed) == float(small_result.density.sum())
