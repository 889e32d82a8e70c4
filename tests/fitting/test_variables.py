"""Fits with variables, against likelihoods written out here."""

import numpy as np
import pandas as pd
import pytest
from observed import advantage, row_of
from rules_reference import integrated
from scipy import stats
from scipy.linalg import expm
from scipy.optimize import minimize
from scipy.special import expit, logit

import metapop
from metapop.fitting.design import read_design
from metapop.studies.fit import describe_data

TIMES, PAYOFF = np.arange(8.0), np.array([[0.3, 0.1], [0.5, -0.2]])
SUM = {"fit.columns": {"N": "A + B"}}
ASSAY = {
    "parameters": dict.fromkeys("abcd", 0),
    "game": {"strategies": ["A", "B"], "payoff": [["a", "b"], ["c", "d"]]},
    "variables": {"N": {"change": "N*mean_fitness()"}},
    "fit": {"estimate": list("abcd"), "observed": "amounts"},
}


def with_u(keys, estimate, fitness="s*u", **parameters):
    return {
        "parameters": parameters,
        "game": {"strategies": ["A", "B"], "fitness": [fitness, 0]},
        "variables": {"u": keys},
        "fit": {"estimate": estimate},
    }


def log_amounts(payoff, starts):
    """By (well, time, strategy). Each strategy grows at the rate of its fitness."""

    def change(logs):
        return (np.reshape(payoff, (2, 2)) @ expit([gap := logs[:3] - logs[3:], -gap])).ravel()

    return integrated(change, starts, TIMES).reshape(-1, 2, 3).transpose(2, 0, 1)


STARTS = np.log([100, 500, 900, 900, 500, 100])


def wells():
    rng, logs = np.random.default_rng(1), log_amounts(PAYOFF, STARTS).reshape(-1, 2)
    amounts = np.exp(logs + rng.normal(0, 0.03, logs.shape) + rng.normal(0, 0.08, (len(logs), 1)))
    data = pd.DataFrame({"site": np.repeat(list("pqr"), len(TIMES)), "time": np.tile(TIMES, 3)})
    return data.assign(A=amounts[:, 0], B=amounts[:, 1])


def normal_loss(errors):
    """At the most likely variance."""
    errors = np.ravel(errors)[~np.isnan(np.ravel(errors))]
    return -stats.norm.logpdf(errors, 0, np.sqrt((errors**2).mean())).sum()


def assert_optimum(found, loss, guess):
    expected, estimates = minimize(loss, guess, method="SLSQP", tol=1e-9), found.estimates.estimate.to_numpy()
    assert found.log_likelihood == pytest.approx(-expected.fun, abs=2e-3)
    assert estimates == pytest.approx(expected.x[: len(estimates)], abs=1e-3)
    assert (np.abs(estimates - guess[: len(estimates)]) < 4 * found.estimates.se).all()


def counted(rng, x, times, size=200, **columns):
    seen = rng.binomial(size, x)
    return pd.DataFrame({"time": times, "A": seen, "B": size - seen, **columns})


@pytest.mark.long
def test_the_sum_of_the_amounts_gives_all_four_payoffs(tmp_path):
    data = wells()

    def loss(values):
        errors = log_amounts(values[:4], values[4:]).reshape(-1, 2) - np.log(data[["A", "B"]].to_numpy())
        return normal_loss(errors @ [1, -1] / np.sqrt(2)) + normal_loss(errors.mean(axis=1))

    found = metapop.fit(ASSAY, data, overrides=SUM)
    assert_optimum(found, loss, np.append(PAYOFF, STARTS))
    assert found.aic == pytest.approx(2 * (12 - found.log_likelihood))
    assert found.variable_sd["N"] == pytest.approx(0.08, rel=0.35)
    assert found.predicted.N_observed.to_numpy() == pytest.approx(data.A + data.B)
    assert ((found.predicted.N_low < found.predicted.N) & (found.predicted.N_high > found.predicted.N)).all()
    # A column that is the sum has no errors of its own either.
    assert metapop.fit(ASSAY, data.assign(N=data.A + data.B)).aic == pytest.approx(found.aic)
    last = found.predicted[found.predicted.time == TIMES[-1]].N
    for scenario, expected in ((found.scenario, last.mean()), (found.scenario_at("q"), last.iloc[1])):
        ahead = metapop.simulate(scenario, duration=TIMES[-1])
        assert ahead.summary.N_mean.iloc[-1] == pytest.approx(expected, rel=1e-3)
    found.save(tmp_path / "fit")
    assert (tmp_path / "fit/figures/fit_N.png").exists()


