import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from scipy.special import expit, logit
from support import scenario

import metapop
from metapop import RunError, ScenarioError
from metapop.runs import prepared as module
from metapop.vector import linking


def logistic(**changes):
    keys = {
        "parameters": {"s": 1, "p": 0.5, "twice": "2*s"},
        "game__fitness": ["twice/2", 0],
        "initial__x": {"a": "p"},
        "record__frames": 8,
    }
    return scenario(**(keys | changes))


def test_it_gives_the_summary_of_simulate_without_reading_or_compiling(monkeypatch):
    keys = {"motion__drift": "s*a", "initial__y": "p", "space__range": [0, 1], "observables__z": "twice*y"}
    spec = logistic(**keys)
    prepared, expected = metapop.prepare(spec), metapop.simulate(spec, s=3, p=0.2).summary
    compiled = len(linking._kernels)
    monkeypatch.delattr(module, "load_scenario")
    pd.testing.assert_frame_equal(prepared(s=3, p=0.2), expected, check_exact=True)
    pd.testing.assert_frame_equal(prepared({"parameters.s": 3}, p=0.2), expected, check_exact=True)
    assert set(expected["outside"]) == {0, 1} and len(linking._kernels) == compiled


@pytest.mark.parametrize("changes", [{}, {"run__duration": "1 + 0*s"}])
def test_a_table_gives_the_summary_of_each_row(changes):
    points = pd.DataFrame({"s": [-1, 0, 2], "p": [0.1, 1, 0.3]}, index=[7, 7, 3])
    found = metapop.prepare(logistic(**changes))(points)
    assert found["point"].tolist() == [0] * 9 + [1] * 9 + [2] * 9
    own = points.iloc[found["point"]].to_numpy().T
    np.testing.assert_allclose(found["a_mean"], expit(logit(own[1]) + own[0] * found["time"]), atol=1e-9)


def test_a_parameter_that_shapes_the_run_does_so():
    keys = {
        "parameters": {"T": 1, "end": "T", "sigma": 0},
        "run__duration": "end",
        "motion__diffusion": "sigma",
    }
    prepared = metapop.prepare(scenario(run__agents=100, **keys))
    assert prepared(T=5)["time"].iloc[-1] == 5
    assert prepared(sigma=1)["y_sd"].iloc[-1] == pytest.approx(1, abs=0.3)


def test_a_random_scenario_has_the_same_noise_in_each_call():
    motion = {"drift": "v", "diffusion": 1}
    prepared = metapop.prepare(scenario(parameters={"v": 0}, motion=motion, run__agents=100, run__seed=None))
    assert prepared(v=0.001)["y_mean"].iloc[-1] - prepared()["y_mean"].iloc[-1] == pytest.approx(0.001)


def test_an_optimiser_finds_the_parameters():
    prepared, seen = metapop.prepare(logistic()), expit(-1 + 2.5 * np.linspace(0, 1, 9))
    fit = least_squares(
        lambda v: prepared(s=v[0], p=v[1])["a_mean"] - seen, [1, 0.5], bounds=([-9, 0], [9, 1])
    )
    np.testing.assert_allclose(fit.x, [2.5, expit(-1)], atol=1e-6)


def test_it_serves_several_threads_and_other_processes():
    prepared = pickle.loads(pickle.dumps(metapop.prepare(logistic())))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda s: prepared(s=s)["a_mean"].iloc[-1], np.linspace(-2, 2, 200)))
    np.testing.assert_allclose(found, expit(np.linspace(-2, 2, 200)), atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"s": np.nan}, r"parameters\.s: .* not a finite number"),
        ({"s": 1e308}, r"parameters\.twice: .* not a finite number"),
        ({"s": "fast"}, r"parameters\.s: unknown name"),
        ({"s": None}, "s: is None"),
        ({"s": True}, r"parameters\.s"),
        ({"S": 1}, r"parameters\.S: the scenario has no such parameter"),
        ({"p": 1.5}, r"initial\.x: "),
    ],
)
def test_a_bad_value_is_refused_by_name(changes, message):
    with pytest.raises(ScenarioError, match=message):
        metapop.prepare(logistic())(**changes)


def test_a_path_that_fails_names_its_point():
    prepared = metapop.prepare(logistic(game__fitness=["sqrt(twice - t)", 0]))
    with pytest.raises(RunError, match=r"not a number at t = 0\.5, .*at point 1 of the table"):
        prepared(pd.DataFrame({"s": [1, 0.25]}))


def test_a_chance_in_a_group_is_checked():
    prepared = metapop.prepare(
        scenario(parameters={"p": 0.5}, game__fitness=["group_mean(k, k=p*a, among=4)", 0])
    )
    with pytest.raises(ScenarioError, match="can leave the range 0 to 1"):
        prepared(p=1.5)


def test_the_size_of_a_group_may_be_a_formula_of_parameters():
    game = {"strategies": ["a", "b"], "fitness": ["r*group_mean(k >= 0, k = a, among = n - 1)", 0]}
    prepared = metapop.prepare(scenario(game=game, parameters={"r": 1, "n": 5}))
    assert prepared(r=2).a_mean.iloc[-1] == pytest.approx(1 / (1 + np.exp(-2)))
