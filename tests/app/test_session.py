"""The page's logic, without a browser."""

import logging
import zipfile

import numpy as np
import pytest
from support import assert_same, scenario

import metapop
from metapop.app.downloads import scenario_download
from metapop.app.drawings.view import View
from metapop.app.session import PageModel, Session


@pytest.mark.long
def test_moving_every_slider_to_its_ends_compiles_nothing(caplog, monkeypatch, tmp_path):
    session = Session(metapop.load_scenario("drift_mutation", {"run.agents": 10}))
    PageModel(session)
    monkeypatch.setenv("METAPOP_CACHE_DIR", str(tmp_path))
    caplog.set_level(logging.INFO, "metapop.compiler")
    for name, slider in session.base.sliders.items():
        for value in (slider.low, slider.high):
            session.enter(f"parameters.{name}", {0: str(value)})
            session.new_model().step()
        assert f"parameters.{name}" in session.changes
    assert not caplog.records


def test_a_wider_view_is_the_density_of_a_wider_range():
    changes = {
        "space__axes": ["u", "v"],
        "motion__diffusion": 2,
        "game__fitness": ["u", 0],
        "run__agents": 3000,
    }
    narrow, wide = (
        metapop.MetapopModel(scenario(**changes, run__steps=16, space__range=window))
        for window in ([0, 2], [-3, 5])
    )
    for model in (narrow, wide):
        model.run_model()
    seen, expected = View(widening=4).frame(narrow), View().frame(wide)
    assert seen.windows == expected.windows
    assert 0 < seen.outside == pytest.approx(expected.outside)
    for name, grid in expected.grids.items():
        np.testing.assert_allclose(seen.grids[name], grid, atol=1e-9)


def saved(session, folder):
    name, data = scenario_download(session.base, session.changes)
    (folder / name).write_bytes(data)
    return folder / name


@pytest.mark.parametrize("unpacked", [False, True])
@pytest.mark.parametrize("reads", ["table", "map"])
def test_a_scenario_with_files_downloads_as_an_archive_that_runs(tmp_path, reads, unpacked):
    (tmp_path / "start.csv").write_text("a,b,y\n0.25,0.75,1\n")
    with_table = scenario(initial={"file": str(tmp_path / "start.csv")}, motion__diffusion=1, run__seed=None)
    session = Session(with_table if reads == "table" else metapop.load_scenario("two_hills", agents=50))
    file, model = saved(session, tmp_path), PageModel(session)
    assert file.name == f"{session.base.name}.zip"
    if unpacked:
        with zipfile.ZipFile(file) as archive:
            archive.extractall(tmp_path / "unpacked")
        file = tmp_path / "unpacked/scenario.toml"
    model.run_model()
    assert_same(metapop.simulate(file), model.result())


def test_payoffs_from_a_table_download_as_text(tmp_path):
    (tmp_path / "payoff.csv").write_text(",a,b\na,1,2\nb,3,4\n")
    file = saved(Session(scenario(game__payoff={"file": str(tmp_path / "payoff.csv")})), tmp_path)
    assert file.name == "scenario.toml"
    assert metapop.load_scenario(file).document["game"]["payoff"] == [[1, 2], [3, 4]]


@pytest.mark.long
def test_going_back_to_an_invalid_edit_runs_that_scenario_and_downloads_nothing(tmp_path):
    session = Session(scenario())
    for text in ("3", "-1"):
        session.enter("run.duration", {0: text})
        session.new_model()
    for choice in ("plain", session.choice):
        session.choose(choice)
        model = session.new_model()
    assert (model.spec.strategies, model.spec.run.duration) == (("a", "b"), 3)
    assert PageModel(session).spec is model.spec
    assert "run.duration" in session.refusal
    with pytest.raises(metapop.ScenarioError, match=r"run\.duration"):
        saved(session, tmp_path)


@pytest.mark.long
def test_reset_repeats_a_run_whose_seed_was_drawn():
    session = Session(scenario(motion__diffusion=1, run__seed=None))
    session.enter("run.duration", {0: "2"})
    assert session.new_model().seed == PageModel({"of_tab": session}).seed == session.new_model().seed
