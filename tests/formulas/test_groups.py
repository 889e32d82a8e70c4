"""group_mean against scipy's distributions, and many-player games against their closed forms."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from support import assert_mean, document, node_of, scenario

import metapop
from metapop import ScenarioError
from metapop.dynamics.lowering import split_scenario
from metapop.dynamics.rate_bounds import global_bound
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.intervals import Interval, IntervalEvaluator
from metapop.scenario.sections.sliders import Slider

SHARES = np.array([0, 1e-200, 1e-9, 0.01, 0.3, 0.5, 0.77, 1 - 1e-9, 1])
THREE = {"game": {"strategies": ["C", "D", "L"], "fitness": [0, 0, 0]}, "initial__x": [0.2, 0.3, 0.5]}
STAG_HUNT = [
    "1 + group_mean(B*(k + 1 >= m), k = a, among = n - 1) - 0.2",
    "1 + group_mean(B*(k >= m), k = a, among = n - 1)",
]


def values_of(text, y=0.0, **parameters):
    return Evaluator(x=[SHARES, 1 - SHARES], y=[y], t=2.0)(node_of(text, **parameters))


@pytest.mark.parametrize("n", [0, 1, 2, 7, 100, 1000])
def test_tails_and_moments_are_the_binomials(n):
    m = n // 3
    tail = values_of("group_mean(k >= m, k = a, among = n)", n=n, m=m)
    assert tail == pytest.approx(stats.binom.sf(m - 1, n, SHARES), rel=1e-11, abs=1e-100)
    square = values_of("group_mean(k^2, among = n, k = a)", n=n)
    assert square == pytest.approx(n * SHARES * (1 - SHARES) + (n * SHARES) ** 2, rel=1e-11, abs=1e-300)


def test_the_payoff_may_use_named_payoffs_axes_and_time():
    named = {"gain": "share*y + t", "share": "r*k/n", "r": 3, "n": 5}
    found = values_of("group_mean(gain, k = a, among = n - 1)", y=0.5, **named)
    assert found == pytest.approx(3 * 4 * SHARES / 5 * 0.5 + 2)


def test_groups_nest():
    found = values_of("group_mean(group_mean(k > j, j = b, among = 3), k = a, among = 4)")
    expected = sum(stats.binom.pmf(k, 4, SHARES) * stats.binom.cdf(k - 1, 3, 1 - SHARES) for k in range(5))
    assert found == pytest.approx(expected, abs=1e-14)


def test_several_counts_are_multinomial():
    node, x = node_of("group_mean(sqrt(k)*2^j, k = C, j = L, among = 9)", THREE), [0.2, 0.3, 0.5]
    expected = sum(
        np.sqrt(k) * 2**j * stats.multinomial.pmf([k, 9 - k - j, j], 9, x)
        for k, j in itertools.product(range(10), repeat=2)
        if k + j <= 9
    )
    assert Evaluator(x=x)(node) == pytest.approx(expected, rel=1e-13)


def test_the_public_goods_game_with_loners_has_its_closed_form_and_its_corners():
    """A defector gets r k/(players) if anyone else takes part, and else the loner's s."""
    node = node_of("group_mean(where(k + j > 0, 3*k/(k + j + 1), s), k = C, j = D, among = 4)", THREE, s=0.7)
    c, d, z = 0.2, 0.3, 0.5
    expected = 0.7 * z**4 + 3 * c / (1 - z) * (1 - (1 - z**5) / (5 * (1 - z)))
    assert Evaluator(x=[c, d, z])(node) == pytest.approx(expected)
    assert Evaluator(x=np.eye(3))(node) == pytest.approx([3 * 4 / 5, 0, 0.7])


def test_a_share_may_be_a_formula_and_is_undefined_where_it_is_no_probability():
    assert values_of("group_mean(k, k = 0.1 + 0.9*a, among = 5)") == pytest.approx(5 * (0.1 + 0.9 * SHARES))
    found = values_of("group_mean(k, k = a*y, among = 5)", y=2.0)
    assert found == pytest.approx(np.where(SHARES <= 0.5, 10 * SHARES, np.nan), nan_ok=True)


def test_rounding_decides_no_condition_on_a_count():
    # In floats, 0.07 * 100 is above 7, and 0.29 * 100 is below 29.
    for condition, least in (("k >= q*n", 7), ("k > floor(0.29*n + 0*k)", 30), ("k >= 0.07*100", 7)):
        tail = values_of(f"group_mean({condition}, k = a, among = n)", n=100, q=0.07)
        assert tail == pytest.approx(stats.binom.sf(least - 1, 100, SHARES), rel=1e-11, abs=1e-100)


