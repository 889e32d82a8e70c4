"""Typing in the page's boxes, without a browser."""

import logging
import tomllib

import numpy as np
import pytest
from support import document, scenario

import metapop
from metapop.app.downloads import scenario_download
from metapop.app.drawings.view import ALL_OBSERVABLES, curve_choices
from metapop.app.form import form_of
from metapop.app.session import PageModel, Session, edited
from metapop.app.start import short_frequencies
from metapop.scenario.workload import uses_sobol

THREE = {"game": {"strategies": ["a", "b", "c"], "payoff": [[1, 2, 3], [4, 5, 6], [7, 8, "9/2"]]}}
THREE |= {"initial": {"x": [0.2, 0.3, 0.5]}}
UNIFORM = {"distribution": "uniform", "low": 1, "high": 3}


def shown(session):
    return {entry["key"]: entry for section in form_of(session)["sections"] for entry in section["entries"]}


def downloaded(session):
    return tomllib.loads(scenario_download(session.base, session.changes).data.decode())


def starts(session):
    """Of a model with the present edits."""
    model = session.new_model()
    assert model, session.refusal
    return model.x, model.y


def test_a_cell_changes_its_own_payoff_and_the_download_holds_it():
    session = Session(scenario(**THREE))
    assert shown(session)["game.payoff"]["texts"] == [*"12345678", "9/2"]
    session.enter("game.payoff", {1: " 2*t + c "})
    session.enter("game.payoff", {6: "-0.5"})
    saved = downloaded(session)
    assert saved["game"]["payoff"] == [[1, "2*t + c", 3], [4, 5, 6], [-0.5, 8, "9/2"]]
    assert shown(session)["game.payoff"]["edited"] == [1, 6]

    session.enter("game.payoff", {1: "", 6: "7"})
    assert not form_of(session)["is_edited"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("key", "texts", "override", "faulty"),
    [
        ("game.payoff", {5: "2*q"}, [[1, 2, 3], [4, 5, "2*q"], [7, 8, "9/2"]], [5]),
        ("game.payoff", {0: "[1, 2]"}, [[[1, 2], 2, 3], [4, 5, 6], [7, 8, "9/2"]], [0]),
        ("initial.x", {0: "0.9"}, [0.9, 0.3, 0.5], [0, 1, 2]),
        ("run.duration", {0: "-1"}, -1, [0]),
        ("run.duration", {0: "1,5"}, "1,5", [0]),
    ],
)
def test_an_invalid_edit_gets_the_files_own_message_and_leaves_the_model(key, texts, override, faulty):
    session = Session(valid := scenario(**THREE))
    session.enter(key, texts)
    with pytest.raises(metapop.ScenarioError) as refusal:
        metapop.load_scenario(valid, {key: override})
    assert (session.new_model(), session.refusal) == (None, str(refusal.value))
    assert shown(session)[key]["faulty"] == faulty
    assert PageModel(session).spec is valid
    session.undo_edits()
    assert session.new_model().spec is valid
    assert not session.refusal


def test_a_faulty_frequency_beside_an_empty_one_is_marked():
    session = Session(scenario())
    session.enter("initial.x", {1: "0,5"})
    assert session.new_model() is None
    assert shown(session)["initial.x"]["faulty"] == [1]


def test_edits_outlast_a_look_at_another_scenario():
    session = Session(scenario(**THREE))
    own = session.choice
    session.enter("run.duration", {0: "7"})
    session.choose("plain")
    assert not form_of(session)["is_edited"]
    session.choose(own)
    assert session.new_model().spec.run.duration == 7


@pytest.mark.long
def test_fitness_formulas_and_a_payoff_file_are_edited_in_place(tmp_path):
    session = Session(scenario(game__fitness=["b", 1]))
    session.enter("game.fitness", {1: "a^2"})
    assert [formula.text for formula in session.new_model().spec.game.entries] == ["b", "a^2"]

    (tmp_path / "payoff.csv").write_text(",b,a\nb,1,2\na,3,0.1\n")
    session = Session(scenario(game__payoff={"file": str(tmp_path / "payoff.csv")}))
    assert shown(session)["game.payoff"]["texts"] == ["0.1", "3", "2", "1"]
    session.enter("game.payoff", {3: "5"})
    assert session.new_model().spec.document["game"]["payoff"] == [[0.1, 3], [2, 5]]


@pytest.mark.long
def test_an_empty_frequency_is_the_rest():
    session = Session(scenario(**THREE))
    session.enter("initial.x", {0: "0.6", 1: ""})
    assert session.new_model() is None
    session.enter("initial.x", {2: "1/4"})
    np.testing.assert_allclose(starts(session)[0], [[0.6, 0.15, 0.25]])
    assert shown(session)["initial.x"]["texts"] == ["0.6", "", "1/4"]

    # Of two, the other one follows at once.
    session = Session(scenario(initial__x={"b": 0.25}))
    assert shown(session)["initial.x"]["texts"] == ["", "0.25"]
    session.enter("initial.x", {0: "0.1"})
    np.testing.assert_allclose(starts(session)[0], [[0.1, 0.9]])


