import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import game_of

import metapop
from metapop.analysis.equilibria.games import Games, is_linear
from metapop.analysis.equilibria.orbits import orbits
from metapop.ode.kernels import kernels_of

REPEATED_DILEMMA = [[3, 0, 3], [5, 1, 1.4], [3, 0.9, 3]]
ROCK_PAPER_SCISSORS = [[0, -1, 1], [1, 0, -1], [-1, 1, 0]]
# Hauert, De Monte, Hofbauer and Sigmund (2002), for groups of 5, r = 3 and loners who earn 1.
DEFECTOR = "c^4 + 3*a/(1 - c) * (1 - (1 - c^5)/(5*(1 - c)))"
LONERS = [f"{DEFECTOR} - (1 + 2*c^4 - 3/5*(1 - c^5)/(1 - c))", DEFECTOR, 1]


def points(game, present=None):
    found = metapop.equilibria(game_of(game)).points
    return found if present is None else found[found["present"] == present]


def bent(payoff):
    """The same rest points and classes, from formulas that are not linear."""
    return [
        "(1 + a^2) * ("
        + " + ".join(f"{entry}*{name}" for entry, name in zip(row, "abcd", strict=False))
        + ")"
        for row in payoff
    ]


@pytest.mark.parametrize("form", [list, bent])
def test_a_line_is_cut_where_its_class_changes(form):
    edge = points(form(REPEATED_DILEMMA), "a + c")
    assert list(edge["stability"] == "neutral") == list(edge["c"] > 5 / 9) == list(edge["nash"])
    assert not edge["isolated"].any() and not edge["ess"].any()
    ends = edge.groupby("stability")["c"].agg(["min", "max", "count"])
    np.testing.assert_allclose(ends[["min", "max"]], [[5 / 9, 1], [0, 5 / 9]], atol=3e-5)
    assert ends["count"].min() > 2


@pytest.mark.parametrize("form", [list, bent])
def test_an_inner_line_that_misses_the_centre(form):
    line = points(form([[1, 0, 0], [1, 0, 0], [0, -0.3, 0.05]]), "a + b + c")
    np.testing.assert_allclose(line["a"], 0.05 * line["c"] - 0.3 * line["b"], atol=1e-9)
    assert (line["a"].max(), line["b"].max()) == pytest.approx((1 / 21, 1 / 7), abs=1e-5)
    assert set(line["stability"]) == {"unstable"}


def test_a_short_piece_between_two_invaders():
    """On the edge of a and b, c invades below a = 0.4 and d above 0.401."""
    edge = points([[0] * 4, [0] * 4, [-0.6, 0.4, -1, 0], [0.599, -0.401, 0, -1]], "a + b")
    calm = edge.loc[edge["stability"] == "neutral", "a"]
    assert (calm.min(), calm.max()) == pytest.approx((0.4, 0.401), abs=1e-6)


def test_a_whole_face_is_cut_too():
    face = points([[0, 0, 0, 1]] * 3 + [[1, -1, 0.2, 0]], "a + b + c")
    assert set(face["dimension"]) == {2}
    assert list(face["stability"] == "unstable") == list(face["a"] - face["b"] + 0.2 * face["c"] > 1e-9)
    assert face["stability"].nunique() == 2


def test_a_ring_of_rest_points_has_two_pieces():
    ring = points(
        ["(a - 0.3)^2 + (b - 0.3)^2 - 0.01", "2*((a - 0.3)^2 + (b - 0.3)^2 - 0.01)", 0], "a + b + c"
    )
    np.testing.assert_allclose(np.hypot(ring["a"] - 0.3, ring["b"] - 0.3), 0.1, atol=1e-8)
    assert ring["branch"].nunique() == ring["stability"].nunique() == 2


@pytest.mark.parametrize(
    ("fitness", "rate"),
    [
        (["2 - (1 - (1 - a)^5)/(5*a)", "2*(1 - (1 - a)^4)"], 1),
        (["where(a > 0, (1 - exp(-3*a))/a, 0)", 1], 2),
        (["a*log(a)", 0.25], -0.25),
        (["sin(a)^2/a^2", 3], -2),
        (["1/a", 3], np.inf),
        (["log(a)", -1], -np.inf),
    ],
)
def test_an_invader_grows_at_the_limit_of_its_fitness(fitness, rate):
    (corner,) = points(fitness, "b").itertuples()
    assert corner.growth_rate == pytest.approx(rate, abs=1e-7)
    assert corner.stability == ("unstable" if rate > 0 else "stable")


@pytest.mark.parametrize("steepness", [300, 1e6])
def test_a_steep_root(steepness):
    (root,) = points([f"2/(1 + exp({steepness}*(a - 0.413)))", 1], "a + b").itertuples()
    assert (root.a, root.growth_rate) == pytest.approx((0.413, -0.413 * 0.587 * steepness / 2))
    assert root.stability == "stable" and root.ess


