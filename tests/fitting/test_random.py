"""Fits of hidden Markov processes, against full matrices and quadrature."""

import numpy as np
import pandas as pd
import pytest
from observed import advantage, counts, hosts_and_parasites, row_of, two_roles, wright_fisher
from scipy import stats
from scipy.linalg import expm
from scipy.optimize import minimize_scalar
from scipy.special import expit, logsumexp

import metapop

SIZE, TIMES = 40, np.array([0, 2, 3, 7, 10])
X = np.arange(SIZE + 1) / SIZE


def transitions(process, s, generations, size=SIZE):
    x = np.arange(size + 1) / size
    child = x * (1 + s) / (1 + s * x)
    if process == "wright-fisher":
        return np.linalg.matrix_power(stats.binom.pmf(np.arange(size + 1), size, child[:, None]), generations)
    rates = size * (np.diag((child * (1 - x))[:-1], 1) + np.diag((x * (1 - child))[1:], -1))
    return expm((rates - np.diag(rates.sum(axis=1))) * generations)


def log_likelihood(data, process, s, start=None, size=SIZE):
    total, x = 0, np.arange(size + 1) / size
    for _, rows in data.groupby("site"):
        law, now = (np.full(size + 1, 1 / (size + 1)), rows.time.min()) if start is None else (start, 0)
        for row in rows.itertuples():
            law = (
                law @ transitions(process, s, row.time - now, size) * stats.binom.pmf(row.a, row.a + row.b, x)
            )
            total, law, now = total + np.log(law.sum()), law / law.sum(), row.time
    return total


def maximum(*arguments, **more):
    found = minimize_scalar(
        lambda s: -log_likelihood(*arguments, s, **more), bounds=(-0.8, 2), method="bounded"
    )
    return found.x, -found.fun


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    tables = [counts(rng, wright_fisher(rng, 0.1, 0.4, TIMES, SIZE), TIMES + k, 60, site=k) for k in range(3)]
    return pd.concat([*tables, tables[0].iloc[[2]]]).sort_values(["site", "time"])


@pytest.mark.parametrize("process", ["wright-fisher", "moran"])
@pytest.mark.parametrize("start", ["free", "initial"])
def test_the_forward_algorithm_is_that_of_the_full_matrix(data, process, start):
    population = {"size": SIZE, "process": process}
    found = metapop.fit(
        advantage(fit={"start": start}, population=population, initial={"x": [0.4, 0.6]}), data
    )
    s, top = maximum(data, process, start=None if start == "free" else 1.0 * (X == 0.4))
    assert row_of(found, "s").estimate == pytest.approx(s, abs=1e-3)
    assert found.log_likelihood == pytest.approx(top, abs=1e-4)
    assert found.monte_carlo_error == 0


@pytest.mark.long
@pytest.mark.may_warn("has an interval that reaches")
def test_the_number_of_individuals_is_estimated_as_a_whole_number(data):
    population = {"size": "N", "process": "wright-fisher"}
    found = metapop.fit(advantage("1.1", {"N": [5, 300]}, N=100, population=population), data)
    size = round(row_of(found, "N").estimate)
    logs = [log_likelihood(data, "wright-fisher", 0.1, size=size + change) for change in (-2, 0, 2)]
    assert found.log_likelihood == pytest.approx(logs[1]) and logs[1] == max(logs)
    assert found.scenario.population.sizes == (size,)


@pytest.mark.long
def test_particles_agree_with_the_exact_chain_within_their_stated_error(data):
    population = {"size": SIZE, "process": "wright-fisher"}
    scenario = advantage(fit={"particles": 4000}, population=population)
    found, (s, top) = metapop.fit(scenario, data), maximum(data, "wright-fisher")
    assert 0 < found.monte_carlo_error < 0.1
    assert found.log_likelihood == pytest.approx(top, abs=0.05 + 4 * found.monte_carlo_error)
    assert row_of(found, "s").estimate == pytest.approx(s, abs=0.3 * row_of(found, "s").se)
    assert metapop.fit(scenario, data, threads=1).estimates.equals(found.estimates)


@pytest.mark.long
def test_diffusion_from_snapshots_against_quadrature():
    # With f = y and y a Brownian motion, the logit at t is normal, with the variance sigma² t³ / 3.
    rng, times = np.random.default_rng(2), np.tile([1.0, 2.0, 4.0], 40)
    data = counts(
        rng, expit(0.3 * rng.normal(size=120) * np.sqrt(times**3 / 3)), times, 100, site=np.arange(120)
    )
    nodes = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None]

    def loss(sigma):
        logs = stats.binom.logpmf(data.a.to_numpy(), 100, expit(sigma * nodes * np.sqrt(times**3 / 3)))
        return -(logsumexp(logs, axis=0) - np.log(len(nodes))).sum()

    expected = minimize_scalar(loss, bounds=(0.05, 1), method="bounded")
    more = {"motion": {"diffusion": "sigma"}, "initial": {"x": [0.5, 0.5]}}
    found = metapop.fit(advantage("1 + y", ["sigma"], {"start": "initial"}, sigma=1, **more), data)
    row = row_of(found, "sigma")
    assert row.estimate == pytest.approx(expected.x, abs=0.5 * row.se)
    assert found.log_likelihood == pytest.approx(-expected.fun, abs=0.5)
    assert [loss(row.low), loss(row.high)] == pytest.approx(
        [expected.fun + found.profiles.cutoff[0]] * 2, abs=1
    )