def test_the_numbers_of_a_law_are_edited_and_a_click_keeps_the_positions():
    law = {"x": {"distribution": "dirichlet", "alpha": 1}, "y": UNIFORM}
    session = Session(scenario(initial=law, run__agents=2000))
    session.enter("initial.x.alpha", {0: "9"})
    session.enter("initial.y.high", {0: "5"})
    x, y = starts(session)
    assert (x[:, 0].mean(), y.min(), y.max()) == pytest.approx((0.9, 1, 5), abs=0.02)
    session.start_at(np.array([0.12345, 0.87655]))
    x, y = starts(session)
    assert np.unique(x, axis=0).tolist() == [[0.123, 0.877]]
    assert (y.min(), y.max()) == pytest.approx((1, 5), abs=0.02)
    assert "initial.x.alpha" not in shown(session)


@pytest.mark.long
def test_a_click_replaces_a_mixture_a_density_or_a_table(tmp_path):
    (tmp_path / "start.csv").write_text("a,b,y\n0.25,0.75,1\n0.5,0.5,2\n1,0,4\n")
    mixture = [{"x": [1, 0], "y": -1, "weight": 1}, {"x": [0, 1], "y": 3, "weight": 3}]
    for initial, places in (
        (mixture, [-1, 3]),
        ({"file": str(tmp_path / "start.csv")}, [2]),
        ({"density": "a * (abs(y - 2) < 1)"}, [2]),
    ):
        session = Session(metapop.load_scenario(document(run__agents=100) | {"initial": initial}))
        assert shown(session)["initial.x"]["texts"] == ["", ""]
        session.start_at(np.array([0.3, 0.7]))
        x, y = starts(session)
        assert np.unique(x, axis=0).tolist() == [[0.3, 0.7]]
        assert np.unique(y) == pytest.approx(places, abs=0.1)
        assert shown(session)["initial.x"]["texts"] == ["0.3", "0.7"]


def test_clicked_frequencies_are_short_and_stay_on_their_face():
    for x in np.random.default_rng(1).dirichlet([0.3] * 3, 300):
        short = np.array(short_frequencies(np.insert(x, 1, 0)))
        assert short[1] == 0
        assert np.rint(1000 * short).sum() == 1000
        assert np.abs(np.delete(short, 1) - x).max() < 0.001


@pytest.mark.parametrize(
    ("record", "duration", "times"),
    [
        ({"times": [0.25, "1/2", 1]}, "0.6", (0, 0.25, 0.5, 0.6)),
        ({"times": 0.5}, "0.1", (0, 0.1)),
        ({"times": [0.5]}, "2", (0, 0.5, 2)),
        ({"every": 0.5}, "1.7", (0, 0.5, 1, 1.5, 1.7)),
        ({"frames": 2}, "3", (0, 1.5, 3)),
    ],
)
def test_the_recorded_times_follow_the_duration(record, duration, times):
    session = Session(scenario(record=record))
    session.enter("run.duration", {0: duration})
    assert session.new_model().spec.record.times == times


def test_only_what_bears_on_the_run_has_a_box():
    plain = ["game.payoff", "game.dynamics", "game.baseline", "game.mutator", "initial.x", "run.duration"]
    assert list(shown(Session(scenario()))) == plain
    assert list(shown(Session(scenario(run__steps=8)))) == [*plain, "run.steps"]
    assert set(shown(Session(scenario(motion__drift=1)))) == {*plain, "initial.y"}
    assert set(shown(Session(scenario(mutation={"rate": 1, "fraction": 0.1})))) == {
        *plain,
        "run.agents",
        "run.seed",
    }


@pytest.mark.long
def test_a_drawn_seed_is_no_edit_and_outlasts_one():
    session = Session(scenario(run__seed=None, motion__diffusion=1))
    seed = PageModel(session).seed
    assert (form_of(session)["is_edited"], shown(session)["run.seed"]["texts"]) == (False, [str(seed)])
    session.enter("run.duration", {0: "2"})
    assert session.new_model().seed == PageModel(session).seed == seed


def test_other_payoffs_starts_and_durations_compile_nothing(caplog, monkeypatch, tmp_path):
    session = Session(scenario(**THREE))
    PageModel(session).step()
    monkeypatch.setenv("METAPOP_CACHE_DIR", str(tmp_path))
    caplog.set_level(logging.INFO, "metapop.compiler")
    session.enter("game.payoff", {0: "-2.5", 1: "1/3", 8: "4"})
    session.enter("run.duration", {0: "3"})
    session.start_at(np.array([0, 0.4, 0.6]))
    session.new_model().step()
    assert not caplog.records


