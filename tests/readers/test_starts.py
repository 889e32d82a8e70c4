"""Tables of starts in the forms that people have."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from support import assert_same, scenario

import metapop
from metapop import ScenarioError
from metapop.readers import text_files

STARTS = [[0.25, 0.5, 1], [0.75, 0.5, 0], [1.5, -2, 3]]
ABC = {"strategies": ["a", "b", "c"], "fitness": [1, 1, 1]}


def read(path, keys=None, **changes):
    loaded = scenario(initial={"file": path, **(keys or {})}, **changes)
    return loaded.initial.table.states, " ".join(loaded.notes)


# Each with what its note says.
FORMS = {
    "counts": ("site,a,b,y\nÅs,10,30,1.5\nQ,7,7,-2\nR,3,0,3", "counts, 3 to 40 a site"),
    "percent signs": ("a,b,y\n25%,75.0 %,1.5\n50%,50%,-2\n100%,0,3", ""),
    "percent in the headings": ("a (%),b [%],y (km)\n25,75,1.5\n50,50,-2\n100,0,3", ""),
    "shares under a percent sign": ("a (%),b (%),y\n0.25,0.75,1.5\n0.5,0.5,-2\n1,0,3", ""),
    "percentages beside a sample's size": ("a,b,n,y\n25,75,8,1.5\n50,50,200,-2\n100,0,9,3", "percentages"),
    "the rest": ("site,b,y\nP,0.75,1.5\nQ,0.5,-2\nR,0,3", "a is left out"),
    "the rest of a total": ("a,Total,y\n10,40,1.5\n7,14,-2\n3,3,3", "b is left out"),
    "a date for each site": (
        "site,date,a,y\nP,2020-05-01,25%,1.5\nQ,2020-05-09,50%,-2\nR,2020-05-01,100%,3",
        "rest",
    ),
    "long": ("site,y,strategy,count\nP,1.5,b,3\nQ,-2,A,4\np,1.5,a,1\nR,3,a,9\nq ,-2,b,4", "3 sites"),
    "long, in German": (
        "Ort,Typ,Anteil,y\nP,b,0.75,1.5\nP,a,0.25,1.5\nQ,a,0.5,-2\nQ,b,0.5,-2\nR,a,1,3",
        "3 sites",
    ),
    "long, from dplyr": (
        "id,y,morph,n,percent,remark\n1,1.5,a,1,25,wet\n2,1.5,b,3,75,\n3,-2,a,4,50,\n4,-2,b,4,50,wet\n5,3,a,9,100,",
        "3 sites",
    ),
    "long, of the rarer one": ("pop,y,allele,AC,AN\nA,1.5,a,10,40\nB,-2,b,4,8\nC,3,b,0,5", "the rest"),
    "long, with subtotals": (
        "site,y,strategy,count\nP,1.5,a,1\nP,1.5,b,3\nP,1.5,total,4\nQ,-2,a,4\nQ,-2,b,4\n"
        "Q Total,,,8\nR,3,a,9",
        "(Q Total)",
    ),
    "total": ("site,a,b,y\nP,10,30,1.5\nQ,7,7,-2\nR,3,0,3\nTotal,20,37,", "(Total, 20"),
    "total first": ("site,a,b,y\nGesamt,20,37,0\nP,10,30,1.5\nQ,7,7,-2\nR,3,0,3", "as totals"),
    "total for a position": ("y,a,b\n1.5,10,30\n-2,7,7\n3,3,0\nSum:,20,37", "as totals"),
    "subtotals with no label": (
        "area,site,a,b,y\nN,P,1,3,1.5\nN,Q,7,7,-2\nN,,8,10,\nS,R,3,0,3\nS,,3,0,",
        "as totals",
    ),
    "subtotals of shares": (
        "site,a,b,y\nP,0.25,0.75,1.5\nQ,0.5,0.5,-2\nNorth Average,0.38,0.63,0\nR,1,0,3\nSubtotal R,1,0,3\n"
        "Overall mean,0.583,0.417,0",
        "(Overall mean",
    ),
    "places that sound like totals, and their total": (
        "site,a,b,y\nEnsemble,1,3,1.5\nAll Saints,7,7,-2\nTotal Creek,3,0,3\nAll sites,11,10,",
        "totals: ",
    ),
    "words that describe": (
        "quality,name,sex,a,b,y,shade\naverage,P,total,0.25,0.75,1.5,total\npooled,Somme,total,0.5,0.5,-2,\n"
        "average,R,total,1,0,3,9 in total",
        "",
    ),
    "a date for each lake": (
        "land,lake,date,a,b,y\nCH,P,1,0.25,0.75,1.5\nCH,Q,2,0.5,0.5,-2\nDE,R,5,1,0,3",
        "",
    ),
    "a footnote": ("a,b,y\n0.25,0.75,1.5\n0.5,0.5,-2\n1,0,3\n\nSource: the survey", "footnote"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_starts_however_it_is_saved(saved, form):
    text, said = FORMS[form]
    states, notes = read(saved(text))
    np.testing.assert_allclose(states, STARTS, rtol=1e-15)
    assert said in notes if said else not notes


# The line that the message names, and the shares of a under each remedy that it offers, in its order.
TWO_MEANINGS = {
    "site,a,b\nP,0.1,0.9\nQ,0.2,0.8\nR,0.8,0.2\nStudy area,0.37,0.63": (
        5,
        [0.1, 0.2, 0.8],
        [0.1, 0.2, 0.8, 0.37],
    ),
    "site,a,b\nP,1,3\nQ,2,2\nKokku,3,5": (4, [1 / 4, 1 / 2], [1 / 4, 1 / 2, 3 / 8]),
    "site,a,b\nN,7,3\nP,6,2\nQ,1,1\nS,1,4\nR,1,4": (2, [0.75, 0.5, 0.2], [0.7, 0.75, 0.5, 0.2, 0.2]),
    "site,a,n\nUK,0.3,100\nP,0.1,50\nQ,0.4,30\nR,0.65,20": (2, [0.1, 0.4, 0.65], [0.3, 0.1, 0.4, 0.65]),
    "site,a,b\nP,1,3\nQ,2,2\nTotal,4,6": (4, [1 / 4, 1 / 2], [1 / 4, 1 / 2, 0.4]),
    "site,a\nP,0.1\nQ,0.5\nOverall,0.2": (4, [0.1, 0.5], [0.1, 0.5, 0.2]),
    "well,Time (h),a,b\nP,6,1,1\nP,0,1,9\nQ,0,3,7\nQ,6,4,1": (2, [0.1, 0.3], [0.5, 0.1, 0.3, 0.8]),
    "date,type,n\n2020-02-01,a,1\n2020-02-01,b,3\n2020-01-01,a,2\n2020-01-01,b,2": (2, [0.5], [0.25, 0.5]),
    "pop,a,copies\nP,1,40\nQ,0,60": (2, [1, 0], [1 / 40, 0]),
    "site,a,total\nP,0.3,0.6\nQ,0.1,0.8": (2, [0.3, 0.1], [0.5, 0.125]),
    "site,a,depth\nP,25,50\nQ,30,40": (2, [0.5, 0.75], [0.25, 0.3]),
    "site,a,b,N\nP,1,3,7\nQ,2,2,1": (2, [0.25, 0.5]),
    "site,allele,count,depth\nP,a,300,400\nQ,b,2,10": (2, [0.75, 0.8], [1, 0]),
    "site,allele,count,freq\nP,a,3,0.1\nQ,b,2,0.2": (2, [0.1, 0.8], [1, 0]),
    "site,a,b\nP,1,3\nQ,3,1\nMean,2,2\nSD,1,1": (5, [0.25, 0.75], [0.25, 0.75, 0.5]),
    "habitat,a,b\ngood,1,3\naverage,3,1\npoor,2,8\nTotal,6,12": (3, [0.25, 0.2], [0.25, 0.75, 0.2]),
    "a,lake\n0.2,P\n0.4,Q\n0.9,R\n0.7,All lakes": (5, [0.2, 0.4, 0.9], [0.2, 0.4, 0.9, 0.7]),
    "site,a,b\nP,1,3\nQ,3,1\nN,4,4\nR,2,0\nT,0,2\nS,2,2\nUK,6,6": (
        4,
        [0.25, 0.75, 1, 0],
        [0.25, 0.75, 0.5, 1, 0, 0.5, 0.5],
    ),
    "site,temp,year,a\nP,12,1990,0.1\n,13,1991,0.2\nQ,12,1991,0.4": (2, [0.1], [0.1, 0.2, 0.4]),
    "sample,lake,eventDate,a\nS1,P,1,0.1\nS2,P,2,0.2\nS3,Q,1,0.9\nS4,Q,2,0.6": (
        2,
        [0.1, 0.9],
        [0.1, 0.2, 0.9, 0.6],
    ),
    "a,b\n1.5,4.5": (2, [0.25]),
}


@pytest.mark.parametrize("text", TWO_MEANINGS)
def test_two_meanings_are_refused_and_each_remedy_gives_its_own(written, text):
    line, *meanings = TWO_MEANINGS[text]
    with pytest.raises(ScenarioError, match=rf"initial\.file: .*table\.txt: line {line}\b") as error:
        read(path := written(text))
    key = r'(?:unit|columns|select|doubtful_rows) = (?:"\w+"|\{.*?\})'
    remedies = re.findall(rf"{key}(?: and {key})?", str(error.value))
    for remedy, shares in zip(remedies, meanings, strict=True):
        np.testing.assert_allclose(read(path, tomllib.loads(remedy.replace(" and ", "\n")))[0][0], shares)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a,b\n0.5,0.5\n0.5,0.49", "line 3: the frequencies 0.5, 0.49 sum to 0.99"),
        ("a,b\n25,75\n30,70\n40,60\n10,90\n25,57", "line 6: the percentages 25, 57 sum to 82"),
        ("a,b\n25%,75%\n0.5,0.5", 'line 3: a is "0.5", and other cells have a percent sign'),
        ("a,b\n3,4\n0,0", "line 3: the counts are 0, 0"),
        ("a,b\n3,4\n5,-1", "line 3: the amounts are 5, -1"),
        ("a\tb\n1.000\t500", "may be thousands"),
        ("a,b,total\n10,30,40\n5,5,12", 'line 3: total is "12", but the strategies add up to 10'),
        ("a,total\n10,40\n5,", "line 3: total is empty"),
        ("a,b,Total individuals\n3,10,20", "exceeds the sum"),
        ("site,a,tested\nP,1,20\nQ,0,0", "counts out of tested"),
        ("site,cells,type,temp\nP,1,a,20\nP,3,b,20", "2 columns could hold"),
        ("a,bb\n0.2,0.7", 'did you mean "bb"?'),
        ("site,a (%)\nP,0.25", "shares or percent"),
        ("site,strategy,count,total\nP,a,1,9\nP,b,2,9", 'line 2: total is "9"'),
        ("site,strategy,count,total\nP,a,1,3\nP,b,2,4", "unlike in line 2"),
        ("site,strategy,count\nP,a,1\nP,b,2\np,a,3", "line 2 and line 4 both give a"),
        ("site,strategy,count\nP,a,1\nP,bb,2", 'line 3: strategy is "bb", which is not one of'),
        ("site,strategy,count\nP,a,1\nP,b,2\nP,total,9", 'line 4: strategy is "total"'),
        ("site,strategy,count\nP,a,1\n,b,2", "line 3: site is empty"),
        ("site,y,strategy,count\nP,0,a,1\nP,1,b,2", "put one site in two places"),
        ("site,strategy,mass,age\nP,a,1,2\nP,b,2,3", "2 columns could hold"),
    ],
)
def test_what_is_wrong_is_refused(written, text, said):
    with pytest.raises(ScenarioError, match=r"initial\.file: .*table\.txt") as error:
        read(written(text))
    assert said in str(error.value)


def test_columns_and_rows_may_be_chosen(written):
    path = written("Lage,Falken,a,Fang,Jahr\n1.5,1,9,4,2019\n-2,2,9,4,2020\n3,3,9,3,2020\n0,1,9,2,2021")
    columns, select = {"a": "Falken", "y": "lage", "total": "Fang"}, {"Jahr": [2019, 2020]}
    np.testing.assert_array_equal(read(path, {"columns": columns, "select": select})[0], STARTS)
    for keys, said in (({"columns": {"totl": "Fang"}}, '"total"'), ({"select": {"Jahr": 1}}, "2019, 2020")):
        with pytest.raises(ScenarioError, match=said):
            read(path, keys)


@pytest.mark.parametrize(
    ("text", "shares"),
    [
        ("treatment,a\nnone,0.5\n,0.5\ndrug,0.1\n,0.1", [0.5, 0.5, 0.1, 0.1]),
        ("site,a,n\nP,1,20\nQ,0,40\nR,2,10\nS,1,50", [0.05, 0, 0.2, 0.02]),
        ("site,a,b\nP,10,30\nQ,2,2\nR,9,1\nAll Saints,1,1", [0.25, 0.5, 0.9, 0.5]),
    ],
)
def test_a_chance_likeness_makes_no_total(written, text, shares):
    np.testing.assert_allclose(read(written(text))[0][0], shares)


@pytest.mark.long
def test_sites_seldom_pass_for_totals():
    """At two digits, the last row is the mean of the others in about one table of a hundred."""
    rng, refused = np.random.default_rng(1), 0
    for _ in range(200):
        shares = rng.random(rng.integers(3, 12)).round(2)
        try:
            states = read(pd.DataFrame({"site": [f"S{k}" for k in range(len(shares))], "a": shares}))[0]
            np.testing.assert_allclose(states[0], shares)
        except ScenarioError:
            refused += 1
    assert refused <= 6


def test_rounded_percentages_are_scaled(written):
    states, notes = read(written("a,b,c\n33%,33%,33%"), game=ABC)
    np.testing.assert_allclose(states[:3], 1 / 3)
    assert "scaled" in notes


def test_sites_of_a_long_table_may_need_two_columns_and_lack_a_strategy(written):
    text = "area,plot,strategy,count\nN,1,a,1\nN,1,b,3\nS,1,a,2\nS,1,b,2\nS,2,b,5"
    states, notes = read(written(text), game=ABC)
    assert states[:3].T.tolist() == [[0.25, 0.75, 0], [0.5, 0.5, 0], [0, 1, 0]]
    assert "plot and area" in notes and "c is left out, and was read as 0" in notes


def test_strategies_keep_names_that_look_like_units_or_totals(written):
    game = {"strategies": ["10% hawk", "mean"], "fitness": [1, 1]}
    for text in ("10% hawk,mean\n0.25,0.75", "site,type,n\nP,10% hawk,1\nP,mean,3"):
        assert read(written(text), game=game)[0].tolist() == [[0.25], [0.75]]


@pytest.mark.parametrize(
    "space",
    [
        {"motion__diffusion": 1},
        {"game__fitness": ["y", 0]},
        {"mixing": {"rate": 1, "cell": 1}, "space__range": [0, 9]},
        {"space__axes": ["y"]},
    ],
)
def test_a_position_may_be_left_out_only_without_space(written, space):
    path = written("a,b,place\n1,0,3")
    assert read(path)[0].tolist() == [[1], [0]]
    with pytest.raises(ScenarioError, match='no column named "y"'):
        read(path, **space)


def test_the_limit_on_rows_holds_for_every_source(saved, monkeypatch):
    monkeypatch.setattr(text_files, "MAX_ROWS", 2)
    for source in (saved(FORMS["long"][0]), FRAME, np.transpose(STARTS)):
        with pytest.raises(ScenarioError, match="too many rows"):
            read(source)


@pytest.mark.parametrize(
    ("x", "expected"),
    [
        ({"Hawk": 0.1, "tit-for-tat": 0.7, "alpha": 0.2}, [0.1, 0.2, 0.7]),
        ({"ALPHA": "1/4", "hawk": 0.25}, [0.25, 0.25, 0.5]),
        ({"tit-for-tat": 1}, [0, 0, 1]),
        ({"Hawk": "y/4", "alpha": 0.25}, [0.5, 0.25, 0.25]),
        (pd.Series({"alpha": 0.2, "tit-for-tat": 0.7, "Hawk": 0.1}), [0.1, 0.2, 0.7]),
        (pd.Series(["alpha"] * 3 + ["Hawk"], dtype="category").value_counts(normalize=True), [0.25, 0.75, 0]),
    ],
)
def test_frequencies_by_name(x, expected):
    game = {"strategies": ["Hawk", "alpha", "tit-for-tat"], "fitness": [1, 1, 1]}
    loaded = scenario(game=game, initial={"x": x, "y": 2})
    np.testing.assert_allclose(loaded.initial.starts(0, np.array([1]))[:3, 0], expected)


@pytest.mark.parametrize(
    ("x", "said"),
    [
        ({"a": 0.5, "bb": 0.5}, r'initial\.x\.bb: .*did you mean "b"'),
        ({"a": 0.7, "b": 0.7}, "sum to 1.4"),
        ({"a": 0.5}, "sum to 0.5"),
        ({"a": 0.5, "A": 0.5}, "twice"),
        ({"alpha": 1}, r"initial\.x\.distribution: missing"),
    ],
)
def test_faulty_frequencies_by_name(x, said):
    with pytest.raises(ScenarioError, match=said):
        scenario(game=ABC, initial={"x": x})


FRAME = pd.DataFrame(dict(zip("aby", STARTS, strict=True)))
OBJECTS = {
    "frame": FRAME.assign(tags=[["wet"], [], ["dry", "high"]]),
    "frame with an index": FRAME.assign(site=list("PQR")).set_index(["site", "y"])[["b", "a"]],
    "frame with margins": pd.DataFrame(
        {"a": [1, 2, 1, 4], "b": [3, 2, 0, 5], "y": [1.5, -2, 3, 2.5]}, [1, 2, 3, "All"]
    ),
    "long frame": FRAME.melt("y").astype({"variable": "category"}),
    "array": FRAME.to_numpy(),
    "records": FRAME.to_records(index=False),
    "x and y": {"x": FRAME.to_numpy()[:, :2], "y": FRAME["y"]},
    "in a list": [FRAME],
}


@pytest.mark.parametrize("kind", OBJECTS)
def test_starts_from_python_are_saved_and_run_again(kind):
    loaded = scenario(initial=OBJECTS[kind], run__agents=None, motion__diffusion=1, record__frames=2)
    np.testing.assert_array_equal(loaded.initial.table.states, STARTS)
    first = metapop.MetapopModel(loaded)
    first.run_model()
    again = metapop.simulate(first.result().save("result", figures=False) / "scenario.toml")
    pd.testing.assert_frame_equal(again.summary, first.result().summary, check_exact=True)


def test_a_frame_is_copied_and_told_from_another():
    frame = pd.concat([FRAME] * 100)
    first = scenario(initial=frame, run__agents=None, game__fitness=["y", 0])
    frame.iloc[150] = [0, 1, 4]
    assert_same(metapop.simulate(first), metapop.simulate(metapop.load_scenario(first, {"run.seed": 7})))
    assert repr(scenario(initial=frame).document["initial"]) != repr(first.document["initial"])


@pytest.mark.parametrize(
    ("initial", "said"),
    [
        (np.ones((2, 5)), r"the array: has the shape \(2, 5\)"),
        (FRAME.assign(b=[0.75, None, 0]), "the DataFrame: row 2: b is empty"),
        ({"x": np.eye(2), "y": [1, 2, 3]}, "2 rows, and y has 3"),
        ({"x": [0.5, 0.5], "y": np.arange(20)}, r"initial\.y: .*not a whole array"),
    ],
)
def test_faulty_objects(initial, said):
    with pytest.raises(ScenarioError, match=said):
        scenario(initial=initial)
