import gc
import weakref
from functools import partial

import mesa
import numpy as np
import pandas as pd
import pytest
from model_support import AT_THE_END, small
from support import scenario

import metapop
from metapop import MetapopModel, ScenarioError, Subpopulation
from metapop.scenario.shipped import shipped_scenarios


def test_each_step_goes_to_the_next_recorded_time():
    model, times = small(), []
    assert isinstance(model, mesa.Model)
    while model.running:
        model.step()
        times.append((model.steps, model.t))
    assert times == [(1, 7.5), (2, 15), (3, 22.5), (4 + AT_THE_END, 30)]
    model.step()
    assert (model.t, len(model.result().summary)) == (30, 5)


def test_agent_objects_are_made_only_on_demand(monkeypatch):
    made = []
    register = MetapopModel.register_agent
    monkeypatch.setattr(MetapopModel, "register_agent", lambda model, a: made.append(register(model, a)))
    model = small()
    model.run_model()
    model.datacollector.get_agent_vars_dataframe(), model.result(), model.x, model.y
    assert not made
    assert len(model.agents_by_type[Subpopulation]) == len(model.agents) == len(made) == 500


def test_agents_are_views_of_the_ensemble():
    model = small()
    agents = list(model.agents)
    model.step()
    assert all(isinstance(agent, mesa.Agent) for agent in agents)
    assert [agent.unique_id for agent in agents] == list(range(1, 501))
    np.testing.assert_array_equal([agent.x for agent in agents], model.x)
    np.testing.assert_array_equal([agent.y for agent in agents], model.y)


def test_select_agg_and_groupby_agree_with_the_tallies():
    model = small()
    for _ in range(3):
        model.step()
    agents, summary = model.agents, model.summary
    assert len(agents.select(lambda agent: agent.y[0] > 1)) / 500 == pytest.approx(
        summary["moved_right_mean"]
    )
    assert agents.agg("hawk", np.mean) == pytest.approx(summary["hawk_mean"])
    assert agents.agg("mutations", np.mean) == pytest.approx(summary["mutations_mean"])
    counts = agents.groupby("cell").count()
    assert counts.pop(None) / 500 == summary["outside"] > 0
    assert counts == {cell: round(500 * share) for cell, share in np.ndenumerate(model.density) if share}


def test_setting_x_and_y_is_like_starting_there():
    deterministic = {"parameters.sigma": 0, "parameters.lambda": 0, "run.agents": 2, "run.steps": 256}
    model = MetapopModel("drift_mutation", overrides=deterministic)
    agent = list(model.agents)[1]
    agent.x, agent.y = [0.1, 0.9], -2
    assert model.summary["y_mean"] == -1
    model.run_model()
    fresh = MetapopModel(model.spec, overrides={"initial": {"x": [0.1, 0.9], "y": -2}})
    fresh.run_model()
    np.testing.assert_array_equal([*agent.x, *agent.y], [*fresh.x[0], *fresh.y[0]])
    assert "does not reproduce" in model.result().warnings[-1]


def test_a_state_that_cannot_be_is_refused():
    agent = next(
        iter(MetapopModel(scenario(space={"axes": ["east", "north"], "boundary": "reflect"})).agents)
    )
    for name, value, said in [
        ("x", [0.6, 0.6], "sum to 1.2"),
        ("x", [1], "one finite number each"),
        ("y", [0, np.nan], "one finite number each"),
        ("north", 6, "beyond the walls"),
    ]:
        with pytest.raises(ValueError, match=said):
            setattr(agent, name, value)
    with pytest.raises(ValueError, match="read-only"):
        agent.x[0] = 1
    with pytest.raises(AttributeError, match="set x"):
        agent.a = 1
    with pytest.raises(TypeError, match="fixed"):
        agent.remove()
    agent.north, agent.label = 2, "mine"
    assert (agent.x.tolist(), agent.y.tolist(), agent.label) == ([0.5, 0.5], [0, 2], "mine")


@pytest.mark.parametrize("name", ["x", "y", "density"])
@pytest.mark.parametrize("scenario", ["plain", "drift"])
def test_the_models_arrays_refuse_a_change_that_would_be_lost(scenario, name):
    model = MetapopModel(scenario, agents=5, seed=1)
    with pytest.raises(ValueError, match="read-only"):
        getattr(model, name)[:] = 0.5
    with pytest.raises(AttributeError, match="no setter"):
        setattr(model, name, 0.5)
    assert getattr(model, name).copy().flags.writeable