@pytest.mark.long
def test_the_population_is_edited_through_the_loader():
    assert "population.size" not in shown(Session(scenario()))
    session = Session(scenario(population={"size": 10, "process": "wright-fisher"}, run__agents=100))
    entries = shown(session)
    assert entries["population.process"]["texts"][0] in entries["population.process"]["menu"]
    assert entries["population.size"]["slider"] == {"min": 2, "max": 50, "step": 1, "value": 10}
    typed = {
        "size": "4",
        "process": "moran",
        "intensity": "1/2",
        "mutation": "0.1",
        "self_interaction": "true",
    }
    for key, text in typed.items():
        session.enter(f"population.{key}", {0: text})
    population = session.new_model().spec.population
    assert [getattr(population, key.replace("size", "sizes")) for key in typed] == [
        (4,),
        "moran",
        0.5,
        0.1,
        True,
    ]

    session.enter("run.agents", {0: "100000"})
    for text, words in (("2.5", "give a whole number"), ("1e9", "too slow for the page")):
        session.enter("population.size", {0: text})
        assert not session.new_model() and words in session.refusal
        assert shown(session)["population.size"]["faulty"] == [0]
    session.enter("population.size", {0: "inf"})
    assert session.new_model().spec.population is None


@pytest.mark.parametrize(
    ("size", "value", "given", "ends"),
    [("N", 100, {}, (2, 500)), ("N", 100, {"max": 300}, (2, 300)), ("2*N", 5, {}, (1, 20))],
)
def test_a_parameter_that_gives_the_size_slides_by_whole_numbers(size, value, given, ends):
    entries = shown(Session(scenario(population__size=size, parameters__N=value, sliders={"N": given})))
    assert entries["parameters.N"]["slider"] == {"min": ends[0], "max": ends[1], "step": 1, "value": value}
    assert "slider" not in entries["population.size"]


def test_turnover_has_boxes_and_its_plain_numbers_have_sliders():
    turnover = {"colonisation": "3 * a", "extinction": 0.5}
    session = Session(scenario(turnover=turnover, run__agents=10))
    entries = shown(session)
    assert "slider" not in entries["turnover.colonisation"]
    assert entries["turnover.extinction"]["slider"] == {"min": 0, "max": 2, "step": 0.02, "value": 0.5}
    assert entries["turnover.founders"]["texts"] == ["inf"]

    session.enter("turnover.extinction", {0: "b"})
    session.enter("turnover.founders", {0: "3"})
    saved = downloaded(session)
    assert saved["turnover"] == turnover | {"extinction": "b", "founders": 3}
    session.enter("turnover.extinction", {0: "-1"})
    assert session.new_model() is None
    assert shown(session)["turnover.extinction"]["faulty"] == [0]


def test_a_slider_stays_at_its_number_or_gives_way_to_a_formula():
    def after(key, text, **changes):
        session = Session(scenario(**changes, run__agents=10))
        session.enter(key, {0: text})
        session.scenario = edited(session.base, session.changes)
        return shown(session)

    infinite = after("population.size", "inf", population={"size": 10, "intensity": 0.5})
    assert infinite["population.size"]["slider"]["value"] == 50
    assert infinite["population.intensity"]["slider"]["value"] == 0.5
    formula = after("turnover.extinction", "b", turnover={"extinction": 1})
    assert "slider" not in formula["turnover.extinction"]


def test_a_parameter_for_the_founders_slides_by_whole_numbers_from_one():
    entries = shown(Session(scenario(parameters={"k": 2}, turnover={"extinction": 1, "founders": "k"})))
    assert entries["parameters.k"]["slider"] == {"min": 1, "max": 10, "step": 1, "value": 2}
    assert "slider" not in entries["turnover.founders"]


def test_the_count_of_replacements_is_drawn_apart_from_the_observables():
    spec = scenario(turnover={"extinction": 1}, observables={"both": "a * b", "most": "a > 0.5"})
    choices = curve_choices(spec)
    assert (choices[ALL_OBSERVABLES], choices["replacements"]) == (["both", "most"], ["replacements"])
    assert "replacements" not in curve_choices(metapop.load_scenario(spec, {"turnover.extinction": 0}))


def test_the_download_is_the_one_replicate_that_the_page_plays():
    session = Session(scenario(turnover={"extinction": 1}, run__agents=10, run__replicates=4))
    assert metapop.load_scenario(downloaded(session)).run.replicates == 1


def test_a_scenario_that_names_its_sampling_has_a_menu_for_it():
    session = Session(scenario(motion__diffusion=1, run__agents=100, run__sampling="random"))
    assert list(shown(session)["run.sampling"]["menu"]) == ["random", "sobol"]
    session.enter("run.sampling", {0: "sobol"})
    assert uses_sobol(session.new_model().spec)
