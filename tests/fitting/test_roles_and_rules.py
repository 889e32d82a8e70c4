"""Fits of roles, rules and the mutator with nothing random, against likelihoods written out here."""

import re

import numpy as np
import pandas as pd
import pytest
from observed import advantage, counts, hosts_and_parasites, row_of, two_roles
from rules_reference import integrated, velocity
from scipy import stats
from scipy.optimize import least_squares, minimize
from scipy.special import expit, gammaln, logit, softmax

import metapop

TIMES = np.arange(16.0)


def path(change, start, times=TIMES):
    return integrated(change, start, times).T


def cycle(p, q, host, parasite):
    """The frequencies of a and c in `hosts_and_parasites`, from the logits of their starts."""
    return expit(path(lambda z: [p * (1 - 2 * expit(z[1])), 2 * expit(z[0]) - q], [host, parasite]))


def binomial_loss(data, x, names="ab"):
    seen, others = (data[name].to_numpy() for name in names)
    return -np.nansum(stats.binom.logpmf(seen, seen + others, x))


def assert_optimum(found, loss, guess, bounds=None, close=1e-3, method="SLSQP"):
    """The estimates come first in `guess`."""
    expected = minimize(loss, guess, method=method, bounds=bounds, tol=1e-10)
    estimates = found.estimates.estimate.to_numpy()
    assert found.log_likelihood == pytest.approx(-expected.fun, abs=close)
    assert estimates == pytest.approx(expected.x[: len(estimates)], abs=close)
    assert (np.abs(estimates - guess[: len(estimates)]) < 4 * found.estimates.se).all()
    return expected.x


@pytest.mark.long
def test_each_role_is_a_draw_of_its_own_and_may_be_missing():
    data = two_roles(np.random.default_rng(1), cycle(0.8, 0.7, 1, -1), TIMES, (200, 50))
    data.loc[[0, 1, 7], ["c", "d"]] = data.loc[4, ["a", "b"]] = np.nan

    def loss(values):
        a, c = cycle(*values)
        return binomial_loss(data, a) + binomial_loss(data, c, "cd")

    found = metapop.fit(hosts_and_parasites(), data)
    best = assert_optimum(found, loss, [0.8, 0.7, 1, -1])
    x, predicted = cycle(*best).T, found.predicted
    assert predicted[["a", "c"]].to_numpy() == pytest.approx(x, abs=1e-3)
    assert predicted.c_low.to_numpy() == pytest.approx(1 - predicted.d_high)
    assert predicted.c_observed.to_numpy() == pytest.approx(data.c / 50, nan_ok=True)
    pearson = (data.c - 50 * x[:, 1]) / np.sqrt(50 * x[:, 1] * (1 - x[:, 1]) * max(found.dispersion, 1))
    assert predicted.c_residual.to_numpy() == pytest.approx(pearson, abs=0.02, nan_ok=True)
    # 28 binomial samples, less 4 fitted numbers. Fewer count, since large samples weigh more.
    assert 12 < found._found.widening.freedom <= 24
    assert found.aic == pytest.approx(8 - 2 * found.log_likelihood)
    again = metapop.simulate(found.scenario, duration=15).summary.iloc[-1]
    assert [again.a_mean, again.c_mean] == pytest.approx(x[-1], abs=1e-3)


@pytest.mark.long
def test_a_role_that_is_never_seen_is_found_from_its_effect():
    rng, starts = np.random.default_rng(2), [(1, -1), (-0.5, 2)]
    tables = [counts(rng, cycle(0.8, 0.7, *start)[0], TIMES, 400, site=k) for k, start in enumerate(starts)]

    def loss(values):
        return sum(
            binomial_loss(t, cycle(*values[:2], *values[2 + 2 * k :][:2])[0]) for k, t in enumerate(tables)
        )

    found = metapop.fit(hosts_and_parasites(), pd.concat(tables))
    best = assert_optimum(found, loss, [0.8, 0.7, *np.ravel(starts)])
    assert any("parasite: nothing gives c or d" in remark for remark in found.remarks)
    assert found.predicted.query("time == 0").c.tolist() == pytest.approx(expit(best[3::2]), abs=2e-3)
    assert found.scenario_at(1).document["initial"]["x"][1][0] == pytest.approx(expit(best[5]), abs=2e-3)


