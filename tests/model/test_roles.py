"""Mesa's model of a game between roles."""

import copy
import pickle

import mesa
import numpy as np
import pandas as pd
import pytest
from support import assert_same, roles_of

import metapop
from metapop import MetapopModel

WIDE, TALL = np.array([[1, 2, 3], [4, 1, 2]]), np.array([[1, 0], [0, 2], [3, 1]])
START = [0.25, 0.75, 0.2, 0.3, 0.5]


def generations(**changes):
    settings = {"initial__x": START, "run__agents": 3, "run__duration": 2, "record__every": 1}
    return roles_of(WIDE, TALL, game__dynamics="discrete", **settings | changes)


def next_generation(x):
    one, two = x[:2] * (WIDE @ x[2:]), x[2:] * (TALL @ x[:2])
    return np.concatenate([one / one.sum(), two / two.sum()])


@pytest.mark.long
@pytest.mark.parametrize(
    ("given", "x"),
    [
        ([1, 0, 0.1, 0.1, 0.8], [1, 0, 0.1, 0.1, 0.8]),
        ([[1, 0], np.array([0.333, 0.333, 0.333])], [1, 0, 1 / 3, 1 / 3, 1 / 3]),
        ({"two": [0, 0.5, 0.5]}, [0.25, 0.75, 0, 0.5, 0.5]),
        ({"b": 0.4, "d": 1}, [0.6, 0.4, 0, 1, 0]),
        ({"one": [0, 1], "c": 0.1, "e": 0.2}, [0, 1, 0.1, 0.7, 0.2]),
    ],
)
def test_x_is_set_flat_by_role_or_by_name(given, x):
    model = MetapopModel(generations())
    agent = list(model.agents)[1]
    agent.x = given
    np.testing.assert_allclose(model.x, [START, x, START])
    assert [agent.a, agent.e] == pytest.approx([x[0], x[4]])


@pytest.mark.long
@pytest.mark.parametrize(
    ("given", "words"),
    [
        ([0.2] * 5, r"x\[one\]: the frequencies 0.2, 0.2 sum to 0.4"),
        ([0.5, 0.5], "one finite number each for a, b, c, d, e"),
        ([[0.5, 0.5], [0.5, 0.5]], r"x\[two\] is .* each for c, d, e"),
        ({"d": 0.5}, r"x\[two\]: the frequencies 0, 0.5, 0 sum"),
        ({"twoo": [1, 0, 0]}, 'did you mean "two"'),
        ({"a": 1, "one": [1, 0]}, "repeats a frequency"),
    ],
)
def test_a_wrong_x_is_refused_and_changes_nothing(given, words):
    model = MetapopModel(generations())
    with pytest.raises(ValueError, match=words):
        model.agents.set("x", given)
    np.testing.assert_allclose(model.x, [START] * 3)


@pytest.mark.long
@pytest.mark.parametrize("copied", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_an_agent_that_is_set_between_generations_has_just_one_more(copied):
    model, x = MetapopModel(generations()), np.array([0.5, 0.5, 0.1, 0.1, 0.8])
    model.step()
    next(iter(model.agents)).x = x
    twin, others = copied(model), next_generation(next_generation(np.array(START)))
    for one in (model, twin):
        one.step()
        np.testing.assert_allclose(one.x, [next_generation(x), others, others])
    assert_same(twin.result(), model.result())
    last = model.datacollector.get_agent_vars_dataframe().loc[2, 1]
    np.testing.assert_allclose(last[[*"abcde"]], next_generation(x))


@pytest.mark.long
def test_each_finite_role_is_rounded_to_its_own_size():
    model = MetapopModel(roles_of(WIDE, TALL, population__size=[4, 10], run__agents=400, initial__x=START))
    model.agents.set("x", {"a": 0.4})
    assert set(model.x[:, 0]) == {0.25, 0.5}
    assert model.x[:, 0].mean() == pytest.approx(0.4, abs=0.025)
    np.testing.assert_allclose(model.x[:, 2:], [START[2:]] * 400)
    model.run_model()
    counts = model.x * [4, 4, 10, 10, 10]
    np.testing.assert_allclose(counts, counts.round())
    assert (counts.round().sum(axis=1) == 14).all()


@pytest.mark.long
def test_the_grid_and_batch_run_have_every_role():
    settings = {"run.agents": 200, "run.duration": 4, "record.frames": 2, "record.tracked": 1, "run.seed": 3}
    model = MetapopModel("host_parasite", overrides=settings)
    grid = model.grid
    model.run_model()
    model.agents.set("x", {"virulent": 0.125})
    occupied = grid.density.data > 0
    assert grid.mean_mild.data[occupied] == pytest.approx(0.875)
    assert np.nansum(grid.density.data * grid.mean_resistant.data) == pytest.approx(model.x[:, 0].mean())

    parameters = {"scenario": "host_parasite", "game[parasite].mutator": [0.01, 0.1], **settings}
    for _, row in pd.DataFrame(mesa.batch_run(MetapopModel, parameters, display_progress=False)).iterrows():
        changes = settings | {"game[parasite].mutator": row["game[parasite].mutator"]}
        assert (
            row["mild_mean"]
            == metapop.simulate("host_parasite", overrides=changes).summary["mild_mean"].iloc[-1]
        )
