"""Fixation with a mutator and with roles, against closed forms and the whole chain at rare mutations."""

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.stats import binom
from support import game_of, roles_of

import metapop
from metapop.plots.invasions import invasion_figure

SHE, HE = np.array([[2, 0], [0.5, 1]]), np.array([[1, 0.2], [0, 3]])
ROUND = np.array([[0.9, 0.1, 0], [0, 0.8, 0.2], [0.4, 0, 0.6]])


def chance(r, size, invaders=1):
    """That of invaders with the constant relative fitness r."""
    return (1 - r ** -np.asarray(invaders, float)) / (1 - r**-size)


@pytest.mark.parametrize("process", ["fermi", "moran", "wright-fisher"])
def test_neutral_strategies_keep_the_mutators_own_law(process):
    found = metapop.fixation(
        game_of([1, 1, 1], game__mutator=ROUND, population={"size": 7, "process": process})
    )
    np.testing.assert_allclose(found.long_run["share"], np.array([4, 2, 1]) / 7)
    assert "in the proportions of the scenario's rates" in repr(found)


def test_a_mutator_and_jumps_add_their_rates():
    jumps = {"rate": [[0, 0], [0.3, 0]], "fraction": 0.25}
    spec = game_of([2, 1], game__mutator=[[0.99, 0.01], [0.02, 0.98]], mutation=jumps, population__size=6)
    by_jumps = 0.3 * binom.pmf(k := np.arange(7), 6, 0.25) @ chance(np.e, 6, k)
    to_a, to_b = 6 * 0.02 * chance(np.e, 6) + by_jumps, 6 * 0.01 * chance(1 / np.e, 6)
    assert metapop.fixation(spec).long_run["share"][1] == pytest.approx(to_b / (to_a + to_b))


def test_a_mutator_with_one_sink_ends_there_and_two_leave_the_shares_open():
    def shares(mutator):
        return metapop.fixation(game_of([5, 1, 1], game__mutator=mutator, population__size=5)).long_run[
            "share"
        ]

    assert list(shares([[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]])) == [0, 0, 1]
    with pytest.warns(metapop.MetapopWarning, match=r"game\.mutator: .* shares of b, c depend on the start"):
        np.testing.assert_array_equal(shares([[0.8, 0.1, 0.1], [0, 1, 0], [0, 0, 1]]), [0, np.nan, np.nan])


def test_each_role_is_invaded_with_its_own_size_against_each_background():
    spec = roles_of(SHE, HE, population={"size": [4, 9], "process": "moran"}, **{"game[two].baseline": 1})
    found = metapop.fixation(spec, overrides={"game[one].baseline": 0.5})
    assert found.pairs.iloc[:, :4].to_numpy().tolist()[::2] == [
        ["one", "c", "a", "b"],
        ["one", "d", "a", "b"],
        ["two", "a", "c", "d"],
        ["two", "b", "c", "d"],
    ]
    ratios = np.array([2.5 / 1, 0.5 / 1.5, 2 / 1, 1.2 / 4])
    ratios, sizes = np.column_stack([ratios, 1 / ratios]).ravel(), np.repeat([4, 9], 4)
    np.testing.assert_allclose(found.pairs["probability"], chance(ratios, sizes))
    np.testing.assert_allclose(found.pairs["ratio_to_neutral"], sizes * chance(ratios, sizes))
    assert list(found.long_run) == ["one", "two", "share", "log10_share"]
    assert list(found.long_run["one"] + found.long_run["two"]) == ["ac", "ad", "bc", "bd"]


