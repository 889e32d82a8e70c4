"""Roles, the rule of change and the mutator on the page, without a browser."""

import io
import logging
import tomllib
from itertools import starmap

import numpy as np
import pytest
from PIL import Image
from support import assert_same, game_of, roles_of

import metapop
from metapop.app.board import Board
from metapop.app.downloads import scenario_download
from metapop.app.drawings.curves import fitness_along
from metapop.app.drawings.drawing import Moment
from metapop.app.drawings.screen import Screen
from metapop.app.drawings.view import View
from metapop.app.form import form_of
from metapop.app.scene import scene_of
from metapop.app.session import PageModel, Session, edited
from metapop.app.start import boxes
from metapop.app.subjects import main_and_others

WIDE, TALL = [[1, 2, 3], [4, 5, 6]], [[1, 0], [0, 2], [3, 1]]
PENNIES = [[1, -1], [-1, 1]], [[-1, 1], [1, -1]]
SPREAD = {"initial__x": {"distribution": "dirichlet", "alpha": 1}, "run__agents": 300}


def shown(session):
    return {entry["key"]: entry for section in form_of(session)["sections"] for entry in section["entries"]}


def settings(session):
    return edited(session.base, session.changes)


def start(session):
    return settings(session).initial.starts(0, np.array([1]))[:, 0]


def refusal(session):
    assert session.new_model() is None
    return session.refusal


def test_each_role_has_a_heading_and_a_cell_changes_only_its_own_matrix():
    session = Session(roles_of(WIDE, TALL))
    headings = [section["heading"] for section in form_of(session)["sections"]]
    assert headings == ["Role: one", "Role: two", "Start", "Run"]
    matrix = shown(session)["game[two].payoff"]
    assert (matrix["rows"], matrix["columns"]) == (("c", "d", "e"), ("a", "b"))
    session.enter("game[two].payoff", {3: "7"})
    session.enter("game[one].baseline", {0: "2"})
    one, two = settings(session).document["game"]
    assert (one["payoff"], one["baseline"]) == (WIDE, 2)
    assert (two["payoff"], "baseline" in two) == ([[1, 0], [0, 7], [3, 1]], False)

    session.enter("game[one].payoff", {5: "q"})
    assert "game[one].payoff[b][e]" in refusal(session)
    assert [shown(session)[f"game[{role}].payoff"]["faulty"] for role in ("one", "two")] == [[5], []]


def test_the_precision_is_there_only_under_logit_and_a_hidden_one_stops_nothing():
    session = Session(roles_of(*PENNIES))
    session.enter("game[two].dynamics", {0: "logit"})
    assert "game[one].precision" not in shown(session)
    precision = shown(session)["game[two].precision"]
    assert (precision["texts"], precision["edited"], precision["slider"]["value"]) == (["1"], [], 1)
    session.enter("game[two].precision", {0: "-1"})
    assert "game[two].precision" in refusal(session)
    session.enter("game[two].dynamics", {0: "smith"})
    assert "game[two].precision" not in shown(session)
    assert [role.dynamics for role in settings(session).game.roles] == ["replicator", "smith"]
    assert not settings(session).notes


def test_a_parameter_for_the_precision_has_its_slider():
    entries = shown(Session(metapop.load_scenario("logit")))
    assert "slider" in entries["parameters.beta"] and "slider" not in entries["game.precision"]


def test_a_mutator_is_a_number_or_the_matrix_of_the_file():
    session = Session(game_of(PENNIES[0]))
    session.enter("game.mutator", {0: "0.01"})
    assert settings(session).game.roles[0].mutates

    session = Session(game_of(PENNIES[0], game__mutator=[[0.9, 0.1], [0, 1]], game__baseline=1))
    session.enter("game.mutator", {2: "0.25"})
    assert "sums to 1.25" in refusal(session)
    assert shown(session)["game.mutator"]["faulty"] == [2, 3]
    session.enter("game.mutator", {3: "3/4"})
    assert settings(session).document["game"]["mutator"] == [[0.9, 0.1], [0.25, "3/4"]]