def test_a_narrow_bump_has_both_its_roots():
    roots = points(["2*exp(-((a - 0.37)/1e-4)^2)", 1], "a + b")
    np.testing.assert_allclose(roots["a"], 0.37 + 1e-4 * np.sqrt(np.log(2)) * np.array([-1, 1]), atol=1e-10)
    assert list(roots["stability"]) == ["unstable", "stable"]


def test_a_steep_root_inside_a_triangle():
    (root,) = points(["2/(1 + exp(300*(a - 0.413)))", "1 - tanh(500*(b - 0.2))", 1], "a + b + c").itertuples()
    assert (root.a, root.b, root.stability) == (pytest.approx(0.413), pytest.approx(0.2), "stable")


def test_the_flow_rests_where_it_meets_at_a_jump():
    found = points(["where(a < 0.3, 1, -1)", "0.5 - 2*b", 0]).set_index("present")
    assert list(found.loc["a + b + c", ["a", "b"]]) == pytest.approx([0.3, 0.25], abs=1e-7)
    # Sliding along a = 0.3, b and c share 0.7: db/dt = b c (0.5 - 2b) / 0.7.
    assert found.loc["a + b + c", "growth_rate"] == pytest.approx(-2 * 0.25 * 0.45 / 0.7, rel=1e-5)
    assert found.loc["a + c", "stability"] == "saddle"


@pytest.mark.parametrize(
    ("fitness", "roots", "is_ess"),
    [("1 + a^10", [], []), ("1 + (a - 0.5)^2", [0.5], [False]), ("1 + (0.5 - a)^3", [0.5], [True])],
)
def test_a_flat_spot_is_no_continuum(fitness, roots, is_ess):
    found = points([fitness, 1], "a + b")
    assert list(found["a"]) == pytest.approx(roots, abs=1e-4)
    assert list(found["ess"]) == is_ess and found["isolated"].all()


def test_a_plateau_is_one():
    edge = points(["max(0, 0.3 - a)", 0], "a + b")
    assert (edge["a"].min(), edge["a"].max()) == pytest.approx((0.3, 1), abs=1e-6)


def test_optional_public_goods_have_a_centre():
    found = points(LONERS).set_index("present")
    loners = brentq(lambda z: 1 + 2 * z**4 - 0.6 * (1 - z**5) / (1 - z), 0.01, 0.9)
    assert list(found.loc["a + b + c", ["a", "c"]]) == pytest.approx([(1 - loners) / 2, loners])
    assert list(found["stability"]) == ["saddle", "saddle", "neutral", "neutral"]


@pytest.mark.parametrize(
    ("payoff", "is_nash", "is_ess"),
    [
        ([[0, 1], [0, 0]], True, True),
        ([[0, 0], [0, 1]], True, False),
        ([[0, 0], [1, 0]], False, False),
        # Each mutant loses alone, but the two together gain.
        ([[1, 1, 1], [1, 0, 3], [1, 3, 0]], True, False),
        # Only a negative share of one of them would gain.
        ([[1, 1, 1], [1, 0, -3], [1, -3, 0]], True, True),
    ],
)
@pytest.mark.parametrize("form", [list, bent])
def test_ties_are_settled_by_the_second_condition(form, payoff, is_nash, is_ess):
    (first,) = points(form(payoff), "a").itertuples()
    assert (first.nash, first.ess) == (is_nash, is_ess)


def test_an_attractor_need_not_be_an_ess():
    """Zeeman's (1980) example."""
    found = points([[0, 6, -4], [-3, 0, 5], [-1, 3, 0]]).query("stability == 'stable'")
    assert dict(zip(found["present"], found["ess"], strict=True)) == {"a": True, "a + b + c": False}


@pytest.mark.parametrize("seed", range(6))
def test_random_matrices_against_their_supports(seed):
    payoff, expected = np.random.default_rng(seed).normal(size=(4, 4)).round(3), {}
    for support in itertools.chain(*(itertools.combinations(range(4), size) for size in (1, 2, 3, 4))):
        x = np.zeros(4)
        x[list(support)] = np.linalg.solve(payoff[np.ix_(support, support)], np.ones(len(support)))
        if ((x := x / x.sum())[list(support)] > 0).all():
            expected[" + ".join("abcd"[k] for k in support)] = [
                *x,
                (payoff @ x).max() < x @ payoff @ x + 1e-12,
            ]
    linear, formulas = (points(form(payoff.tolist())).set_index("present") for form in (list, bent))
    for found in (linear, formulas):
        assert set(found.index) == set(expected)
        np.testing.assert_allclose(
            found.loc[list(expected), [*"abcd", "nash"]].astype(float), list(expected.values()), atol=1e-9
        )
    assert linear[["stability", "ess"]].equals(formulas[["stability", "ess"]])


def test_payoffs_of_very_different_sizes():
    found = points([[1e6, 0], [0, 1e-4]])
    assert list(found["stability"]) == ["stable", "stable"]


