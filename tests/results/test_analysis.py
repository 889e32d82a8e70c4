import dataclasses

import numpy as np
import pandas as pd
import pytest
from support import scenario, simulate

import metapop

CLINE = {
    "initial": {"x": ["y^2", "1 - y^2"], "y": {"distribution": "uniform", "low": 0, "high": 1}},
    "space__range": [0, 1],
    "run__agents": 100_000,
    "record": {"frames": 1, "y_bins": 10},
}


def test_marginals_follow_the_law():
    result = simulate(**CLINE)
    edges = np.linspace(0, 1, 51)
    for name, expected in (
        ("y", np.full(10, 0.1)),
        ("a", np.diff(edges**0.5)),
        ("b", np.diff(-((1 - edges) ** 0.5))),
    ):
        marginal = result.marginal(name)
        assert marginal.dims == ("time", name)
        assert (np.abs(marginal[0] - expected) < 4.5 * np.sqrt(expected / 100_000)).all()
    with pytest.raises(ValueError, match='did you mean "y"'):
        result.marginal("Y")


def test_composition_along_one_axis_is_within_its_stated_error():
    composition = simulate(**CLINE).composition()
    assert composition.dims == ("time", "strategy", "y")
    expected = np.diff(np.linspace(0, 1, 11) ** 3) / 0.3
    assert (
        np.abs(composition.sel(time=0, strategy="a") - expected).max()
        < composition.attrs["binning_error"]
        == 0.01
    )
    np.testing.assert_allclose(composition.sum("strategy"), 1)


def test_composition_on_two_axes_is_exact_and_blank_where_nobody_is():
    result = simulate(
        space={"axes": ["u", "v"], "range": [0, 2]},
        initial={"x": ["u*v", "1 - u*v"], "y": {"distribution": "uniform", "low": 0, "high": 1}},
        run__agents=500,
        record={"frames": 1, "y_bins": 4, "tracked": "all"},
    )
    start = result.trajectories.query("time == 0")
    expected = start.groupby(start["v"] > 0.5)["b"].mean()
    np.testing.assert_allclose(
        result.composition("v").sel(time=0, strategy="b"), [*expected, np.nan, np.nan], atol=1e-9
    )


def test_a_replay_from_a_saved_run_is_the_path_that_tracking_would_have_kept(small_result, tmp_path):
    everyone = metapop.simulate(small_result.scenario, overrides={"record.tracked": "all"})
    last = int(everyone.mutations["AgentID"].max())
    assert last > small_result.scenario.record.tracked
    replay = metapop.load_result(small_result.save(tmp_path / "run", figures=False)).replay(last)
    assert len(replay.mutations) > 0
    for name, table in replay._asdict().items():
        expected = getattr(everyone, name).query("AgentID == @last").reset_index(drop=True)
        pd.testing.assert_frame_equal(table, expected, check_exact=True)


def test_a_replay_needs_no_tracking():
    result = simulate(motion__diffusion=1, record__tracked=0)
    assert result.replay(1).trajectories["y"].tolist() == result.summary["y_mean"].tolist()


def test_a_replay_that_could_mislead_is_refused(small_result):
    with pytest.raises(ValueError, match="1 to 3,000"):
        small_result.replay(0)
    other = metapop.load_scenario(small_result.scenario, {"parameters.G": 2})
    with pytest.raises(metapop.ResultError, match="does not come out as recorded"):
        dataclasses.replace(small_result, scenario=other).replay(500)
    model = metapop.MetapopModel(scenario())
    with pytest.raises(ValueError, match="has no space"):
        model.agents.set("y", 1)
    model.agents.set("x", [1, 0])
    with pytest.raises(metapop.ResultError, match="was set during the run"):
        model.result().replay(1)
