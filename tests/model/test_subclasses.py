"""What Mesa's users do with a model: extend it, add agents and events, and run it in batches."""

import gc
import weakref
from dataclasses import dataclass

import mesa
import numpy as np
import pandas as pd
import pytest
from model_support import AT_THE_END, MESA, SMALL, Culling, Fox, Hunted, OwnCollector, small
from support import assert_same, scenario

from metapop import MetapopModel, MetapopWarning

needs_events = pytest.mark.skipif(not hasattr(mesa.Model, "schedule_event"), reason="needs Mesa 3.5")
TIMES = [0, 7.5, 15, 22.5, 30]


def batch(model, parameters, **options):
    return pd.DataFrame(mesa.batch_run(model, parameters, display_progress=False, **options))


def table(model):
    return model.datacollector.get_model_vars_dataframe()


@pytest.mark.parametrize("when", ["before", "after"])
def test_a_step_that_changes_the_agents_gives_the_same_in_a_batch(when):
    alone = Culling(when)
    alone.run_model()
    rows = batch(Culling, {"when": when})
    assert set(rows["hawk_mean"]) == {alone.summary["hawk_mean"]} == {table(alone)["hawk_mean"].iloc[-1]}
    assert rows["hawk"].tolist() == alone.x[:3, 0].tolist()
    assert set(zip(rows["Step"], rows["time"], rows["culls"], strict=True)) == {(4, 30, 4)}


def test_a_row_holds_the_end_of_the_whole_step():
    model = Culling("after")
    for step in range(1, 5):
        model.step()
        assert table(model)[["hawk_mean", "culls"]].iloc[-1].tolist() == pytest.approx(
            [model.x[:, 0].mean(), step]
        )
    assert model.result().summary["hawk_mean"].equals(table(model)["hawk_mean"])


def test_a_step_that_collects_chooses_the_moment():
    class Early(Culling):
        def cull(self):
            self.datacollector.collect(self)
            super().cull()

    model = Early()
    model.run_model()
    assert table(model)["culls"].tolist() == [0, 0, 1, 2, 3]


@pytest.mark.parametrize(
    ("collects", "times"),
    [("", TIMES[1:]), ("after", TIMES[1:]), ("before", TIMES[:-1]), ("start", TIMES), ("start after", TIMES)],
)
def test_a_collector_of_the_users_gets_one_row_a_step(collects, times):
    model = OwnCollector(collects)
    model.run_model()
    assert table(model)["t"].tolist() == times
    assert len(model.datacollector.get_agent_vars_dataframe()) == 60 * len(times)
    assert model.result().summary["time"].tolist() == TIMES

    last, every = (batch(OwnCollector, {"collects": collects}, data_collection_period=k) for k in (-1, 1))
    assert last["t"].tolist() == [times[-1]] * 60
    # Older versions take the row at position k for that of step k.
    if "start" in collects or MESA >= (3, 5):
        assert last["agent_t"].equals(last["t"])
        assert every["t"].tolist() == every["agent_t"].tolist() == np.repeat(times, 60).tolist()


@pytest.mark.parametrize(("collects", "times"), [("", TIMES[1:]), ("before", TIMES[:-1])])
def test_a_collector_of_agents_alone_gets_one_row_a_step(collects, times):
    class OfAgents(OwnCollector):
        def __init__(self):
            super().__init__(collects)
            self.datacollector = mesa.DataCollector(agent_reporters={"t": lambda agent: agent.model.t})

    model = OfAgents()
    model.run_model()
    assert model.datacollector.get_agent_vars_dataframe()["t"].tolist() == np.repeat(times, 60).tolist()


@pytest.mark.parametrize("stops_first", [True, False])
def test_a_model_can_stop_itself(stops_first):
    class Brief(MetapopModel):
        def step(self):
            self.running &= not (stops_first and self.steps == 2)
            super().step()
            self.running &= stops_first or self.steps != 2

    assert set(batch(Brief, {"scenario": "drift", **SMALL})["time"]) == {15}


def test_a_model_that_has_stopped_itself_can_go_on():
    class Pausing(MetapopModel):
        def step(self):
            super().step()
            seen.append(self.steps)
            self.running = False

    seen, model = [], Pausing("drift", overrides=SMALL)
    for _ in range(3):
        model.running = True
        model.run_model()
    assert seen == [1, 2, 3]


# Older versions take a step more, and report it if it ends the run.
@pytest.mark.parametrize(("steps", "row"), [(1, 1), (2, 2), (3, 3 + AT_THE_END), (4, 4)])
def test_a_batch_that_is_cut_short_reports_that_step(steps, row):
    rows = batch(MetapopModel, {"scenario": "drift", **SMALL}, max_steps=steps)
    assert set(zip(rows["Step"], rows["time"], strict=True)) == {(row, TIMES[row])}
    rows = batch(OwnCollector, {"collects": "start after"}, max_steps=steps)
    assert {*rows["t"], *rows["agent_t"]} == {TIMES[row]}


def test_a_step_past_the_end_does_nothing():
    exact, overrun = Culling(), Culling()
    exact.run_model()
    for _ in range(10):
        overrun.step()
    assert (overrun.culls, overrun.summary) == (4, exact.summary)


def test_a_reporter_is_called_once_a_row():
    class Counting(MetapopModel):
        def __init__(self):
            super().__init__("drift", overrides=SMALL, model_reporters={"news": self.take_news})
            self.news = ["start"]

        def take_news(self):
            return self.news.pop()

        def step(self):
            super().step()
            self.news.append(self.t)

    model = Counting()
    model.run_model()
    assert table(model)["news"].tolist() == ["start", *TIMES[1:]]


