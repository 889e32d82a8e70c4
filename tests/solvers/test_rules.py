"""Infinite subpopulations with roles, rules of change and a mutator: along paths and on meshes."""

import re

import numpy as np
import pytest
from rules_reference import Role, integrated, velocities
from scipy.special import softmax
from support import assert_covers, game_of, roles_of

import metapop

SMOOTH = ["replicator", "adjusted", "logit", "smith", "bnn"]
A, B = np.array([[2, 0.5, 1], [1, 3, 0.2]]), np.array([[1, 2], [3, 0.5], [1.5, 1.5]])
Q = [[0.9, 0.1], [0.03, 0.97]], [[0.8, 0.15, 0.05], [0, 1, 0], [0.1, 0.2, 0.7]]
STARTS = [[1, 0, 0, 0, 1], [0.3, 0.7, 0.2, 0.5, 0.3]]
TIMES = {"run__duration": 2, "record__frames": 4}
PLACES, WEIGHTS = np.polynomial.legendre.leggauss(24)
SPREAD_OUT = {"initial__y": {"distribution": "uniform", "low": -1, "high": 1}, "space__range": [-2, 2]}


def two_roles(rules, **changes):
    changes |= {"game[one].mutator": Q[0], "game[two].mutator": Q[1]}
    changes |= {"game[one].dynamics": rules[0], "game[two].dynamics": rules[1]}
    initial = [{"weight": 1, "x": [x[:2], x[2:]]} for x in STARTS]
    roles = [Role(lambda x: A @ x[1], rules[0], Q[0]), Role(lambda x: B @ x[0], rules[1], Q[1])]
    loaded = roles_of(A.tolist(), B.tolist(), initial=initial, **TIMES, **changes)
    return loaded, lambda x: velocities(roles, np.split(x, [2]))


def assert_means(result, expected, most):
    for name, means in zip(result.scenario.strategies, expected.T, strict=True):
        stated = result.summary[f"{name}_error"]
        assert (abs(result.summary[f"{name}_mean"] - means) <= stated + 1e-10).all()
        assert stated.max() < most


@pytest.mark.long
@pytest.mark.parametrize("rules", [("adjusted", "smith"), ("logit", "replicator")])
def test_paths_that_are_apart(rules):
    loaded, field = two_roles(rules)
    result = metapop.solve(loaded, "replicator-mutator")
    paths = integrated(lambda x: list(map(field, x)), STARTS, result.summary["time"])
    assert_means(result, paths.mean(axis=1), 1e-4)


@pytest.mark.long
@pytest.mark.parametrize("rule", SMOOTH)
def test_paths_that_mix_and_turn_over(rule):
    loaded, field = two_roles([rule, rule], mixing__rate=0.4, turnover={"colonisation": "a + 2*d"})
    result = metapop.solve(loaded, "replicator-mutator")

    def change(values):
        x, weights = values[:, :-1], values[:, -1]
        rates = x[:, 0] + 2 * x[:, 3]
        return np.c_[list(map(field, x)) + 0.4 * (weights @ x - x), weights * (rates - weights @ rates)]

    found = integrated(change, np.c_[STARTS, [0.5, 0.5]], result.summary["time"])
    assert_means(result, np.einsum("tp,tpk->tk", found[..., -1], found[..., :-1]), 1e-5)