@pytest.mark.long
def test_a_role_that_is_never_seen_and_has_no_effect_gets_a_warning():
    data = counts(np.random.default_rng(2), expit(0.3 * TIMES - 2), TIMES)
    with pytest.warns(metapop.MetapopWarning, match="its fitted start and its predictions are arbitrary"):
        found = metapop.fit(
            hosts_and_parasites(["p"]), data, overrides={"game[host].payoff": [["p", "p"], [0, 0]]}
        )
    assert row_of(found, "p").estimate == pytest.approx(0.3, abs=0.03)


@pytest.mark.long
def test_amounts_count_only_by_their_ratios_within_a_role():
    rng, (a, c) = np.random.default_rng(3), cycle(0.8, 0.7, 1, -1)
    amounts = np.array([a, 1 - a, c, 1 - c]) * rng.uniform(1, 1000, (2, 16)).repeat(2, axis=0)
    logs = np.log(amounts) + rng.normal(0, 0.05, amounts.shape)
    data = pd.DataFrame(np.exp(logs).T, columns=list("abcd")).assign(time=TIMES)
    expected = least_squares(lambda v: (logit(cycle(*v)) - logs[::2] + logs[1::2]).ravel(), [0.8, 0.7, 1, -1])
    found, errors = metapop.fit(hosts_and_parasites(fit={"observed": "amounts"}), data), expected.fun / 2**0.5
    assert found.estimates.estimate.tolist() == pytest.approx(expected.x[:2], abs=1e-4)
    assert found.sd == pytest.approx(np.sqrt(errors @ errors / (32 - 4)), rel=1e-3)
    assert found.log_likelihood == pytest.approx(
        stats.norm.logpdf(errors, 0, np.mean(errors**2) ** 0.5).sum()
    )


@pytest.mark.long
@pytest.mark.may_warn("m has an interval that reaches")
def test_roles_on_a_network():
    def paths(p, m, *starts):
        def change(x):
            a, c = x = x.reshape(2, 2)
            return (x * (1 - x) * [p * (1 - 2 * c), 2 * a - 0.7] + m * (x[:, ::-1] - x)).ravel()

        return path(change, expit(starts), TIMES[:8]).reshape(2, 2, -1)

    rng, truth = np.random.default_rng(4), [0.8, 0.1, 2, -1, -1, 1]
    tables = [two_roles(rng, paths(*truth)[:, k], TIMES[:8], (300, 100), site="PQ"[k]) for k in (0, 1)]

    def loss(values):
        a, c = paths(*values)
        return sum(binomial_loss(t, a[k]) + binomial_loss(t, c[k], "cd") for k, t in enumerate(tables))

    more = {"network": {"edges": [["P", "Q"]]}, "mixing": {"rate": "m"}}
    found = metapop.fit(hosts_and_parasites(["p", "m"], p=0.5, q=0.7, m=0.3, **more), pd.concat(tables[::-1]))
    best = assert_optimum(found, loss, truth, [(0, 1.5), (0, 0.5)] + [(-3, 3)] * 4, close=0.01)
    patches = metapop.simulate(found.scenario, duration=7).patches.query("time == 7")
    assert patches.filter(regex="^c(_mean)?$").iloc[:, 0].tolist() == pytest.approx(
        paths(*best)[1, :, -1], abs=2e-3
    )


def hawks(estimate, guesses, **keys):
    game = {"strategies": ["a", "b"], "payoff": [[1, "1 + s"], [2, 1]], **keys}
    return {"parameters": guesses, "game": game, "fit": {"estimate": estimate}}


# The further keys of the game, and the true value of any k.
RULES = {"logit": ({"precision": "k"}, [3]), "smith": ({}, []), "bnn": ({}, [])}
RULES |= dict.fromkeys(["replicator", "adjusted"], ({"mutator": "k"}, [0.05]))


@pytest.mark.long
@pytest.mark.parametrize("rule", RULES)
def test_payoffs_precision_and_mutation_under_each_rule_from_pure_starts(rule):
    (keys, more), rng, times = RULES[rule], np.random.default_rng(5), TIMES / 4

    def paths(s, *values):
        k = values[0]
        mutator = [[1 - k, k], [k, 1 - k]] if "mutator" in keys else None

        def change(a):
            return velocity(rule, np.array([a, 1 - a]), np.array([1 + s * (1 - a), 1 + a]), mutator, k)[0]

        return path(lambda sites: list(map(change, sites)), values[-4:], times)

    truth = [2, *more, 0, 0, 1, 1]
    tables = [counts(rng, a, times, 1000, site=k) for k, a in enumerate(paths(*truth))]
    guesses = {"s": 0.5} | ({"k": 0.3} if more else {})
    found = metapop.fit(hawks(list(guesses), guesses, dynamics=rule, **keys), pd.concat(tables))
    bounds = [(1e-3, 10)] * len(guesses) + [(0, 0.5)] * 2 + [(0.5, 1)] * 2
    assert_optimum(found, lambda v: sum(map(binomial_loss, tables, paths(*v))), truth, bounds, close=5e-3)


