import copy
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from mesa.discrete_space import CellAgent, OrthogonalMooreGrid
from model_support import drought_plugged_in, small
from scipy.stats import binned_statistic_dd
from support import assert_same, scenario

from metapop import MetapopModel, ScenarioError, Subpopulation


def wandering(axes, boundary="open", bins=4, **changes):
    return MetapopModel(
        scenario(
            space={"axes": list(axes), "range": [-1, 1], "boundary": boundary},
            motion__diffusion=0.8,
            initial__x={"distribution": "dirichlet", "alpha": 1},
            record={"frames": 3, "y_bins": bins},
            run__agents=200,
            **changes,
        )
    )


def assert_true_to_the_subpopulations(model):
    grid, bins = model.grid, model.spec.record.y_bins
    edges = [np.linspace(a.low, a.high, n + 1) for a, n in zip(model.spec.axes, bins, strict=True)]
    counts, means = (
        binned_statistic_dd(model.y, model.x[:, 0], kind, edges, expand_binnumbers=True)
        for kind in ("count", "mean")
    )
    np.testing.assert_array_equal(grid.density.data, counts.statistic.reshape(grid.dimensions) / len(model.y))
    np.testing.assert_allclose(grid.mean_a.data, means.statistic.reshape(grid.dimensions), atol=1e-13)
    indices = counts.binnumber.reshape(len(bins), -1).T - 1
    places = [(*k, 0)[: max(2, len(bins))] if ((k >= 0) & (k < bins)).all() else None for k in indices]
    agents = list(model.agents_by_type[Subpopulation])
    assert [agent.pos for agent in agents] == places
    for cell in grid.all_cells:
        expected = [agent for agent, place in zip(agents, places, strict=True) if place == cell.coordinate]
        assert [agent for agent in cell.agents if isinstance(agent, Subpopulation)] == expected
        assert cell.empty == cell.is_empty
        assert cell.density == len(expected) / len(agents)


@pytest.mark.parametrize(("axes", "bins"), [("u", 7), ("uv", [3, 5]), ("uvw", 3)])
def test_cells_and_layers_follow_each_step_and_each_change(axes, bins):
    model = wandering(axes, bins=bins)
    assert isinstance(model.grid, OrthogonalMooreGrid)
    around = model.grid.all_cells.cells[1].neighborhood
    while model.running:
        assert_true_to_the_subpopulations(model)
        for agent in model.agents.shuffle().select(at_most=80):
            agent.y, agent.x = model.rng.uniform(-1.2, 1.2, len(axes)), model.rng.dirichlet([1, 1])
        assert_true_to_the_subpopulations(model)
        model.step()
        assert list(around.agents) == [agent for cell in around for agent in cell.agents]
    assert_true_to_the_subpopulations(model)
    assert model.grid.density.data.sum() == pytest.approx(1 - model.summary["outside"])
    assert model.summary["outside"] > 0


def test_the_grid_changes_no_result_and_no_agents_cell():
    plain, with_grid = small(), small()
    assert with_grid.grid.dimensions == (50, 1)
    for model in (plain, with_grid):
        model.run_model()
    assert_same(with_grid.result(), plain.result())
    assert with_grid.agents.get("cell") == plain.agents.get("cell")
    np.testing.assert_allclose(with_grid.grid.density.data[:, 0], plain.density.sum(axis=0))


@pytest.mark.parametrize(
    ("boundary", "is_torus", "neighbours"),
    [
        (["reflect"], False, {(1, 0)}),
        (["periodic"], True, {(1, 0), (3, 0)}),
        (["open", "reflect"], False, {(0, 1), (1, 0), (1, 1)}),
        (["periodic", "reflect"], False, {(0, 1), (1, 0), (1, 1), (3, 0), (3, 1)}),
        (["periodic"] * 2, True, {(i, j) for i in (3, 0, 1) for j in (3, 0, 1)} - {(0, 0)}),
    ],
)
def test_each_periodic_axis_wraps(boundary, is_torus, neighbours):
    grid = wandering("uv"[: len(boundary)], boundary).grid
    assert grid.torus is is_torus
    assert {cell.coordinate for cell in grid[0, 0].neighborhood} == neighbours


def test_a_torus_is_connected_as_mesas_own():
    grid = wandering("uv", "periodic", [3, 6]).grid
    for cell in OrthogonalMooreGrid((3, 6), torus=True, random=grid.random):
        ours, theirs = (
            [(offset, other.coordinate) for offset, other in one.connections.items()]
            for one in (grid[cell.coordinate], cell)
        )
        assert ours == theirs


def test_maps_are_layers_also_under_names_that_cells_have(tmp_path):
    corners = [(u, v, 3 * u + v) for u in (-1, 1) for v in (-1, 1)]
    pd.DataFrame(corners, columns=["u", "v", "value"]).to_csv(tmp_path / "map.csv", index=False)
    fields = {name: {"file": str(tmp_path / "map.csv")} for name in ("food", "capacity", "density")}
    grid = wandering("uv", bins=[2, 4], fields=fields).grid
    expected = 3 * np.array([[-0.5], [0.5]]) + [-0.75, -0.25, 0.25, 0.75]
    for layer in (grid.food, grid.map_capacity, grid.map_density):
        np.testing.assert_allclose(layer.data, expected)
    assert grid.select_cells(extreme_values={"food": "highest"}) == [(1, 3)]


