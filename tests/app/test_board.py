"""The page's plots, without a browser."""

import io

import numpy as np
import pytest
from model_support import drought_plugged_in
from PIL import Image
from support import scenario

from metapop.app.board import Board, Follower
from metapop.app.drawings.curves import fitness_along
from metapop.app.drawings.drawing import Moment
from metapop.app.drawings.screen import Screen
from metapop.app.drawings.view import View
from metapop.app.scene import scene_of
from metapop.app.session import PageModel, Session
from metapop.app.subjects import main_and_others

CYCLE = {"game": {"strategies": ["a", "b", "c"], "payoff": [[0, -1, 2], [2, 0, -1], [-1, 2, 0]]}}
CYCLE |= {"initial": {"x": [0.6, 0.3, 0.1]}}
SPREAD = {"initial__x": {"distribution": "dirichlet", "alpha": 1}, "run__agents": 300}


def equal_shares(count):
    names = [f"strategy_with_a_long_name_{k}" for k in range(count)]
    return {
        "game": {"strategies": names, "fitness": list(range(1, count + 1))},
        "initial__x": [1 / count] * count,
    }


def screen_for(model, dark=False):
    plots = len(main_and_others(model.spec, View()))
    return Screen.measured([700, 500], [220, 160], 14, 1, plots, dark)


def pixels(picture):
    return np.array(Image.open(io.BytesIO(picture.jpeg))).astype(int)


def names(changes, view=None):
    return [subject.name for subject in main_and_others(scenario(**changes), view or View())]


def test_which_plots_a_scenario_has():
    assert names({}) == ["portrait", "frequencies", "fitness"]
    assert names({}, View(main="fitness")) == ["fitness", "portrait", "frequencies"]
    assert names({}, View(main="density")) == names({})
    assert names(SPREAD) == ["portrait", "frequencies", "histogram"]
    assert names(CYCLE | SPREAD) == ["portrait", "frequencies", "simplex"]
    assert names(equal_shares(4)) == ["tetrahedron", "portrait", "frequencies", "fitness"]
    assert names(equal_shares(5)) == ["frequencies", "bars", "fitness"]
    assert names({"motion__diffusion": 1}) == ["density", "portrait", "frequencies", "observables"]


def test_a_plain_game_shows_no_space_and_no_errors():
    model = PageModel(Session(scenario(**CYCLE)))
    scene = scene_of(model, View(), None, Board())
    assert [one["value"] for one in scene["frequencies"]] == ["0.600", "0.300", "0.100"]
    assert (scene["outside"], scene["options"]) == ("", {"held": []})
    assert "subpopulation" not in str(scene)


@pytest.mark.long
def test_the_view_follows_those_that_leave_until_the_user_takes_over():
    changes = {"motion": {"drift": 6, "diffusion": 0.1}, "space__range": [-1, 1], "run__agents": 100}
    session, follower = Session(scenario(**changes, record__frames=4)), Follower()
    model, widenings = PageModel(session), []
    for _ in range(5):
        view, frame = follower.look(model, View())
        widenings.append(view.widening)
        assert frame.outside == 0
        model.step()
    assert widenings == [1, 2, 4, 8, 8]
    assert follower.look(model, View(follows=False))[1].outside == 1
    assert follower.look(PageModel(session), View())[0].widening == 1


def test_the_portrait_is_at_the_start_until_another_place_is_chosen():
    changes = {"game__fitness": ["v + t", 0], "space": {"axes": ["u", "v"], "range": [0, 10]}}
    spec = scenario(**changes, initial__y=[1, 3])
    assert View().place_in(spec) == {"t": 0, "v": 3}
    assert View(held={"v": 7.3, "t": 5}).place_in(spec) == {"t": 1, "v": 7.3}


@pytest.mark.parametrize(
    "game", [{"payoff": [[1, "y"], ["t", 0]]}, {"fitness": ["a + y*b", "t*a"]}], ids=["payoff", "fitness"]
)
def test_fitness_is_that_along_the_path(game):
    changes = {"game": {"strategies": ["a", "b"], "baseline": 2, **game}, "motion__drift": 3}
    model = PageModel(Session(scenario(**changes, record__frames=4)))
    model.run_model()
    moment = Moment(model.spec, model.present_frame(), model.datacollector.model_vars)
    (a, b), t = moment.path, np.linspace(0, 1, 5)
    np.testing.assert_allclose(fitness_along(moment), [2 + a + 3 * t * b, 2 + t * a])


