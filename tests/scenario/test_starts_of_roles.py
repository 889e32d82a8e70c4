"""Starts with several roles: by their names, from laws, and from tables."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_follows, scenario

import metapop
from metapop.scenario.saving import scenario_files
from metapop.scenario.starts.inversion import sobol_starts

GAME = [
    {"name": "host", "strategies": ["weak", "tough"], "fitness": [0, 0]},
    {"name": "parasite", "strategies": ["mild", "harsh", "lethal"], "fitness": [0, 0, 0]},
]
NAMES = ["weak", "tough", "mild", "harsh", "lethal"]
# Two sites.
SHARES = np.array([[0.25, 0.75, 0.1, 0.3, 0.6], [0.5, 0.5, 0.5, 0, 0.5]])
IDS = np.arange(1, 4097)


def loaded(initial, **changes):
    return scenario(game=GAME, initial=initial, **changes)


@pytest.fixture
def from_text(tmp_path):
    def load(text, keys=None, **changes):
        (path := tmp_path / "starts.csv").write_text(text.replace(" | ", "\n"))
        return loaded({"file": path, **(keys or {})}, **changes)

    return load


@pytest.mark.parametrize(
    "x",
    [
        {"host": [0.25, 0.75], "parasite": [0.1, 0.3, 0.6]},
        {"Parasite": {"lethal": 0.6, "mild": 0.1}, "host": {"tough": 0.75}},
        {"host": ["1/4", 0.75], "harsh": 0.3, "lethal": 0.6},
    ],
)
def test_frequencies_by_the_names_of_roles(x):
    np.testing.assert_allclose(loaded({"x": x}).initial.starts(0, IDS[:1])[:, 0], SHARES[0])


@pytest.mark.parametrize(
    ("x", "said"),
    [
        ({"weak": 0.5}, "initial.x: leaves out the role parasite; give the frequency of mild or"),
        ({"host": [0.5, 0.5], "parasit": [1, 0, 0]}, 'not the name of a role; did you mean "parasite"'),
        ({"host": [0.5, 0.5], "parasite": [1, 0]}, "initial.x.parasite: "),
        ({"host": 0.5, "mild": 1}, "initial.x.host: "),
        ({"host": {"mild": 1}}, "initial.x.host.mild: is not one of game[host].strategies"),
        ({"host": [0.5, 0.5], "weak": 1, "mild": 1}, "initial.x.weak: gives weak twice"),
        ({"host": [0.5, 0.6], "mild": 1}, "initial.x[host]: the frequencies 0.5, 0.6 sum to 1.1"),
        ({"host": {"distribution": "dirichlet", "alpha": 1}, "mild": 1}, "initial.x.host: is a law for one"),
    ],
)
def test_names_that_do_not_fit_are_refused(x, said):
    with pytest.raises(metapop.ScenarioError) as error:
        loaded({"x": x})
    assert said in str(error.value)


@pytest.mark.parametrize("is_sobol", [False, True])
@pytest.mark.parametrize(
    "initial",
    [
        {"x": {"distribution": "dirichlet", "alpha": [[2, 3], [1, 4, 2]]}},
        {"density": "weak * tough^2 * harsh^3 * lethal"},
    ],
)
def test_each_role_has_its_own_dirichlet_law(initial, is_sobol):
    law = loaded(initial).initial
    x = sobol_starts(law, 3, IDS) if is_sobol else law.starts(3, IDS)
    for row, (own, others) in zip(x, [(2, 3), (3, 2), (1, 6), (4, 3), (2, 5)], strict=False):
        assert_follows(row, stats.beta(own, others))
    np.testing.assert_allclose([x[:2].sum(axis=0), x[2:5].sum(axis=0)], 1)
    assert abs(np.corrcoef(x[:5])[0, 2:]).max() < 4 / len(IDS) ** 0.5


def test_a_density_may_tie_the_roles_together():
    x = loaded({"density": "exp(-((weak - mild) / 0.01)^2 / 2)"}).initial.starts(3, IDS)
    assert np.std(x[0] - x[2]) == pytest.approx(0.01, rel=0.05)
    assert_follows(x[2], stats.beta(1, 2))


TABLES = {
    "shares": "weak,tough,mild,harsh,lethal | .25,.75,.1,.3,.6 | .5,.5,.5,0,.5",
    "one of each left out": "harsh,weak,mild | .3,.25,.1 | 0,.5,.5",
    "percent": "weak,tough,mild,harsh,lethal | 25,75,10,30,60 | 50,50,50,0,50",
    "percent signs": "weak,mild,harsh | 25%,10%,30% | 50%,50%,0%",
    "counts": "weak,tough,mild,harsh,lethal | 1,3,2,6,12 | 4,4,3,0,3",
    "shares beside counts": "weak,mild,harsh,lethal | .25,2,6,12 | .5,3,0,3",
    "a total of all": "weak,tough,mild,harsh,lethal,total | 1,3,2,6,12,24 | 4,4,3,0,3,14",
    "one total for both": "weak,mild,harsh,n | 5,2,6,20 | 3,3,0,6",
    "a total for each": "weak,N hosts,mild,harsh,total (parasite) | 1,4,2,6,20 | 4,8,3,0,6",
    "a total for one": "weak,tough,mild,harsh,parasite_total | 1,3,2,6,20 | 4,4,3,0,6",
    "a row of totals": "site,weak,tough,mild,harsh,lethal | P,1,3,2,6,12 | Q,4,4,3,0,3 | Total,5,7,5,6,15",
    "long": "role,site,strategy,count | host,P,weak,1 | host,P,tough,3 | host,Q,weak,4 | host,Q,tough,4"
    " | parasite,P,mild,2 | parasite,P,harsh,6 | parasite,P,lethal,12 | parasite,Q,mild,3 | "
    "parasite,Q,lethal,3",
    "long, with sizes": "site,strategy,count,n | P,weak,1,4 | P,mild,2,20 | P,harsh,6,20"
    " | Q,mild,3,6 | Q,harsh,0,6 | Q,weak,4,8",
    "long, with shares": "site,strategy,count,share | P,weak,1,.25 | P,tough,3,.75 | P,mild,2,.1"
    " | P,harsh,6,.3 | P,lethal,12,.6 | Q,weak,4,.5 | Q,tough,4,.5 | Q,mild,3,.5 | Q,lethal,3,.5",
}


@pytest.mark.parametrize("form", TABLES)
def test_every_table_gives_the_same_starts(from_text, form):
    np.testing.assert_allclose(from_text(TABLES[form]).initial.table.states.T, SHARES)


def test_a_column_of_roles_names_no_site(from_text):
    law = from_text("who,strategy,share | host,weak,.25 | parasite,mild,.1 | parasite,harsh,.3").initial
    np.testing.assert_allclose(law.table.states.T, SHARES[:1])


def test_the_heading_of_a_total_can_be_stated_and_notes_name_the_role(from_text):
    keys = {"columns": {"host_total": "fish"}}
    found = from_text("weak,fish,mild,harsh,lethal | 1,4,.1,.3,.6 | 4,8,.5,0,.5", keys)
    np.testing.assert_allclose(found.initial.table.states.T, SHARES)
    assert "initial.file: for host, tough is left out, and was read as the rest" in found.notes


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("weak,tough | .5,.5", 'no column named "mild" or "harsh" or "lethal"'),
        ("strategy,count | weak,1 | tough,2", "for parasite, no row gives mild or harsh or lethal"),
        (
            "weak,tough,mild,harsh,lethal | .2,.2,.2,.2,.2",
            "for host, line 2: the frequencies 0.2, 0.2 sum to",
        ),
        ("weak,mild,harsh,lethal | 3,2,6,12", "for host, line 2 leaves out a strategy, and gives no total"),
        ("weak,mild,harsh,lethal,total | 3,2,6,12,24", 'columns = { parasite_total = "" }'),
        ("weak,mild,harsh,lethal | .5,10,30,60", "has percentages, but the amounts of host may be shares"),
        (
            "site,weak,tough,mild,harsh,lethal | P,20,80,10,30,60 | Q,50,50,50,0,50 | "
            "Combined,30,70,20,25,55",
            "is labelled like a total",
        ),
    ],
)
def test_a_table_that_does_not_fit_is_refused(from_text, text, said):
    with pytest.raises(metapop.ScenarioError, match=r"initial\.file: ") as error:
        from_text(text)
    assert said in str(error.value)


@pytest.mark.parametrize("initial", [pd.DataFrame(SHARES, columns=NAMES), SHARES, {"x": SHARES}])
def test_starts_from_python(initial):
    np.testing.assert_array_equal(loaded(initial).initial.table.states.T, SHARES)


@pytest.mark.parametrize("changes", [{}, {"network": {"edges": [["Q", "P"]]}, "run__agents": None}])
def test_starts_of_sites_and_of_patches_are_saved_to_the_bit(from_text, tmp_path, changes):
    first = from_text(TABLES["long"].replace("site", "patch"), **changes)
    np.testing.assert_allclose(first.initial.starts(0, IDS[:2]).T, SHARES[:: -1 if changes else 1])
    (tmp_path / "inputs").mkdir()
    for name, contents in scenario_files(first).items():
        (tmp_path / name).write_bytes(contents)
    again = metapop.load_scenario(tmp_path / "scenario.toml")
    np.testing.assert_array_equal(again.initial.starts(0, IDS[:2]), first.initial.starts(0, IDS[:2]))
    assert not again.notes