@pytest.mark.parametrize(
    ("game", "expected"),
    [(["3*a - b/2", "where(y > 0, a, 1)"], True), (["a*b", 0], False), ([["a", 0], [0, 0]], False)],
)
def test_a_linear_fitness_counts_as_a_matrix(game, expected):
    assert is_linear(game_of(game)) == expected


def test_orbits_follow_the_equation_both_ways():
    payoff, start = np.array([[0, -2, 1], [1, 0, -2], [-2, 1, 0]]), np.array([0.5, 0.3, 0.2])
    games = Games(game_of(payoff.tolist()), np.zeros((1, 1)), 0)
    for time, orbit in zip(
        (12, -12), orbits(games, np.tile(start, (2, 1)), np.array([12, -12])), strict=True
    ):
        exact = solve_ivp(
            lambda t, x: x * (payoff @ x - x @ payoff @ x), (0, time), start, rtol=1e-10, atol=1e-13
        )
        np.testing.assert_allclose(orbit[-1], exact.y[:, -1], atol=1e-3)


def test_a_closed_orbit_is_followed_once_around():
    games = Games(game_of(ROCK_PAPER_SCISSORS), np.zeros((1, 1)), 0)
    (orbit,) = orbits(games, np.array([[0.6, 0.3, 0.1]]), 1000.0)
    np.testing.assert_allclose(orbit.prod(axis=1), 0.018, rtol=1e-3)
    turns = np.unwrap(np.angle(orbit @ np.exp(2j * np.pi * np.arange(3) / 3)))
    assert abs(turns[-1] - turns[0]) == pytest.approx(2 * np.pi)


@pytest.mark.long
def test_an_orbit_slides_along_a_switch_to_its_rest():
    games = Games(game_of(["where(a > 0.4, -1, 1)", "c - b", 0.2]), np.zeros((1, 1)), 0)
    (orbit,) = orbits(games, np.array([[0.5, 0.4, 0.1]]), np.inf, 3)
    np.testing.assert_allclose(orbit[-1], [0.4, 0.2, 0.4], atol=3e-3)
    assert np.abs(np.diff(orbit, axis=0)).max() < 0.015


@pytest.mark.long
def test_an_orbit_keeps_to_an_edge_on_which_fitness_is_a_limit():
    games = Games(game_of(["log(1 + c) / c", 0, "1 / c"]), np.zeros((1, 1)), 0)
    (orbit,) = orbits(games, np.array([[0.5, 0.5, 0]]), 1.0)
    np.testing.assert_allclose(orbit[-1], [1 / (1 + np.exp(-1)), 1 / (1 + np.e), 0], rtol=1e-4)


@pytest.mark.long
def test_orbits_compile_nothing_for_a_new_parameter_or_place():
    compiled = set()
    for s, y, t in [(1, 0, 0), (2.5, 1, 3)]:
        spec = game_of(["s * b^2 * (1 + y)", "sin(t) + a", "s"], parameters={"s": s})
        orbits(Games(spec, np.full((1, 1), y), t), np.array([[0.5, 0.3, 0.2]]), 1.0)
        compiled.add(kernels_of.cache_info().misses)
    assert len(compiled) == 1


def kinds(game):
    found = points(game)
    return sorted(zip(found["present"], found["stability"], found["nash"], found["ess"], strict=True))


@pytest.mark.parametrize("seed", range(8))
def test_steep_fitness_has_the_rest_points_of_its_payoffs(seed):
    payoff = np.random.default_rng(seed).uniform(-3, 6, (2 + seed % 2,) * 2).round(2)
    steep = [f"exp(40*({' + '.join(map('{}*{}'.format, row, 'abc'))}))" for row in payoff]
    assert kinds(steep) == kinds(payoff.tolist())


@pytest.mark.parametrize(
    ("game", "present", "kind"),
    [
        (["exp(18*(5*a + b))", "exp(54*a)"], "b", ("unstable", False, False)),
        (["exp(-600*b)", "exp(-610*b)"], "b", ("unstable", False, False)),
        ([[1e12, 0], [0, 1e-3]], "b", ("stable", True, True)),
        (["group_mean(k >= 20, k = a, among = 40)", 1e-15], "a + b", ("unstable", True, False)),
        # Rounding is no selection, however large the fitness is.
        (["0.1*3*exp(90*a)", "0.3*exp(90*a)"], "a", ("neutral", True, False)),
    ],
)
def test_a_rate_is_judged_by_the_fitness_near_its_point(game, present, kind):
    assert [found[1:] for found in kinds(game) if found[0] == present] == [kind]


def test_rounding_in_a_parameter_is_no_selection():
    spec = game_of([["left", 1], [0, 0]], parameters={"left": "gain - 0.3", "gain": "0.1*3"})
    assert list(metapop.equilibria(spec).points["stability"]) == ["neutral", "unstable"]


@pytest.mark.parametrize("fitness", ["1/(a - 0.3)", "1/(a - 0.3)^3", "-1/(a - 0.5)"])
def test_a_pole_is_no_root(fitness):
    assert list(points([fitness, 0])["present"]) == ["a", "b"]