def test_fitness_may_read_a_variable():
    with drought_plugged_in():
        model = PageModel(Session(scenario(game__fitness=["water", 0], drought={"supply": 2})))
        model.run_model()
        moment = Moment(model.spec, model.present_frame(), model.datacollector.model_vars)
        assert fitness_along(moment)[0, -1] == pytest.approx(2)


@pytest.mark.long
@pytest.mark.parametrize("main", ["portrait", "simplex"])
def test_a_click_on_the_drawn_start_gives_that_start(main):
    def picture_from(x):
        changes = {"mutation": {"rate": 1, "fraction": 0.1}, "run__agents": 10, "initial__x": x}
        model = PageModel(Session(scenario(**CYCLE, **changes)))
        return pixels(board.pictures(model, View(main=main), screen_for(model))[0])

    board, starts = Board(), ([0.61, 0.29, 0.1], [0.15, 0.25, 0.6], [0.11, 0.71, 0.18])
    first, *others = map(picture_from, starts)
    rows, columns = np.nonzero(np.minimum(*(np.abs(first - other).max(axis=2) for other in others)) > 60)
    clicked = board.state_at(columns.mean() / first.shape[1], 1 - rows.mean() / first.shape[0])
    assert clicked == pytest.approx(starts[0], abs=0.015)
    assert board.state_at(0.01, 0.99) is None


@pytest.mark.long
def test_an_edit_of_the_game_changes_the_portrait_and_one_of_the_start_keeps_it():
    session, board = Session(scenario(**CYCLE)), Board()

    def portrait():
        model = session.new_model()
        return pixels(board.pictures(model, View(), screen_for(model))[0])

    first = portrait()
    session.start_at(np.array([0.2, 0.2, 0.6]))
    assert 0 < (np.abs(portrait() - first).max(axis=2) > 30).mean() < 0.005
    session.enter("game.payoff", {1: "3"})
    assert (np.abs(portrait() - first).max(axis=2) > 30).mean() > 0.02


@pytest.mark.long
@pytest.mark.parametrize(
    "changes",
    [
        {"game__fitness": ["sqrt(a)", 1], "observables": {"one": "a", "two": "b > 0.5"}},
        SPREAD,
        equal_shares(4),
        equal_shares(20),
        CYCLE | SPREAD | {"space__axes": ["u", "v"], "motion__diffusion": 1},
    ],
    ids=["plain", "spread", "four", "many", "space"],
)
def test_every_plot_fits_its_slot_moves_and_has_no_white_in_the_dark(changes, recwarn):
    session, board = Session(scenario(**changes, record__frames=2)), Board()
    for subject in main_and_others(session.scenario, View()):
        model, view = PageModel(session), View(main=subject.name)
        before = board.pictures(model, view, screen_for(model, dark=True))
        model.run_model()
        after = board.pictures(model, view, screen_for(model, dark=True))
        shown = [one.title for one in main_and_others(model.spec, view)]
        for place, (first, last) in enumerate(zip(before, after, strict=True)):
            assert pixels(last).shape[:2] == pytest.approx((160, 220) if place else (500, 700), abs=1)
            assert (pixels(last).min(axis=2) > 200).mean() < 0.03
            assert first.jpeg != last.jpeg or changes is SPREAD or shown[place] == "Faces"
    assert not [warning for warning in recwarn if "layout" in str(warning.message)]


@pytest.mark.long
def test_finite_subpopulations_have_a_plot_of_those_fixed_and_a_portrait_that_is_not_theirs():
    finite = {"population": {"size": 4, "process": "wright-fisher", "intensity": 0}, "run__agents": 300}
    assert names(finite) == ["portrait", "frequencies", "fixed", "histogram"]
    model = PageModel(Session(scenario(**finite)))
    model.run_model()
    plots = scene_of(model, View(), screen_for(model), Board())["plots"]
    assert all(plot["image"] for plot in plots) and not model.failure
    assert "replicator flow of infinite subpopulations" in plots[0]["caption"]