@pytest.mark.long
def test_without_the_sum_only_differences_show():
    with pytest.raises(metapop.ScenarioError, match=r"only a - c and b - d.*A column of N may show more"):
        metapop.fit(ASSAY, wells().query("time < 3"), overrides={"variables.N.start": 1})
    with pytest.raises(metapop.ScenarioError, match=r'variables\.N\.start: missing.* N = "A \+ B"'):
        metapop.fit(ASSAY, wells())


@pytest.mark.long
def test_monocultures_give_the_diagonal():
    data = pd.DataFrame({"site": np.repeat(["p", "q"], 8), "time": np.tile(TIMES, 2)})
    logs = np.outer([0.3, -0.2], TIMES) + np.random.default_rng(1).normal(5, 0.05, (2, 8))
    data = data.assign(
        A=np.exp(logs.ravel()) * (data.site == "p"), B=np.exp(logs.ravel()) * (data.site == "q")
    )
    with pytest.warns(metapop.MetapopWarning, match="an amount of 0"):
        found = metapop.fit(ASSAY, data, overrides=SUM | {"fit.estimate": ["a", "d"]})
    assert found.estimates.estimate.to_numpy() == pytest.approx(np.polyfit(TIMES, logs.T, 1)[0], abs=1e-4)


RELAXING = with_u({"start": 0, "change": "k*(1 - u)"}, ["s", "k"], s=0.1, k=1)


def relaxed(s, k, z, u, times):
    gone = (u - 1) * np.expm1(-k * times)
    return expit(z + s * (times - gone / k)), u + gone


def relaxing_data():
    """Some cells are empty, the first row has only u, and the second site is first seen late."""
    rng, times = np.random.default_rng(2), np.arange(12.0)
    paths = relaxed(0.3, 0.4, 0, -2, times), relaxed(0.3, 0.4, -1, 3, times)
    data = pd.concat(
        [
            counted(rng, x, times + 5 * site, site=site, u=rng.normal(u, 0.1))
            for site, (x, u) in enumerate(paths)
        ],
        ignore_index=True,
    )
    data.loc[[0, 5], ["A", "B"]] = data.loc[[3, 12, 13], "u"] = np.nan
    return data


@pytest.mark.long
def test_counts_and_a_variable_with_gaps_in_any_form():
    data = relaxing_data()

    def loss(values):
        x, u = np.hstack([relaxed(*values[:2], *own, np.arange(12.0)) for own in values[2:].reshape(2, 2)])
        return normal_loss(u - data.u) - np.nansum(stats.binom.logpmf(data.A, 200, x))

    found = metapop.fit(RELAXING, data)
    assert_optimum(found, loss, np.array([0.3, 0.4, 0, -2, -1, 3]))
    as_rows = data.melt(["site", "time"]).dropna()
    as_column = data.melt(["site", "time", "u"], var_name="strategy", value_name="count")
    with_blanks = pd.concat([as_column.drop(columns="u").dropna(), data[["site", "time", "u"]].dropna()])
    for table in (as_rows, as_column, with_blanks):
        other = metapop.fit(RELAXING, table.reset_index(drop=True))
        assert (other.aic, len(other.predicted)) == (pytest.approx(found.aic, abs=1e-3), len(data))
    renamed = metapop.fit(RELAXING, data.rename(columns={"u": "pH"}), overrides={"fit.columns": {"u": "pH"}})
    assert renamed.aic == pytest.approx(found.aic)


@pytest.mark.long
@pytest.mark.parametrize(("law", "scaled"), [(None, np.log), ("normal", np.array)])
def test_a_variable_alone_has_the_interval_of_a_regression(law, scaled):
    rng, times = np.random.default_rng(3), np.arange(6.0).repeat(2)
    data = pd.DataFrame({"time": times, "u": 1e6 * np.exp(rng.normal(0.1 * times, 0.02))})
    scenario = with_u({"change": "k" if law else "k*u", "start": "u0"}, ["k", "u0"], "0", k=0, u0=1e6)
    keys = {"fit.start": "initial", "initial.x": [0.5, 0.5], "fit.errors": {"u": law} if law else {}}
    found, line = metapop.fit(scenario, data, overrides=keys), stats.linregress(times, scaled(data.u))
    k = row_of(found, "k")
    assert k.estimate == pytest.approx(line.slope, rel=1e-4)
    assert 0.98 < (k.high - k.low) / (2 * stats.t.ppf(0.975, 10) * line.stderr) < 1.5


