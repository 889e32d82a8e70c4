"""The rules of change and the mutator in infinite subpopulations, against SciPy and closed forms."""

import numpy as np
import pytest
from rules_reference import integrated, velocity
from scipy import stats
from scipy.integrate import dblquad, solve_ivp
from scipy.optimize import brentq
from scipy.signal import find_peaks
from support import assert_mean, game_of, roles_of, scenario

import metapop

CYCLE = np.array([[2, 1, 4], [4, 2, 1], [1, 4, 2.0]])
# No mutant of a is c, so c first comes by way of b.
Q = np.array([[0.98, 0.02, 0], [0.01, 0.96, 0.03], [0.05, 0, 0.95]])
PENNIES = np.array([[1, -1], [-1, 1.0]])


def lone(payoff, start, **changes):
    game = {"strategies": list("abc"[: len(start)]), "payoff": payoff}
    return scenario(game=game, initial__x=start, **{"record__frames": 8} | changes)


def path(spec):
    """Return the times, and the mean frequencies by (time, strategy)."""
    summary = metapop.simulate(spec).summary
    return summary["time"].to_numpy(), summary[[f"{name}_mean" for name in spec.strategies]].to_numpy()


@pytest.mark.long
@pytest.mark.parametrize("rule", ["replicator", "adjusted", "logit", "smith", "bnn"])
def test_each_rule_with_a_mutator_follows_its_equation(rule, either_steps):
    keys = {"game__dynamics": rule, "game__mutator": Q, "game__precision": 3 if rule == "logit" else None}
    times, x = path(lone(CYCLE - 1, [1, 0, 0], game__baseline=1, run__duration=6, **keys))
    expected = integrated(lambda x: velocity(rule, x, CYCLE @ x, Q, 3), [1, 0, 0], times)
    np.testing.assert_allclose(x, expected, atol=1e-4)
    assert x[-1].min() > 0.01


@pytest.mark.may_warn("steps are too coarse")
@pytest.mark.parametrize(("scheme", "order"), [("heun", 2), pytest.param("euler", 1, marks=pytest.mark.long)])
def test_roles_under_different_rules_converge_at_the_order_of_the_scheme(scheme, order):
    against = np.array([[1, 3], [2, 1], [0, 4.0]])
    start, back = [0.6, 0.4, 0, 0.3, 0.7], np.array([[3, 1, 2], [1, 2, 4.0]])

    def slopes(x):
        first, second = x[:3], x[3:]
        return [
            *velocity("logit", first, against @ second, Q, 2),
            *velocity("adjusted", second, back @ first),
        ]

    keys = {"game[one].dynamics": "logit", "game[one].precision": 2, "game[one].mutator": Q}
    keys |= {"game[two].dynamics": "adjusted", "initial__x": start, "run__duration": 4, "record__frames": 1}
    ends = [path(roles_of(against, back, run__scheme=scheme, run__steps=n, **keys))[1][-1] for n in (64, 128)]
    coarse, fine = np.abs(ends - integrated(slopes, start, [0, 4])[-1]).max(axis=1)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


def test_matching_pennies_keeps_its_constant_of_motion():
    _, x = path(roles_of(PENNIES, -PENNIES, initial__x=[[0.8, 0.2], [0.5, 0.5]], run__duration=100))
    np.testing.assert_allclose(x.prod(axis=1), 0.04, rtol=1e-6)
    np.testing.assert_allclose(x[:, :2].sum(axis=1), 1, rtol=1e-12)
    assert x[:, 0].min() < 0.21


def test_allc_alld_and_tft_cycle_as_imhof_fudenberg_and_nowak_found():
    # Ten rounds with T, R, P, S = 5, 3, 1, 0.1, and tit for tat costs 0.8.
    payoff, mutator = np.array([[30, 1, 30], [50, 10, 14], [29.2, 8.3, 29.2]]), 0.997 * np.eye(3) + 0.001
    spec = lone(payoff, [0.4, 0.3, 0.3], game__mutator=mutator, run__duration=100, record__frames=2000)
    times, x = path(spec)
    expected = integrated(lambda x: velocity("replicator", x, payoff @ x, mutator), x[0], times)
    np.testing.assert_allclose(x, expected, atol=1e-5)
    peaks = [find_peaks(share[1000:], prominence=0.1)[0] for share in x.T]
    assert min(map(len, peaks)) >= 3
    # Each wave of cooperators feeds one of defectors, whom tit for tat then drives out.
    allc = peaks[0][0]
    alld, tft = (own[own > allc][0] for own in peaks[1:])
    assert allc < alld < tft < peaks[0][1]