def test_empty_cells_have_no_mean_and_are_passed_over():
    model = wandering("uv", bins=30)
    model.step()
    means = np.asarray(model.grid.mean_a.data)
    assert np.isnan(means).any()
    assert means.flat[model.grid.mean_a.data.argmin()] == model.grid.mean_a.data.min() == np.nanmin(means)
    assert model.grid.mean_a.aggregate(np.max) == np.nanmax(means)
    assert model.grid.select_cells(extreme_values={"mean_a": "highest"}) == [
        np.unravel_index(np.nanargmax(means), means.shape)
    ]


@pytest.mark.parametrize("copied", [lambda model: model, copy.deepcopy])
def test_layers_can_be_written_and_the_simulation_does_not_see_it(copied):
    model, untouched = (MetapopModel("two_hills", agents=20, **{"record.y_bins": 4}) for _ in range(2))
    model.grid.create_property_layer("mine")
    model = copied(model)
    for name in ("density", "mean_hawk", "food", "mine"):
        model.grid.set_property(name, 2)
        setattr(model.grid[0, 0], name, 1)
        assert getattr(model.grid, name).data[0, :2].tolist() == [1, 2]
    with pytest.raises(AttributeError, match="set y"):
        model.agents.set("pos", (0, 0))
    model.step()
    untouched.step()
    assert model.summary == untouched.summary and model.grid[0, 0].food == 1
    np.testing.assert_array_equal(model.grid.mean_hawk.data, untouched.grid.mean_hawk.data)


def test_those_that_have_left_have_no_pos_in_a_loop():
    model = wandering("u")
    listed = model.grid.agents
    model.run_model()
    assert sum(agent.pos is None for agent in listed) == round(200 * model.summary["outside"]) > 0


def test_agents_of_the_users_stay_where_they_are():
    model = wandering("uv", bins=30)
    guest = CellAgent(model)
    guest.cell = model.grid[15, 15]
    model.run_model()
    assert model.grid[15, 15].agents[-1] is guest
    assert_true_to_the_subpopulations(model)
    with pytest.raises(TypeError, match="set its y"):
        guest.cell.add_agent(next(iter(model.agents)))


def test_a_subclass_may_have_a_grid_of_its_own():
    model = small()
    model.grid = own = OrthogonalMooreGrid((2, 2), random=model.random)
    model.run_model()
    assert model.grid is own
    assert not list(own.all_cells.agents)


def test_too_many_cells_are_refused():
    with pytest.raises(ScenarioError, match=r"record\.y_bins: 50 by 50 by 50 by 50 cells"):
        assert wandering("uvwz", bins=50).grid


@pytest.mark.skipif(not find_spec("solara"), reason='needs the extra "viz"')
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("axes", ["u", "uv"])
def test_mesa_draws_the_agents_and_a_layer(axes):
    from mesa.visualization import SpaceRenderer
    from mesa.visualization.components import AgentPortrayalStyle, PropertyLayerStyle

    model = wandering(axes, bins=60)
    model.step()
    renderer = SpaceRenderer(model, backend="matplotlib").render(
        lambda agent: AgentPortrayalStyle(size=5),
        lambda layer: PropertyLayerStyle(colormap="viridis") if layer.name == "mean_a" else None,
    )
    (image,), (dots,) = renderer.canvas.images, renderer.canvas.collections
    means = np.asarray(model.grid.mean_a.data)
    assert image.get_clim() == (np.nanmin(means), np.nanmax(means))
    assert sorted(map(tuple, dots.get_offsets())) == sorted(filter(None, model.agents.get("pos")))
    pyplot.close("all")


@pytest.mark.skipif(not find_spec("solara"), reason='needs the extra "viz"')
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::PendingDeprecationWarning")
def test_mesa_draws_those_that_leave_the_window_while_it_draws():
    from mesa.visualization import SpaceRenderer
    from mesa.visualization.components import AgentPortrayalStyle

    def portrayal(agent):
        """Steps as the thread behind the play button may."""
        if model.frame == 0:
            with ThreadPoolExecutor() as pool:
                pool.submit(model.run_model).result()
        return AgentPortrayalStyle(size=5)

    model = wandering("u", bins=60)
    listed = list(model.grid.agents)
    (dots,) = SpaceRenderer(model, backend="matplotlib").render(portrayal).canvas.collections
    assert len(dots.get_offsets()) == len(listed)
    assert None in [agent.pos for agent in listed]
    pyplot.close("all")


@pytest.mark.may_warn("no standard errors")
def test_the_grid_follows_a_change_where_turnover_adds_a_counter():
    model = wandering("uv", turnover={"colonisation": 1})
    assert_true_to_the_subpopulations(model)
    model.tracked_agents[0].y = [0.9, -0.9]
    assert_true_to_the_subpopulations(model)


def test_the_grid_ignores_the_variables_of_a_process():
    with drought_plugged_in():
        model = wandering("uv", drought={"rate": 1})
        assert_true_to_the_subpopulations(model)
        model.tracked_agents[0].y = [0.9, -0.9]
        assert_true_to_the_subpopulations(model)
