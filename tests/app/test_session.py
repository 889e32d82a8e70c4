"""The page's logic, without a browser."""

import io
import logging
import zipfile

import numpy as np
import pytest
from support import scenario

import metapop
from metapop.app.session import PageModel, Session
from metapop.app.view import View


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


def test_a_scenario_with_a_table_downloads_with_it(tmp_path):
    (tmp_path / "start.csv").write_text("a,b,y\n0.25,0.75,1\n")
    model = PageModel(Session(scenario(initial={"file": str(tmp_path / "start.csv")}, run__seed=None)))
    name, data = model.download_name, model.scenario_download()
    zipfile.ZipFile(io.BytesIO(data)).extractall(tmp_path / "unpacked")
    again = metapop.MetapopModel(tmp_path / "unpacked/scenario.toml")
    assert (name, again.seed, again.x.tolist()) == ("scenario.zip", model.seed, [[0.25, 0.75]])
