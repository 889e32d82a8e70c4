import copy
import gc
import pickle
import weakref
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from mesa.discrete_space import Cell, CellAgent, Network, OrthogonalVonNeumannGrid
from support import assert_same, document

from metapop import MetapopModel, ScenarioError
from metapop.model import patches

NAMES = ["spring", "mill", "mouth", "pond"]
LINKS = [["spring", "mill", 2], ["mill", "mouth", 0.5]]
PATCHES = pd.DataFrame(
    {"patch": NAMES, "y": [0, 1, 3, 2], "food": [1, 0, -1, 0], "depth": [4, 3, 2, 1], "a": [1, 0, 0, 0.5]}
)


def model_of(reporters=None, **changes):
    settings = {"run__agents": None, "run__steps": 64, "mixing__rate": 1, "record__frames": 4}
    return MetapopModel(document(**settings | changes), agent_reporters=reporters)


def river(directed=True, **changes):
    return model_of(
        network={"edges": LINKS, "patches": PATCHES, "directed": directed},
        game__fitness=["food", 0],
        initial={"file": PATCHES.assign(b=1 - PATCHES["a"])},
        **changes,
    )


def lattice(size=(3, 4), boundary="reflect", **changes):
    return model_of(
        network={"shape": "lattice", "size": list(size)},
        space={"axes": list("uvw"[: len(size)]), "range": [0, 1], "boundary": boundary},
        initial__x=["u", "1 - u"],
        **changes,
    )


def ring(size=5, **changes):
    return model_of(network={"shape": "ring", "size": size}, **changes)


def around(cell):
    return {other.patch for other in cell.neighborhood}


@pytest.mark.parametrize(("directed", "of_mill"), [(True, {"mouth"}), (False, {"spring", "mouth"})])
def test_a_network_has_the_patches_and_their_links(directed, of_mill):
    grid = river(directed).grid
    assert isinstance(grid, Network)
    assert [around(grid[name]) for name in ("spring", "mill", "pond")] == [{"mill"}, of_mill, set()]
    name = grid.G.nodes(data="patch")
    assert [[name[j], name[i], weight] for j, i, weight in grid.G.edges(data="weight")] == LINKS
    assert grid.G.nodes[grid["mill"].coordinate]["depth"] == 3


@pytest.mark.parametrize("make", [river, lattice, ring])
def test_each_cell_holds_its_subpopulation(make):
    model = make()
    names = model.spec.network.names.tolist()
    for _ in range(2):
        for agent, name in zip(model.agents, names, strict=True):
            cell = agent.cell
            assert cell is model.grid.patches[name] is model.grid[agent.pos]
            assert (cell.agents, cell.patch, agent.patch, cell.empty) == ([agent], name, name, False)
            agent.x = [0.25, 0.75]
        model.step()


@pytest.mark.parametrize(
    ("size", "boundary"),
    [
        ((5,), "reflect"),
        ((5,), "periodic"),
        ((3, 4), ["periodic", "open"]),
        ((3, 4), ["reflect", "periodic"]),
        ((2, 1, 3), "periodic"),
    ],
)
def test_a_lattice_has_the_links_along_which_it_mixes(size, boundary):
    model = lattice(size, boundary)
    assert isinstance(model.grid, OrthogonalVonNeumannGrid)
    links = model.spec.network.incoming
    found = {(cell.patch - 1, other - 1) for cell in model.grid for other in around(cell)}
    assert found == set(zip(links.owners, links.others, strict=True))


def test_the_layers_of_a_lattice_follow_its_patches(tmp_path):
    (tmp_path / "food.csv").write_text("u,v,food\n0,0,0\n0,1,1\n1,0,2\n1,1,4\n")
    model = lattice(fields={"food": {"file": str(tmp_path / "food.csv")}}, game__fitness=["food", 0])
    np.testing.assert_allclose(model.grid.mean_a.data, [[1 / 6] * 4, [1 / 2] * 4, [5 / 6] * 4])
    model.step()
    model.grid[1, 2].agents[0].x = [1, 0]
    assert model.grid[1, 2].mean_a == pytest.approx(1)
    np.testing.assert_allclose(model.grid.mean_a.data, model.x[:, 0].reshape(3, 4))
    # Without mixing, log(a / b) grows at the rate `food`.
    alone = lattice(fields=model.spec.document["fields"], game__fitness=["food", 0], mixing=None)
    start = alone.x
    alone.run_model()
    growth = np.diff(np.log(start / alone.x)).reshape(3, 4)
    np.testing.assert_allclose(model.grid.food.data, growth, atol=1e-3)


def test_what_is_set_goes_down_the_river():
    plain, changed = river(), river()
    changed.grid["spring"].agents[0].x = [0, 1]
    for model in (plain, changed):
        model.run_model()
    assert changed.agents.get("a")[:3] == [0, 0, 0]
    assert plain.grid["mouth"].agents[0].a > 0.05


