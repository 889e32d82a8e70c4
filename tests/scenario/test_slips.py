"""The slips of a first scenario: each works, or the message says what to type."""

import tomllib
from pathlib import Path

import pytest
import tomli_w
from support import document, scenario

import metapop
from metapop import ScenarioError, load_scenario
from metapop.scenario.document.toml_text import parse_document, parse_value
from metapop.scenario.shipped import shipped_scenarios

FIRST = """[parameters]
G = 2
[game]
strategies = ["hawk", "dove"]
payoff = [[-1, "G"], [0, 1]]
[initial]
x = [0.5, 0.5]
[run]
duration = 10
"""
PAYOFF = '[[-1, "G"], [0, 1]]'


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def first(old="", new="", **changes):
    Path("first.toml").write_text(FIRST.replace(old, new, 1), encoding="utf-8")
    return load_scenario("first.toml", **changes)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("a = [.5, -.5, 5., +.5e1]", "a = [0.5, -0.5, 5.0, 5.0]"),
        ("a = 1/3  # a third", 'a = "1/3"'),
        (
            "a = [\n  [max(G, 1)/2, G >= 1], # [\n  [0, (b - c)/2],\n]",
            'a = [["max(G, 1)/2", "G >= 1"], [0, "(b - c)/2"]]',
        ),
        ("a = [hawk, tit for tat, ‘dove’, “crow”]", 'a = ["hawk", "tit for tat", "dove", "crow"]'),
        (
            "a = { b = .1, c = [True, x] }\r\n[d]\r\ne = G*2\r\n",
            'a = { b = 0.1, c = [true, "x"] }\nd.e = "G*2"',
        ),
        ("[p]\nσ = .5", 'p."σ" = 0.5'),
        (r"file = C:\new\table.csv", r"file = 'C:\new\table.csv'"),
        (
            'a = """x = .5\n"""\nb = "the “.5” # one"\nc = .5',
            'a = "x = .5\\n"\nb = "the “.5” # one"\nc = 0.5',
        ),
    ],
)
def test_what_can_mean_one_thing_is_read(typed, meant):
    assert parse_document(typed) == tomllib.loads(meant)


@pytest.mark.parametrize("path", shipped_scenarios().values(), ids=lambda path: path.stem)
def test_mending_one_value_leaves_the_others(path):
    text = path.read_text(encoding="utf-8")
    assert parse_document(f"slip = .5\n{text}") == {"slip": 0.5, **tomllib.loads(text)}


@pytest.mark.parametrize(
    ("text", "value"),
    [("[.2,1/3]", [0.2, "1/3"]), ("[a,b]", ["a", "b"]), ("Game #1", "Game #1"), ('"a"', "a"), ("", "")],
)
def test_a_setting_is_read_as_in_a_file(text, value):
    assert parse_value(text) == value


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("[0.5, 0.5]", "[0,05, 0,95]", ["line 7", "write decimals with a point"]),
        ("[0.5, 0.5]", "[50%, 50%]", ["initial.x[hawk]", "write 5% as 0.05"]),
        ("[0.5, 0.5]", "0.5, 0.5", ["initial.x", "in square brackets"]),
        ("[0.5, 0.5]", "{hawk: 0.5}", ["line 7", 'with "="']),
        ("x = [0.5, 0.5]", "hawk = 0.5", ["initial.hawk", 'x = { "hawk" = 0.2']),
        ("[game]\n", "", ['add the line [game] above "strategies"']),
        ("[parameters]\n", "", ["add the line [parameters]"]),
        ("[game]", "game", ["line 3", "as in [game]"]),
        (PAYOFF, "[-1, G, 0, 1]", ["game.payoff", "2 rows of 2", "[[3, 0], [5, 1]]"]),
        (PAYOFF, "[-1, G], [0, 1]", ["line 5", "one more pair of brackets"]),
        (PAYOFF, "[[-1, G]\n[0, 1]]", ["line 6", "a comma between"]),
        (PAYOFF, "[[(3, 3), (0, G)], [(G, 0), (1, 1)]]", ["game.payoff[hawk][dove]: is a pair"]),
        (PAYOFF, '[[-1, "G], [0, 1]]', ["line 5", "close the quotes"]),
        ('"hawk"', '"t"', ["game.strategies", 'such as "T"']),
        ("G = 2", "G: 2", ["line 2", 'with "="']),
        ("G = 2", "G = 1,5", ["parameters.G", "write decimals with a point"]),
        ("G = 2", "G = 1,000", ["parameters.G", "thousands with no comma"]),
        ("G = 2", "G = 2\nG = 3", ["line 3", "give each key once"]),
        ("= 10", "= 10 years", ["run.duration", "with no unit"]),
        ("= 10", "= 10\nagents = 10.000", ["run.agents", "10000, or 10"]),
        ("= 10", "= 10\nagents = 10,00", ["run.agents", "thousands with no comma"]),
        ("= 10", "= 10\nmutation = 0.1", ["run.mutation", "write [mutation]", "rate, fraction"]),
    ],
)
def test_the_rest_names_the_place_and_what_to_type(old, new, said):
    with pytest.raises(ScenarioError, match=r"^first\.toml: ") as error:
        first(old, new)
    assert all(part in str(error.value) for part in said), error.value


