"""Fits with nothing random, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
from observed import advantage, counts, logistic, row_of
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares, minimize, minimize_scalar
from scipy.special import expit, logit

import metapop

TIMES = np.array([0, 1, 2.5, 3, 6, 7.25, 10])


def binomial_loss(data, x):
    return -stats.binom.logpmf(data.a, data.a + data.b, x).sum()


def best(loss, guess):
    return minimize(
        loss, guess, method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10, "maxiter": 9999}
    )


def test_an_advantage_is_a_logistic_regression_and_its_interval_a_profile():
    data = counts(np.random.default_rng(1), logistic(0.4, 0.03, TIMES), TIMES, 30)
    expected = best(lambda p: binomial_loss(data, expit(p[0] + p[1] * data.time)), [0, 0])
    found = metapop.fit(advantage(), data)
    row = row_of(found, "s")
    assert row.estimate == pytest.approx(expected.x[1], abs=1e-4)
    assert found.log_likelihood == pytest.approx(-expected.fun, abs=1e-5)
    assert found.aic == pytest.approx(2 * expected.fun + 4, abs=1e-4)
    assert found.predicted.a.to_numpy() == pytest.approx(
        expit(expected.x[0] + expected.x[1] * TIMES), abs=1e-4
    )
    cutoff = found.profiles.cutoff.iloc[0]
    assert cutoff >= 1.92
    for end in (row.low, row.high):
        held = minimize_scalar(lambda c, s=end: binomial_loss(data, expit(c + s * data.time)))
        assert held.fun - expected.fun == pytest.approx(cutoff, rel=0.01)


def test_amounts_are_a_regression_of_log_ratios_whatever_their_totals():
    rng, times = np.random.default_rng(2), np.arange(20.0)
    # Errors that alternate show no correlation to widen for.
    ratios = 0.1 * times - 1 + 0.1 * (-1) ** times
    totals = rng.uniform(1, 1000, 20)
    data = pd.DataFrame({"time": times, "a": totals * np.exp(ratios), "b": totals})
    found, line = metapop.fit(advantage(fit={"observed": "amounts"}), data), stats.linregress(times, ratios)
    row, half = row_of(found, "s"), stats.t.ppf(0.975, 18) * line.stderr
    assert [row.estimate, row.se, row.low, row.high] == pytest.approx(
        [line.slope, line.stderr, line.slope - half, line.slope + half], rel=1e-3
    )
    errors = (ratios - line.intercept - line.slope * times) / np.sqrt(2)
    assert found.log_likelihood == pytest.approx(stats.norm.logpdf(errors, 0, errors.std()).sum())
    assert found.sd == pytest.approx(errors.std(ddof=2), rel=1e-4)


def test_shared_and_own_parameters_with_covariates_and_uneven_times():
    rng, doses = np.random.default_rng(3), [0, 1, 2, 0.5]
    tables = []
    for site, dose in enumerate(doses):
        t = np.sort(rng.uniform(3 * site, 20, 20))
        tables.append(
            counts(rng, expit(-1 + 0.05 * site * t + dose * 0.5 * np.sin(t)), t, site=site, dose=dose)
        )
    data = pd.concat(tables)
    shape = data.dose * np.sin(data.time)
    columns = np.column_stack([shape, *((data.site == k) * data.time**j for j in (1, 0) for k in range(4))])
    expected = minimize(lambda p: binomial_loss(data, expit(columns @ p)), np.zeros(9), tol=1e-9)
    scenario = advantage("1 + s + k*dose*cos(t)", ["k", "s"], {"per_site": ["s"]}, s=0, k=0, dose=0)
    found = metapop.fit(scenario, data.sample(frac=1, random_state=1))
    estimates = found.estimates.sort_values(["parameter", "site"]).estimate
    assert estimates.to_numpy() == pytest.approx(expected.x[:5], abs=2e-4)

    own = data[data.site == 2]
    ages = (own.time - own.time.min()).tolist()
    again = metapop.simulate(found.scenario_at(2), overrides={"record.times": ages}).summary.a_mean[:20]
    assert again.to_numpy() == pytest.approx(expit(columns @ expected.x)[data.site == 2], abs=5e-4)


@pytest.mark.parametrize("guess", [0.1, pytest.param(4, marks=pytest.mark.long)])
def test_cycles_are_found_from_a_guess_with_the_wrong_period(guess):
    t, game = np.arange(50.0), np.array([[0, -1, 1.3], [1.3, 0, -1], [-1, 1.3, 0]])
    x = solve_ivp(
        lambda _, x: x * (game @ x - x @ game @ x), (0, 50), [0.7, 0.2, 0.1], t_eval=t, rtol=1e-9
    ).y.T
    scenario = {
        "parameters": {"w": guess, "l": guess},
        "game": {"strategies": list("abc"), "payoff": [[0, "-l", "w"], ["w", 0, "-l"], ["-l", "w", 0]]},
        "fit": {"estimate": ["w", "l"], "observed": "amounts"},
    }
    data = pd.DataFrame(x * np.exp(np.random.default_rng(4).normal(0, 0.01, x.shape)), columns=list("abc"))
    assert metapop.fit(scenario, data.assign(time=t)).estimates.estimate.tolist() == pytest.approx(
        [1.3, 1], abs=0.01
    )


@pytest.mark.parametrize(("width", "bounds"), [(25, [1, 500]), (-25, [-np.inf, np.inf])])
def test_a_cline_that_is_seen_once(width, bounds):
    km = np.linspace(0, 100, 15)
    data = counts(np.random.default_rng(5), expit(4 * (km - 40) / width), 0, 40, km=km).drop(columns="time")
    scenario = advantage(
        1,
        {"centre": [0, 100], "width": bounds},
        {"start": "initial", "site": "km"},
        centre=90,
        width=2,
        space={"axes": ["km"], "range": [0, 100]},
        initial={"x": {"a": "1/(1 + exp(-4*(km - centre)/width))"}},
        run={"duration": 1},
    )
    expected = best(lambda p: binomial_loss(data, expit(4 * (km - p[0]) / p[1])), [40, width])
    assert metapop.fit(scenario, data).estimates.estimate.tolist() == pytest.approx(expected.x, abs=0.02)


def test_a_parameter_in_the_table_of_a_map_of_classes(tmp_path):
    (tmp_path / "land.csv").write_text("y,land\n0,1\n1,2\n")
    rng = np.random.default_rng(6)
    data = pd.concat(counts(rng, logistic(0.3 * y, 0.2, TIMES), TIMES, site=y, y=y) for y in (0, 1))
    field = {"land": {"file": str(tmp_path / "land.csv"), "interpolation": "nearest"}}
    found = metapop.fit(advantage("1 + where(land == 2, s, 0)", fields=field, space={"range": [0, 1]}), data)
    alone = metapop.fit(advantage(), data[data.y == 1].drop(columns="y"))
    assert row_of(found, "s").estimate == pytest.approx(row_of(alone, "s").estimate, abs=1e-4)


@pytest.mark.parametrize("per_site", [[], pytest.param(["s"], marks=pytest.mark.long)])
def test_patches_on_a_directed_network(per_site):
    def paths(s, m, *starts):
        def rates(_, x):
            return s * x * (1 - x) + m * np.array([0, x[0] - x[1], 2 * (x[1] - x[2])])

        return solve_ivp(rates, (0, 10), expit(starts), t_eval=TIMES, rtol=1e-10, atol=1e-12).y

    x = paths(0.2, 0.1, 1, -2, -3) * np.exp(np.random.default_rng(7).normal(0, 0.02, (3, len(TIMES))))
    data = pd.concat(
        pd.DataFrame({"site": "PQR"[k], "time": TIMES, "a": x[k], "b": 1 - x[k]}) for k in (2, 0, 1)
    )
    k = 3 if per_site else 1
    expected = least_squares(
        lambda p: (logit(paths(p[1 : 1 + k], p[0], *p[1 + k :])) - logit(x)).ravel(),
        [0.1, *[0.2] * k, 1, -2, -3],
    )
    scenario = advantage(
        estimate=["m", "s"],
        fit={"observed": "amounts", "per_site": per_site},
        m=0.5,
        s=0,
        network={"edges": [["P", "Q", 1], ["Q", "R", 2]], "directed": True},
        mixing={"rate": "m"},
    )
    found = metapop.fit(scenario, data)
    estimates = found.estimates.sort_values(["parameter", "site"]).estimate
    assert estimates.to_numpy() == pytest.approx(expected.x[: 1 + k], abs=5e-4)
    patches = metapop.simulate(found.scenario, duration=10).patches.query("time == 10")
    assert patches.filter(regex="^a(_mean)?$").iloc[:, 0].tolist() == pytest.approx(
        found.predicted.query("time == 10").sort_values("site").a.tolist(), abs=1e-3
    )


def test_empty_samples_change_nothing_and_get_a_prediction():
    data = counts(np.random.default_rng(8), logistic(0.3, 0.1, TIMES), TIMES)
    empty = pd.DataFrame({"time": [5.0, 14.0], "a": 0, "b": 0})
    plain, found = metapop.fit(advantage(), data), metapop.fit(advantage(), pd.concat([data, empty]))
    s = row_of(plain, "s").estimate
    assert row_of(found, "s").estimate == pytest.approx(s, abs=1e-5)
    assert found.predicted.a.iloc[-1] == pytest.approx(logistic(s, plain.predicted.a[0], 14), abs=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_the_unit_of_time_does_not_matter(unit):
    data = counts(np.random.default_rng(9), logistic(0.3, 0.1, TIMES), TIMES)
    plain, scaled = (metapop.fit(advantage(), data.assign(time=(TIMES + 2000) * u)) for u in (1, unit))
    numbers = ["estimate", "se", "low", "high"]
    assert (unit * scaled.estimates[numbers]).to_numpy() == pytest.approx(
        plain.estimates[numbers].to_numpy(), rel=5e-3
    )


def test_a_first_guess_of_0_does_not_hide_that_sites_move():
    times = np.arange(2, 12.0)
    data = counts(np.random.default_rng(10), expit(0.2 * (4.6 * times - 0.4 * times**2) - 2), times)
    more = {"motion": {"drift": "v"}, "space": {"range": [-10, 10]}, "initial": {"x": [0.5, 0.5], "y": 4.6}}
    with pytest.warns(metapop.MetapopWarning, match="nothing gives a site's y when it is first seen"):
        found = metapop.fit(advantage("1 + 0.2*y", ["v"], v=0, **more), data)
    expected = best(lambda p: binomial_loss(data, expit(np.polyval(p, data.time))), [-0.1, 1, -2])
    assert row_of(found, "v").estimate == pytest.approx(10 * expected.x[0], abs=1e-3)


@pytest.mark.long
def test_the_threshold_of_a_game_in_groups_is_a_whole_number():
    def rates(_, x):
        return x * (1 - x) * (3 * stats.binom.pmf(2, 5, x) - 0.5)

    rng, t = np.random.default_rng(11), np.arange(10.0)
    paths = solve_ivp(rates, (0, 9), [0.15, 0.3, 0.9], t_eval=t, rtol=1e-8).y
    data = pd.concat(counts(rng, x, t, 500, site=k) for k, x in enumerate(paths))
    scenario = advantage(
        "1 + B*group_mean(k + 1 == M, k = a, among = n - 1) - 0.5",
        {"B": [0, 10], "M": [1, 6]},
        B=1,
        M=1.5,
        n=6,
    )
    found = metapop.fit(scenario, data)
    assert row_of(found, "M")[["estimate", "low", "high"]].tolist() == [3, 3, 3]
    assert row_of(found, "B").estimate == pytest.approx(3, abs=0.1)
