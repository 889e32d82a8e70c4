"""Scenario files and tables as people save them: the same result as the clean file, or a message."""

import math
import re
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import scenario

from metapop import ScenarioError, load_scenario
from metapop.dynamics.lowering import split_scenario
from metapop.formulas.arithmetic import Evaluator

CLEAN = """description = "Café"
[parameters]
"coût" = 2
[game]
strategies = ["épervier", "dove"]
payoff = [["1 - coût", 2], [0, "épervier"]]
[space]
boundary = "reflect"
[initial]
x = [0.25, 0.75]
y = { distribution = "normal", mean = 0, sd = 1 }
[run]
agents = 100000
duration = 3
scheme = "euler"
"""


def meaning(path):
    loaded = load_scenario(path)
    program, constants = split_scenario(loaded)
    starts = loaded.initial.starts(1, np.arange(1, 4)).tolist()
    return loaded.description, loaded.state_names, loaded.run, program, constants.tolist(), starts


def edited(*pairs):
    text = CLEAN
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text.encode()


SCENARIOS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "windows-1252")},
    "crlf": edited("\n", "\r\n"),
    "cr": edited("\n", "\r"),
    "capitals": edited(
        "[run]", "[RUN]", "agents", "Agents", "reflect", "Reflect", "euler", "EULER", "normal", "Normal"
    ),
    "exponent": edited("100000", "1e5"),
    "quoted numbers": edited("100000", '"100000"', "= 3", '= " 3.0"', "0.25", '"0.25"'),
    "curly quotes": edited('"reflect"', "“reflect”"),
    "accents apart": edited("épervier", unicodedata.normalize("NFD", "épervier")),
}


@pytest.mark.parametrize("variant", SCENARIOS)
def test_a_scenario_means_what_the_clean_file_does(tmp_path, variant):
    (clean := tmp_path / "clean.toml").write_text(CLEAN, encoding="utf-8")
    (other := tmp_path / "鷹と鳩 é.toml").write_bytes(SCENARIOS[variant])
    assert meaning(other) == meaning(clean)
    assert bool(load_scenario(other).notes) == (variant == "windows-1252")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 − 3×y", -5),
        ("2·π ÷ y", math.pi),
        ("−y² + y⁻¹", -3.5),
        ("arctan(1) + ln(y) + Exp(0)", math.pi / 4 + math.log(2) + 1),
        ("√y * √(y) + ½", 2.5),
        ("(y ≥ 2) + (y ≤ 1) + (y ≠ 3)", 2),
        ("1\u00a0+\u2009y", 3),
        ("max(0,5)", 5),
    ],
)
def test_pasted_formulas(text, value):
    assert Evaluator(y=[2.0])(scenario(motion__drift=text).motion.drift[0].node) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("max(0,5, y)", "decimals with a point"),
        ("2½", "character 2"),
        ("y²^3", "brackets"),
        ("1 000", "character 3"),
    ],
)
def test_ambiguous_formulas_are_refused(text, cause):
    with pytest.raises(ScenarioError, match=r"motion\.drift: ") as error:
        scenario(motion__drift=text)
    assert cause in str(error.value)


@pytest.mark.parametrize("word", ["π", "√ and ñ", "x₀", "Ås"])
def test_utf_8_is_never_taken_for_another_encoding(written, word):
    game = '[game]\nstrategies = ["a", "b"]\nfitness = [1, 1]\n[initial]\nx = [1, 0]\n[run]\nduration = 1'
    assert load_scenario(written(f'description = "{word}"\n{game}')).description == word


def test_a_key_in_two_spellings_is_refused(tmp_path):
    (path := tmp_path / "twice.toml").write_text(CLEAN + "Duration = 4", encoding="utf-8")
    with pytest.raises(ScenarioError, match=r"run\.duration: is given twice"):
        load_scenario(path)


ROWS = pd.DataFrame({"a": [0.25, 1.0], "b": [0.75, 0.0], "y": [-1.5, 2.0]})
TABLES = {
    "semicolons": "a;b;y\n0,25;0,75;-1,5\n1;0;2\n",
    "tabs": "a\tb\ty\r\n0.25\t0.75\t-1.5\r\n1\t0\t2",
    "spaces": " a  b   y\n0.25 0.75 -1.5\n1 0 2\n",
    "title": "Starts of a, b and y\n\na,b,y\n0.25,0.75,-1.5\n,,\n\n1,0,2\n",
    "case and order": ' Y , B ,site,A\n−1.5, 0.75 ,"Ås, north",0.25\n2,0,,1\n',
    "quoted commas": 'a,b,y\n"0,25","0,75","-1,5"\n1,0,2\n',
    "a cell of two lines": 'note,p,q,r,a,b,y\n"wet\nand cold",,,,0.25,0.75,-1.5\ndry,1,2,3,1,0,2\n',
    "a heading of two lines": 'a,b,"y\n(km)",note\n0.25,0.75,-1.5\n1,0,2,dry\n',
    "details above": "Year,2020\ny,km\na,b,y\n0.25,0.75,-1.5\n1,0,2\n",
    "R": '"a" "b" "y"\n"7" 0.25 0.75 -1.5\n"3" 1 0 2\n',
    "R, with no quotes": "a\tb\ty\n1\t0.25\t0.75\t-1.5\n2\t1\t0\t2\n",
    "R, with named rows": "b;a;y\nP;0,75;0,25;-1,5\nQ;0;1;2\n",
    "NumPy": "# a b y\n2.5e-01 7.5e-01 -1.5\n1 0 2\n",
    "hint for Excel": "sep=;\na;b;y\n0.25;0.75;-1.5\n1;0;2\n",
}
WRITERS = {
    **{name: lambda path, text=text: path.write_bytes(text.encode()) for name, text in TABLES.items()},
    "utf-16": lambda path: ROWS.to_csv(path, sep="\t", encoding="utf-16"),
    "parquet": ROWS.to_parquet,
    "xlsx": lambda path: ROWS.to_excel(path, startrow=2, engine="openpyxl"),
}


