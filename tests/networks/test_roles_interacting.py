"""Mixing and turnover with roles and under each kind of rule, against SciPy and exact chains."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from rules_reference import integrated
from scipy.linalg import expm
from scipy.special import softmax
from scipy.stats import binom
from support import assert_mean, roles_of, scenario

import metapop
from metapop.engine.ensemble import Ensemble
from metapop.engine.time_grid import TimeGrid

pytestmark = pytest.mark.long

A, B = np.array([[3, 1, 2], [1, 2.5, 3]]), np.array([[1, 3], [2.5, 1], [2, 2.2]])
Q = np.array([[0.9, 0.1, 0], [0, 0.8, 0.2], [0.05, 0, 0.95]])
# By (from, to). Nothing leads to the first patch, which lacks a strategy of each role.
WEIGHTS = np.array([[0, 1, 0.3], [0, 0, 2], [0, 0.4, 0]])
RIVER = {
    "edges": [["PQR"[i], "PQR"[j], WEIGHTS[i, j]] for i, j in zip(*np.nonzero(WEIGHTS), strict=True)],
    "directed": True,
}
STARTS = pd.DataFrame(
    [[1, 0, 0.5, 0.5, 0], [0.3, 0.7, 0, 0.2, 0.8], [0.5, 0.5, 0.1, 0.6, 0.3]], columns=list("abcde")
)
ON_THE_RIVER = {"network": RIVER, "initial": STARTS.assign(patch=list("PQR")), "run__agents": None}
MIGRATION = 0.7 * (WEIGHTS - np.diag(WEIGHTS.sum(axis=0)))
LOGIT_AND_MUTATOR = {"game[one].dynamics": "logit", "game[two].mutator": Q.tolist()}


def logit_and_mutator(x):
    one, two = x[:2], x[2:]
    parents = two * (B @ one)
    return np.vstack([softmax(A @ two, axis=0) - one, Q.T @ parents - two * parents.sum(axis=0)])


def solved(change, times):
    """By (time, strategy, subpopulation)."""
    return integrated(change, STARTS.to_numpy().T, times)


def by_patch(result):
    return np.stack([result.by_patch[f"{name}_mean"] for name in result.scenario.strategies], axis=1)


def paths(result):
    table = result.trajectories.sort_values(["time", "AgentID"])
    return table[list("abcde")].to_numpy().reshape(-1, len(STARTS), 5).swapaxes(1, 2)


def test_patches_follow_their_equations_and_f_st_pools_the_roles():
    spec = roles_of(A, B, **ON_THE_RIVER, **LOGIT_AND_MUTATOR, mixing__rate=0.7, run__duration=4)
    result = metapop.simulate(spec)
    truth = solved(lambda x: logit_and_mutator(x) + x @ MIGRATION, result.summary["time"].to_numpy())
    assert np.abs(by_patch(result) - truth).max() < 2e-4
    within, total = 2 - (truth**2).sum(axis=1).mean(axis=1), 2 - (truth.mean(axis=2) ** 2).sum(axis=1)
    np.testing.assert_allclose(result.summary["F_ST"], 1 - within / total, atol=2e-4)


@pytest.mark.may_warn("no standard errors")
@pytest.mark.parametrize("is_split", [False, True])
def test_each_role_mixes_towards_its_own_mean_in_the_cell(is_split):
    cells = {"mixing__cell": 1, "space__range": [0, 2], "initial": STARTS.assign(y=[0.5, 0.5, 1.5])}
    changes = {"initial": STARTS, "run__agents": 3, "run__duration": 4} | (cells if is_split else {})
    result = metapop.simulate(roles_of(A, B, mixing__rate=0.7, **LOGIT_AND_MUTATOR, **changes))
    means = np.array([[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]]) if is_split else np.full((3, 3), 1 / 3)
    truth = solved(lambda x: logit_and_mutator(x) + 0.7 * (x @ means - x), result.summary["time"].to_numpy())
    assert np.abs(paths(result) - truth).max() < 2e-4


@pytest.mark.may_warn("no standard errors")
@pytest.mark.parametrize(("has_links", "duration"), [(True, 6), (True, 600), (False, 6), (False, 600)])
def test_infinite_subpopulations_mix_between_their_generations(has_links, duration):
    changes = ON_THE_RIVER if has_links else {"initial": STARTS, "run__agents": 3}
    changes = changes | {"game.dynamics": "discrete", "game[two].mutator": Q.tolist()}
    times = [0, 0.5, 1, 2.25, 3, duration]
    spec = roles_of(A, B, **changes, mixing__rate=0.7, run__duration=duration, record__times=times)
    flow, x, truth = MIGRATION if has_links else 0.7 * (1 / 3 - np.eye(3)), STARTS.to_numpy().T, {}
    for generation in range(duration + 1):
        truth |= {t: x @ expm((t - generation) * flow) for t in times if int(t) == generation}
        x = x @ expm(flow)
        one, two = x[:2] * (A @ x[2:]), Q.T @ (x[2:] * (B @ x[:2]))
        x = np.vstack([one / one.sum(axis=0), two / two.sum(axis=0)])
    found = (by_patch if has_links else paths)(metapop.simulate(spec))
    assert np.abs(found - list(truth.values())).max() < 2e-4


# Two patches, each with a count of a among 2 and of c among 3. A state is (P's a, P's c, Q's a, Q's c).
SIZES, PAIR = (2, 3), np.array([[0, 1], [0.4, 0]])
STATES = np.array(list(product(range(3), range(4), repeat=2)))
FITNESS = ["1 + 2*c", 1], [1, "1 + a"]
PRODUCTS = {"ac": "a*c", "aa": "a*a", "cc": "c*c"}


def generator(moves):
    """`moves` takes the counts by (patch, role), and yields a patch, its new counts, and the rate."""
    rates, rows = np.zeros((len(STATES),) * 2), {tuple(n): k for k, n in enumerate(STATES)}
    for row, counts in enumerate(STATES.reshape(-1, 2, 2)):
        for patch, new, rate in (move for move in moves(counts) if move[2]):
            after = counts.copy()
            after[patch] = new
            rates[row, rows[tuple(after.ravel())]] += rate
    return rates - np.diag(rates.sum(axis=1))


def one_by_one(arrivals):
    """`arrivals` gives the rates at which an individual becomes the first or second, by (patch, role)."""

    def moves(n):
        first, second = arrivals(n / SIZES)
        for patch, role in np.ndindex(2, 2):
            step = np.eye(2, dtype=int)[role]
            yield patch, n[patch] + step, (SIZES[role] - n[patch, role]) * first[patch, role]
            yield patch, n[patch] - step, n[patch, role] * second[patch, role]

    return generator(moves)


def children(x):
    weights = x * np.column_stack([1 + 2 * x[:, 1], [1, 1]]), (1 - x) * np.column_stack([[1, 1], 1 + x[:, 0]])
    return weights / np.sum(weights, axis=0)


def finite_pair(process="moran", sizes=SIZES, **changes):
    rows = pd.DataFrame({"a": [1, 0], "b": [0, 1], "c": [1 / 3, 2 / 3], "d": [2 / 3, 1 / 3]})
    place = {"initial": rows, "run__agents": 2}
    if changes.pop("has_links"):
        network = {"edges": [["P", "Q", 1], ["Q", "P", 0.4]], "directed": True}
        place = {"network": network, "initial": rows.assign(patch=["P", "Q"]), "run__agents": None}
    population = {"size": list(sizes), "process": process}
    common = {"observables": PRODUCTS, "run__duration": 2, "run__replicates": 10_000, "record__frames": 1}
    return metapop.simulate(roles_of(*FITNESS, population=population, **place | common | changes))


def assert_moments(result, transitions):
    law = transitions[STATES.tolist().index([2, 1, 0, 2])]
    a, c = (STATES.reshape(-1, 2, 2) / SIZES).transpose(2, 0, 1)
    for name, values in {"a": a, "c": c, "ac": a * c, "aa": a * a, "cc": c * c}.items():
        assert_mean(result.summary.iloc[-1], name, law @ values.mean(axis=1))
        if result.scenario.network:
            last = result.by_patch.isel(time=-1)
            assert (abs(last[f"{name}_mean"] - law @ values) < 4 * last[f"{name}_se"]).all()


@pytest.mark.parametrize("has_links", [False, True])
def test_finite_roles_exchange_their_own_individuals(has_links):
    sources = 0.8 * (PAIR.T if has_links else np.full((2, 2), 0.5))
    rates = one_by_one(lambda x: children(x) + np.array([sources @ x, sources @ (1 - x)]))
    assert_moments(finite_pair(has_links=has_links, mixing__rate=0.8), expm(2 * rates))


def test_a_role_revises_between_the_generations_of_another():
    def arrivals(x):
        first = softmax([np.ones(2), 1 + x[:, 0]], axis=0)[0]
        revising = np.array([np.outer(first, [0, 1]), np.outer(1 - first, [0, 1])])
        return revising + 0.8 * np.array([PAIR.T @ x, PAIR.T @ (1 - x)])

    counts = STATES.reshape(-1, 2, 2)
    born = [binom.pmf(counts[:, :, 0], 2, children(n / SIZES)[0, :, 0]).prod(axis=1) for n in counts]
    generation = born * (counts[:, None, :, 1] == counts[:, :, 1]).all(axis=2)
    result = finite_pair("wright-fisher", has_links=True, mixing__rate=0.8, **{"game[two].dynamics": "logit"})
    assert_moments(result, np.linalg.matrix_power(expm(one_by_one(arrivals)) @ generation, 2))


@pytest.mark.parametrize("has_links", [False, True])
def test_founders_are_drawn_within_each_role_of_one_source(has_links):
    def moves(n):
        for source, target in [(0, 1), (1, 0)] if has_links else np.ndindex(2, 2):
            rate = (1 + n[source, 1] / 3) / (1 if has_links else 2)
            founders = [binom.pmf(range(3), 2, x) for x in n[source] / SIZES]
            for new in np.ndindex(3, 4):
                each = [founders[r] @ binom.pmf(new[r], SIZES[r], [0, 0.5, 1]) for r in range(2)]
                yield target, new, rate * np.prod(each)

    result = finite_pair(has_links=has_links, turnover={"colonisation": "1 + c", "founders": 2})
    assert_moments(result, expm(2 * (generator(moves) + one_by_one(children))))


def test_large_roles_take_their_migrants_in_draws_of_their_own_size():
    """P stays as it is. In Q each individual is then from P with the chance p, on its own."""
    sizes, p = np.array([4000, 90_000]), 1 - np.exp(-0.9)
    spec = roles_of(
        [0, 0],
        [0, 0, 0],
        population={"size": sizes.tolist(), "process": "wright-fisher"},
        network={"edges": [["P", "Q"]], "directed": True},
        mixing={"rate": 1},
        initial=pd.DataFrame({"patch": ["P", "Q"], "a": [1, 0], "c": [0.5, 0], "d": [0.5, 0]}),
        run={"duration": 0.9, "replicates": 2000, "seed": 1},
    )
    with pytest.warns(metapop.MetapopWarning, match="is left out"):
        last = metapop.simulate(spec).by_patch.isel(time=-1, patch=1)
    for name, share, size in [("a", p, sizes[0]), ("c", p / 2, sizes[1]), ("e", 1 - p, sizes[1])]:
        error = np.sqrt(share * (1 - share) / size / 2000)
        assert abs(last[f"{name}_mean"] - share) < 4 * error
        assert last[f"{name}_se"] == pytest.approx(error, rel=0.06)


def test_a_mutant_is_judged_within_its_role_and_settled_networks_are_skipped():
    """Pure patches on a ring follow Moran's process. The other role neither matters nor changes."""
    spec = roles_of(
        [0, 0],
        [0, 0, 0],
        network={"shape": "ring", "size": 4},
        turnover={"colonisation": "1 + d"},
        initial={"x": {"one": [0, 1], "two": [1, 0, 0]}, "mutant": "d"},
        run={"duration": 100, "replicates": 2000, "seed": 1},
        record__frames=1,
    )
    result = metapop.simulate(spec)
    assert result.summary.loc[0, ["b_mean", "c_mean", "d_mean"]].tolist() == [1, 0.75, 0.25]
    fates = result.info["mutant"]
    assert fates["undecided"] == 0 and fates["fixed"] == pytest.approx(0.5 / (1 - 0.5**4), abs=0.045)
    grid = TimeGrid.of(100, 1024, [0, 100])
    ensemble = Ensemble(spec, 1, np.arange(1, 5), np.arange(0), grid, None)
    list(ensemble.all_tallies())
    assert ensemble.steps_computed < ensemble.steps_taken / 2


def test_a_finite_mutant_is_one_individual_of_its_role():
    initial = {"x": {"one": [0.5, 0.5], "two": [1, 0]}, "mutant": "d"}
    result = finite_pair(has_links=True, mixing__rate=0.8, initial=initial, run__replicates=8)
    first = result.summary.iloc[0]
    assert first[["a_mean", "a_sd", "c_mean", "d_mean"]].tolist() == pytest.approx([0.5, 0, 5 / 6, 1 / 6])


@pytest.mark.may_warn("no standard errors")
def test_a_pure_network_that_mutates_does_not_settle_beside_one_that_does():
    spec = scenario(
        game={"strategies": ["a", "b"], "fitness": [1, 1], "mutator": "mu"},
        parameters={"mu": 0},
        network={"shape": "ring", "size": 3},
        turnover={"colonisation": 1},
        initial={"x": [1, 0]},
        run={"duration": 2, "steps": 256, "seed": 1},
        record__frames=1,
    )
    # So many that they run in batches.
    mu = np.linspace(0, 0.5, 70)
    table = metapop.sweep(spec, {"mu": mu.tolist()})
    np.testing.assert_allclose(table["b_mean"], (1 - np.exp(-4 * mu)) / 2, atol=1e-4)
