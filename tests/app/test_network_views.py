"""A network on the page, without a browser."""

import io

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from support import document

import metapop
from metapop.app.board import Board
from metapop.app.drawings.screen import Screen
from metapop.app.drawings.view import View
from metapop.app.form import form_of
from metapop.app.session import PageModel, Session, edited
from metapop.app.subjects import main_and_others
from metapop.scenario.base.terms import Mutant

LINE = {"network": {"shape": "lattice", "size": 20}, "space__range": [0, 20]}
LINE |= {"initial__x": ["y < 4", "y >= 4"], "game": {"strategies": ["a", "b"], "fitness": [2, 0]}}
STAR = {"network": {"shape": "star", "size": 5}, "initial__x": [0.9, 0.1]}
STAR |= {"game": {"strategies": ["a", "b"], "fitness": ["degree", 3]}}
TABLE = {"initial": {"file": pd.DataFrame({"a": [0, 1], "b": [1, 0], "y": [1, 2]})}, "mixing__cell": 5}


def scenario(**changes):
    usual = {"run": {"duration": 2, "seed": 7}, "mixing__rate": 1, "record__frames": 4}
    return metapop.load_scenario(document(**usual | changes))


def keys(session):
    return [entry["key"] for section in form_of(session)["sections"] for entry in section["entries"]]


def test_which_plots_a_network_has():
    others = ["portrait", "frequencies", "f-st"]
    for changes, own in ((LINE, "space-time"), (STAR, "patch-means")):
        subjects = main_and_others(scenario(**changes), View())
        assert [subject.name for subject in subjects] == ["patches", own, *others]


def test_what_a_network_fixes_has_no_box_and_the_seed_has_one_only_if_it_matters():
    of_game = ["game.fitness", "game.dynamics", "game.baseline", "game.mutator"]
    assert keys(Session(scenario(**LINE))) == [*of_game, "mixing.rate", "initial.x", "run.duration"]
    assert keys(Session(scenario(**LINE, initial__mutant="a")))[-2:] == ["run.duration", "run.seed"]


def test_a_start_from_a_table_of_patches_is_named():
    table = pd.DataFrame({"patch": ["P", "Q"], "a": [0, 1], "b": [1, 0]})
    session = Session(scenario(network={"edges": [["P", "Q"]]}, initial={"file": table}))
    assert "a table of 2 rows" in str(form_of(session))


@pytest.mark.parametrize("changes", [LINE, STAR, TABLE])
def test_the_mutant_survives_a_new_start(changes):
    session = Session(scenario(**changes, initial__mutant="a"))
    session.start_at(np.array([0.25, 0.75]))
    played = edited(session.base, session.changes)
    assert played.terms.one(Mutant) and played.initial.starts(0, np.array([1]))[0, 0] == 0.25


@pytest.mark.long
@pytest.mark.parametrize("changes", [LINE, STAR])
def test_every_plot_moves_has_no_white_in_the_dark_and_starts_again(changes):
    session, board = Session(scenario(**changes)), Board()
    subjects = main_and_others(session.scenario, View())
    screen = Screen.measured([700, 500], [220, 160], 14, 1, len(subjects), True)
    for view in (View(main=subject.name) for subject in subjects):
        before = board.pictures(model := PageModel(session), view, screen)
        model.run_model()
        for first, last in zip(before, board.pictures(model, view, screen), strict=True):
            assert first.jpeg != last.jpeg
            assert (np.array(Image.open(io.BytesIO(last.jpeg))).min(axis=2) > 200).mean() < 0.03
        assert board.pictures(PageModel(session), view, screen) == before
