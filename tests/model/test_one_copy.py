"""Where nothing is random, one subpopulation is computed. It must give what computing each would."""

import pickle
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import assert_same, document

import metapop
from metapop import MetapopModel, ScenarioError
from metapop.engine import size
from metapop.engine.ensemble import Ensemble
from metapop.model.shard_model import run_shard

START = {"x": [0.5, 0.3, 0.2], "y": [1, 0]}
MOVING = {
    "game": {"strategies": ["a", "b", "c"], "payoff": [[0, -1, "1 + east/9"], [1, 0, -1], [-1, 1, 0]]},
    "space": {"axes": ["east", "north"], "range": [-2, 2]},
    "motion": {"drift": ["a", "b - c"]},
    "initial": START,
    "observables": {"ahead": "a > b"},
    "record": {"frames": 8, "tracked": 7, "x_bins": 9, "y_bins": 5},
    "run": {"agents": 5000, "duration": 6, "seed": 3, "steps": 256},
}
# The same law, but as a mixture, of which each subpopulation is computed.
EACH = MOVING | {"initial": [START, START]}


def assert_same_tables(first, second):
    for table in ("summary", "trajectories", "mutations"):
        pd.testing.assert_frame_equal(getattr(first, table), getattr(second, table), check_exact=True)
    xr.testing.assert_identical(first.grids, second.grids)


@pytest.fixture
def sizes(monkeypatch):
    """Of the ensembles that make a summary."""
    seen, tallies = set(), Ensemble.tallies
    monkeypatch.setattr(
        Ensemble, "tallies", lambda self, *frames: seen.add(self.size) or tallies(self, *frames)
    )
    return seen


@pytest.mark.parametrize("tracked", [0, 7, "all"])
def test_one_copy_gives_the_tables_of_all(sizes, tracked):
    one = metapop.simulate(MOVING, overrides={"record.tracked": tracked})
    assert sizes == {1}
    assert_same_tables(one, metapop.simulate(EACH, overrides={"record.tracked": tracked}))
    assert sizes == {1, 5000}
    assert one.summary["outside"].iloc[[0, -1]].tolist() == [0, 1]


@pytest.mark.parametrize("agents", [10**8, 10**12])
@pytest.mark.parametrize("through_disk", [False, True])
def test_any_number_of_copies_has_the_same_shares(monkeypatch, agents, through_disk):
    few = metapop.simulate(MOVING)
    if through_disk:
        monkeypatch.setattr(size, "_MOST_TRACKED_IN_MEMORY", 10)
    many = metapop.simulate(MOVING, overrides={"run.agents": agents})
    assert many.info["agents"] == many.grids.attrs["agents"] == agents
    pd.testing.assert_frame_equal(many.summary, few.summary, check_exact=True)
    pd.testing.assert_frame_equal(many.trajectories, few.trajectories, check_exact=True)
    xr.testing.assert_allclose(many.grids, few.grids, rtol=1e-14, atol=0)


def test_trajectories_of_copies_go_through_the_disk_in_shards(monkeypatch):
    everyone = {"record.tracked": "all"}
    expected = metapop.simulate(EACH, overrides=everyone)
    monkeypatch.setattr(size, "_MOST_TRACKED_IN_MEMORY", 1000)
    monkeypatch.setattr(size, "_MOST_TRACKED_PER_SHARD", 1000)
    assert_same_tables(metapop.simulate(MOVING, overrides=everyone), expected)


def test_copies_go_on_from_a_snapshot():
    spec, everyone, saved = metapop.load_scenario(MOVING, {"record.frames": 128}), range(5000), []
    unbroken = run_shard(spec, everyone, on_pause=lambda share, take: saved.append(deepcopy(take())))
    assert 0 < saved[-1]["steps_taken"] < 256
    np.testing.assert_equal(run_shard(spec, everyone, saved=saved[-1]), unbroken)


def test_mixing_among_copies_changes_nothing():
    mixing = {"mixing": {"rate": 3, "cell": 0.5}}
    assert_same(metapop.simulate(MOVING | mixing), metapop.simulate(MOVING))


@pytest.mark.may_warn("steps are too coarse", "the step was too coarse")
def test_warnings_count_every_copy():
    rough = {"run.steps": 8, "run.duration": 20}
    one, each = (metapop.simulate(given, overrides=rough).warnings for given in (MOVING, EACH))
    assert [w for w in one if "too coarse" in w] == [w for w in each if "too coarse" in w] != []


@pytest.mark.parametrize("more", [{}, {"mixing": {"rate": 3, "cell": 0.5}}])
@pytest.mark.parametrize("frame", [0, 3])
def test_copies_part_when_one_is_set(more, frame):
    models = MetapopModel(MOVING | more), MetapopModel(EACH | more)
    for model in models:
        for _ in range(frame):
            model.step()
        model.tracked_agents[2].x = [0.1, 0.1, 0.8]
        list(model.agents)[4999].east = -1
        model.run_model()
    one, each = (model.result() for model in models)
    assert one.summary["a_sd"].iloc[-1] > 0
    kept = [name for name in one.summary if not name.endswith("_se")]
    np.testing.assert_allclose(one.summary[kept], each.summary[kept], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(one.trajectories, each.trajectories, atol=1e-12)
    np.testing.assert_allclose(models[0].x, models[1].x, atol=1e-12)
    assert "5,000 subpopulations" in repr(one)


def test_a_model_of_copies_shows_each_and_can_be_copied():
    model, each = MetapopModel(MOVING), MetapopModel(EACH)
    model.step()
    each.step()
    model = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(model.y, each.y)
    np.testing.assert_array_equal(list(model.agents)[-1].x, each.x[-1])
    wide = ((-9, 9), (-9, 9))
    np.testing.assert_allclose(*(m.present_frame(wide).grids["occupancy"] for m in (model, each)))
    pd.testing.assert_frame_equal(*(m.datacollector.get_agent_vars_dataframe() for m in (model, each)))


def test_a_huge_model_of_copies_runs_but_cannot_show_each():
    model = MetapopModel(document(game__payoff=[[1, 1], [0, 0]], run__agents=10**12))
    model.run_model()
    assert model.summary["a_mean"] == pytest.approx(1 / (1 + np.exp(-1)), abs=1e-5)
    for name in ("x", "agents"):
        with pytest.raises(ScenarioError, match=r"run\.agents: the run needs"):
            getattr(model, name)
