"""How often intervals cover the truth, and what is said of odd ones."""

import numpy as np
import pandas as pd
import pytest
from observed import advantage, counts, logistic, row_of, wright_fisher

import metapop

TIMES = np.arange(0, 20, 2)
DRIFT = {"population": {"size": 100, "process": "wright-fisher"}}


def trial(rng, sites, dispersion=1, scatter=0, has_drift=False):
    tables = []
    for site in range(sites):
        s, start = rng.normal(0.05, scatter), rng.uniform(0.2, 0.5)
        x = wright_fisher(rng, s, start, TIMES, 100) if has_drift else logistic(s, start, TIMES)
        if dispersion > 1:
            weight = 99 / (dispersion - 1) - 1
            x = rng.beta(weight * x, weight * (1 - x))
        tables.append(counts(rng, x, TIMES, 100, site=site))
    return pd.concat(tables)


@pytest.mark.long
@pytest.mark.parametrize(
    "kind",
    [
        {"sites": 1},
        {"sites": 2, "dispersion": 5},
        {"sites": 6, "scatter": 0.04},
        {"sites": 2, "has_drift": True},
    ],
    ids=str,
)
@pytest.mark.may_warn("counts scatter")
def test_intervals_cover_from_90_to_99_percent(kind):
    rng, scenario = np.random.default_rng(1), advantage(**DRIFT if "has_drift" in kind else {})
    rows = pd.concat(metapop.fit(scenario, trial(rng, **kind)).estimates for _ in range(200))
    assert 0.9 <= ((rows.low < 0.05) & (rows.high > 0.05)).mean() <= 0.99


def test_the_dispersion_is_measured_and_widens_the_interval():
    found = metapop.fit(advantage(), trial(np.random.default_rng(2), 40, dispersion=4))
    plain = metapop.fit(advantage(), trial(np.random.default_rng(2), 40))
    assert [found.dispersion, plain.dispersion] == pytest.approx([4, 1], rel=0.2)
    assert row_of(found, "s").se / row_of(plain, "s").se == pytest.approx(2, rel=0.25)


def test_sites_that_differ_give_the_t_interval_of_their_own_slopes():
    slopes, t = np.random.default_rng(3).normal(0.1, 0.05, 8), np.arange(30.0)
    tables = [
        pd.DataFrame({"site": k, "time": t, "a": np.exp(s * t), "b": 1.0}) for k, s in enumerate(slopes)
    ]
    row = row_of(metapop.fit(advantage(fit={"observed": "amounts"}), pd.concat(tables)), "s")
    half = 2.365 * slopes.std(ddof=1) / np.sqrt(8)
    assert [row.low, row.high] == pytest.approx(slopes.mean() + np.array([-half, half]), abs=0.01 * half)


def test_many_small_sites_bias_the_estimate_and_the_interval_allows_for_it():
    rng, t = np.random.default_rng(4), np.array([0, 5])
    data = pd.concat(counts(rng, logistic(0.3, rng.uniform(0.2, 0.5), t), t, 6, site=k) for k in range(1500))
    with pytest.warns(metapop.MetapopWarning, match="s is likely too high"):
        row = row_of(metapop.fit(advantage(), data), "s")
    assert row.low < 0.3 < row.estimate - 2.5 * row.se


def test_an_estimate_at_its_bound_is_said():
    with pytest.warns(metapop.MetapopWarning, match="s is at its upper bound, 0.02"):
        row = row_of(
            metapop.fit(advantage(estimate={"s": [-1, 0.02]}), trial(np.random.default_rng(5), 3)), "s"
        )
    assert 0.01 < row.low < row.estimate == row.high == 0.02


def test_a_second_optimum_is_said_and_spanned():
    data = trial(np.random.default_rng(6), 3)
    plain = row_of(metapop.fit(advantage(), data), "s")
    with pytest.warns(metapop.MetapopWarning, match="q has a second optimum, at -0.2"):
        row = row_of(metapop.fit(advantage("1 + q^2", ["q"], q=0.1), data), "q")
    assert [row.estimate, row.low, row.high] == pytest.approx(
        np.sqrt([plain.estimate, *[plain.high] * 2]) * [1, -1, 1], rel=0.01
    )


def test_sites_that_say_nothing_or_set_no_limit_are_named():
    rng, t = np.random.default_rng(7), np.arange(6)
    shares = {"sudden": 1.0 * (t > 2), "never": 0 * t, "usual": logistic(1, 0.1, t)}
    data = pd.concat(counts(rng, x, t, site=site) for site, x in shares.items())
    with pytest.warns(metapop.MetapopWarning) as said:
        found = metapop.fit(advantage(fit={"per_site": ["s"]}), data)
    assert "s at never is left open" in str(said[0].message) and "s at sudden has no upper limit" in str(
        said[1].message
    )
    assert np.isnan(row_of(found, "s", "never").estimate)
    assert 5 < row_of(found, "s", "sudden").low < row_of(found, "s", "sudden").high == np.inf
    assert row_of(found, "s", "usual").estimate == pytest.approx(1, abs=0.15)
    assert set(found.figure_files()) == {"fit", "residuals", "profiles", "sites", "portrait"}


def test_replicates_that_share_their_errors_count_as_one_sample():
    rng, t = np.random.default_rng(8), np.arange(30)
    x = logistic(0.05, 0.3, t + 6 * np.sin(t / 2))
    rows = pd.concat(counts(rng, x, t, 60) for _ in range(3))
    apart, summed = (
        row_of(metapop.fit(advantage(), d), "s") for d in (rows, rows.groupby("time").sum().reset_index())
    )
    assert apart.se == pytest.approx(summed.se, rel=0.01)
