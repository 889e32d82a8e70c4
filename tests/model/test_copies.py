import copy
import gc
import pickle
import subprocess
import sys
from pathlib import Path

import mesa
import pytest
from model_support import AT_THE_END, Fox, Hunted, small
from support import assert_same

from metapop import MetapopModel, RunError, Subpopulation
from metapop.engine import ensemble

COPIES = {"deepcopy": copy.deepcopy, "pickle": lambda model: pickle.loads(pickle.dumps(model))}
SETTINGS = {"run.agents": 2100, "record.frames": 4}


@pytest.fixture(params=COPIES)
def copied(request):
    return COPIES[request.param]


def finished(model):
    model.run_model()
    return model.result()


@pytest.mark.parametrize("steps", [0, 2])
@pytest.mark.parametrize("name", ["two_hills", "drift_mutation", "drift_mutation_mixing"])
def test_a_copy_goes_on_as_the_original_does(copied, name, steps):
    model = MetapopModel(name, overrides=SETTINGS)
    for _ in range(steps):
        model.step()
    twin = copied(model)
    assert_same(finished(twin), finished(model))
    assert twin.steps == model.steps == 4 + AT_THE_END


@pytest.mark.parametrize("name", ["drift_mutation", "drift_mutation_mixing"])
def test_a_copy_keeps_what_was_set_and_then_goes_its_own_way(copied, name):
    model = MetapopModel(name, overrides=SETTINGS)
    model.step()
    model.agents.set("y", 2)
    twin, other = copied(model), copied(model)
    other.agents.set("y", -2)
    assert (model.y == 2).all()
    assert_same(finished(twin), finished(model))
    assert finished(other).summary["y_mean"].iloc[-1] < 0 < model.summary["y_mean"]


def test_a_copy_reads_its_own_map(copied):
    expected = finished(MetapopModel("two_hills", overrides=SETTINGS))
    # Itself a copy, so that its map is shared with no other model.
    original = copied(MetapopModel("two_hills", overrides=SETTINGS))
    original.step()
    twin = copied(original)
    for field in original.spec.fields.values():
        field.table[-field.values.size :] = 0
    del original
    gc.collect()
    assert_same(finished(twin), expected)


def outcome(model):
    model.run_model()
    foxes = [(fox.unique_id, fox.cell.coordinate, fox.meals) for fox in model.agents_by_type[Fox]]
    cells = [([agent.unique_id for agent in cell.agents], cell.visits, cell.density) for cell in model.grid]
    collector = model.datacollector
    frames = collector.get_agent_vars_dataframe(), collector.get_agenttype_vars_dataframe(Fox)
    return foxes, cells, model.x.tolist(), [frame.to_csv() for frame in frames]


def test_a_copy_has_its_own_grid_agents_and_random_numbers(copied):
    model = Hunted()
    model.step()
    model.grid.remove_connection(model.grid[0, 0], model.grid[0, 1])
    twin = copied(model)
    assert twin.grid[0, 1] not in twin.grid[0, 0].neighborhood.cells
    assert all(agent.model is twin for agent in twin.grid.agents)
    assert outcome(twin) == outcome(model)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_copy_lacks_the_cells_and_layers_that_were_removed(copied):
    model = Hunted()
    model.grid.remove_cell(model.grid[0, 1])
    model.grid.remove_property_layer("food")
    grid = copied(model).grid
    assert [cell.coordinate for cell in grid.all_cells] == [cell.coordinate for cell in model.grid]
    assert {cell.coordinate for cell in grid[0, 0].neighborhood} == {(1, 0), (1, 1)}
    assert not hasattr(grid, "food")


def test_a_copy_fills_its_own_collector_of_the_users(copied):
    model = small()
    model.datacollector = mesa.DataCollector({"t": "t"})
    model.step()
    twin = copied(model)
    twin.run_model()
    assert [one.datacollector.model_vars["t"] for one in (model, twin)] == [[7.5], [7.5, 15, 22.5, 30]]


def test_an_agent_takes_its_model_along(copied):
    model = Hunted()
    for kind in (Fox, Subpopulation):
        agent = copied(next(iter(model.agents_by_type[kind])))
        assert agent in agent.model.grid.agents
        assert agent.model is not model


@pytest.mark.long
def test_a_pickle_goes_on_in_another_process(tmp_path):
    model = Hunted()
    model.step()
    (tmp_path / "model").write_bytes(pickle.dumps(model))
    program = (
        f"import pickle, sys; sys.path.append({str(Path(__file__).parents[1])!r})\n"
        "model = pickle.load(open('model', 'rb')); model.run_model(); pickle.dump(model, open('model', 'wb'))"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    back = pickle.loads((tmp_path / "model").read_bytes())
    assert back.t == model.spec.run.duration
    assert outcome(back) == outcome(model)


def test_a_copy_made_while_the_kernels_are_ahead_goes_on_too(copied):
    model, twins = small(), []
    model.run_model(lambda t: twins.append(copied(model)))
    for twin in twins:
        assert_same(finished(twin), model.result())


def test_a_pickle_of_another_version_is_refused(monkeypatch):
    saved = pickle.dumps(small())
    monkeypatch.setattr(ensemble, "source_key", lambda: "another")
    with pytest.raises(RunError, match="another version"):
        pickle.loads(saved)
