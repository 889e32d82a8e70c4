"""Reading [[game]], the rule and the mutator."""

import re

import numpy as np
import pytest
from support import roles_of, scenario

import metapop
from metapop.formulas.arithmetic import Evaluator, constant_value
from metapop.scenario.describe import describe

WIDE, TALL = [[1, 2, 3], [4, 5, 6]], [[1, 2], [3, 4], [5, 6]]


def start_of(spec):
    return spec.initial.starts(0, np.array([1]))[:, 0].tolist()


def test_payoffs_are_against_the_named_role_and_a_fitness_reads_any():
    spec = roles_of(WIDE, TALL, ["a*c", "g"], **{"game[two].against": "One"})
    x = [0.25, 0.75, 0.5, 0.3, 0.2, 0.9, 0.1]
    expected = [*np.dot(WIDE, x[2:5]), *np.dot(TALL, x[:2]), 0.125, 0.1]
    assert Evaluator(x=x).each(spec.game.fitness_nodes()) == pytest.approx(expected)


def test_of_two_roles_each_plays_the_other_unless_it_names_itself():
    spec = roles_of(WIDE, TALL, game__against=None)
    assert [role.against for role in spec.game.roles] == [range(2, 5), range(2)]
    alone = metapop.load_scenario(spec, {"game[1].payoff": np.eye(2), "game[1].against": "one"})
    assert alone.game.roles[0].against == range(2)


@pytest.mark.parametrize(
    "x",
    [
        [[0.2, 0.8], [0.1, 0.9]],
        np.array([[0.2, 0.8], [0.1, 0.9]]),
        {"a": 0.2, "d": 0.9},
        [0.2, 0.8, 0.1, 0.9],
    ],
)
def test_a_start_by_role_by_name_or_in_one_list(x):
    spec = roles_of(np.eye(2), np.eye(2), initial__x=x)
    assert start_of(spec) == pytest.approx([0.2, 0.8, 0.1, 0.9])
    assert not spec.axes


def test_one_game_in_double_brackets_is_a_plain_game():
    spec = scenario(game=[{"strategies": ["a", "b"], "payoff": [[0, 1], [2, 3]]}])
    assert spec.game == scenario(game__payoff=[[0, 1], [2, 3]]).game


def test_a_key_of_the_game_is_set_in_all_roles_or_in_one():
    spec = roles_of(WIDE, TALL, game__dynamics="Best Response", **{"game[Two].dynamics": "smith"})
    assert [role.dynamics for role in spec.game.roles] == ["best-response", "smith"]
    assert [role.dynamics for role in metapop.load_scenario(spec, dynamics="bnn").game.roles] == ["bnn"] * 2


def test_a_chance_of_mutation_is_spread_evenly():
    mutator = roles_of(WIDE, TALL, game__mutator=0.1).game.roles[1].mutator
    values = [[constant_value(q.node) for q in row] for row in mutator]
    np.testing.assert_allclose(values, 0.85 * np.eye(3) + 0.05)
    assert scenario(game__mutator=0).game.is_plain


def test_check_shows_each_role_with_its_rule():
    keys = {"game[one].dynamics": "logit", "game[one].precision": 2, "game[one].mutator": 0.25}
    assert describe(roles_of(WIDE, TALL, **keys))["Game"][:6] == [
        "role one: logit dynamics, with precision 2",
        "fitness of a = 1 c + 2 d + 3 e",
        "fitness of b = 4 c + 5 d + 6 e",
        "after mutation, a is 0.75 a, 0.25 b",
        "after mutation, b is 0.25 a, 0.75 b",
        "role two: replicator dynamics",
    ]


