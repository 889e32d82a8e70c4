import pickle

import numpy as np
import pandas as pd
import pytest
import tomli_w
from model_support import drought_plugged_in
from support import document, scenario

from metapop import ScenarioError, load_scenario
from metapop.formulas.arithmetic import constant_value


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"motion__difusion": 1}, 'motion.difusion: unknown key; did you mean "diffusion"?'),
        ({"mutations": {"rate": 1}}, 'mutations: unknown key; did you mean "mutation"?'),
        ({"motion__duration": 1}, "motion.duration: unknown key here; move it under [run]"),
        ({"run__duration": None}, "run.duration: missing; add duration"),
        ({"run__duration": 0}, "run.duration: is 0; give a number above 0"),
        ({"run__duration": "a"}, 'run.duration: "a" depends on a'),
        ({"run__duration": float("inf")}, 'run.duration: "inf" is not a finite number'),
        ({"run__agents": 2.5}, "run.agents: is 2.5; give a whole number"),
        ({"run__agents": True}, "run.agents: must be a number or a formula in quotes, not true"),
        ({"run__seed": -1}, "run.seed: is -1"),
        ({"run__alpha": 100}, "run.alpha: is 100"),
        ({"run__scheme": "rk4"}, 'run.scheme: "rk4" is not a choice; write "heun" or "euler"'),
        ({"game__payoff": [[1, 2], [3]]}, "game.payoff[b]: is a list of 1; give a list of 2"),
        ({"game__payoff": [["1 - cost", 0], [0, 0]]}, 'game.payoff[a][a]: unknown name "cost"'),
        ({"game__payoff": [["mutations", 0], [0, 0]]}, "only observables"),
        ({"game__payoff": None}, "game.payoff: missing"),
        ({"game": {"strategies": ["a", "b"], "payoff": [[0, 0]] * 2, "fitness": [0, 0]}}, "keep one"),
        ({"game__strategies": ["a"]}, "game.strategies: has 1"),
        ({"game__strategies": ["a", "a"]}, '"a" is already a strategy'),
        ({"game__strategies": ["x", "y"], "space__axes": ["y"]}, '"y" is already an axis (space.axes)'),
        ({"game__strategies": ["a", "time"]}, '"time" has a meaning of its own'),
        ({"game__strategies": ["a", "=1+1"]}, "cannot head a column"),
        ({"game__strategies": ["a", "../b"]}, "cannot head a column"),
        ({"parameters": {"t": 1}}, "parameters.t: "),
        ({"parameters": {"p": "2*q", "q": "p"}}, "defined by itself: p needs q needs p"),
        ({"observables": {"a": "y"}}, "observables.a: "),
        ({"space__range": [1, 1]}, "space.range: is [1, 1]"),
        ({"space__boundary": "reflecting"}, 'did you mean "reflect"?'),
        ({"motion__drift": [1, 2]}, "motion.drift: is a list of 2; give a list of 1"),
        ({"mutation": {"rate": 1}}, "mutation.fraction: missing"),
        ({"mutation": {"rate": -1, "fraction": 0.1}}, "mutation.rate: is -1"),
        ({"mutation": {"rate": 1, "fraction": [[0, 1.5], [0, 0]]}}, "mutation.fraction[a][b]: is 1.5"),
        ({"initial__x": [0.6, 0.6]}, "initial.x: the frequencies 0.6, 0.6 sum to 1.2"),
        ({"initial__x": [1.5, -0.5]}, "initial.x: the frequencies are 1.5, -0.5"),
        ({"initial__x": ["b", "1 - b"]}, "depends on a strategy"),
        ({"initial": {"x": ["y", "1 - y"], "y": 2}}, "initial.x: at y = 2"),
        ({"initial__x": {"distribution": "dirichlet", "alpha": [1, 0]}}, "initial.x.alpha[b]: is 0"),
        ({"initial__y": {"distribution": "normal", "mean": 0, "std": 1}}, 'did you mean "sd"?'),
        ({"initial__y": 9, "space__boundary": "reflect"}, "initial.y: y = 9 is beyond the walls"),
        ({"initial": {"x": [1, 0], "density": 1}}, "remove one"),
        ({"initial": [{"x": [1, 0], "weight": 1}, {"x": [0, 1]}]}, "initial[2].weight: missing"),
        ({"initial": []}, "initial: has no part"),
        ({"initial": {"density": "y"}}, "initial.density: is -"),
        ({"initial": {"density": "y > 7"}}, "initial.density: is 0 everywhere"),
        ({"initial": {"density": "1/a"}}, "initial.density: grows without bound"),
        ({"record": {"frames": 2, "every": 1}}, "keep one"),
        ({"record__times": [2]}, "record.times: has 2"),
        ({"record__tracked": "some"}, 'or "all"'),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_remedy(tmp_path, changes, said):
    path = tmp_path / "mine.toml"
    path.write_text(tomli_w.dumps(document(**changes)))
    with pytest.raises(ScenarioError) as error:
        load_scenario(path)
    assert str(error.value).startswith(f"{path}: ")
    assert said in str(error.value)