def test_a_step_can_read_the_row_that_it_is_making():
    class Reading(Culling):
        def cull(self):
            seen.append(self.datacollector.model_vars["culls"][-1])
            super().cull()

    seen, model = [], Reading()
    model.run_model()
    assert (seen, table(model)["culls"].tolist()) == ([0, 1, 2, 3], [0, 1, 2, 3, 4])


def test_a_step_may_go_on_twice():
    class Double(MetapopModel):
        def step(self):
            super().step()
            super().step()

    parameters = {"scenario": "drift", "model_reporters": [{"now": "t"}], **SMALL, "record.tracked": 0}
    assert batch(Double, parameters, data_collection_period=1)["now"].tolist() == TIMES


def test_a_dataclass_has_its_start():
    @dataclass(eq=False)
    class Stocked(MetapopModel):
        stock: int = 3

        def __post_init__(self):
            super().__init__("drift", overrides=SMALL, model_reporters={"stock": "stock"})

    read_first, stepped_first = Stocked(), Stocked()
    stepped_first.step()
    assert (table(read_first)["stock"].tolist(), table(stepped_first)["stock"].tolist()) == ([3], [3, 3])


def test_the_seed_that_ran_is_the_one_recorded():
    with pytest.warns(MetapopWarning, match="run.seed: is given as seed = 5 and as rng"):
        model = small(seed=5, rng=8)
    model.seed = None
    assert model.result().scenario.run.seed == 8


def test_reporters_see_what_a_constructor_sets_up_later():
    class Labelled(MetapopModel):
        def __init__(self):
            super().__init__(
                "drift",
                overrides=SMALL,
                model_reporters={"stock": "stock", "share": lambda m: 1 / m.counts["all"], "last": "last"},
                agent_reporters={"label": lambda agent: agent.label},
            )
            self.stock, self.counts = 5, {}
            self.agents.set("label", "old").set("y", 2)

        def step(self):
            super().step()
            self.last = self.t

    class Further(Labelled):
        def __init__(self):
            super().__init__()
            self.counts["all"] = 4

    model = Further()
    assert table(model)[["stock", "share", "y_mean", "last"]].to_numpy().tolist() == [[5, 0.25, 2, None]]
    model.run_model()
    assert table(model)["last"].tolist()[1:] == TIMES[1:]
    assert set(model.datacollector.get_agent_vars_dataframe()["label"]) == {"old"}


def test_a_misspelt_reporter_ends_the_first_step():
    model = small(model_reporters={"n": "sumary"})
    with pytest.raises(AttributeError, match="sumary"):
        model.run_model()
    assert not model.running


def test_agents_of_the_users_have_their_own_ids_and_reporters():
    model = Hunted()
    model.run_model()
    assert [agent.unique_id for agent in model.agents] == list(range(1, 311))
    meals = model.datacollector.get_agenttype_vars_dataframe(Fox)["meals"]
    assert meals.index.tolist() == [(step, k) for step in range(9) for k in range(301, 303 + step)]
    assert meals[8].tolist() == [fox.meals for fox in model.agents_by_type[Fox]]
    assert meals[8].sum() > 0


def test_ids_stay_apart_when_a_sample_of_a_table_runs(tmp_path):
    (tmp_path / "start.csv").write_text("a,b,y\n" + "0.5,0.5,0\n" * 40)
    model = MetapopModel(scenario(initial={"file": str(tmp_path / "start.csv")}, run__agents=10))
    own = mesa.Agent.create_agents(model, 40)
    assert len({agent.unique_id for agent in model.agents}) == 50
    next(iter(own)).remove()
    assert len(model.agents) == 49


@pytest.mark.parametrize("has_own_agents", [False, True])
def test_a_model_with_a_grid_is_freed(has_own_agents):
    if has_own_agents and MESA < (3, 4, 2):
        pytest.skip("this Mesa keeps every model whose agents it has numbered")
    model = Hunted() if has_own_agents else small()
    model.step()
    assert model.grid[0, 0].get_neighborhood(2)
    reference = weakref.ref(model)
    del model
    # Mesa remembers neighbourhoods until the next grid is made.
    assert small().grid
    gc.collect()
    assert reference() is None


@needs_events
@pytest.mark.parametrize("recurs", [False, True])
def test_an_event_acts_between_two_steps(recurs):
    def move_all(model):
        model.agents.set("y", 1)

    by_hand, scheduled = small(), small()
    for step in range(1, 5):
        by_hand.step()
        if step == 2:
            move_all(by_hand)

    def event():
        move_all(scheduled)

    if recurs:
        scheduled.schedule_recurring(event, mesa.time.Schedule(interval=10, start=2))
    else:
        scheduled.schedule_event(event, at=2)
    scheduled.run_model()
    assert_same(scheduled.result(), by_hand.result())


@needs_events
def test_an_observer_of_time_sees_the_present():
    model, gaps = small(), []

    def look(message):
        gaps.append(model.y.mean() - model.summary["y_mean"])

    model.observe("time", "changed", look)
    model.run_model()
    assert gaps == pytest.approx([0] * 4, abs=1e-12)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(("changes", "runs"), [({"seed": 4}, 1), ({}, 3)])
def test_iterations_differ_unless_the_seed_is_given(as_shipped, changes, runs):
    rows = batch(MetapopModel, {"scenario": "drift", **SMALL, **changes}, iterations=3)
    assert rows["y_mean"].nunique() == runs


@needs_events
@pytest.mark.filterwarnings("error::metapop.MetapopWarning")
def test_a_batch_can_give_the_seeds():
    assert batch(MetapopModel, {"scenario": "drift", **SMALL}, rng=[1, 2, 3])["y_mean"].nunique() == 3


def test_a_model_needs_a_scenario():
    with pytest.raises(TypeError, match=r"needs a scenario.*model_params"):
        MetapopModel(agents=5)