@pytest.mark.parametrize(
    "x",
    [[0.25, 0.75, 0.2, 0.3, 0.5], [[0.25, 0.75], [0.2, 0.3, 0.5]], {"a": 0.25, "c": 0.2, "d": 0.3}],
    ids=["flat", "by role", "by name"],
)
def test_each_role_has_its_own_start(x):
    session = Session(roles_of(WIDE, TALL, initial__x=x))
    assert shown(session)["initial.x[two]"]["texts"][:2] == ["0.2", "0.3"]
    session.enter("initial.x[one]", {1: "0.1"})
    assert start(session) == pytest.approx([0.9, 0.1, 0.2, 0.3, 0.5])
    for texts, faulty in (({0: "0.9", 2: "0.5"}, [0, 1, 2]), ({0: "0.2", 1: "q"}, [1])):
        session.enter("initial.x[two]", texts)
        assert "initial.x" in refusal(session)
        assert [shown(session)[f"initial.x[{role}]"]["faulty"] for role in ("one", "two")] == [[], faulty]
    session.enter("initial.x[two]", {0: "", 1: "", 2: ""})
    assert start(session) == pytest.approx([0.9, 0.1, 0.2, 0.3, 0.5])
    session.enter("initial.x[one]", {0: "", 1: ""})
    assert not session.changes


def test_a_click_replaces_the_law_of_every_role():
    law = {"distribution": "dirichlet", "alpha": [[1, 2], [3, 4, 5]]}
    session = Session(roles_of(WIDE, TALL, initial__x=law))
    assert shown(session)["initial.x.alpha"]["texts"] == [*"12345"]
    session.start_at(np.array([0.1234, 0.8766, 0, 0.4, 0.6]))
    assert settings(session).document["initial"]["x"] == [[0.123, 0.877], [0, 0.4, 0.6]]


def test_each_role_has_its_own_size():
    session = Session(roles_of(*PENNIES, population__size=10))
    session.enter("population.size", {1: "30"})
    assert settings(session).population.sizes == (10, 30)
    session.enter("population.size", {0: "2.5"})
    assert "whole number" in refusal(session)
    assert shown(session)["population.size"]["faulty"] == [0]
    session.enter("population.size", {0: "inf", 1: "inf"})
    assert settings(session).population is None


@pytest.mark.long
@pytest.mark.parametrize("rule", ["adjusted", "discrete"])
def test_a_rule_that_needs_a_positive_fitness_names_a_box_that_mends_it(rule, tmp_path):
    def outcome():
        if model := session.new_model():
            model.step()
            while model.running and not model.failure:
                model.step()
        return model, session.refusal or model.failure

    session = Session(roles_of(*PENNIES, initial__x=[0.9, 0.1, 0.8, 0.2], run__duration=3))
    session.enter("game[two].dynamics", {0: rule})
    assert "game[two].baseline" in outcome()[1]
    session.enter("game[two].baseline", {0: "2"})
    model, fault = outcome()
    assert not fault
    saved = tomllib.loads(scenario_download(session.base, session.changes).data.decode())
    assert_same(metapop.simulate(saved), model.result())


@pytest.mark.long
def test_other_numbers_for_a_role_compile_nothing(caplog, monkeypatch, tmp_path):
    session = Session(roles_of(*PENNIES, game__dynamics="logit", game__mutator=0.01))
    PageModel(session).step()
    monkeypatch.setenv("METAPOP_CACHE_DIR", str(tmp_path))
    caplog.set_level(logging.INFO, "metapop.compiler")
    for key, text in (("payoff", "3"), ("precision", "7.5"), ("mutator", "0.2")):
        session.enter(f"game[two].{key}", {0: text})
        session.new_model().step()
    assert not caplog.records


@pytest.mark.long
def test_fitness_is_against_the_other_role_and_the_status_has_the_leader_of_each():
    spec = roles_of(WIDE, TALL, initial__x=[0.45, 0.55, 0.2, 0.41, 0.39], **{"game[two].baseline": 10})
    model = PageModel(Session(spec))
    assert [one["name"] for one in scene_of(model, View(), None, Board())["frequencies"]] == ["b", "d"]
    model.run_model()
    moment = Moment(spec, model.present_frame(), model.datacollector.model_vars)
    expected = np.vstack([WIDE @ moment.path[2:], 10 + TALL @ moment.path[:2]])
    np.testing.assert_allclose(fitness_along(moment), expected)