def test_the_collector_gives_mesas_frames_with_the_users_reporters():
    model = small(
        model_reporters={"rightmost": lambda m: m.y.max(), "now": "t", "sum": [sum, [[1, 2]]]},
        agent_reporters={"jumps": "mutations", "odds": lambda agent: agent.hawk / agent.dove},
    )
    start = model.density.copy()
    model.run_model()
    assert isinstance(model.datacollector, mesa.DataCollector)
    totals, paths = (
        model.datacollector.get_model_vars_dataframe(),
        model.datacollector.get_agent_vars_dataframe(),
    )
    result = small().result()
    pd.testing.assert_frame_equal(totals[result.summary.columns], metapop.simulate(model.spec).summary)
    np.testing.assert_array_equal(totals["density"][0], start)
    assert totals["rightmost"].iloc[[0, -1]].tolist() == [0, model.y.max()]
    assert totals["now"].equals(totals["time"])
    assert set(totals["sum"]) == {3}
    assert paths.index.names == ["Step", "AgentID"]
    assert paths.index.tolist() == [(step, identity) for step in range(5) for identity in (1, 2, 3)]
    assert paths.columns.tolist() == ["time", "hawk", "dove", "y", "jumps", "odds"]
    np.testing.assert_array_equal(paths["odds"], paths["hawk"] / paths["dove"])


def test_a_reporter_cannot_hide_a_built_in_column():
    with pytest.raises(ValueError, match="recorded already"):
        small(model_reporters={"time": "t"})


def test_a_subclass_sees_every_step_as_it_is():
    class Watched(MetapopModel):
        def step(self):
            super().step()
            seen.append(self.y.mean() - self.summary["y_mean"])

    seen = []
    Watched("drift", agents=100).run_model()
    assert len(seen) == 256
    assert np.abs(seen).max() < 1e-12


def test_a_stock_collector_can_take_its_place():
    model = small()
    model.datacollector = mesa.DataCollector({"t": "t"}, {"share": "hawk"})
    model.run_model()
    assert model.datacollector.get_agent_vars_dataframe().shape == (4 * 500, 1)
    assert len(model.result().summary) == 5


@pytest.mark.parametrize("processes", [1, 2])
def test_batch_run_reports_the_end_of_each_run(processes):
    settings = {"run.agents": 300, "record.frames": 2, "record.tracked": 2}
    parameters = {"scenario": "drift_mutation", "G": [1, 2], "seed": [5, 6], **settings}
    rows = pd.DataFrame(
        mesa.batch_run(MetapopModel, parameters, number_processes=processes, display_progress=False)
    )
    assert len(rows) == 8
    assert set(rows["time"]) == {30}
    for (value, seed), group in rows.groupby(["G", "seed"]):
        alone = metapop.simulate(
            "drift_mutation", overrides=settings | {"parameters.G": value, "run.seed": seed}
        )
        assert set(group["hawk_mean"]) == {alone.summary["hawk_mean"].iloc[-1]}
        assert group["y"].tolist() == alone.trajectories["y"].tolist()[-2:]


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({}, [4]),
        ({"max_steps": 2}, [2]),
        ({"data_collection_period": 1}, [0, 1, 2, 3, 4]),
        ({"data_collection_period": 2}, [0, 2, 4]),
        ({"data_collection_period": 1, "max_steps": 2}, [0, 1, 2]),
    ],
)
@pytest.mark.parametrize("is_partial", [False, True])
def test_batch_run_reports_the_steps_that_it_is_asked_for(is_partial, options, steps):
    moving = {"scenario": scenario(record={"frames": 4, "tracked": 1}, motion__drift=4)}
    maker, parameters = (partial(MetapopModel, **moving), {}) if is_partial else (MetapopModel, moving)
    rows = pd.DataFrame(mesa.batch_run(maker, parameters, display_progress=False, **options))
    for column in (rows["Step"], 4 * rows["time"], rows["y_mean"], rows["y"]):
        assert column.tolist() == pytest.approx(steps)


def test_keywords():
    assert (small().seed, small(rng=9).seed, small(seed=8).seed) == (1, 9, 8)
    assert small(rng=np.random.default_rng(1)).seed != small(rng=np.random.default_rng(2)).seed
    with pytest.raises(ScenarioError, match='did you mean "sigma"'):
        small(sigm=1)


def test_no_shipped_scenario_fixes_its_seed(as_shipped):
    assert {metapop.load_scenario(name).run.seed for name in shipped_scenarios()} == {None}


def test_a_model_that_made_agents_is_freed():
    model = small()
    assert model.agents
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None


def test_a_row_that_is_half_collected_is_left_out_of_the_table():
    model = small()
    model.datacollector.model_vars["time"].append(1.0)
    assert model.datacollector.get_model_vars_dataframe()["time"].tolist() == [0]