@pytest.mark.long
def test_counts_that_scatter_do_not_widen_what_a_variable_shows():
    rng, times = np.random.default_rng(4), np.arange(20.0)
    u = rng.normal(0.5 * times, 1)
    scenario = with_u({"change": "k"}, ["s", "k"], "s", s=0, k=0)
    data = counted(rng, expit(0.1 * times - 1), times, u=u)
    plain, wide = (metapop.fit(scenario, data.assign(A=n * data.A, B=n * data.B)) for n in (1, 5))
    assert wide.dispersion > 3
    assert row_of(wide, "k").se == pytest.approx(row_of(plain, "k").se, rel=1e-3)
    assert row_of(wide, "k").se == pytest.approx(stats.linregress(times, u).stderr, rel=0.3)


@pytest.mark.long
@pytest.mark.parametrize("network", [{}, {"network": {"shape": "ring", "size": 3}}])
def test_an_unseen_variable_starts_from_the_free_frequencies(network):
    rng, starts = np.random.default_rng(5), np.array([0.1, 0.3, 0.6])

    def x(s, starts):
        return expit(logit(starts)[:, None] + s * np.outer(starts, TIMES)).ravel()

    data = counted(rng, x(0.5, starts), np.tile(TIMES, 3), site=np.repeat([1, 2, 3], len(TIMES)))
    found = metapop.fit(with_u({"start": "A"}, ["s"], s=0) | network, data)
    assert_optimum(
        found,
        lambda v: -stats.binom.logpmf(data.A, 200, x(v[0], expit(v[1:]))).sum(),
        np.append(0.5, logit(starts)),
    )


@pytest.mark.long
def test_each_patch_of_a_network_keeps_its_fitted_start():
    data, network = wells().replace({"site": {"p": 3, "q": 1, "r": 2}}), {"shape": "ring", "size": 3}
    apart = metapop.fit(ASSAY, data, overrides=SUM)
    found = metapop.fit(ASSAY | {"network": network}, data, overrides=SUM)
    assert found.estimates.estimate.to_numpy() == pytest.approx(apart.estimates.estimate, abs=1e-3)
    ahead = metapop.simulate(found.scenario, duration=TIMES[-1])
    assert ahead.summary.N_mean.iloc[-1] == pytest.approx(
        found.predicted.N[data.time == TIMES[-1]].mean(), rel=0.01
    )


@pytest.mark.long
def test_a_late_site_takes_an_unseen_start_at_its_own_time():
    rng, times = np.random.default_rng(6), np.append(TIMES, TIMES + 4)
    data = counted(rng, expit(-2 * np.exp(-0.2 * times) + 1), times, 1000, site=np.repeat([1, 2], len(TIMES)))
    scenario = with_u({"start": "exp(-0.2*t)", "change": "-0.2*u", "shared": True}, ["s"], s=0)
    s = row_of(metapop.fit(scenario, data), "s")
    assert s.estimate == pytest.approx(0.4, abs=3 * s.se)
    with pytest.raises(metapop.ScenarioError, match=r"variables\.u\.start: is shared and holds at t = 0"):
        metapop.fit(scenario, data, overrides={"variables.u.start": 1})
    with pytest.warns(metapop.MetapopWarning, match="nothing gives a site's u when it is first seen"):
        metapop.fit(scenario, data, overrides={"variables.u.start": 1, "variables.u.shared": False})


@pytest.mark.long
def test_a_map_over_time_keeps_its_dates_at_a_late_site():
    days, first = np.append(TIMES, TIMES + 4), pd.Timestamp("2020-01-01")
    x = expit(0.5 * np.clip(days - 5, 0, 4) - 1)
    dates = first + pd.to_timedelta(days, "D")
    data = counted(np.random.default_rng(9), x, dates, 2000, site=np.repeat([1, 2], len(TIMES)))
    doses = pd.DataFrame({"date": first + pd.to_timedelta([-3, 5, 9], "D"), "dose": [0, 1, 0]})
    scenario = advantage("1 + s*dose", fields={"dose": {"file": doses, "interpolation": "previous"}})
    data = data.rename(columns=str.lower)
    with pytest.raises(metapop.ScenarioError, match=r'fields\.dose\.origin: .*set it to "2020-01-01"'):
        metapop.fit(scenario, data)
    found = metapop.fit(scenario, data, overrides={"fields.dose.origin": "2020-01-01"})
    assert found.predicted.a.to_numpy() == pytest.approx(x, abs=0.015)
    ahead = metapop.simulate(found.scenario_at(2), duration=3)
    assert ahead.summary.a_mean.iloc[-1] == pytest.approx(found.predicted.a[11], abs=1e-4)


