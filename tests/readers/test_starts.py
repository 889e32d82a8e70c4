"""Tables of starts in the forms that people have."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same, scenario

import metapop
from metapop import ScenarioError
from metapop.readers import text_files

STARTS = [[0.25, 0.5, 1], [0.75, 0.5, 0], [1.5, -2, 3]]
ABC = {"strategies": ["a", "b", "c"], "fitness": [1, 1, 1]}


def read(path, unit=None, **changes):
    loaded = scenario(initial={"file": path, "unit": unit}, **changes)
    return loaded.initial.table.states, " ".join(loaded.notes)


# Each with what its note says.
FORMS = {
    "counts": ("site,a,b,y\nÅs,10,30,1.5\nQ,7,7,-2\nR,3,0,3", "counts, 3 to 40 a site"),
    "percent signs": ("a,b,y\n25%,75.0 %,1.5\n50%,50%,-2\n100%,0,3", ""),
    "percent in the headings": ("a (%),b [%],y (km)\n25,75,1.5\n50,50,-2\n100,0,3", ""),
    "bare percentages": ("a,b,y\n25,75,1.5\n50,50,-2\n100,0,3", "percentages"),
    "the rest": ("site,b,y\nP,0.75,1.5\nQ,0.5,-2\nR,0,3", "a is left out"),
    "the rest in percent": ("a,y\n25%,1.5\n50%,-2\n100%,3", "b is left out"),
    "the rest of a total": ("a,Total,y\n10,40,1.5\n7,14,-2\n3,3,3", 'rest of "Total"'),
    "long": ("site,y,strategy,count\nP,1.5,b,3\nQ,-2,A,4\nP,1.5,a,1\nR,3,a,9\nQ,-2,b,4", "3 sites"),
    "long, in German": (
        "Ort,Typ,Anteil,y\nP,b,0.75,1.5\nP,a,0.25,1.5\nQ,a,0.5,-2\nQ,b,0.5,-2\nR,a,1,3",
        "3 sites",
    ),
    "long, with row numbers and remarks": (
        "id,y,morph,n,percent,remark\n1,1.5,a,1,25,wet\n2,1.5,b,3,75,\n"
        "3,-2,a,4,50,\n4,-2,b,4,50,wet\n5,3,a,9,100,",
        "3 sites",
    ),
    "long, with subtotals": (
        "site,y,strategy,count\nP,1.5,a,1\nP,1.5,b,3\nP,1.5,total,4\nQ,-2,a,4\nQ,-2,b,4\nQ "
        "Total,,,8\nR,3,a,9",
        "1 more",
    ),
    "total": ("site,a,b,y\nP,10,30,1.5\nQ,7,7,-2\nR,3,0,3\nTotal,20,37,", "(Total, 20, 37) was left out"),
    "total first": ("site,a,b,y\nGesamt,20,37,0\nP,10,30,1.5\nQ,7,7,-2\nR,3,0,3", "left out"),
    "total for a position": ("y,a,b\n1.5,10,30\n-2,7,7\n3,3,0\nSum:,20,37", "left out"),
    "total with no label": ("site,a,b,y\nP,10,30,1.5\nQ,7,7,-2\nR,3,0,3\n,20,37,", "left out"),
    "subtotals in most rows": (
        "site,a,b,y\nP,0.25,0.75,1.5\nP Total,0.25,0.75,0\nQ,0.5,0.5,-2\nQ Average,0.5,0.5,0\nR,1,0,3\n"
        "Subtotal R,1,0,3\nOverall mean,0.6,0.4,0\nSD,0.4,0.4,0",
        "4 more",
    ),
    "a doubtful label that adds up": (
        "site,a,b,y\nP,1,3,1.5\nQ,7,7,-2\nTotal North,8,10,0\nR,3,0,3",
        "left out",
    ),
    "a doubtful label that does not": (
        "site,a,b,y\nP,0.25,0.75,1.5\nTotal Creek,0.5,0.5,-2\nR,1,0,3",
        "as a site",
    ),
    "subtotals with no site": (
        "area,site,a,b,y\nN,P,1,3,1.5\nN,Q,7,7,-2\nN,,8,10,\nS,R,3,0,3\nS,,3,0,",
        "1 more",
    ),
    "seasons": ("season,a,b,y\nsum,0.25,0.75,1.5\nwin,0.5,0.5,-2\nsum,1,0,3", ""),
    "remarks": ("a,b,y,shade,note\n0.25,0.75,1.5,total,x\n0.5,0.5,-2,none,9 in total\n1,0,3,average,", ""),
    "a footnote": ("a,b,y\n0.25,0.75,1.5\n0.5,0.5,-2\n1,0,3\n\nSource: the survey", "footnote"),
    "shares under a percent sign": ("a (%),b (%),y\n0.25,0.75,1.5\n0.5,0.5,-2\n1,0,3", ""),
    "long, with the sample's size": (
        "site,y,strategy,share,n\nA,1.5,a,0.25,40\nA,1.5,b,0.75,40\nB,-2,a,0.5,8\nB,-2,b,0.5,8\nC,3,a,1,5",
        "In 1 of them",
    ),
    "mean of shares": (
        "site,a,b,y\nP,0.25,0.75,1.5\nQ,0.5,0.5,-2\nR,1,0,3\nMean,0.583,0.417,0.8",
        "left out",
    ),
    "labels that only look like totals": (
        "site,season,a,b,y\nTotaltown,all,0.25,0.75,1.5\nSomme,all,0.5,0.5,-2\nR,all,1,0,3",
        "",
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_starts_however_it_is_saved(saved, form):
    text, said = FORMS[form]
    states, notes = read(saved(text))
    np.testing.assert_allclose(states, STARTS, rtol=1e-15)
    assert said in notes if said else not notes


@pytest.mark.parametrize(
    "text",
    [
        '"a" "b" "y"\n"1" 0.25 0.75 1.5\n"7" 0.5 0.5 -2\n"3" 1 0 3\n',
        "a b y\n1 0.25 0.75 1.5\n2 0.5 0.5 -2\n5 1 0 3\n",
        '"a";"b";"y"\n"P";0,25;0,75;1,5\n"Q";0,5;0,5;-2\n"R";1;0;3\n',
        "a\tb\ty\nP\t1\t3\t1.5\nQ\t2\t2\t-2\nR\t1\t0\t3\nSum\t4\t5\tNA\n",
        '"y" "type" "n"\n"1" 1.5 "a" 1\n"2" 1.5 "b" 3\n"3" -2 "a" 2\n"4" -2 "b" 2\n"5" 3 "a" 2\n',
        '"","a","b","y"\n"1",0.25,0.75,1.5\n"2",0.5,0.5,-2\n"3",1,0,3\n',
    ],
)
def test_tables_of_r(written, text):
    np.testing.assert_array_equal(read(written(text))[0], STARTS)


@pytest.mark.parametrize(
    ("text", "y"),
    [
        ('a,b,y\n1,0,"1,250.5"\n1,0,"2,000"', [1250.5, 2000]),
        ('a,b,y\n0.5,0.5,"1,250"', [1250]),
        ('a,b,y\n1,0,"1,250,000"', [1_250_000]),
        ('a,b,y\n1,0,"12,50,000.5"', [1_250_000.5]),
        ("a;b;y\n1;0;-1.250,5\n1;0;2.000", [-1250.5, 2000]),
        ("a;b;y\n1;0;1\u202f250,5\n1;0;2 000", [1250.5, 2000]),
        ("a;b;y\n1;0;1’250.5", [1250.5]),
        ("a,b,y\n10,30,1.250", [1.25]),
    ],
)
def test_grouping_that_can_mean_one_thing(written, text, y):
    assert read(written(text))[0][2].tolist() == y


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a,b\n0.5,0.5\n0.5,0.49", "line 3: the frequencies 0.5, 0.49 sum to 0.99"),
        ("a,b\n1,0\n1,1", "line 3: the frequencies 1, 1 sum to 2"),
        ("a,b\n0.25,0.75\n25,75\n0.5,0.5", "line 3: the frequencies 25, 75"),
        ("a,b\n25%,75%\n50%,49%", "line 3: the percentages 50, 49 sum to 99"),
        (
            "a,b\n25,75\n30,70\n40,60\n10,90\n25,57",
            'line 6: the percentages 25, 57 sum to 82; make them sum to 100, or set unit = "counts"',
        ),
        ("a,b\n25%,75%\n0.5,0.5", "line 3 has no percent sign"),
        ("a,b\n1.5,3.2", 'unit = "counts"'),
        ("a,b\n3,4\n0,0", "line 3: the counts are 0, 0"),
        ("a,b\n3,4\n5,-1", "line 3: the amounts are 5, -1"),
        ("a\tb\n1.000\t500", "may be thousands"),
        ("a;b;y\n0,5;0,5;52.123", "may mark decimals or thousands"),
        ('a,b,y\n1,0,"1,25,0"', 'line 2: y is "1,25,0"'),
        ("a,b,y\n1,0,3%", 'line 2: y is "3%"'),
        ("a,b,y\n1,0,2,5\n0,1,3,5", "line 2 has 4 cells"),
        ("a,b,y\n1,0,1\n0,1,", "line 3: y is empty"),
        ("site,a\nP,25\nQ,30", "may be counts or percentages"),
        ("site,a\nP,0.2\nQ,1.2\nR,0.1", "line 3: the frequencies 1.2, 0 sum to 1.2"),
        ("a,bb\n0.2,0.7", 'did you mean "bb"?'),
        ("site,a,b\nP,1,3\nQ,2,2\nKokku,3,5", "line 4 is the sum of the rows above"),
        ("site,a,b\nNorth,35,15\nP,30,10\nQ,5,5\nSouth,1,2\nR,1,2", "line 2 is the sum of the rows below"),
        ("a b\n10 30 40\n20 10 30", "line 2 has 3 cells"),
        ("site,a (%)\nP,0.25", "shares or percent"),
        ("site,a,total\nP,1,12\nQ,0,9", "shares or counts"),
        ("site,type,seen,n\nP,a,1,4\nP,b,3,4\nQ,a,2,9\nQ,b,7,9", "size of a sample"),
        ("id,strategy,site\n1,a,P\n2,b,P", "0 columns could hold"),
        ("site,strategy,count\nP,a,1\nP,b,2\nP,a,3", "line 2 and line 4 both give a"),
        ("site,strategy,count\nP,a,1\nP,bb,2", 'line 3: "bb" is not one of game.strategies'),
        ("site,strategy,count\nP,a,1\n,b,2", "line 3: site is empty"),
        ("site,y,strategy,count\nP,0,a,1\nP,1,b,2", "put one site in two places"),
        ("site,strategy,mass,age\nP,a,1,2\nP,b,2,2", "2 columns could hold"),
    ],
)
def test_what_is_wrong_or_could_mean_two_things_is_refused(written, text, said):
    with pytest.raises(ScenarioError, match=r"initial\.file: .*table\.txt") as error:
        read(written(text))
    assert said in str(error.value)


def test_a_stated_unit_settles_it_without_a_note(written):
    assert read(written("a,b\n1.5,4.5"), "counts")[0].tolist() == [[0.25], [0.75], [0]]
    assert read(written("a,b\n10,30"), "counts")[1] == ""
    assert read(written("a\n25"), "percent")[0].tolist() == [[0.25], [0.75], [0]]


def test_counts_that_may_be_thousands_are_refused_even_if_stated(written):
    with pytest.raises(ScenarioError, match="may be thousands"):
        read(written("a\tb\n1.200\t300"), "counts")


def test_rounded_percentages_are_scaled(written):
    states, notes = read(written("a,b,c\n33%,33%,33%"), game=ABC)
    np.testing.assert_allclose(states[:3], 1 / 3)
    assert "scaled" in notes


def test_sites_of_a_long_table_may_need_two_columns_and_lack_a_strategy(written):
    text = "site,year,strategy,count\nP,2019,a,1\nP,2019,b,3\nP,2020,a,2\nP,2020,b,2\nQ,2019,b,5"
    states, notes = read(written(text), game=ABC)
    assert states[:3].T.tolist() == [[0.25, 0.75, 0], [0.5, 0.5, 0], [0, 1, 0]]
    assert "site and year" in notes and "never lists c" in notes
    sparse = "year,Ort,strategy,count\n2019,a,a,1\n2019,Q,b,3\n2020,a,b,2\n2020,Q,a,2"
    assert read(written(sparse))[0][0].tolist() == [1, 0, 0, 1]


def test_strategies_keep_names_that_look_like_units_or_totals(written):
    game = {"strategies": ["10% hawk", "mean"], "fitness": [1, 1]}
    for text in ("10% hawk,mean\n0.25,0.75", "site,type,n\nP,10% hawk,1\nP,mean,3"):
        assert read(written(text), game=game)[0].tolist() == [[0.25], [0.75], [0]]


@pytest.mark.parametrize(
    "space",
    [
        {"motion__diffusion": 1},
        {"game__fitness": ["y", 0]},
        {"mixing": {"rate": 1, "cell": 1}},
        {"space__axes": ["y"]},
    ],
)
def test_a_position_may_be_left_out_only_without_space(written, space):
    path = written("a,b,place\n1,0,3")
    assert read(path)[0].tolist() == [[1], [0], [0]]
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
