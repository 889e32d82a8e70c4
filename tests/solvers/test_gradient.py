"""The gradient of selection and the stationary distribution, against closed forms and chains written here."""

import math
import re
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from individuals import Chain
from matplotlib.figure import Figure
from rules_reference import Chain as ChainOfRoles
from rules_reference import Role
from scipy.linalg import null_space
from scipy.special import gammaln, logsumexp
from support import game_of, roles_of

import metapop
from metapop.cli.entry import run_command
from metapop.plots import plot_gradient
from metapop.plots.figures import _portrait, figure_files
from metapop.solvers.gradient import elimination

HAWKS, THREE = [[-0.5, 2], [0, 1]], np.array([[3, 0.5, 3], [5, 1, 1.4], [3, 0.9, 3]])
CYCLE = [[0, -1, 1], [1, 0, -1], [-1, 1, 0]]
LN10 = np.log(10)


def columns(states, names, suffix=""):
    return states[[name + suffix for name in names]].to_numpy()


def assert_is_that_of(states, names, generator):
    """`generator` is by (before, after), with rows that sum to 0."""
    change = generator @ columns(states, names)
    np.testing.assert_allclose(columns(states, names, "_gradient"), change, atol=1e-12)
    law = null_space(generator.T)[:, 0]
    np.testing.assert_allclose(states["probability"], law / law.sum(), atol=1e-12)


@pytest.mark.parametrize("meets_itself", [False, True])
@pytest.mark.parametrize("process", ["fermi", "moran", "wright-fisher"])
def test_three_strategies_follow_their_chain(process, meets_itself):
    keys = {
        "size": 8,
        "process": process,
        "intensity": 0.7,
        "mutation": 0.02,
        "self_interaction": meets_itself,
    }
    has_jumps = process != "wright-fisher"
    jumps = {"mutation": {"rate": "0.1 + a", "fraction": 0.3}} if has_jumps else {}
    states = metapop.gradient(game_of(THREE, population=keys, **jumps)).states
    chain = Chain(3, lambda x, _: THREE @ x, jumps=has_jumps and (lambda x, _: (0.1 + x[0], 0.3)), **keys)
    assert columns(states, "abc", "_count").tolist() == list(map(list, chain.states))
    steps = chain.generator(0) if has_jumps else chain.generation(0) - np.eye(45)
    assert_is_that_of(states, "abc", steps[:45, :45])


def test_an_imitator_with_a_mutator_beside_a_reviser():
    payoffs, q = np.array([[[2, 0], [0.5, 1]], [[1, 0.2], [0, 3]]]), [[0.9, 0.1], [0.3, 0.7]]
    roles = [Role(lambda x: payoffs[0] @ x[1], q=q), Role(lambda x: payoffs[1] @ x[0], "smith")]
    chain = ChainOfRoles(roles, [2, 2], [3, 12])
    rules = {"game[one].mutator": q, "game[two].dynamics": "smith"}
    states = metapop.gradient(roles_of(*payoffs, population__size=[3, 12], **rules)).states
    assert_is_that_of(states, "abcd", chain.generator(chain.moves))


def test_logit_keeps_its_gibbs_law_far_below_the_range_of_a_float():
    """In a game of common interest the law is the multinomial weight times exp(β × the potential)."""
    size, beta, common = 40, 30, np.array([[3, 0, 0.2], [0, 2.9, 0.1], [0.2, 0.1, 3.05]])
    spec = game_of(common, game__dynamics="logit", game__precision=beta, population__size=size)
    states = metapop.gradient(spec).states
    n = columns(states, "abc", "_count")
    logs = beta * ((n @ common * n).sum(axis=1) - n @ common.diagonal()) / (2 * (size - 1))
    logs -= gammaln(n + 1).sum(axis=1)
    assert states["log10_probability"].min() < -400
    np.testing.assert_allclose(states["log10_probability"] * LN10, logs - logsumexp(logs), atol=1e-9)


@pytest.mark.parametrize("process", ["moran", "wright-fisher"])
def test_mutations_of_1e_minus_100_give_the_shares_of_fixation(process):
    spec = game_of(
        [[9, 0.1, 0.1], [0.1, 8, 0.2], [0.1, 0.2, 2]], population__size=20, population__process=process
    )
    states = metapop.gradient(spec, overrides={"population.mutation": 1e-100}).states
    pure = [states.query(f"{name} == 1")["log10_probability"].item() for name in "abc"]
    np.testing.assert_allclose(pure, metapop.fixation(spec).long_run["log10_share"], atol=1e-9)