@pytest.mark.long
def test_a_rare_mutant_keeps_its_digits(either_steps):
    _, x = path(lone([[2, 2], [1, 1]], [1, 0], game__mutator=1e-30, run__duration=40))
    assert x[-1, 1] == pytest.approx(2e-30, rel=1e-3)


@pytest.mark.long
def test_a_strategy_that_no_mutant_feeds_returns_from_below_the_floor(either_steps):
    # Against a, it falls by 800 in logs, and rises by as much. What it loses to mutation is a's gain.
    keys = {"game__mutator": [[1, 0], [1e-12, 1]], "run__duration": 20, "record__frames": 2}
    _, x = path(game_of([81, "where(t < 10, 1, 161)"], **keys))
    assert x[-1, 1] == pytest.approx(0.5, abs=2e-3)


@pytest.mark.long
def test_best_response_slides_along_a_tie_with_filippovs_shares():
    # b is best until a = 2b. Then both grow at c's expense, in that ratio.
    times, x = path(
        lone(
            [[0, 2, 0], [1, 0, 0], [-1, -1, -1]],
            [0.3, 0, 0.7],
            game__dynamics="best-response",
            run__duration=2,
        )
    )
    rest = 0.7 * np.exp(-times)
    a = np.maximum(0.3 * np.exp(-times), 2 / 3 * (1 - rest))
    np.testing.assert_allclose(x, np.transpose([a, 1 - a - rest, rest]), atol=1e-3)


@pytest.mark.long
def test_best_response_in_a_bad_cycle_reaches_shapleys_triangle():
    # The greatest fitness falls as exp(-t), to the 0 that it has on the triangle.
    payoff = np.array([[0, -2, 1], [1, 0, -2], [-2, 1, 0]])
    times, x = path(lone(payoff, [0.9, 0.1, 0], game__dynamics="best-response", run__duration=8))
    np.testing.assert_allclose((x @ payoff.T).max(axis=1), 0.9 * np.exp(-times), atol=2e-3)


@pytest.mark.long
def test_best_response_to_a_wandering_position_has_the_spread_of_the_arcsine_law():
    # a is a mean of the past signs of y, whose covariance is asin(sqrt(early / late)) / 2π.
    def covariance(early, late):
        return np.exp(early + late - 6) * np.arcsin(np.sqrt(early / late)) / np.pi

    keys = {"motion__diffusion": 1, "run__duration": 3, "run__agents": 50_000, "record__frames": 1}
    last = metapop.simulate(game_of(["y", 0], game__dynamics="best-response", **keys)).summary.iloc[-1]
    assert_mean(last, "a", 0.5)
    assert last["a_sd"] == pytest.approx(dblquad(covariance, 0, 3, 0, lambda late: late)[0] ** 0.5, rel=0.01)


@pytest.mark.long
def test_best_responses_spiral_into_the_equilibrium_of_matching_pennies():
    # In a zero-sum game the sum of the roles' greatest fitnesses falls as exp(-t).
    keys = {"initial__x": [[0.8, 0.2], [0.3, 0.7]], "run__duration": 30}
    times, x = path(roles_of(PENNIES, -PENNIES, game__dynamics="best-response", **keys))
    np.testing.assert_allclose(np.abs(x - 0.5).sum(axis=1), np.exp(-times), atol=2e-3)


@pytest.mark.long
def test_best_responses_from_random_starts_lose_their_spread():
    keys = {"initial__x": {"distribution": "dirichlet", "alpha": 1}, "run__duration": 20, "run__agents": 200}
    last = metapop.simulate(game_of(CYCLE, game__dynamics="best-response", **keys)).summary.iloc[-1]
    assert last[["a_mean", "a_sd"]].tolist() == pytest.approx([1 / 3, 0], abs=2e-3)