def test_mistakes_are_reported_together_and_once():
    with pytest.raises(ScenarioError) as error:
        scenario(parameters={"p": "1 +"}, motion={"drift": "p", "diffusion": "q"}, run__agents=0)
    keys = [line.split(": ")[1] for line in str(error.value).splitlines()]
    assert keys == ["parameters.p", "motion.diffusion", "run.agents"]


@pytest.mark.parametrize(
    ("changes", "keys"),
    [
        ({"motion__difusion": 1, "run__scheme": "rk4"}, ["motion.difusion", "run.scheme"]),
        ({"mutation": {"rate": 1}, "run__duration": None}, ["mutation.fraction", "run.duration"]),
        ({"recrod": {}, "description": 3}, ["description", "recrod"]),
    ],
)
def test_faulty_keys_do_not_hide_faulty_formulas(changes, keys):
    with pytest.raises(ScenarioError) as error:
        scenario(game__payoff=[["2x", 0], ["q", "1 +"]], **changes)
    found = [line.split(": ")[1] for line in str(error.value).splitlines()]
    assert found == [*keys, "game.payoff[a][a]", "game.payoff[b][a]", "game.payoff[b][b]"]


def test_defaults():
    loaded = scenario(run={"duration": 2}, initial__y=0)
    assert [vars(axis) for axis in loaded.axes] == [{"name": "y", "low": -5, "high": 5, "boundary": "open"}]
    assert vars(loaded.run) == {
        "agents": 100_000,
        "duration": 2,
        "seed": None,
        "steps": None,
        "alpha": 0.1,
        "scheme": "heun",
        "tolerance": None,
        "replicates": 1,
        "sampling": "random",
        "least_steps": 0,
    }
    assert (loaded.record.x_bins, loaded.record.y_bins, loaded.record.tracked) == ((50, 50), (50,), 200)
    assert loaded.record.times == tuple(np.linspace(0, 2, 257))


@pytest.mark.parametrize(
    ("changes", "times"),
    [
        ({"record__frames": 2}, (0, 0.5, 1)),
        ({"record__every": 0.3}, (0, 0.3, 0.6, 0.9, 1)),
        ({"record__times": [1, "1/4", 0.25]}, (0, 0.25, 1)),
        ({"run__steps": 4}, (0, 0.25, 0.5, 0.75, 1)),
    ],
)
def test_recorded_times(changes, times):
    assert scenario(**changes).record.times == times


def test_one_value_stands_for_all_axes_and_a_list_is_a_diagonal():
    loaded = scenario(space={"axes": ["u", "v"], "range": [0, 2]}, motion={"drift": 3, "diffusion": [1, 2]})
    assert [(axis.low, axis.high) for axis in loaded.axes] == [(0, 2), (0, 2)]
    assert [constant_value(entry.node) for entry in loaded.motion.drift] == [3, 3]
    assert [[constant_value(entry.node) for entry in row] for row in loaded.motion.diffusion] == [
        [1, 0],
        [0, 2],
    ]