@pytest.mark.long
def test_best_response_shows_where_the_best_strategy_changes():
    def shares(s, start):
        return np.minimum(1 - (1 - start) * np.exp(-TIMES / 5), s / (1 + s))

    data = counts(np.random.default_rng(6), shares(2, 0.1), TIMES / 5, 500)
    found = metapop.fit(hawks(["s"], {"s": 1}, dynamics="best-response"), data)
    assert_optimum(
        found, lambda values: binomial_loss(data, shares(*values)), [2, 0.1], close=0.01, method="Nelder-Mead"
    )


def pennies(a, x, y, times):
    """Best responses in matching pennies, from switch to switch. The first role starts by rising."""
    state, aims, ties, now, found = np.array([x, y]), np.array([1, 0]), np.array([0.5, 1 / (1 + a)]), 0, []
    for time in times:
        while now < time:
            ratios = (state - aims) / (ties - aims)
            waits = np.where(ratios > 1 + 1e-12, np.log(ratios), np.inf)
            wait = min(*waits, time - now)
            state, now = aims + (state - aims) * np.exp(-wait), now + wait
            aims = np.where(waits[::-1] == wait, 1 - aims, aims)
        found.append(state)
    return np.transpose(found)


@pytest.mark.long
def test_best_responses_that_spiral_are_fitted_up_to_the_tie():
    times = 0.4 * np.arange(21)
    data = two_roles(np.random.default_rng(11), pennies(3, 0.9, 0.8, times), times, (200, 200))
    changes = {"game[host].payoff": [["p", 0], [0, 1]], "game[parasite].payoff": [[0, "q"], ["q", 0]]}
    scenario, changes = hosts_and_parasites(["p"], p=2), changes | {"game.dynamics": "best-response"}

    def loss(values):
        a, c = pennies(*values, times[:9])
        return binomial_loss(data[:9], a) + binomial_loss(data[:9], c, "cd")

    found = metapop.fit(scenario, data[:9], overrides=changes)
    best = assert_optimum(found, loss, [3, 0.9, 0.8], method="Nelder-Mead")
    for p, drop in found.profiles[["value", "drop"]].to_numpy()[[0, -1]]:
        held = minimize(lambda starts, p=p: loss([p, *starts]), best[1:], method="Nelder-Mead")
        assert drop == pytest.approx(held.fun - loss(best), abs=0.05)
    changes |= {"fit.start": "initial", "initial.x": [[0.9, 0.1], [0.8, 0.2]]}
    with pytest.raises(metapop.ScenarioError, match=r"game\[host\].dynamics: .* settles into a tie"):
        metapop.fit(scenario, data, overrides=changes)


@pytest.mark.long
@pytest.mark.may_warn("the counts scatter", "at its upper bound")
def test_a_mutator_breeds_true_unless_bounds_say_otherwise():
    shares = [0.95]
    for _ in range(15):
        shares.append(0.9 - 0.8 * shares[-1])
    data = counts(np.random.default_rng(12), np.array(shares), TIMES, 500)
    game = {"strategies": ["a", "b"], "fitness": [1, 1], "dynamics": "discrete", "mutator": "mu"}
    scenario = {"parameters": {"mu": 0.01}, "game": game}
    found = metapop.fit(scenario | {"fit": {"estimate": "mu"}}, data)
    assert row_of(found, "mu").estimate == pytest.approx(0.5)
    found = metapop.fit(scenario | {"fit": {"estimate": {"mu": [0, 1]}}}, data)
    assert row_of(found, "mu").estimate == pytest.approx(0.9, abs=0.02)


@pytest.mark.long
@pytest.mark.may_warn("fit.estimate: v")
def test_entries_of_the_mutator_stay_chances():
    def paths(u, v, *start):
        q, f = np.array([[1 - u - v, u, v], [0, 1, 0], [0.1, 0, 0.9]]), np.array([1.5, 1, 1.2])
        return path(lambda x: (x * f) @ q - x * (x @ f), softmax([0, *start])).T

    data = counts(np.random.default_rng(7), paths(0.2, 0, 1, 1), TIMES, 500)
    mutator = [["1 - u - v", "u", "v"], [0, 1, 0], [0.1, 0, 0.9]]
    game = {"strategies": list("abc"), "fitness": [1.5, 1, 1.2], "mutator": mutator}
    found = metapop.fit(
        {"parameters": {"u": 0.5, "v": 0.5}, "game": game, "fit": {"estimate": ["u", "v"]}}, data
    )

    seen = data[list("abc")].to_numpy()

    def loss(values):
        return -gammaln(501) * len(seen) + (gammaln(seen + 1) - seen * np.log(paths(*values))).sum()

    assert_optimum(found, loss, [0.2, 0, 1, 1], [(0, 0.5)] * 2 + [(0, 2)] * 2)
    assert row_of(found, "v").low == 0


