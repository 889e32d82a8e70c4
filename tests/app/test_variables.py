"""Variables on the page, without a browser."""

from dataclasses import replace

import numpy as np
import pytest
from support import game_of

import metapop
from metapop.app.board import Board
from metapop.app.drawings.screen import Screen
from metapop.app.drawings.view import View
from metapop.app.form import form_of
from metapop.app.scene import scene_of
from metapop.app.session import PageModel, Session
from metapop.app.subjects import main_and_others
from metapop.scenario.variation import start_box

WEATHER = {"values": [0, 0.3, 2], "switching": [[0, 1, 1], [1, 0, 1], [1, 1, 0]], "start": 0}
STOCK = {"start": {"distribution": "normal", "mean": 0, "sd": 0.1}, "change": "40*a", "noise": 0.1}


def with_both(**changes):
    return game_of(["w - u/100", 0], **{"variables": {"u": STOCK, "w": WEATHER}, "run__agents": 50} | changes)


def names(scenario):
    return [subject.name for subject in main_and_others(scenario, View())]


def texts(session):
    return {entry["key"]: entry["texts"] for one in form_of(session)["sections"] for entry in one["entries"]}


def test_the_plane_replaces_a_portrait_that_would_freeze_its_variable():
    assert names(metapop.load_scenario("commons")) == ["plane", "frequencies", "variables", "fitness"]
    assert names(metapop.load_scenario("drift"))[:3] == ["density", "portrait", "plane"]
    assert "plane" not in names(metapop.load_scenario("bet_hedging"))


def test_a_switch_is_held_at_one_of_its_values():
    assert View(held={"w": 1}).place_in(with_both(), "plane") == {"w": 0.3}


@pytest.mark.long
def test_the_boxes_of_variables_edit_the_scenario():
    session = Session(with_both())
    (law,) = texts(session)["variables.u.start"]
    session.enter("variables.u.start", {0: law})
    assert not session.changes
    session.enter("variables.u.start", {0: law.replace("mean = 0", "mean = 7")})
    session.enter("variables.w.values", {2: "5"})
    assert session.new_model().summary["u_mean"] == pytest.approx(7, abs=0.1)
    assert session.scenario.space.variables[1].values == (0, 0.3, 5)
    session.enter("variables.w.switching", {1: "-1"})
    assert not session.new_model()
    faulty = [e["faulty"] for one in form_of(session)["sections"] for e in one["entries"] if e["faulty"]]
    assert faulty == [[1]]


def test_a_click_sets_the_position_of_all():
    session = Session(
        game_of(["y", 0], motion__drift="-a", initial__y={"distribution": "uniform", "low": 0, "high": 1})
    )
    session.start_at(np.array([0.25, 0.75, -1.5]))
    box = start_box(metapop.load_scenario(session.base, session.changes))
    assert box.tolist() == [[0.25] * 2, [0.75] * 2, [-1.5] * 2]


@pytest.mark.long
@pytest.mark.may_warn("one replicate has no standard errors")
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {
            "variables": {"u": {"start": 1, "change": "9*u"}, "w": WEATHER | {"shared": True}},
            "run__agents": 1,
        },
        {"network": {"shape": "ring", "size": 4}, "run__agents": None, "population__size": 10},
    ],
)
def test_every_plot_is_drawn_large_and_small_and_the_plane_follows_the_run(changes):
    model, board = PageModel(Session(with_both(record__frames=2, **changes))), Board()
    subjects, view = names(model.spec), View(main="plane")
    screen = Screen.measured([700, 500], [220, 160], 14, 1, len(subjects), True)
    scene_of(model, view, screen, board)
    before = board.state_at(0.4, 0.85)[2]
    model.run_model()
    scene_of(model, view, screen, board)
    assert before < 5 < 0.8 * model.summary["u_mean"] < board.state_at(0.4, 0.85)[2]
    for name in subjects:
        plots = scene_of(model, replace(view, main=name, variable="w"), screen, board)["plots"]
        assert all(plot["image"] for plot in plots)