@pytest.mark.parametrize("count", ["10,000", "10 000", "10'000", "10_000", "1e4", "10000.0"])
def test_a_count_may_have_its_thousands_marked(count):
    assert first("= 10", f"= 10\nagents = {count}").run.agents == 10_000


def test_three_zeros_are_decimals_outside_counts():
    loaded = first("= 10", "= 10.000")
    assert loaded.run.duration == tomllib.loads(tomli_w.dumps(loaded.document))["run"]["duration"] == 10


def test_keys_need_no_section():
    loaded = first(overrides={"G": 3, "duration": 5, "x": [0.1, 0.9]}, agents=7, seed=None)
    assert (
        loaded.document
        == first(
            overrides={"parameters.G": 3, "run.duration": 5, "initial.x": [0.1, 0.9], "run.agents": 7}
        ).document
    )
    assert (loaded.parameters["G"].node.value, loaded.run.duration, loaded.run.agents) == (3, 5, 7)


@pytest.mark.parametrize("name", ["alpha", "steps", "mutation", "rate"])
@pytest.mark.parametrize("defined", [True, False])
def test_the_users_parameter_comes_before_a_key_of_its_name(name, defined):
    game = document(game__fitness=[name, 0], parameters={name: 1} if defined else {})
    loaded = load_scenario(game, {name: 4})
    assert (loaded.parameters[name].node.value, loaded.run.alpha, loaded.run.steps) == (4, 0.1, None)


@pytest.mark.parametrize(
    ("key", "said"),
    [
        ("g", 'did you mean "G"'),
        ("alpha", "write run.alpha"),
        ("rate", "write mutation.rate or mixing.rate"),
        ("hawk", 'set initial.x to { "hawk" = 0.5 }'),
        ("agent", 'did you mean "run.agents"'),
    ],
)
def test_a_short_key_is_never_guessed(key, said):
    with pytest.raises(ScenarioError) as error:
        first(overrides={key: 0.5})
    assert said in str(error.value)


def test_the_ending_of_a_file_may_be_left_out():
    first()
    assert load_scenario("first").name == "first"
    Path("drift.toml").write_text(FIRST)
    (note,) = load_scenario("drift").notes
    assert "write drift.toml" in note


def test_strategies_may_be_called_x_y_and_z():
    changes = {
        "game": {"strategies": ["x", "y", "z"], "fitness": ["y", 0, 0]},
        "initial__x": {"x": 0.5, "y": 0.5},
    }
    loaded = scenario(**changes)
    assert not loaded.axes
    metapop.simulate(loaded, out="out", figures=False)
    result, plain = metapop.load_result("out"), {"strategies": ["a", "b", "c"], "fitness": ["b", 0, 0]}
    other = metapop.simulate(scenario(game=plain, initial__x=[0.5, 0.5, 0]))
    assert result.summary["y_mean"].tolist() == other.summary["b_mean"].tolist()
    with pytest.raises(ScenarioError, match=r'axes = \["position"\] under \[space\]'):
        scenario(motion__diffusion=1, **changes)
    assert scenario(observables={"place": "position"}, **changes).axis_names == ("position",)


def test_the_functions_take_changes_as_keywords():
    result = metapop.simulate("drift", agents=100, seed=3, G=0.5)
    assert (result.scenario.run.agents, result.scenario.run.seed) == (100, 3)
    assert result.scenario.parameters["G"].node.value == 0.5
    assert metapop.MetapopModel("drift", agents=10, duration=2).spec.run.duration == 2
    table = metapop.sweep("drift", {"G": [0.5, 1], "seed": [3]}, agents=100)
    assert table.columns[:2].tolist() == ["parameters.G", "run.seed"]
    assert table["hawk_mean"][0] == result.summary["hawk_mean"].iloc[-1]
    with pytest.raises(ScenarioError, match=r'vary=\{"G": \[1, 2\]\}'):
        metapop.sweep("drift", G=[1, 2])
    with pytest.warns(metapop.MetapopWarning, match="give a tolerance"):
        metapop.solve(document(), agents=5)