def test_generations_stay_at_whole_times_and_a_negative_fitness_is_a_bad_point():
    rng, firsts = np.random.default_rng(8), (0, 2.5, 4.9)

    def shares(s, start, first):
        # A sample sees the generations up to its time. That at t grows by the fitness at t.
        growth = np.cumsum([0, *np.log(1 + s * (2 + np.cos(np.arange(1, 40))))])
        return expit(start + growth[np.floor(first + 0.7 * TIMES).astype(int)] - growth[int(first)])

    tables = [counts(rng, shares(-0.2, 2, t), t + 0.7 * TIMES, site=t) for t in firsts]
    scenario = advantage("1 + s*(2 + cos(t))", s=-0.9)
    found = metapop.fit(scenario, pd.concat(tables), overrides={"game.dynamics": "discrete"})

    def loss(values):
        return sum(
            binomial_loss(d, shares(values[0], z, t))
            for d, z, t in zip(tables, values[1:], firsts, strict=True)
        )

    best = assert_optimum(found, loss, [-0.2, 2, 2, 2], [(-0.3, 0)] + [(0, 4)] * 3)
    assert "t = 0 is the last whole time up to each site's first sample" in str(found)
    again = metapop.simulate(found.scenario_at(2.5), duration=11).summary.a_mean.iloc[-1]
    assert again == pytest.approx(shares(best[0], best[2], 2.5)[-1], rel=1e-3)


@pytest.mark.long
def test_one_role_in_generations_beside_one_that_flows():
    times = np.arange(0.5, 9, 0.5)

    def paths(p, q, a, c):
        found = [(a, c)]
        for t in times:
            c += (2 * expit(a) - q) / 2
            a += np.log((2 + p * (1 - 2 * expit(c))) / 2) * (t % 1 == 0)
            found.append((a, c))
        return expit(found[1:]).T

    data = two_roles(np.random.default_rng(9), paths(0.8, 0.7, 1, -1), times + 3, (500, 500))

    def loss(values):
        a, c = paths(*values)
        return binomial_loss(data, a) + binomial_loss(data, c, "cd")

    changes = {"game[host].dynamics": "discrete", "game[host].baseline": 2}
    found = metapop.fit(hosts_and_parasites(), data, overrides=changes)
    assert_optimum(found, loss, [0.8, 0.7, 1, -1], [(0, 1.5)] * 2 + [(-2, 2)] * 2)
    assert "t = 0 is time 3." in str(found)


def scaled(dynamics, fitness=("p + a", "q"), estimate="p, q", **keys):
    game = {"strategies": ["a", "b"], "fitness": list(fitness), "dynamics": dynamics, **keys}
    return {"parameters": {"p": 0.5, "q": 0.4}, "game": game, "fit": {"estimate": estimate}}


FINITE = {"population": {"size": 20}}


@pytest.mark.long
@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        (scaled("logit", ["p", 0], precision="q"), "show only p*q"),
        (scaled("logit", ["p", 0], precision="q") | FINITE, "show only p*q"),
        (scaled("discrete", ["p", "q"]), "show only p/q"),
        (scaled("adjusted", ["p", "q"]), "show only p/q"),
        (scaled("smith") | FINITE, "show only p - q"),
        (scaled("best-response", ["p", "q*a*2"]) | FINITE, "show only p/q"),
        (scaled("discrete", ["-1 - p^2", "q"]), "too low for its rule; for that, raise game.baseline"),
        (
            scaled("replicator", [1, 1], mutator=[["p", 0.5], ["q", "1 - q"]]),
            'with any other "p", game.mutator[a] does not sum to 1',
        ),
    ],
)
def test_what_a_rule_cannot_show_or_take_is_refused(scenario, words):
    data = counts(np.random.default_rng(10), 0.6 - 0.4 * np.exp(-TIMES / 4), TIMES // 2, 40)
    with pytest.raises(metapop.ScenarioError, match=re.escape(words)):
        metapop.fit(scenario, data)