@pytest.mark.long
def test_the_filter_of_a_noisy_variable_is_kalman_s():
    rng, times = np.random.default_rng(7), np.arange(30.0)
    u = rng.normal(np.cumsum(rng.normal(0.2, 0.3, 30)), 0.3)
    scenario = with_u(
        {"change": "k", "noise": "sigma", "shared": True, "start": 0}, ["k", "sigma"], "0", k=0, sigma=0.5
    )
    data = pd.DataFrame({"time": times, "u": u})

    def loss(values):
        """A flat law of the start leaves the law of the differences."""
        k, sigma, sd = values
        errors = sd**2 * (2 * np.eye(29) - np.eye(29, k=1) - np.eye(29, k=-1))
        return -stats.multivariate_normal.logpdf(np.diff(u) - k, cov=sigma**2 * np.eye(29) + errors)

    expected = minimize(loss, [0.2, 0.3, 0.3])
    found = metapop.fit(scenario, data, overrides={"variables.u.shared": False, "fit.particles": 2048})
    assert (np.abs(found.estimates.estimate - expected.x[:2]) < 0.5 * found.estimates.se).all()
    assert found.variable_sd["u"] == pytest.approx(expected.x[2], abs=0.04)
    assert found.log_likelihood == pytest.approx(-expected.fun - np.log(3 * np.ptp(u)), abs=0.4)
    with pytest.raises(metapop.ScenarioError, match=r"variables\.u\.shared: gives all sites one random path"):
        metapop.fit(scenario, data.assign(site=times % 2))


@pytest.mark.long
def test_a_switching_variable_is_seen_exactly():
    rng = np.random.default_rng(8)
    u = np.cumsum(rng.random(40) < 0.2) % 2
    scenario = with_u({"values": [0, 1], "switching": "k", "shared": True, "start": 0}, ["k"], "0", k=0.5)
    flips = np.count_nonzero(np.diff(u))
    found = metapop.fit(scenario, pd.DataFrame({"time": np.arange(40), "u": u}))
    k, rate = row_of(found, "k"), -np.log(1 - 2 * flips / 39) / 2
    chances = expm(rate * np.array([[-1, 1], [1, -1]]))[u[:-1], u[1:]]
    assert k.estimate == pytest.approx(rate, abs=0.5 * k.se)
    assert found.log_likelihood == pytest.approx(np.log(chances).sum() + np.log(0.5), abs=0.4)


def test_the_forward_algorithm_has_no_room_for_a_variable():
    scenario = with_u({"start": "A"}, ["s"], s=0.1) | {"population": {"size": 10}}
    scenario = metapop.load_scenario(scenario, {"fit.data": pd.DataFrame({"time": [0, 1], "A": 5, "B": 5})})
    assert "particle filter" in describe_data(scenario)[0]


@pytest.mark.parametrize(
    ("keys", "column", "message"),
    [
        ({"fit.errors": {"u": "lognormal"}}, [1, -1, 2], r"row 2: u = -1 has no logarithm"),
        ({"fit.errors": {"v": "normal"}}, [1, 2, 3], r"fit\.errors\.v: is no continuous variable"),
        ({"fit.columns": {"u": "A + A"}}, [1, 2, 3], r'fit\.columns\.u: .* as in "A \+ B"'),
        ({"variables": {"u": {"values": [0, 1], "switching": "k"}}}, [0, 2, 1], "row 2: u = 2 is not one of"),
        ({"variables": {"u": {"values": [0, "k"], "switching": 1}}}, [0, 1, 1], r'values: reads "k"'),
    ],
)
def test_refusals(keys, column, message):
    data = pd.DataFrame({"time": [0, 1, 2], "A": [5, 6, 7], "B": [5, 4, 3], "u": column})
    scenario = RELAXING | {"variables": keys.pop("variables", RELAXING["variables"])}
    with pytest.raises(metapop.ScenarioError, match=message):
        metapop.fit(scenario, data, overrides=keys)


@pytest.mark.long
def test_one_value_for_each_free_start_shows_no_error():
    data = relaxing_data()
    with pytest.raises(metapop.ScenarioError, match="passes through all values of u"):
        metapop.fit(RELAXING, data.assign(u=data.u.where(data.index.isin([0, 14]))))


def test_the_law_of_errors_is_chosen_by_the_variable_s_own_spelling():
    data = wells().assign(N=lambda rows: 3 * rows["A"] + rows["B"])
    spec = metapop.load_scenario(ASSAY, {"fit.errors": {"N": "normal"}, "fit.data": data})
    assert [law.kind for law in read_design(spec)[0].laws] == ["normal"]