def test_shared_steps_do_not_pass_over_a_short_gain():
    """The rare a comes in by the integral of its gain, 1 / 7500. Then 1 / a grows by that of its loss."""
    keys = {"game__dynamics": "bnn", "initial": {"x": [0, 1]}, "mixing__rate": 1, "record__frames": 1}
    result = metapop.solve(game_of(["0.1*b - 1e5*(t - 0.3712)^2", 0], **keys), "replicator-mutator")
    assert 1 / result.summary["a_mean"].iloc[-1] == pytest.approx(7500 + 1e5 * 0.6288**3 / 3, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("coupling", [{}, {"mixing__rate": 1}], ids=["apart", "coupled"])
def test_best_response_stops_at_a_tie(coupling):
    keys = {"game__dynamics": "best-response", "initial": {"x": [0, 1]}, "run__duration": 1.2} | coupling
    result = metapop.solve(game_of([[0, 2], [1, 0]], **keys), "replicator-mutator")
    assert_covers(result, "a_mean", np.minimum(1 - np.exp(-result.summary["time"]), 2 / 3), 2e-3)


def along_y(roles, spans, start, times):
    """The mean over a uniform law of places, at which each subpopulation stays."""
    paths = integrated(
        lambda x: [velocities(roles, np.split(own, spans), y) for own, y in zip(x, PLACES, strict=True)],
        [start] * len(PLACES),
        times,
    )
    return np.einsum("p,tpk->tk", WEIGHTS / 2, paths)


@pytest.mark.long
@pytest.mark.may_warn("the mesh is too coarse")
@pytest.mark.parametrize("start", [[0, 1], [0.8, 0.2]])
@pytest.mark.parametrize("rule", SMOOTH)
def test_a_mesh_leaves_a_pure_state(rule, start):
    keys = {"game__dynamics": rule, "game__mutator": Q[0], "initial": {"x": start}} | TIMES | SPREAD_OUT
    result = metapop.solve(game_of([[1, "3 + y"], [2, 1]], **keys), resolution=64)
    role = Role(lambda x, y: [[1, 3 + y], [2, 1]] @ x[0], rule, Q[0])
    assert_means(result, along_y([role], [], start, result.summary["time"]), 3e-3)


@pytest.mark.long
@pytest.mark.may_warn("the mesh is too coarse")
@pytest.mark.parametrize("start", [[1, 0, 0], [0, 0, 1]])
@pytest.mark.parametrize("rule", ["replicator", "smith"])
def test_a_mesh_leaves_a_corner_of_three(rule, start):
    payoff = np.array([[1, 0, 3], [2, 1, 0], [0.5, 2, 1]])
    keys = {"game__dynamics": rule, "game__mutator": Q[1], "initial": {"x": start}} | TIMES
    result = metapop.solve(game_of(payoff.tolist(), **keys), resolution=32)
    role = Role(lambda x: payoff @ x[0], rule, Q[1])
    assert_means(result, integrated(lambda x: velocities([role], [x]), start, result.summary["time"]), 0.01)


@pytest.mark.long
@pytest.mark.may_warn("the mesh is too coarse")
def test_a_mesh_follows_very_rare_mutants():
    keys = {"game__mutator": 1e-12, "initial": {"x": [0, 1]}, "run__duration": 30, "record__frames": 10}
    result = metapop.solve(game_of([2, 1], **keys), resolution=256)
    role = Role(lambda x: [2, 1], q=[[1 - 1e-12, 1e-12], [1e-12, 1 - 1e-12]])
    assert_means(result, integrated(lambda x: velocities([role], [x]), [0, 1], result.summary["time"]), 0.05)


def two_of_two(**changes):
    keys = {"game[one].dynamics": "logit", "game[two].mutator": Q[0], "initial__x": [[1, 0], [0.3, 0.7]]}
    roles = [Role(lambda x: A[:, :2] @ x[1], "logit"), Role(lambda x: B[:2] @ x[0], q=Q[0])]
    loaded = roles_of(A[:, :2].tolist(), B[:2].tolist(), **keys | TIMES | changes)
    return loaded, lambda x: velocities(roles, np.split(x, [2]))


@pytest.mark.long
@pytest.mark.may_warn("the mesh is too coarse")
def test_expected_values_from_every_start_of_two_roles():
    loaded, field = two_of_two(record__x_bins=5)
    maps = metapop.solve(loaded, "feynman-kac", resolution=64).grids.isel(time=-1)
    for a, c in [(0.1, 0.7), (0.9, 0.3)]:
        end, found = integrated(field, [a, 1 - a, c, 1 - c], [2])[0], maps.sel(a=a, c=c, method="nearest")
        assert [float(found[f"{name}_mean"]) for name in "abcd"] == pytest.approx(end, abs=1e-3)


@pytest.mark.long
@pytest.mark.may_warn("the mesh is too coarse")
def test_mixing_and_founders_of_two_roles_on_a_mesh():
    """Without selection, founders keep each mean, and the variance of a role follows a linear equation."""
    keys = {
        "mixing__rate": 0.5,
        "turnover": {"extinction": 1, "founders": 3},
        "initial__x": [[0.2, 0.8], [0.6, 0.4]],
    }
    result = metapop.solve(
        roles_of([0, 0], [0, 0], observables={"ac": "a*c"}, **keys, **TIMES), resolution=32
    )
    grown = (1 - np.exp(-4 / 3 * result.summary["time"])) / 4
    assert_covers(result, "a_sd", np.sqrt(0.16 * grown), 0.01)
    assert_covers(result, "c_sd", np.sqrt(0.24 * grown), 0.01)
    assert_covers(result, "ac_mean", 0.12, 0.01)


def test_a_rest_point_of_selection_is_none_of_logit():
    """The start at rest has a state of its own on a mesh."""
    keys = {"game__dynamics": "logit", "initial": {"x": [0.2, 0.8]}}
    result = metapop.solve(game_of([1, 1], **keys, **TIMES), resolution=64)
    assert_covers(result, "a_mean", 0.5 - 0.3 * np.exp(-result.summary["time"]), 1e-3)


@pytest.mark.long
def test_a_dirichlet_start_is_drawn_for_each_role():
    start = {"x": {"distribution": "dirichlet", "alpha": [[1, 3], [2, 1, 1]]}}
    keys = {
        "game__dynamics": "logit",
        "mixing__rate": 1,
        "initial": start,
        "record": {"frames": 2, "x_bins": 4},
    }
    result = metapop.solve(roles_of([1, 0], [0, 2, 1], **keys), "replicator-mutator")
    ends, kept = np.r_[softmax([1, 0]), softmax([0, 2, 1])], np.exp(-result.summary[["time"]].to_numpy())
    assert_means(result, ends + kept * ([0.25, 0.75, 0.5, 0.25, 0.25] - ends), 1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    "options", [{}, {"overrides": {"mixing.rate": 1}}, {"resolution": 16}], ids=["apart", "coupled", "mesh"]
)
@pytest.mark.may_warn("the mesh is too coarse")
@pytest.mark.parametrize("rule", [{"game[two].dynamics": "adjusted"}, {"game[two].mutator": 0.1}])
def test_a_fitness_of_the_wrong_sign_names_a_baseline_that_does(rule, options):
    games, keys = ([1, 1], ["1 - 2*t", "1 - 2*t"]), rule | {"initial__x": [[1, 0], [0.4, 0.6]]}
    with pytest.raises(metapop.RunError, match=r"game\[two\].baseline: .* needs the") as caught:
        metapop.solve(roles_of(*games, **keys), **options)
    baseline = re.search(r"set game\[two\].baseline = ([\d.]+)", str(caught.value))[1]
    metapop.solve(roles_of(*games, **keys | {"game[two].baseline": baseline}), **options)


@pytest.mark.parametrize(
    ("rule", "equation", "remedy"),
    [
        ("discrete", "replicator-mutator", "metapop run"),
        ("discrete", "fokker-planck", "metapop run"),
        ("best-response", "fokker-planck", "metapop run"),
        ("best-response", "replicator-mutator", "metapop run"),
    ],
)
def test_a_rule_that_an_equation_lacks(rule, equation, remedy):
    with pytest.raises(metapop.ScenarioError, match=rf"game\[two\].dynamics: .*has no term for .*{remedy}"):
        metapop.solve(roles_of([1, 2], [1, 2], **{"game[two].dynamics": rule}), equation)


@pytest.mark.long
@pytest.mark.may_warn("the mesh is too coarse")
def test_a_simulation_agrees_where_noise_reaches_the_frequencies():
    keys = {"game__dynamics": "logit", "motion__diffusion": 0.5, "initial": {"x": [0, 1]}}
    loaded = game_of([[2, "y"], [1, 1]], run__agents=50_000, **keys, **TIMES)
    assert metapop.compare(metapop.simulate(loaded), metapop.solve(loaded, resolution=32)).agree


@pytest.mark.long
@pytest.mark.may_warn("the mesh is too coarse")
def test_two_roles_along_an_axis():
    keys = {"game[one].dynamics": "logit", "initial__x": [[1, 0], [0.3, 0.7]]} | TIMES | SPREAD_OUT
    result = metapop.solve(roles_of(["c + y", "d"], ["2*b", "a*y"], **keys), resolution=16)
    roles = [Role(lambda x, y: x[1] + [y, 0], "logit"), Role(lambda x, y: [2 * x[0][1], x[0][0] * y])]
    expected = along_y(roles, [2], [1, 0, 0.3, 0.7], result.summary["time"])
    assert_means(result, expected, 0.03)
    joint = result.grids["joint"][-1]
    assert [float((joint * joint[name]).sum()) for name in "ac"] == pytest.approx(expected[-1, ::2], abs=0.01)