@pytest.mark.parametrize("name", ["y", "food", "depth", "degree", "patch", "pos"])
def test_what_belongs_to_a_patch_is_read_and_not_set(name):
    (agent,) = river().grid["mouth"].agents
    expected = {"y": [3], "food": -1, "depth": 2, "degree": 0.5, "patch": "mouth", "pos": 2}
    with pytest.raises(AttributeError, match=f"{name} is fixed by its patch; set x"):
        setattr(agent, name, 1)
    assert getattr(agent, name) == expected[name]


def test_subpopulations_and_patches_stay():
    model = river()
    with pytest.raises(TypeError, match="stays in its patch"):
        model.grid["mill"].add_agent(model.grid["pond"].agents[0])
    with pytest.raises(TypeError, match="patches are fixed"):
        model.grid.add_cell(Cell(4))


@pytest.mark.parametrize(("make", "name"), [(model_of, "patch"), (ring, "degree")])
def test_a_strategy_keeps_its_name(make, name):
    agent = make(game__strategies=[name, "b"], run__agents=5).agents[2]
    assert getattr(agent, name) == 0.5
    with pytest.raises(AttributeError, match="frequencies sum to 1"):
        setattr(agent, name, 1)


def test_a_subpopulation_has_its_cell_beside_a_grid_of_the_users():
    model = river()
    model.grid = None
    assert [cell.patch for cell in model.agents.get("cell")] == NAMES


def test_reporters_give_the_patch_and_the_very_cell():
    model = river(reporters={"where": "patch", "cell": "cell"})
    model.run_model()
    last = model.datacollector.get_agent_vars_dataframe().loc[4]
    assert (list(last["where"]), list(last["cell"])) == (NAMES, list(model.grid))


def test_agents_of_the_users_walk_along_links():
    model = river()
    fish = CellAgent(model)
    fish.cell = model.grid["spring"]
    for name in ("mill", "mouth"):
        fish.cell = fish.cell.neighborhood.select_random_cell()
        model.step()
        assert model.grid[name].agents == [model.agents[NAMES.index(name)], fish]
    assert len(model.grid.agents) == 5


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
@pytest.mark.parametrize("make", [river, lambda: lattice((4,), "periodic"), lambda: ring(2000)])
def test_a_copy_goes_on_as_the_original_does(make, copied):
    model = make()
    CellAgent(model).cell = model.agents[0].cell
    model.step()
    twin = copied(model)
    for one in (twin, model):
        first, guest = one.agents[0], one.agents[-1]
        assert guest.cell is first.cell and guest.cell.agents == [first, guest]
        guest.cell = guest.cell.neighborhood.select_random_cell()
        guest.cell.agents[0].x = [0.125, 0.875]
        one.run_model()
    assert_same(twin.result(), model.result())
    assert [around(cell) for cell in twin.grid] == [around(cell) for cell in model.grid]


def test_a_copy_keeps_changes_to_the_graph():
    model = river(directed=False)
    grid = model.grid
    grid.remove_cell(grid["spring"])
    grid.add_connection(grid["pond"], grid["mill"])
    twin = copy.deepcopy(model).grid
    assert {cell.patch: around(cell) for cell in twin} == {cell.patch: around(cell) for cell in grid}
    assert sorted(twin.G.edges) == [(1, 2), (1, 3)]


@pytest.mark.parametrize("make", [river, lattice])
def test_the_model_is_freed(make):
    model = make()
    assert model.agents[0].cell.get_neighborhood(2)
    reference = weakref.ref(model)
    del model
    # Mesa remembers neighbourhoods until the next grid is made.
    assert ring().grid
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize(
    ("make", "limit", "message"),
    [
        (lattice, "_MOST_PATCHES", "network.size: 12 patches"),
        (river, "_MOST_LINKS", "network.edges: 2 one-way"),
    ],
)
def test_too_many_objects_are_refused(monkeypatch, make, limit, message):
    monkeypatch.setattr(patches, limit, 1)
    with pytest.raises(ScenarioError, match=f"{message}.* too many for model.grid"):
        _ = make().grid


@pytest.mark.skipif(not find_spec("solara"), reason='needs the extra "viz"')
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("make", [river, ring, lattice])
def test_mesa_draws_each_subpopulation_at_its_patch(make):
    from mesa.visualization import SpaceRenderer
    from mesa.visualization.components import AgentPortrayalStyle

    model = make()
    renderer = SpaceRenderer(model, backend="matplotlib").render(lambda agent: AgentPortrayalStyle(size=5))
    places = model.agents.get("pos")
    if make is not lattice:
        places = [renderer.space_drawer.pos[node] for node in places]
    np.testing.assert_allclose(renderer.canvas.collections[-1].get_offsets(), places)
    pyplot.close("all")
