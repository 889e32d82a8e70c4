"""Scenario files and tables as people save them: the same result as the clean file, or a message."""

import math
import unicodedata

import numpy as np
import pandas as pd
import pytest
from support import scenario

from metapop import ScenarioError, load_scenario
from metapop.dynamics.program import split_scenario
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
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "windows-1252")},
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
        ("a;b;y\n0,5;0.5;1\n", "use one decimal mark"),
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