@pytest.mark.parametrize("variant", WRITERS)
def test_a_table_gives_the_same_starts_and_the_same_map(tmp_path, variant):
    WRITERS[variant](path := tmp_path / f"données.{variant if variant in ('parquet', 'xlsx') else 'csv'}")
    loaded = scenario(initial={"file": path}, fields={"food": {"file": path, "variable": "b"}})
    assert loaded.initial.table.states.tolist() == ROWS.to_numpy().T.tolist()
    assert (loaded.fields["food"].points[0].tolist(), loaded.fields["food"].values.tolist()) == (
        [-1.5, 2],
        [0.75, 0],
    )


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('a,b,y\n1,0,"1,234"\n', 'line 2: y is "1,234", whose comma may mark decimals or thousands'),
        ("a;b;y\n1;0;1.234\n", "may mark decimals or thousands"),
        ("a;b;y\n0,5;0,5;52.123", "may mark decimals or thousands"),
        ('a,b,y\n1,0,"1,25,0"', 'line 2: y is "1,25,0"'),
        ("a,b,y\n1,0,2,5\n0,1,3,5", "line 2 has 4 cells"),
        ("site,a,b\nP,1,3,4\nQ,2,2,4", "line 2 has 4 cells"),
        ("a b y depth\n1 0 2 9\n0 1 9", "line 3 has 3 cells"),
        ("a,b,y\n1,0,1\n0;1;2", 'line 3: a is "0;1;2"'),
        ("a,b,y\n1,0,1\na,b,y\n0,1,2", 'line 3: a is "a"'),
        ("a,b,y\n1,0,3 km\n", 'line 2: y is "3 km"'),
        ("a,b,y,y\n1,0,1,2\n", 'two columns named "y"'),
        ('a,b,y,note\n1,0,1,"open\n1,0,2,x\n', "quote"),
    ],
)
def test_an_ambiguous_table_is_refused(tmp_path, text, said):
    (path := tmp_path / "starts.csv").write_text(text)
    with pytest.raises(ScenarioError, match=r"initial\.file: .*starts\.csv") as error:
        scenario(initial={"file": path})
    assert said in str(error.value)


@pytest.mark.parametrize(
    ("text", "y"),
    [
        ('a,b,y\n1,0,"1,250.5"\n1,0,"2,000"', [1250.5, 2000]),
        ('a,b,y\n0.5,0.5,"1,250"', [1250]),
        ('a,b,y\n1,0,"12,50,000.5"', [1_250_000.5]),
        ("a;b;y\n1;0;-1.250,5\n1;0;2.000", [-1250.5, 2000]),
        ("a;b;y\n1;0;1\u202f250,5\n1;0;2’000", [1250.5, 2000]),
        ("a;b;y\n0,5;0,5;52.1234", [52.1234]),
        ("a;b;y;depth\n1;0;2.000;1.250,5", [2000]),
        ("a;b;y\n10;30;1,250", [1.25]),
        ("a,b,y\n10,30,1.250", [1.25]),
    ],
)
def test_marks_that_can_mean_one_thing(written, text, y):
    assert scenario(initial={"file": written(text)}).initial.table.states[2].tolist() == y


def starts_of_workbook(*sheets, hidden=(), edit=lambda xml: xml):
    book = openpyxl.Workbook(write_only=True)
    for k, rows in enumerate(sheets):
        (sheet := book.create_sheet(f"S{k}")).sheet_state = "hidden" if k in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.active = next(k for k in range(len(sheets)) if k not in hidden)
    book.save("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as plain, zipfile.ZipFile("book.xlsx", "w") as edited:
        for name in plain.namelist():
            edited.writestr(name, edit(plain.read(name).decode()))
    return scenario(initial={"file": "book.xlsx"}).initial.table.states.T.tolist()


def test_a_workbook_is_read_from_its_one_visible_sheet_with_the_names():
    old, new = [["a", "b", "y"], [1, 0, 9]], [["a", "y"], ["0,25", 1.125]]
    assert starts_of_workbook(old, [["notes"], ["year", 2020]], new, hidden=[0]) == [[0.25, 0.75, 1.125]]
    assert starts_of_workbook([[None, "a", "b"], ["a", 1, 4], ["b", 0, 2]], new) == [[0.25, 0.75, 1.125]]
    with pytest.raises(ScenarioError, match="S0 and S1 could each hold the table"):
        starts_of_workbook(new, new)


def test_a_formula_needs_its_stored_value():
    def stored(value):
        return lambda xml: re.sub("</f><v ?/>|</f><v></v>", f"</f><v>{value}</v>", xml)

    rows = [["a", "b"], [1, 0], ["=1/2", "=1-A3"]]
    assert starts_of_workbook(rows, edit=stored(0.5)) == [[1, 0], [0.5, 0.5]]
    # XlsxWriter stores 0 in place of the value.
    for value in ("", 0):
        with pytest.raises(ScenarioError, match='row 3: a is "=1/2", a formula with no stored value'):
            starts_of_workbook(rows, edit=stored(value))
