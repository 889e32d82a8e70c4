"""Rest points of degenerate and of larger games."""

import numpy as np
import pytest
from scipy.special import softmax
from support import game_of, roles_of

import metapop
from metapop.studies.portrait import portrait

# In or out, and yield or fight.
ENTRY = [[2, 0], [1, 1]], [[2, 4], [0, 4]]
BERTRAND = [[0, 0, 0], [0, 0.5, 1], [0, 0, 1]]
LEWIS = (0.5 + 0.5 * np.diag([0, 1, 1, 0]) - 0.5 * np.fliplr(np.diag([0, 1, 1, 0]))).tolist()


def points(spec):
    return metapop.equilibria(spec).points


@pytest.mark.parametrize(
    ("entrant", "incumbent", "at_the_end", "on_the_line"),
    [
        ("best-response", "best-response", "saddle", "saddle"),
        ("replicator", "best-response", "saddle", "saddle"),
        # Entrants fade as 1/t, so the incumbent drifts by log t.
        ("bnn", "bnn", "saddle", "undetermined"),
        ("bnn", "replicator", "saddle", "undetermined"),
        ("smith", "smith", "neutral", "neutral"),
    ],
)
def test_an_empty_threat_is_neutral_only_if_drift_is_bounded(entrant, incumbent, at_the_end, on_the_line):
    rules = {"game[one].dynamics": entrant, "game[two].dynamics": incumbent}
    found = points(roles_of(*ENTRY, **rules)).query("nash")
    expected = {("a + c", "stable"), ("b + d", at_the_end), ("b + c + d", on_the_line)}
    assert set(zip(found["present"], found["stability"], strict=True)) == expected


def test_twins_in_a_contractive_game_are_neutral():
    found = points(game_of([[-1, 2, 2], [0, 1, 1], [0, 1, 1]], game__dynamics="best-response"))
    assert set(found["stability"]) == {"neutral"}


def test_a_mutator_only_slows_smiths_rule_between_two_strategies():
    spec = roles_of([[1, -1], [-1, 1]], [[-1, 1], [1, -1]], game__dynamics="smith", game__mutator=0.05)
    assert list(points(spec)["stability"]) == ["stable"]


@pytest.mark.long
def test_the_edge_of_undetermined_is_no_change():
    spec = game_of([[0, "-s", 1], [1, 0, "-s"], ["-s", 1, 0]], game__dynamics="smith", parameters={"s": 1})
    found = metapop.equilibria(spec, "s", range=(1.0005, 1.3))
    assert set(found.points["stability"]) == {"undetermined", "unstable"} and found.changes.empty
    assert "Nothing changes" not in str(found)


@pytest.mark.parametrize("payoff", [BERTRAND, pytest.param(LEWIS, marks=pytest.mark.long)])
def test_each_row_is_nash_as_a_test_of_best_replies_has_it(payoff):
    found = points(roles_of(payoff, payoff))
    x, y = np.hsplit(found.iloc[:, 1 : 1 + 2 * len(payoff)].to_numpy(), 2)
    gains = [
        f.max(axis=1) - (own * f).sum(axis=1)
        for own, f in ((x, np.inner(y, payoff)), (y, np.inner(x, payoff)))
    ]
    assert list(found["nash"]) == list(np.maximum(*gains) < 1e-6)


def test_a_table_that_is_cut_keeps_the_nash_equilibria():
    payoff = np.diag([1, 2, 3, 4, 5]).tolist()
    text = str(metapop.equilibria(roles_of(payoff, payoff)))
    assert "more in equilibria.csv" in text and sum(" yes " in line for line in text.splitlines()) == 2**5 - 1


@pytest.mark.long
@pytest.mark.parametrize(
    "changes", [{"game__dynamics": "logit", "game__precision": 60}, {"game__mutator": 1e-4}]
)
def test_coordination_among_five_keeps_an_equilibrium_for_each_support(changes):
    payoff = 1 + np.diag([1, 1.1, 1.2, 1.3, 1.4])
    found = points(roles_of(payoff.tolist(), payoff.tolist(), **changes))
    x = found[list("abcde")].to_numpy()
    assert len(x) == len(np.unique(x > 0.05, axis=0)) == 2**5 - 1
    if "game__precision" in changes:
        np.testing.assert_allclose(x, softmax(60 * x @ payoff, axis=1), atol=1e-9)


def test_a_scan_of_a_larger_game_is_refused_with_a_remedy():
    with pytest.raises(metapop.ScenarioError, match="or 10 if nothing varies; give what varies one value"):
        metapop.equilibria(roles_of(LEWIS, LEWIS, game__dynamics="logit"), "precision", range=(0, 5))


@pytest.mark.long
def test_a_scan_of_the_mutator_from_0():
    """With no young there are no mutants, so the line on which nobody earns anything stays."""
    found = metapop.equilibria(game_of([[0, 0, 1], [0, 0, 1], [0, 1, 2]]), "mutator", range=(0, 0.1)).points
    line = found.query("present == 'a + b'").groupby("mutator")["a"].agg(["min", "max"])
    assert len(line) > 400 and np.abs(line.to_numpy() - [0, 1]).max() < 1e-4


def test_a_portrait_warns_of_a_corner_that_the_rule_cannot_take():
    with pytest.warns(metapop.MetapopWarning, match="no rest point is listed there"):
        assert portrait(game_of([[3, 0], [5, 0]], game__dynamics="adjusted"), {}).warnings