def plots(spec, **view):
    return [subject.name for subject in main_and_others(spec, View(**view))]


def pixels(board, model, **view):
    screen = Screen.measured([700, 500], [220, 160], 14, 1, len(plots(model.spec)), False)
    pictures = board.pictures(model, View(**view), screen)
    assert [picture.fault for picture in pictures if picture.fault] == []
    return np.array(Image.open(io.BytesIO(pictures[0].jpeg))).astype(int)


def test_which_plots_roles_and_rules_have():
    three, four = np.eye(3).tolist(), np.eye(4).tolist()
    assert plots(roles_of(*PENNIES)) == ["portrait", "frequencies", "fitness"]
    assert plots(roles_of(*PENNIES, PENNIES[0])) == ["cube", "frequencies", "fitness"]
    assert plots(roles_of(*PENNIES, **SPREAD)) == ["portrait", "frequencies", "joint"]
    assert plots(roles_of(WIDE, TALL, **SPREAD)) == ["frequencies", "bars", "histogram"]
    assert plots(roles_of(three, three, **SPREAD)) == ["frequencies", "bars", "role-simplex"]
    assert plots(game_of(four, game__dynamics="logit")) == ["tetrahedron", "frequencies", "fitness"]


@pytest.mark.long
@pytest.mark.parametrize("main", ["portrait", "joint"])
def test_a_click_on_the_drawn_start_in_the_square_gives_that_start(main):
    def picture_from(a, c):
        changes = {"population__size": 1000, "run__agents": 5, "initial__x": {"a": a, "c": c}}
        return pixels(board, PageModel(Session(roles_of(*PENNIES, **changes))), main=main)

    board = Board()
    first, *others = starmap(picture_from, [(0.21, 0.63), (0.8, 0.3), (0.4, 0.1)])
    rows, columns = np.nonzero(np.minimum(*(np.abs(first - other).max(axis=2) for other in others)) > 60)
    clicked = board.state_at(columns.mean() / first.shape[1], 1 - rows.mean() / first.shape[0])
    assert clicked == pytest.approx([0.21, 0.79, 0.63, 0.37], abs=0.015)
    assert board.state_at(0.005, 0.995) is None


@pytest.mark.long
def test_the_portrait_is_drawn_anew_for_each_part_of_a_rule():
    session, board = Session(roles_of(*PENNIES)), Board()
    before = pixels(board, PageModel(session))
    edits = ("dynamics", "adjusted"), ("baseline", "6"), ("mutator", "0.1"), ("dynamics", "logit")
    session.enter("game[two].baseline", {0: "2"})
    for key, text in (*edits, ("precision", "5")):
        session.enter(f"game[two].{key}", {0: text})
        now = pixels(board, session.new_model())
        assert (np.abs(now - before).max(axis=2) > 30).mean() > 0.01, key
        before = now


@pytest.mark.long
def test_the_patches_are_those_of_the_chosen_role():
    ring = {"network": {"shape": "ring", "size": 5}, "mixing__rate": 1, "run__agents": None}
    board = Board()

    def picture(role, **x):
        model = PageModel(Session(roles_of(*PENNIES, **ring, initial__x=x)))
        assert scene_of(model, View(role=role), None, board)["options"]["role"]["value"] == role
        return pixels(board, model, role=role)

    assert (picture("two", a=0.1, c=0.2) == picture("two", a=0.9, c=0.2)).all()
    assert (picture("one", a=0.1, c=0.2) != picture("one", a=0.9, c=0.2)).any()


@pytest.mark.parametrize("of_two", [[0.3, 0.7], {"c": 0.3, "d": 0.7}])
def test_a_start_by_the_names_of_roles_fills_its_boxes(of_two):
    spec = roles_of([0, 0], [0, 0], initial__x={"one": [0.1, 0.9], "two": of_two})
    assert [box.values for box in boxes(spec, spec.document["initial"])] == [[0.1, 0.9], [0.3, 0.7]]