@pytest.mark.long
def test_the_rate_of_mutation_and_the_diffusion_of_the_paper_are_recovered():
    times = [2, 5, 10, 20]
    run = metapop.simulate(
        "drift_mutation", overrides={"record.times": times, "record.tracked": "all"}, agents=1200
    )
    paths = run.trajectories.reset_index()
    seen = pd.concat(paths[paths.time == time].iloc[k::4] for k, time in enumerate(times))
    data = counts(np.random.default_rng(3), seen.hawk, seen.time.to_numpy(), 500, site=np.arange(1200))
    changes = {"fit.estimate": ["lambda", "sigma"], "fit.start": "initial", "lambda": 0.5, "sigma": 0.3}
    found = metapop.fit("drift_mutation", data.rename(columns={"a": "hawk", "b": "dove"}), overrides=changes)
    for name, truth in (("lambda", 0.2), ("sigma", 0.1)):
        row = row_of(found, name)
        assert abs(row.estimate - truth) < 3 * row.se < truth / 2


@pytest.mark.long
@pytest.mark.may_warn("fit.estimate: s")
def test_finite_patches_against_the_chain_of_their_joint_states():
    size, m, rng = 8, 0.2, np.random.default_rng(4)
    n = np.indices((size + 1,) * 2).reshape(2, -1)
    x = n / size
    seen = np.array([[0.2, 0.3, 0.6, 0.7, 0.8], [0.7, 0.6, 0.8, 0.6, 0.9]])
    data = pd.concat(
        counts(rng, row, np.arange(5), 20, site=site) for site, row in zip("PQ", seen, strict=True)
    )

    def log_chance(s):
        arrivals = x * (1 + s) / (1 + s * x) + m * x[::-1]
        rates = np.zeros((n.shape[1],) * 2)
        for patch, stride in enumerate((size + 1, 1)):
            rates += np.diag(((size - n) * arrivals)[patch, :-stride], stride)
            rates += np.diag((n * (1 + m - arrivals))[patch, stride:], -stride)
        step, law = expm(rates - np.diag(rates.sum(axis=1))), np.full(len(rates), 1 / len(rates))
        for time, rows in data.groupby("time"):
            law = (law @ step if time else law) * stats.binom.pmf(rows.a.to_numpy()[:, None], 20, x).prod(
                axis=0
            )
        return np.log(law.sum())

    more = {
        "network": {"edges": [["P", "Q"]]},
        "mixing": {"rate": m},
        "population": {"size": size, "process": "moran"},
    }
    found = metapop.fit(advantage(estimate={"s": [-0.5, 2]}, fit={"particles": 8000}, **more), data)
    top = minimize_scalar(lambda s: -log_chance(s), bounds=(-0.5, 2), method="bounded")
    assert found.log_likelihood == pytest.approx(-top.fun, abs=0.1 + 4 * found.monte_carlo_error)
    assert log_chance(row_of(found, "s").estimate) > -top.fun - 0.1


@pytest.mark.long
def test_particles_find_a_variant_that_starts_at_a_few_in_a_million():
    times, seen = np.arange(0, 81, 8), np.array([0, 0, 0, 0, 0, 3, 10, 38, 100, 172, 191])
    data = pd.DataFrame({"time": times, "a": seen, "b": 200 - seen})
    found = metapop.fit(advantage(population={"size": 10**9, "process": "wright-fisher"}), data)
    # Drift is then negligible, so the start can be integrated out along deterministic paths.
    logits = np.linspace(-25, 0, 5001)[:, None]

    def loss(s):
        logs = stats.binom.logpmf(seen, 200, expit(logits + np.log1p(s) * times)).sum(axis=1)
        return -logsumexp(logs + np.log(0.005 * expit(logits) * expit(-logits))[:, 0])

    top = minimize_scalar(loss, bounds=(0.1, 0.3), method="bounded")
    assert row_of(found, "s").estimate == pytest.approx(top.x, abs=0.005)
    assert found.log_likelihood == pytest.approx(-top.fun, abs=0.5)


@pytest.mark.parametrize("particles", [None, pytest.param(8000, marks=pytest.mark.long)])
def test_the_fitted_scenario_starts_at_the_mean_given_all_samples(data, particles):
    rows, population = data[data.site == 1], {"size": SIZE, "process": "wright-fisher"}
    found = metapop.fit(advantage(fit={"particles": particles}, population=population), rows)
    rows, s = rows.assign(time=rows.time - 1), row_of(found, "s").estimate
    weighted, plain = (log_likelihood(rows, "wright-fisher", s, law) for law in (X, X**0))
    assert found.scenario.document["initial"]["x"][0] == pytest.approx(
        np.exp(weighted - plain), abs=0.005 if particles else 1e-8
    )