@pytest.mark.long
def test_best_response_on_a_line_stops_at_the_tie(either_steps):
    times, x = path(lone([[1, 4], [2, 3]], [0, 1], game__dynamics="best-response", run__duration=3))
    np.testing.assert_allclose(x[:, 0], np.minimum(1 - np.exp(-times), 0.5), atol=3e-4)


@pytest.mark.long
def test_strides_that_circle_two_switches_are_refused():
    # Best response in matching pennies, written as a fitness.
    games = ["(c > d) / a", "(c <= d) / b"], ["(a < b) / c", "(a >= b) / d"]
    with pytest.raises(metapop.RunError, match="slides along a switch for too long"):
        metapop.simulate(roles_of(*games, initial__x=[[0.8, 0.2], [0.3, 0.7]], run__duration=25))


def test_logit_settles_on_the_logit_equilibrium_for_each_precision():
    prepared = metapop.prepare("logit")
    for beta, low, high in [(1, 0, 0.5), (6, 0.9, 1)]:
        root = brentq(lambda x, b=beta: x - 1 / (1 + np.exp(-b * (4 * x - 3))), low, high)
        assert prepared(beta=beta)["stag_mean"].iloc[-1] == pytest.approx(root, abs=1e-6)
    with pytest.raises(metapop.ScenarioError, match=r"game\.precision: is -1; give 0 or more"):
        prepared(beta=-1)


def generations(payoff_at, x, count, mutator=None):
    found = [np.array(x, float)]
    for time in range(1, count + 1):
        found.append(found[-1] + velocity("discrete", found[-1], payoff_at(time) @ found[-1], mutator))
    return np.array(found)


def test_generations_come_at_whole_times_with_the_payoffs_of_their_own_time():
    payoff = [[2, 1, "4 + t"], [4, 2, 1], [1, 4, 2]]
    keys = {"game__dynamics": "discrete", "game__mutator": Q, "run__duration": 600.5}
    times, x = path(lone(payoff, [1, 0, 0], record={"times": [0.99, 1, 2.5, 7, 300]}, **keys))
    expected = generations(lambda t: CYCLE + t * np.eye(3, k=2), [1, 0, 0], 600, Q)
    np.testing.assert_allclose(x, expected[times.astype(int)], rtol=1e-9)


@pytest.mark.long
def test_a_map_that_magnifies_rounding_gets_a_warning():
    keys = {"game__dynamics": "discrete", "run__duration": 200}
    with pytest.warns(
        metapop.MetapopWarning, match=r"by t = [1-9][0-9]+ rounding decides the frequency of a"
    ):
        metapop.simulate(game_of(["exp(-14.4*a)", "exp(-9.6*b)"], **keys))
    # A tie that the arithmetic keeps is no accident.
    tied = game_of(["a", "b", "c"], initial__x=[0.4, 0.4, 0.2], game__baseline=0.1, **keys)
    assert path(tied)[1][-1] == pytest.approx([0.5, 0.5, 0])


@pytest.mark.long
def test_a_discrete_role_beside_one_that_flows():
    own, other, state = np.array([[1, 3], [2, 1.0]]), np.array([[0, 1], [2, 0.0]]), [0.5] * 4
    for _ in range(5):
        state = integrated(lambda x: [0, 0, *velocity("smith", x[2:], other @ x[:2])], state, [0, 1])[-1]
        state[:2] += velocity("discrete", state[:2], own @ state[2:])
    rules = {"game[one].dynamics": "discrete", "game[two].dynamics": "smith"}
    np.testing.assert_allclose(path(roles_of(own, other, run__duration=5, **rules))[1][-1], state, atol=1e-4)


@pytest.mark.long
def test_generations_read_the_position_that_diffusion_has_reached():
    # The log odds are the sum of y at t = 1, 2 and 3, whose variance is 9 + 4 + 1.
    keys = {"motion__diffusion": 1, "observables__odds": "log(a/b)", "run__agents": 20_000}
    spec = game_of(["exp(y)", 1], game__dynamics="discrete", run__duration=3.5, **keys)
    last = metapop.simulate(spec).summary.iloc[-1]
    assert_mean(last, "odds", 0)
    assert last["odds_sd"] == pytest.approx(14**0.5, rel=0.02)


