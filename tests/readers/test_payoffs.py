"""The payoff matrix from a table."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same, scenario

import metapop
from metapop.formulas.arithmetic import constant_value
from metapop.scenario.saving import data_digests

NAMES = ["rock", "papier mâché", "shears"]
MATRIX = pd.DataFrame([[0, -1.5, 2], [3, 0.25, -4], [-5, 6, 7]], NAMES, NAMES)
SHUFFLED = MATRIX.iloc[[2, 0, 1], [1, 2, 0]]


def loaded(payoff, names=NAMES, **changes):
    return scenario(
        game={"strategies": names, "payoff": payoff}, initial__x=[1 / len(names)] * len(names), **changes
    )


def values(payoff, **changes):
    return [
        [constant_value(entry.node) for entry in row]
        for row in loaded(payoff, **changes).game.roles[0].payoff
    ]


FORMS = {
    "named": SHUFFLED.to_csv(),
    "with a corner and capitals": SHUFFLED.rename(index=str.upper).to_csv(index_label="me \\ other"),
    "with remarks and totals": SHUFFLED.assign(note="ok").to_csv() + "Total,1,2,3,\n\nb,2\n",
    "with the names last": SHUFFLED.assign(me=SHUFFLED.index).to_csv(index=False),
    "bare": MATRIX.to_csv(index=False, header=False),
    "named columns": MATRIX.iloc[::-1, ::-1].to_csv(index=False),
    "named rows": MATRIX.iloc[::-1, ::-1].to_csv(header=False),
    "numbered": pd.DataFrame(MATRIX.to_numpy()).to_csv(),
    "as R names them": pd.DataFrame(MATRIX.to_numpy(), [1, 2, 3], ["V1", "V2", "V3"]).to_csv(
        index_label=False
    ),
    "without a corner": SHUFFLED.rename(columns=lambda name: name.replace(" ", ".")).to_csv(
        index_label=False
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_matrix_however_it_is_saved(saved, form):
    assert values({"file": saved(FORMS[form])}) == MATRIX.to_numpy().tolist()


@pytest.mark.parametrize(
    "payoff",
    [
        SHUFFLED,
        SHUFFLED.reset_index(),
        MATRIX.reset_index(drop=True),
        pd.DataFrame(MATRIX.to_numpy()),
        MATRIX.to_numpy(),
    ],
)
def test_a_matrix_from_python(payoff):
    assert values(payoff) == MATRIX.to_numpy().tolist()


def test_a_matrix_from_parquet():
    SHUFFLED.to_parquet("payoff.parquet")
    assert values({"file": "payoff.parquet"}) == MATRIX.to_numpy().tolist()


def test_cells_may_be_formulas(saved):
    path = saved(',D,C\nD,0,b\nC,-c,"max(b - c, 0)"')
    assert values({"file": path}, names=["C", "D"], parameters={"b": 3, "c": 1}) == [[2, -1], [3, 0]]


def test_an_order_that_is_assumed_is_noted(written):
    assert "rows were taken in the same order" in loaded({"file": written(FORMS["named columns"])}).notes[0]
    assert not loaded({"file": written(FORMS["named"])}).notes


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (",hawk,dvoe\nhawk,1,2\ndove,3,4", 'columns are named hawk, dvoe; did you mean "dove"?'),
        ("H,D\n1,2\n3,4", "columns are named H, D"),
        (",hawk,dove\nhawk,1,2\nhawk,3,4", "rows are named hawk, hawk"),
        (",hawk,dove\nhawk,1,\ndove,3,4", "line 2 has 2 cells"),
        (",hawk,dove\nhawk,1,2", "give 2 rows of 2"),
        ("1,2,3\n4,5,6\n7,8,9", "named"),
        ("1,2,3\n2,5,6", "2 rows of 3 cells"),
        ("1,2\n3,4\n5,6", "3 rows of 2 cells"),
        (",owl,hawk,dove\nowl,0,0,0\nhawk,9,1,2\ndove,9,3,4", "give 2 rows of 2"),
        (',hawk,dove\nhawk,"2,1","0,0"\ndove,"0,0","1,2"', "both players"),
        ("-1/-1;-10/-2\n-2/-10;-5/-5", "both players"),
        ("1,1/2/2026\n2,3", "a date"),
        (",hawk,dove,owl\nhawk,1,2,0\ndove,3,4,0\nowl,b,c,0", "give 2 rows of 2"),
        ("1,(1.50)\n2,3", "may be negative"),
        (",hawk,dove\nhawk,1,2,5\ndove,3,4,5", "line 2 has 4 cells"),
        (";hawk;dove\nhawk;3,3;0,5\ndove;5,0;1,1", "both players"),
        (',hawk,dove\nhawk,"1,250",2\ndove,3,4', "decimals or thousands"),
        ("", "has 0 rows"),
    ],
)
def test_a_matrix_that_does_not_fit_is_refused(written, text, said):
    with pytest.raises(metapop.ScenarioError, match=r"game\.payoff\.file: .*table\.txt") as error:
        loaded({"file": written(text)}, ["hawk", "dove"])
    assert said in str(error.value)


def test_a_result_keeps_its_matrix_and_an_edited_file_is_another_scenario(written):
    path = written(FORMS["named"])
    first = metapop.simulate(loaded({"file": path}))
    folder = first.save("result", figures=False)
    written(FORMS["named"].replace("7", "8"))
    assert data_digests(loaded({"file": path})) != data_digests(first.scenario)
    path.unlink()
    assert_same(metapop.simulate(folder / "scenario.toml"), first)
    np.testing.assert_array_equal(metapop.load_result(folder).scenario.document["game"]["payoff"], MATRIX)


HOSTS = ["weak", "tough"]
WIDE = pd.DataFrame([[0, -1.5, 2], [3, 0.25, -4]], HOSTS, NAMES)


def of_roles(of_hosts, of_parasites=((0, 0),) * 3, **changes):
    game = [
        {"name": "host", "strategies": HOSTS, "payoff": of_hosts},
        {"name": "parasite", "strategies": NAMES, "payoff": of_parasites},
    ]
    return scenario(game=game, initial__x={"weak": 1, "rock": 1}, **changes)


def values_of(role):
    return [[constant_value(entry.node) for entry in row] for row in role.payoff]


BETWEEN_ROLES = {
    "named": lambda frame: frame.iloc[::-1, ::-1].to_csv(),
    "bare": lambda frame: frame.to_csv(index=False, header=False),
    "named columns": lambda frame: frame.iloc[:, ::-1].to_csv(index=False),
    "named rows": lambda frame: frame.iloc[::-1].to_csv(header=False),
    "numbered": lambda frame: pd.DataFrame(frame.to_numpy()).to_csv(),
    "without a corner": lambda frame: frame.iloc[::-1].to_csv(index_label=False),
}


@pytest.mark.parametrize("form", BETWEEN_ROLES)
def test_a_matrix_between_two_roles(saved, form):
    host, _ = of_roles({"file": saved(BETWEEN_ROLES[form](WIDE))}).game.roles
    _, parasite = of_roles(WIDE.to_numpy(), {"file": saved(BETWEEN_ROLES[form](WIDE.T))}).game.roles
    assert values_of(host) == WIDE.to_numpy().tolist() and values_of(parasite) == WIDE.T.to_numpy().tolist()


def test_matrices_between_roles_from_python():
    host, parasite = of_roles(WIDE.iloc[::-1, [1, 2, 0]], WIDE.T.iloc[::-1]).game.roles
    assert values_of(host) == WIDE.to_numpy().tolist() and values_of(parasite) == WIDE.T.to_numpy().tolist()
    assert "rows were taken as weak, tough" in of_roles(WIDE.iloc[:, ::-1].reset_index(drop=True)).notes[0]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (WIDE.T.to_csv(), "has weak, tough as its columns, so it is transposed"),
        (
            WIDE.T.to_csv(index=False, header=False),
            "give 2 rows of 3, one each for weak, tough, and a column",
        ),
        (WIDE.rename(index={"weak": "waek"}).to_csv(), 'rows are named waek, tough; did you mean "weak"?'),
        ("1/-1,2/3,3/4\n4/5,5/6,6/7", "The second numbers go in the other [[game]]"),
    ],
)
def test_a_matrix_that_does_not_fit_the_roles_is_refused(written, text, said):
    with pytest.raises(metapop.ScenarioError, match=r"game\[host\]\.payoff\.file: ") as error:
        of_roles({"file": written(text)})
    assert said in str(error.value)


@pytest.mark.parametrize(
    "text",
    [
        '"(3, 2)","(0, 0)"\n"(0, 0)","(2, 3)"',
        ",hawk,dove\nhawk,(3,2),(0,0)\ndove,(0,0),(2,3)",
        "3/2;0/0\n0/0;2/3",
        "1,-1;-1,1\n-1,1;1,-1",
        "3, 0.5;7, 8\n4, 9;2, 6",
    ],
)
def test_pairs_of_payoffs_point_to_roles(written, text):
    with pytest.raises(metapop.ScenarioError, match=r"both players.*\[\[game\]\] with name"):
        loaded({"file": written(text)}, ["hawk", "dove"])


def test_a_file_of_a_role_may_read_the_columns_of_patches(written):
    network = {"patches": pd.DataFrame({"patch": ["P", "Q"], "food": [1, 2]})}
    path = written("food,0\n0,1\n1,0")
    assert "food" in of_roles(WIDE, {"file": path}, network=network, run__agents=None).space.state_names
