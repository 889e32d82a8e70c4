"""Groups that are drawn without replacement, against SciPy's laws and against lists of all the groups."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import stats
from support import game_of, roles_of

import metapop
from metapop.dynamics.lowering import split_scenario
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.intervals import Interval, IntervalEvaluator

THRESHOLD = "group_mean(k >= m, k = a, among = n)"


def finite(text, size, strategies=2, self_interaction=False, **parameters):
    population = {"size": size, "self_interaction": self_interaction}
    return game_of([text, *[0] * (strategies - 1)], population=population, parameters=parameters)


def earned(spec, others, y=0.0):
    """By the first strategy, among these counts."""
    return Evaluator(x=np.divide(others, np.sum(others, axis=0)), y=[y])(
        spec.terms.played_game.entries[0].node
    )


@pytest.mark.parametrize(
    ("pool", "n"), [(1, 1), (19, 5), (19, 19), (1000, 1000), (1100, 1000), (10**9 - 1, 1000)]
)
def test_tails_are_the_hypergeometric_laws(pool, n):
    helpers = np.unique(np.rint(pool * np.array([0, 0.01, 0.3, 0.33, 0.35, 0.5, 0.99, 1])))
    found = earned(finite(THRESHOLD, pool + 1, n=n, m=n // 3), [helpers, pool - helpers])
    # SciPy loses digits in a large pool, where the binomial law is as good.
    law = stats.hypergeom(pool, helpers, n) if pool < 10**6 else stats.binom(n, helpers / pool)
    assert found == pytest.approx(law.sf(n // 3 - 1), rel=1e-10, abs=1e-100 if pool < 10**6 else 1e-6)
    assert found[-1] == 1


@pytest.mark.parametrize(
    ("shares", "chances"),
    [
        ("k = a, j = c", [[1, 0], [0, 0], [0, 1]]),
        ("k = a + c, j = b", [[1, 0], [0, 1], [1, 0]]),
        ("k = 1 - a, j = 0", [[0, 0], [1, 0], [1, 0]]),
        ("k = p*a, j = b", [[0.3, 0], [0, 1], [0, 0]]),
        ("k = p*a + y*b, j = (1 - p)*a + c/4", [[0.3, 0.7], [0.6, 0], [0, 0.25]]),
        ("k = where(y > 0, b, a), j = 0", [[0, 0], [1, 0], [0, 0]]),
        ("k = p, j = a/2", [[0.3, 0.5], [0.3, 0], [0.3, 0]]),
        ("k = p, j = y", [[0.3, 0.6]] * 3),
    ],
)
def test_each_partner_is_drawn_once_and_counted_by_its_strategy(shares, chances):
    others, expected = [3, 1, 2], []
    chances = np.column_stack([chances, 1 - np.sum(chances, axis=1)])
    for group in itertools.combinations(np.repeat(range(3), others), 4):
        outcomes = itertools.product(range(3), repeat=4)
        expected.append(
            sum(chances[group, of].prod() * np.sqrt(of.count(0)) * 2 ** of.count(1) for of in outcomes)
        )
    spec = finite(f"group_mean(sqrt(k)*2^j, {shares}, among = 4) + 0*p", 7, 3, p=0.3)
    assert earned(spec, others, y=0.6) == pytest.approx(np.mean(expected), rel=1e-13)


def test_a_group_in_a_parameter_and_one_within_it_are_draws_of_their_own():
    named = {"wins": "group_mean(beats, k = a, among = 4)", "beats": "group_mean(k > j, j = b, among = 3)"}
    expected = sum(stats.hypergeom.pmf(k, 9, 4, 4) * stats.hypergeom.cdf(k - 1, 9, 5, 3) for k in range(5))
    assert earned(finite("wins", 10, **named), [4, 5]) == pytest.approx(expected, rel=1e-13)


def test_self_interaction_and_the_rate_of_jumps_draw_with_replacement():
    expected = pytest.approx(stats.binom.sf(2, 12, 0.4))
    assert earned(finite(THRESHOLD, 10, self_interaction=True, n=12, m=3), [4, 6]) == expected
    assert Evaluator(x=[0.4, 0.6])(finite(THRESHOLD, 20, n=12, m=3).game.entries[0].node) == expected


def test_an_observable_draws_from_everybody():
    spec = game_of(
        [0, 0], population={"size": 10}, parameters={"g": THRESHOLD, "n": 10, "m": 4}, observables={"f": "g"}
    )
    assert list(
        Evaluator(x=[np.array([0.3, 0.4]), np.array([0.7, 0.6])])(spec.observables["f"].node)
    ) == pytest.approx([0, 1])
    assert metapop.solve(spec).summary["f_mean"][0] == pytest.approx(1)


def test_a_chance_that_is_none_for_some_strategy_is_undefined():
    spec = finite("group_mean(k, k = a*y, among = 2)", 10)
    assert earned(spec, [1, 8], y=np.array([0.9, 2])) == pytest.approx([0.2, np.nan], nan_ok=True)


def test_another_size_compiles_nothing():
    text = "group_mean((k >= 2)*(N*a > 3), k = p*a, among = 5)"
    programs = [split_scenario(finite(text, size, N=size, p=p))[0] for size, p in ((6, 0.5), (10**6, 1))]
    assert programs[0].key == programs[1].key


def test_intervals_hold_the_mean():
    node = finite("group_mean(cos(k), k = a, among = 12)", 31).terms.played_game.entries[0].node
    low, a, high = np.sort(np.random.default_rng(1).integers(0, 31, (3, 500)), axis=0)
    box = IntervalEvaluator(x=[Interval(low / 30, high / 30), Interval(1 - high / 30, 1 - low / 30)])(node)
    value = stats.hypergeom.pmf(np.arange(13), 30, a[:, None], 12) @ np.cos(np.arange(13))
    assert np.all((box.low <= value + 1e-12) & (value - 1e-12 <= box.high))


def test_rest_points_are_those_of_the_infinite_game():
    spec = finite(f"{THRESHOLD} - 0.5 + 0*(a >= 0.3)", 4, n=5, m=1)
    inner = metapop.equilibria(spec).points.query("present == 'a + b'")
    assert list(inner["a"]) == pytest.approx([1 - 0.5**0.2])


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("group_mean(k, k = a, among = 101)", "only 99 individuals to draw from; .* population.size by 2,"),
        ("group_mean(k, k = a^2, among = 5)", "is not linear in the frequencies"),
        ("group_mean(k, k = 0.9*a + 0.1*b, among = 90)", "lower among to 64"),
    ],
)
@pytest.mark.parametrize("work", [metapop.simulate, metapop.solve, metapop.fixation])
def test_a_group_that_cannot_be_drawn_is_read_but_not_run(text, said, work):
    spec = pickle.loads(pickle.dumps(finite(text, 100)))
    with pytest.raises(metapop.ScenarioError, match=rf"game\.fitness\[a\]: .*{said}.*self_interaction"):
        work(spec)


@pytest.mark.parametrize(("share", "most"), [("a", 3), ("c", 6)])
def test_a_player_leaves_itself_out_of_its_own_role_alone(share, most):
    def refusals(among):
        return roles_of(
            [f"group_mean(k, k = {share}, among = {among})", 0], [0, 0], population__size=[4, 6]
        ).refusals

    assert not refusals(most)
    assert f"there are only {most} individuals" in refusals(most + 1)[0]


def test_a_count_of_several_roles_needs_replacement():
    fitness = ["group_mean(k >= 1, k = (a + c)/2, among = 2)", 0]
    assert "several roles" in roles_of(fitness, [0, 0], population__size=5).refusals[0]
    assert not roles_of(fitness, [0, 0], population={"size": 5, "self_interaction": True}).refusals
    (node, *_) = roles_of(fitness, [0, 0]).game.fitness_nodes()
    assert Evaluator(x=[0.2, 0.8, 0.6, 0.4])(node) == pytest.approx(1 - 0.6**2)


@pytest.mark.parametrize("counts", ["k = a + c", "k = a, j = c"])
def test_frequencies_of_several_roles_are_no_chances_of_one_draw(counts):
    with pytest.raises(metapop.ScenarioError, match=r"range 0 to 1, since .* several roles; give each role"):
        roles_of([f"group_mean(k, {counts}, among = 2)", 0], [0, 0])


def test_the_chances_of_a_later_role_are_tried_on_its_own_simplex():
    (node, *_) = roles_of(["group_mean(k, k = c + d - 0.5, among = 2)", 0], [0, 0]).game.fitness_nodes()
    assert Evaluator(x=[0.2, 0.8, 0.6, 0.4])(node) == pytest.approx(1)