@pytest.mark.long
def test_jumps_go_on_between_generations():
    # Each jump halves a, and each generation doubles its odds against b.
    keys = {"mutation": {"rate": [[0, 0.4], [0, 0]], "fraction": 0.5}, "run__agents": 20_000}
    last = metapop.simulate(game_of([2, 1], game__dynamics="discrete", run__duration=2, **keys)).summary.iloc[
        -1
    ]
    counts, x = np.mgrid[:20, :20], 0.5
    for count in counts:
        x = 2 * (x := x / 2.0**count) / (1 + x)
    assert_mean(last, "a", (x * stats.poisson.pmf(counts, 0.8).prod(axis=0)).sum())


@pytest.mark.long
def test_jumps_stay_within_a_role_at_its_own_fitness():
    mutation = {"rate": [0.5, [[0, 1], [0, 0]]], "fraction": 0.2}
    keys = {"game[two].baseline": 2, "initial__x": [[1, 0], [1, 0]], "run__agents": 20_000}
    last = metapop.simulate(roles_of([1, 1], [1, 1], mutation=mutation, **keys)).summary.iloc[-1]
    assert_mean(last, "a", (1 + np.exp(-2 * 0.5 * 0.2)) / 2)
    assert_mean(last, "c", np.exp(-3 * 0.2))
    assert_mean(last, "mutations", 4)
    assert last["c_mean"] + last["d_mean"] == pytest.approx(1)


@pytest.mark.long
def test_the_first_passage_of_a_strategy_that_revision_brings_in():
    spec = lone([[0, 0], [1, 1]], [1, 0], game__dynamics="smith", run__duration=3)
    passage = metapop.simulate(spec).first_passage("b > 0.6")
    assert passage["time"].iloc[0] == pytest.approx(-np.log(0.4), abs=2e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        (
            {"game__mutator": 0.01},
            "the mutator needs the fitness of a to be 0 or more, but it (falls to 0|is -)",
        ),
        (
            {"game__dynamics": "discrete"},
            '"discrete" needs the fitness of a to be 0 or more, but it is -0.5 at t = 2,',
        ),
        ({"game__dynamics": "adjusted"}, '"adjusted" needs the mean fitness to be above 0'),
    ],
)
def test_a_fitness_whose_sign_the_rule_cannot_take_is_refused(keys, fault, either_steps):
    game = ["1.5 - t", "2.5 - t"]
    with pytest.raises(metapop.RunError, match=rf"game\.baseline: {fault}.*set game\.baseline = 2\.75"):
        metapop.simulate(game_of(game, run__duration=4, **keys))
    assert path(game_of(game, run__duration=4, game__baseline=2.75, **keys))[1][-1, 0] < 0.3


@pytest.mark.long
def test_the_sign_of_an_absent_or_faithful_strategys_fitness_is_free():
    _, x = path(lone([[1, 1], [-1, -1]], [0.5, 0.5], game__mutator=[[0.9, 0.1], [0, 1]], run__duration=20))
    assert x[-1, 1] == pytest.approx(0.05)
    assert path(lone([[1, 1], [-1, -1]], [1, 0], game__dynamics="discrete"))[1][-1, 0] == 1


@pytest.mark.long
def test_adaptive_steps_do_not_pass_over_a_short_gain():
    # a comes in for 0.002 of the time, and then fades only as fast as it is common.
    keys = {"game__dynamics": "bnn", "initial__x": [0, 1], "record__frames": 1}
    _, x = path(game_of(["0.1 - 1e5*(t - 0.3712)^2", 0], **keys))

    def slope(t, a):
        gap = 0.1 - 1e5 * (t - 0.3712) ** 2
        return gap * (1 - a) ** 2 if gap > 0 else gap * a**2

    expected = solve_ivp(slope, (0.37, 1), [0], max_step=2e-4, rtol=1e-10, atol=1e-14).y[0, -1]
    assert x[-1, 0] == pytest.approx(expected, rel=1e-4)