def test_its_words_stay_free():
    found = values_of("group_mean(k*group_mean, k = a, among = among)", group_mean=3, among=4)
    assert found == pytest.approx(12 * SHARES)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("group_mean(k, k = a, among = n/2)", "among is 2.5, with n = 5; make it a whole number"),
        ("group_mean(k, k = a, among = -1)", "among is -1"),
        ("group_mean(k, k = a, among = 1001)", "from 0 to 1,000"),
        ("group_mean(k, k = a, among = 2 + y)", "among changes during the run"),
        ("group_mean(k*j, k = a, j = b, among = 200)", "no more than among = 98"),
        (
            "group_mean(n/k, k = a, among = 3)",
            "not finite at k = 0; say what it is there, as in where(k == 0,",
        ),
        ("group_mean(n, n = a, among = 3)", '"n" has a meaning already'),
        ("group_mean(k, k = a, k = b, among = 3)", 'two counts are called "k"'),
        ("group_mean(k, k = a, j = a, among = 3)", "can leave the range 0 to 1"),
        ("group_mean(k, k = 2*a, among = 3)", "can leave the range 0 to 1"),
        ("group_mean(k, k = k, among = 3)", "a share depends on the count"),
        (
            "group_mean(group_mean(j, j = b, among = 3 - k), k = a, among = 3)",
            "count several strategies at once",
        ),
        ("group_mean(k, a, n - 1)", "write group_mean(PAYOFF, k = STRATEGY, among = n - 1)"),
        ("group_mean(k, k = a, among = 3) + k", 'needs the count "k" outside a group'),
        ("choose(n, 2)", "write group_mean("),
    ],
)
def test_a_faulty_group_says_what_to_write(text, said):
    with pytest.raises(ScenarioError, match=r"observables\.f: ") as error:
        node_of(text, n=5)
    assert said in str(error.value)


def test_the_size_may_be_set_and_slides_by_whole_numbers():
    parameters = {"n": 5, "others": "n - 1", "r": 3}
    loaded = scenario(parameters=parameters, game__fitness=["group_mean(r*k, k = a, among = others)", 0])
    assert loaded.whole_parameters == {"n", "others"}
    assert (loaded.sliders["n"], loaded.sliders["r"].step) == (Slider(2, 20, 1), 0.2)
    changed = pickle.loads(pickle.dumps(metapop.load_scenario(loaded, n=11)))
    assert Evaluator(x=[0.5, 0.5])(changed.game.entries[0].node) == pytest.approx(15)


def test_other_parameters_compile_nothing():
    programs = [
        split_scenario(scenario(parameters={"n": 6, "m": m, "B": b}, game__fitness=STAG_HUNT))[0]
        for m, b in ((2, 3), (4, 1))
    ]
    assert programs[0].key == programs[1].key


@pytest.mark.parametrize(
    "payoff", ["k >= 20", "cos(k)*y - 1", "-k", "k == 7", "group_mean(j*k, j = b, among = 3)"]
)
def test_intervals_hold_the_mean(payoff):
    node, rng = node_of(f"group_mean({payoff}, k = a, among = 30)"), np.random.default_rng(1)
    (low, a, high), (least, y, most) = np.sort(rng.random((2, 3, 2000)) ** 3, axis=1)
    box = IntervalEvaluator(x=[Interval(low, high), Interval(1 - high, 1 - low)], y=[Interval(least, most)])
    value = Evaluator(x=[a, 1 - a], y=[y])(node)
    assert np.all((box(node).low <= value + 1e-12) & (value - 1e-12 <= box(node).high))


def test_the_bound_on_mutation_is_that_of_the_best_group():
    mutation = {"rate": 0.1, "fraction": 0.1}
    loaded = scenario(parameters={"n": 100, "m": 50, "B": 3}, game__fitness=STAG_HUNT, mutation=mutation)
    assert global_bound(*split_scenario(loaded), 1.0).total == pytest.approx(0.1 * (3.8 + 4))


@pytest.mark.parametrize("n", [6, pytest.param(100, marks=pytest.mark.long)])
def test_a_threshold_game_follows_its_equation(n):
    """A cooperator gains only where it is the one that reaches the threshold."""
    changes = {"game__fitness": STAG_HUNT, "initial__x": [0.45, 0.55], "run__duration": 10}
    game = document(parameters={"n": n, "m": n // 2, "B": 3}, **changes)

    def rate(t, x):
        return x * (1 - x) * (3 * stats.binom.pmf(n // 2 - 1, n - 1, x) - 0.2)

    expected = integrate.solve_ivp(rate, (0, 10), [0.45], rtol=1e-10, atol=1e-12).y[0, -1]
    simulated = metapop.simulate(game)
    assert simulated.summary["a_mean"].iloc[-1] == pytest.approx(expected, abs=1e-3)
    assert not simulated.warnings
    solved = metapop.solve(game, "replicator-mutator")
    assert solved.summary["a_mean"].iloc[-1] == pytest.approx(expected, abs=1e-7)


@pytest.mark.long
def test_volunteers_and_a_stag_hunt_rest_where_theory_says():
    volunteers = ["1 - 0.1", "group_mean(k > 0, k = a, among = 19)"]
    last = metapop.simulate(document(game__fitness=volunteers, run__duration=200)).summary.iloc[-1]
    assert last["a_mean"] == pytest.approx(1 - 0.1 ** (1 / 19), abs=1e-6)
    game = document(parameters={"n": 6, "m": 3, "B": 3}, game__fitness=STAG_HUNT, run__duration=200)
    upper = optimize.brentq(lambda x: 3 * stats.binom.pmf(2, 5, x) - 0.2, 0.4, 1)
    assert metapop.simulate(game).summary["a_mean"].iloc[-1] == pytest.approx(upper, abs=1e-6)


@pytest.mark.long
def test_jumps_in_a_large_group_come_at_the_rate_of_its_fitness():
    """With a fraction of 0 nothing changes, so the count is Poisson."""
    fitness = "group_mean(k >= 28, k = a, among = 60)"
    game = document(game__fitness=[fitness] * 2, mutation={"rate": 2, "fraction": 0}, run__agents=20_000)
    assert_mean(metapop.simulate(game).summary.iloc[-1], "mutations", 2 * 2 * stats.binom.sf(27, 60, 0.5))