def test_the_rarest_jump_is_the_way_out_of_a_basin():
    """Only a jump of over half crosses the barrier, with a chance below 1e-30."""
    spec = game_of([[2, 1], [1, 2.05]], population={"size": 60, "intensity": 50})
    jumps = {"mutation.rate": 1e-15, "mutation.fraction": 0.02}
    states = metapop.gradient(spec, overrides=jumps).states
    shares = metapop.fixation(spec, overrides=jumps).long_run["log10_share"]
    np.testing.assert_allclose(states["log10_probability"].iloc[[-1, 0]], shares, atol=1e-6)


def test_elimination_agrees_with_exact_fractions_where_products_underflow(monkeypatch):
    monkeypatch.setattr(elimination, "_BLOCK", 3)
    n, rng = 11, np.random.default_rng(1)
    powers = np.where(rng.random((n, n)) < 0.4 + np.roll(np.eye(n), 1, 1), rng.integers(-2000, 0, (n, n)), 1)
    rates = np.array([[Fraction(2) ** int(p) * (p < 1) for p in row] for row in powers.tolist()])
    system = (rates - np.diag(rates.sum(axis=1))).T
    for k in range(1, n):
        system[k] /= system[k, k]
        system -= np.outer(system[:, k] * (np.arange(n) != k), system[k])
    exact = [math.log(-x.numerator) - math.log(x.denominator) for x in system[1:, 0]]
    ways = np.nonzero(powers < 1)
    logs = elimination.log_stationary(elimination.Chain(n, *ways, powers[ways] * np.log(2)))
    np.testing.assert_allclose(logs[1:] - logs[0], exact, atol=1e-9)


def test_the_values_of_egttools():
    """From PairwiseComparison in version 0.1.14.2, whose gradient of three strategies is 2/3 of ours."""
    spec = game_of(THREE, population={"size": 10, "intensity": 0.5})
    state = "a_count == 2 and b_count == 3"
    theirs = np.array([-0.001850977451919249, -0.005860261220168234, 0.0077112386720874825])
    row = metapop.gradient(spec).states.query(state)
    np.testing.assert_allclose(columns(row, "abc", "_gradient")[0], 1.5 * theirs, rtol=1e-9)
    row = metapop.gradient(spec, overrides={"population.mutation": 0.01}).states.query(state)
    assert row["probability"].item() == pytest.approx(0.0005019921117989727, rel=1e-8)


def test_the_root_of_a_finite_size_is_where_payoffs_among_the_others_are_equal():
    roots = metapop.gradient(game_of(HAWKS, population__size=50)).roots
    # -0.5 (n - 1) + 2 (N - n) = N - n - 1, while the infinite game rests at 2/3.
    np.testing.assert_allclose(roots["a"], [1, 51.5 / 75, 0], atol=3e-4)
    assert list(roots["stability"]) == ["unstable", "stable", "unstable"]


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        (
            lambda: game_of(np.eye(3), population__size=20),
            {(1, 0): "stable", (0.5, 0.5): "saddle", (0.5, 0): "saddle", (1 / 3, 1 / 3): "unstable"}
            | {(0, 1): "stable", (0, 0.5): "saddle", (0, 0): "stable"},
        ),
        (
            lambda: game_of(CYCLE, population__size=20),
            {(1, 0): "saddle", (1 / 3, 1 / 3): "undetermined", (0, 1): "saddle", (0, 0): "saddle"},
        ),
        (
            lambda: roles_of(
                [[1, 0], [0, 1]], [[0, 1], [1, 0]], population__size=[9, 12], game__dynamics="logit"
            ),
            {(0.5, 0.5): "stable"},
        ),
    ],
)
def test_roots_in_a_plane_are_found_once_and_classed(spec, expected):
    roots = metapop.gradient(spec()).roots
    np.testing.assert_allclose(roots[["a", "c" if "d" in roots else "b"]], list(expected), atol=1e-9)
    assert list(roots["stability"]) == list(expected.values())