def test_a_precision_that_no_rule_reads_gets_a_note():
    assert scenario(game__precision=3).notes == (
        'game.precision: is for dynamics = "logit", and idle under "replicator"',
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"game[two].payoff": WIDE},
            "game[two].payoff: has 2 rows of 3, so it seems transposed; give 3 rows of 2",
        ),
        ({"game[one].payoff": np.eye(2)}, "game[one].payoff: does not fit the two roles; give 2 rows of 3"),
        ({"game[one].payoff": [["(1, 2)"] * 3] * 2}, "[a][c]: is a pair; give only what the row's"),
        (
            {"game[two].strategies": ["c", "a", "e"]},
            'game[two].strategies: "a" is already a strategy (game[one]',
        ),
        ({"game[two].name": "One"}, 'game[2].name: "one" is already the name of a role'),
        ({"game[two].name": None}, "game[2].name: missing; give each [[game]] a name"),
        ({"game[two].name": "a.b"}, 'game[2].name: "a.b" cannot stand in a key'),
        (
            {"game[two].against": "on"},
            'game[two].against: "on" is not the name of a role; did you mean "one"?',
        ),
        ({"game[two].dynamic": "logit"}, 'game[two].dynamic: unknown key; did you mean "dynamics"?'),
        ({"game[two].dynamics": "fermi"}, 'game[two].dynamics: "fermi" is not a choice; write "replicator"'),
        ({"game[three].baseline": 1}, "the scenario has no game[three]; choose from one, two"),
        (
            {"game[one].mutator": [[0.9, 0.2], [0.1, 0.8]]},
            "mutator[a]: sums to 1.1, and not to 1; its columns do",
        ),
        (
            {"game[one].mutator": [[0, 0.1], [0.2, 0]]},
            "mutator[a]: sums to 0.1, and not to 1; make it sum to 1",
        ),
        (
            {"game[one].mutator": [[1.1, -0.1], [0, 1]]},
            "game[one].mutator[a][a]: is 1.1; give a share from 0 to 1",
        ),
        ({"game[one].mutator": "a/10"}, 'game[one].mutator: "a/10" depends on a; write a number'),
        (
            {"initial.x": [[0.5, 0.5], [0.5, 0.5, 0.5]]},
            "initial.x[two]: the frequencies 0.5, 0.5, 0.5 sum to 1.5",
        ),
        ({"initial.x": [[0.5, 0.5], [0.5, 0.5]]}, "initial.x[two]: is a list of 2; give a list of 3"),
        (
            {"mutation": {"rate": [1], "fraction": 1}},
            "mutation.rate: is a list of 1; give a list of 2, one each",
        ),
    ],
)
def test_mistakes_name_the_role_and_the_remedy(changes, message):
    with pytest.raises(metapop.ScenarioError, match=re.escape(message)):
        metapop.load_scenario(roles_of(WIDE, TALL), changes)


def test_three_roles_must_say_whom_a_payoff_is_against():
    with pytest.raises(metapop.ScenarioError, match=r"game\[one\]\.against: missing; name the role"):
        roles_of(np.eye(2), np.eye(2), np.eye(2), game__against=None)


@pytest.mark.parametrize("cell", [[3, 2], "(3, 2)", "3, 2", "3,2"])
def test_a_pair_of_payoffs_in_a_lone_game_shows_the_way_to_roles(cell):
    with pytest.raises(metapop.ScenarioError, match=r"game\.payoff\[a\]\[a\]: .*\[\[game\]\]"):
        scenario(game__payoff=[[cell, cell], [cell, cell]])


def test_a_rule_with_too_many_rates_is_refused():
    game = {"strategies": [f"s{k}" for k in range(64)], "fitness": ["s0"] * 64, "dynamics": "smith"}
    with pytest.raises(metapop.ScenarioError, match=r"game\.mutator: .* strategies"):
        scenario(game=game | {"mutator": 0.01}, initial__x=[1 / 64] * 64)


def test_a_prepared_scenario_refuses_a_point_where_the_rows_do_not_sum_to_1():
    keys = {"parameters": {"p": 0.9, "q": 0.1}, "game__mutator": [["p", "q"], [0, 1]], "game__baseline": 1}
    prepared = metapop.prepare(scenario(**keys))
    assert prepared(p=0.8, q=0.2)["a_mean"].iloc[-1] == pytest.approx(0.5 * np.exp(-0.2))
    with pytest.raises(metapop.ScenarioError, match=r"game\.mutator\[a\]: sums to 1\.1"):
        prepared(q=0.2)


def test_a_mutator_given_as_the_rates_of_jumps_gets_a_note():
    (note,) = scenario(mutation={"rate": [[0.9, 0.1], [0.2, 0.8]], "fraction": 1}).notes
    assert re.fullmatch(r"mutation\.rate: its rows sum to 1, .* write game\.mutator instead", note)
    assert not scenario(mutation={"rate": [[0, 1], [1, 0]], "fraction": 1}).notes


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ('[game]\nstrategies = ["a", "b"]\n[game]\nstrategies = ["c", "d"]', "[[game]], in double"),
        ('[game.host]\nstrategies = ["a", "b"]', "[[game]], in double"),
        ('[[role]]\nstrategies = ["a", "b"]', "[[game]], in double"),
        ('[game]\nstrategies = [["a", "b"], ["c", "d"]]', "[[game]], in double"),
        ("[game]\nmutation = 0.01", "write mutator = 0.01"),
        ("[mutation]\nmatrix = [[1, 0], [0, 1]]", "write mutator = 0.01"),
        ('[game]\ndynamics = "replicator-mutator"', "add game.mutator"),
        ("[game]\nbeta = 2", 'did you mean "precision"?'),
    ],
)
def test_other_ways_to_type_roles_and_rules_are_shown_ours(text, remedy, tmp_path):
    (path := tmp_path / "typed.toml").write_text(text)
    with pytest.raises(metapop.ScenarioError, match=re.escape(remedy)):
        metapop.load_scenario(path)


@pytest.mark.parametrize(("duration", "times"), [(3.5, [0, 1, 2, 3, 3.5]), (600, range(0, 601, 3))])
def test_the_discrete_rule_is_recorded_at_its_generations(duration, times):
    assert scenario(game__dynamics="discrete", run__duration=duration).record.times == pytest.approx(times)