def test_rounded_frequencies_are_scaled_with_a_note():
    loaded = scenario(game={"strategies": ["a", "b", "c"], "fitness": [0, 0, 0]}, initial__x=[0.333] * 3)
    assert loaded.initial.starts(0, np.array([1]))[:3, 0] == pytest.approx([1 / 3] * 3)
    assert "0.999" in loaded.notes[0]


def test_overrides_leave_the_original_and_replace_rival_keys():
    original = scenario(record__frames=4)
    changed = load_scenario(original, {"record.every": np.float64(0.5), "run.seed": 2**62 + 1})
    assert (len(original.record.times), changed.record.times, changed.run.seed) == (5, (0, 0.5, 1), 2**62 + 1)


def test_a_misspelt_parameter_in_an_override_is_refused():
    with pytest.raises(ScenarioError, match=r'parameters\.lamda: .*did you mean "lambda"'):
        load_scenario("drift_mutation", {"parameters.lamda": 1})
    assert "v" in load_scenario("drift", {"parameters.v": 1, "motion.drift": "v"}).parameters


def test_missing_and_broken_files(tmp_path):
    with pytest.raises(ScenarioError, match='did you mean "drift_mutation"'):
        load_scenario("drift_mutaton")
    (tmp_path / "broken.toml").write_text("[initial]\nx = [2/3, 1/3\n")
    with pytest.raises(ScenarioError, match=r"broken\.toml: line 2: not valid TOML.*close each"):
        load_scenario(tmp_path / "broken.toml")


def test_a_scenario_can_go_to_another_process():
    original = load_scenario("drift_mutation")
    assert pickle.loads(pickle.dumps(original)).game == original.game


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        (
            {"parameters": {"A": 1}, "game__fitness": ["1 - a", 0]},
            'parameters.A: nothing uses it, but a formula has "a", which is a strategy',
        ),
        (
            {"parameters": {"T": 5}, "game__fitness": ["t", 0]},
            'parameters.T: nothing uses it, but a formula has "t", which is the time',
        ),
        ({"parameters": {"k": 1, "m": "2*k"}}, "parameters.m: nothing uses it; "),
    ],
)
def test_a_parameter_that_nothing_uses_is_pointed_out(changes, said):
    (note,) = scenario(**changes).notes
    assert note.startswith(said)


def test_a_parameter_may_serve_any_key():
    uses = {"run__duration": "T", "record__frames": "n", "initial__x": {"a": "p"}, "observables": {"o": "q"}}
    assert not scenario(parameters={"T": 1, "n": 2, "p": 0.5, "q": 3}, **uses).notes


@pytest.mark.parametrize(
    ("changes", "has_space"),
    [
        ({}, False),
        ({"initial__x": {"distribution": "dirichlet", "alpha": [1, 1]}}, False),
        ({"mutation": {"rate": 1, "fraction": 0.1}}, False),
        ({"initial": pd.DataFrame({"a": [0.1, 0.2], "b": [0.9, 0.8]})}, False),
        ({"initial__y": 1}, True),
        ({"game__payoff": [["y", 0], [0, 0]]}, True),
        ({"observables": {"right": "y > 0"}}, True),
        ({"motion__diffusion": 0}, True),
        ({"space__range": [-1, 1]}, True),
    ],
)
def test_a_scenario_has_space_if_it_mentions_any(changes, has_space):
    assert bool(scenario(**changes).axes) is has_space


@pytest.mark.parametrize("formula", ["y²", "a·y", "(y)"])
def test_any_use_of_y_gives_the_default_axis(formula):
    game = {"strategies": ["a", "b"], "fitness": [formula, 1]}
    loaded = load_scenario({"game": game, "initial": {"x": [0.5, 0.5]}, "run": {"duration": 1}})
    assert loaded.axis_names == ("y",)


@pytest.mark.parametrize("initial", [{"x": ["water", "1 - water"]}, {"density": "1 + water"}])
def test_the_start_cannot_read_a_variable(initial):
    with drought_plugged_in(), pytest.raises(ScenarioError, match="depends on the variable water"):
        scenario(initial=initial, drought={"rate": 1})