@pytest.mark.long
@pytest.mark.may_warn("fit.estimate: ")
def test_the_time_of_a_switch_and_the_weight_of_a_mixture_can_be_seen():
    rng, times, population = (
        np.random.default_rng(5),
        np.arange(21),
        {"size": 200, "process": "wright-fisher"},
    )
    up = wright_fisher(rng, 0.3, 0.1, times[:13], 200)
    data = counts(rng, np.append(up, wright_fisher(rng, -0.3, up[-1], times[1:9], 200)), times)
    scenario = advantage("where(t < T, 1.3, 0.7)", {"T": [2, 18]}, T=5, population=population)
    assert row_of(metapop.fit(scenario, data), "T").estimate == 13

    data = counts(rng, 1.0 * (np.arange(30) < 9), 1, site=np.arange(30))
    parts = [{"x": [1, 0], "weight": "w"}, {"x": [0, 1], "weight": "1 - w"}]
    scenario = advantage(1, ["w"], {"start": "initial"}, w=0.5, population=population, initial=parts)
    assert row_of(metapop.fit(scenario, data), "w").estimate == pytest.approx(0.3, abs=0.002)


SIZES = np.array([[9], [5]])
JOINT = np.indices(SIZES[:, 0] + 1).reshape(2, -1)


def generation_of_roles(p, precision, mu):
    """Hosts follow Moran's process at the intensity 0.5 with mutation, and parasites the logit rule."""
    a, c = x = JOINT / SIZES
    born = a * (0.5 + 0.5 * p * (1 - 2 * c))
    born /= born + (1 - a) * 0.5
    first = np.array([born * (1 - mu) + (1 - born) * mu, expit(precision * (2 * a - 1))])
    rates = np.zeros((len(a),) * 2)
    for role, stride in enumerate((SIZES[1, 0] + 1, 1)):
        rates += np.diag((SIZES * (1 - x) * first)[role, :-stride], stride)
        rates += np.diag((JOINT * (1 - first))[role, stride:], -stride)
    return expm(rates - np.diag(rates.sum(axis=1)))


def chance_of_roles(data, step, start=1.0):
    law = start / len(step) * np.ones(len(step))
    for row in data.fillna(0).itertuples():
        chances = stats.binom.pmf([[row.a], [row.c]], [[row.a + row.b], [row.c + row.d]], JOINT / SIZES)
        law = (law @ step if row.time else law) * chances.prod(axis=0)
    return law.sum()


@pytest.mark.long
@pytest.mark.may_warn("fit.estimate: ")
@pytest.mark.parametrize(("name", "particles"), [("p", None), ("k", None), ("mu", None), ("k", 4000)])
def test_finite_roles_against_the_chain_of_their_joint_states(name, particles):
    rng, truth, states = np.random.default_rng(6), {"p": 0.6, "k": 2, "mu": 0.1}, [20]
    step = generation_of_roles(*truth.values()).clip(0)
    for _ in range(29):
        states.append(rng.choice(len(step), p=step[states[-1]]))
    data = two_roles(rng, (JOINT / SIZES)[:, states], np.arange(30), (30, 12))
    data.loc[[0, 5, 6], ["c", "d"]] = data.loc[9, ["a", "b"]] = np.nan

    def step_at(value):
        return generation_of_roles(*(truth | {name: value}).values())

    ends = {"p": (-1, 1), "k": (0, 10), "mu": (0, 1)}[name]
    top = minimize_scalar(lambda v: -np.log(chance_of_roles(data, step_at(v))), bounds=ends, method="bounded")
    population = {"size": SIZES[:, 0].tolist(), "process": "moran", "intensity": 0.5}
    guesses = truth | {name: truth[name] / 3}
    scenario = hosts_and_parasites([name], {"particles": particles}, **guesses, population=population)
    scenario["game"][0] |= {"mutator": "mu"}
    scenario["game"][1] |= {"dynamics": "logit", "precision": "k"}
    found = metapop.fit(scenario, data)
    row = row_of(found, name)
    assert row.estimate == pytest.approx(top.x, abs=(0.3 if particles else 0.01) * row.se)
    error = 0.05 + 4 * found.monte_carlo_error if particles else 1e-4
    assert found.log_likelihood == pytest.approx(-top.fun, abs=error)
    step = step_at(row.estimate)
    means = [chance_of_roles(data, step, x) / chance_of_roles(data, step) for x in JOINT / SIZES]
    starts = [own[0] for own in found.scenario.document["initial"]["x"]]
    # Few of the first particles have descendants to the end.
    assert starts == pytest.approx(means, abs=0.2 if particles else 1e-6)
    assert 0.6 < found.dispersion < 1.5