def test_the_long_run_of_two_roles_weighs_each_by_its_size():
    rates = np.zeros((2, 2, 2, 2))
    for i, j in np.ndindex(2, 2):
        rates[i, j, 1 - i, j] = 4 * chance(np.exp(SHE[1 - i, j] - SHE[i, j]), 4)
        rates[i, j, i, 1 - j] = 9 * chance(np.exp(HE[1 - j, i] - HE[j, i]), 9)
    rates = rates.reshape(4, 4)
    law = null_space((rates - np.diag(rates.sum(axis=1))).T)[:, 0]
    found = metapop.fixation(roles_of(SHE, HE, population__size=[4, 9]))
    np.testing.assert_allclose(found.long_run["share"], law / law.sum(), rtol=1e-9)


@pytest.mark.parametrize("process", ["fermi", "moran", "wright-fisher"])
@pytest.mark.parametrize("has_mutators", [False, True])
def test_the_shares_are_those_of_the_whole_chain_when_mutations_are_rare(process, has_mutators):
    """The roles differ in their sizes and their strategies, and one reads its own frequencies."""
    rare = np.eye(3) + 1e-11 * (ROUND - np.eye(3))
    mutation = {"game[one].mutator": rare, "game[two].mutator": 3e-11}
    spec = roles_of(
        ["1 + a*d", "2*e + c", "1.5 - b"],
        [[1, 2, 0.5], [2, 0.3, 1]],
        population={"size": [4, 6], "process": process, "intensity": 0.6},
        **(mutation if has_mutators else {"population__mutation": 1e-11}),
    )
    states = metapop.gradient(spec).states
    pure = states[(states[list("abcde")] % 1 == 0).all(axis=1)].sort_values(list("abd"), ascending=False)
    np.testing.assert_allclose(metapop.fixation(spec).long_run["share"], pure["probability"], rtol=1e-7)


def test_a_role_that_never_mutates_is_named():
    spec = roles_of(SHE, HE, population__size=5, **{"game[one].mutator": 0.01})
    with pytest.warns(metapop.MetapopWarning, match=r"game\[two\]\.mutator: .* a \+ c, a \+ d, b \+ c"):
        assert metapop.fixation(spec).long_run["share"].isna().all()


def test_roles_are_followed_along_an_axis():
    found = metapop.fixation(roles_of(["0.1*y*c", 0], [0, 0.2], population__size=[4, 9]), places=2)
    chances = found.pairs_along.query("invader == 'a' and background == 'c'")["probability"]
    np.testing.assert_allclose(chances, chance(np.exp([-0.5, 0.5]), 4))
    np.testing.assert_allclose(found.long_run_along.groupby("y")["share"].sum(), 1)


def test_an_arrow_joins_combinations_that_differ_in_one_role():
    found = metapop.fixation(roles_of([1, 0], [1, 0], [1, 0], population__size=3))
    axes = invasion_figure(found.scenario, "", found.pairs, found.long_run).axes[0]
    discs, heads = axes.patches[:8], axes.patches[8:]
    nearest = [np.argmin([np.hypot(*(head.get_xy()[0] - disc.center)) for disc in discs]) for head in heads]
    assert list(np.bincount(nearest, minlength=8)) == [3, 2, 2, 1, 2, 1, 1, 0]
    assert axes.texts[1].get_text() == "a + c + e"


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (
            lambda: game_of([2, 1], game__dynamics="logit"),
            r"game\.dynamics: under logit .* metapop\.gradient",
        ),
        (
            lambda: roles_of(SHE, HE, population__size=5, **{"game[two].dynamics": "smith"}),
            r"game\[two\]\.dynamics: under Smith",
        ),
        (
            lambda: roles_of(SHE, -HE, population={"size": 5, "process": "moran"}),
            r"for d, which earns -3 among 1 c and 4 d against b; .* game\[two\]\.baseline = 3\.1",
        ),
        (
            lambda: roles_of(["1/c", 1], [1, 1], population__size=5),
            r"game\[one\]\.fitness.*not finite for a among 1 a and 4 b against d",
        ),
    ],
)
def test_refusals(spec, words):
    with pytest.raises(metapop.ScenarioError, match=words):
        metapop.fixation(spec())