def test_an_edge_at_rest_is_neutral_until_the_third_strategy_can_invade():
    found = metapop.gradient(game_of([[3, 0, 3], [5, 1, 1.4], [3, 0.9, 3]], population__size=30))
    edge = found.roots.query("b == 0")
    assert len(edge) == 31
    assert set(edge.query("a < 0.4")["stability"]) == {"neutral"}
    assert set(edge.query("a > 0.5")["stability"]) == {"unstable"}
    # The edge takes one row, after all defectors and the mix with (0.1 N + 2) / 1.7 of the third.
    alone, mix, line = (row.split() for row in repr(found).splitlines()[3:6])
    assert alone == ["stable", "0.000", "1.000", "0.000"]
    assert float(mix[3]) == pytest.approx(5 / 1.7 / 30, abs=0.002)
    assert line[:2] == ["set", "of"] and line[-7:] == [
        "0.000",
        "to",
        "1.000",
        "0.000",
        "0.000",
        "to",
        "1.000",
    ]


def test_one_way_mutation_ends_in_its_sink():
    states = metapop.gradient(game_of([5, 1], game__mutator=[[0.9, 0.1], [0, 1]], population__size=4)).states
    assert list(states["probability"]) == [1, 0, 0, 0, 0]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "depends on the start"),
        (
            {"population.process": "wright-fisher", "mutation.rate": 1, "mutation.fraction": 0.1},
            "between the gen",
        ),
        (
            {"population.process": "wright-fisher", "population.size": 10**4},
            "long wait.* lower population.size",
        ),
    ],
)
def test_without_a_distribution_the_gradient_stands_alone_and_says_why(changes, words):
    found = metapop.gradient(game_of([2, 1], population__size=5), overrides=changes)
    assert found.states["probability"].isna().all()
    assert found.states["a_gradient"].max() > 0.05
    assert re.search(words, repr(found))
    assert re.search(words, next(found.figures())[1].get_suptitle().replace("\n", " "))


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (lambda: game_of([2, 1]), r"population\.size: is infinite"),
        (lambda: game_of(THREE, population__size=10**5), r"population\.size: gives over 700,000 states"),
        (lambda: game_of(HAWKS, population={"size": 5, "process": "moran"}), r"population\.intensity: F = "),
        (lambda: game_of([1, 2, 3, 4], population__size=3), "game: .* can be drawn for two or three"),
    ],
)
def test_refusals(spec, words):
    with pytest.raises(metapop.MetapopError, match=words):
        plot_gradient(spec(), ax=Figure().add_subplot())


def test_the_curve_has_its_root_beside_the_infinite_games():
    spec = game_of([["y", 2], [0, 1]], population={"size": 10, "mutation": 1e-6})
    axes = plot_gradient(spec, {"y": -0.5}, Figure().add_subplot())
    marks = {line.get_marker(): line.get_xdata() for line in axes.lines}
    assert marks["x"] == pytest.approx([2 / 3])
    assert any(np.isclose(line.get_xdata(), 11.5 / 15, atol=0.01).any() for line in axes.lines[2:])
    assert axes.get_title() == "y = -0.5"


@pytest.mark.long
def test_a_portrait_and_a_run_come_with_it(tmp_path, capsys):
    command = [
        "portrait",
        "fixation_cline",
        "--at",
        "y=1",
        "--at",
        "N=5",
        "--at",
        "N=8",
        "--out",
        str(tmp_path / "p"),
    ]
    assert run_command(command) == 0
    assert "Roots of the gradient of selection for N = 8 at y = 1, N = 8:" in capsys.readouterr().out
    assert list(pd.read_csv(tmp_path / "p/gradient.csv")["N"]) == [5] * 6 + [8] * 9
    assert (tmp_path / "p/figures/gradient.pdf").exists()
    spec = game_of([[1, 2], [2, 1]], population__size=6, run={"agents": 4, "duration": 0.1, "seed": 1})
    assert "gradient" in figure_files(metapop.simulate(spec))


@pytest.mark.long
@pytest.mark.parametrize(
    ("size", "words"), [(10**5, "too many states, but plot_gradient"), (1000, "undefined at some counts")]
)
def test_a_run_says_why_it_has_no_figure(size, words):
    run = {"agents": 4, "duration": 0.01, "seed": 1}
    spec = game_of(["where(a > 0.99, log(a - 2), 1)", 1], population__size=size, run=run)
    ((name, figure),) = _portrait(metapop.simulate(spec))
    assert name == "portrait" and words in figure.get_suptitle().replace("\n", " ")
