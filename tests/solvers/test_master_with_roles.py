import re

import numpy as np
import pytest
from rules_reference import REVISING, Chain, Role, shifted
from support import assert_covers, game_of, roles_of

import metapop
from metapop.solvers.master import exponential, generations

PROCESSES = ["fermi", "moran", "wright-fisher"]
A, B = np.array([[2, 0.5, 1], [1, 3, 0.2]]), np.array([[1, 2], [3, 0.5], [1.5, 1.5]])
Q = [[0.9, 0.1], [0.03, 0.97]], [[0.8, 0.15, 0.05], [0, 1, 0], [0.1, 0.2, 0.7]]
START = [[0.35, 0.65], [0.2, 0.5, 0.3]]
SETTINGS = {"initial__x": START, "population__size": [4, 3], "run__duration": 2, "record__frames": 4}


def two_roles(rules, process="fermi", mutators=Q, **changes):
    """The second role also feels itself. Return the solution, and the chain."""
    second = [f"{row[0]}*a + {row[1]}*b + {0.7 * k}*c" for k, row in enumerate(B)]
    for name, rule, q in zip(["one", "two"], rules, mutators, strict=True):
        changes |= {f"game[{name}].dynamics": rule} | ({f"game[{name}].mutator": q} if q else {})
    changes |= SETTINGS
    if "replicator" in rules:
        changes |= {"population__process": process, "population__intensity": 0.7}
    roles = [
        Role(lambda x: A @ x[1], rules[0], mutators[0]),
        Role(lambda x: B @ x[0] + 0.7 * np.arange(3) * x[1][0], rules[1], mutators[1]),
    ]
    chain = Chain(roles, [2, 3], [4, 3], process, 0.7, changes.get("population__self_interaction", False))
    return metapop.solve(roles_of(A.tolist(), second, observables={"ac": "a*c"}, **changes)), chain


def assert_is_the_chain(result, chain, change=None, start=None, most=1e-7):
    q = chain.generator(chain.moves)
    start = chain.rounded(START) if start is None else start
    laws = chain.laws(start, 2, lambda law: law @ q + (change(law) if change else 0))
    for name, values in zip(result.scenario.strategies, chain.x.T, strict=True):
        assert_covers(result, f"{name}_mean", laws @ values, most)
        assert_covers(result, f"fixed_{name}_mean", laws @ (values == 1), most)
        by_count = [np.bincount(np.unique(values, return_inverse=True)[1], law) for law in laws]
        assert np.abs(result.marginal(name) - by_count).sum(name).max() < 10 * most
    if "ac" in result.scenario.observables:
        assert_covers(result, "ac_mean", laws @ (chain.x[:, 0] * chain.x[:, 2]), most)


@pytest.mark.parametrize("process", PROCESSES)
@pytest.mark.parametrize(
    "rules", [("replicator", "replicator"), ("smith", "replicator"), ("replicator", "bnn")]
)
def test_each_role_has_its_own_size_rule_and_mutator(rules, process):
    assert_is_the_chain(*two_roles(rules, process))


@pytest.mark.parametrize("meets_itself", [False, True])
@pytest.mark.parametrize("rule", REVISING)
def test_revisers(rule, meets_itself):
    keys = {"population__self_interaction": meets_itself}
    assert_is_the_chain(*two_roles([rule, rule], "fermi", (None, Q[1]), **keys))


def test_one_chance_of_mutation_serves_all_roles():
    result, chain = two_roles(["logit", "replicator"], mutators=(None, None), population__mutation=0.1)
    chain.roles[0].q, chain.roles[1].q = 0.1 + 0.8 * np.eye(2), 0.05 + 0.85 * np.eye(3)
    assert_is_the_chain(result, chain)


def test_a_tie_on_counts_is_split_evenly():
    """Among three a and seven b, 0.7 × 0.3 is not 0.3 × 0.7 in floats if b is 1 - a."""
    keys = SETTINGS | {"initial": {"x": [4 / 11, 7 / 11]}, "population__size": 11}
    del keys["initial__x"]
    result = metapop.solve(game_of(["0.1*7*a", "0.3*(1 - a)"], game__dynamics="best-response", **keys))
    chain = Chain([Role(lambda x: [0.7, 0.3] * x[0], "best-response")], [2], [11])
    assert_is_the_chain(result, chain, start=chain.rounded([[4 / 11, 7 / 11]]))


def test_a_short_time_as_the_best_response_is_not_stepped_over():
    keys = {"game__dynamics": "best-response", "population__size": 3, "initial": {"x": [0, 1]}}
    result = metapop.solve(game_of(["1e-6 - (t - 0.3712)^2", 0], record__frames=1, **keys))
    assert_covers(result, "a_mean", [0, (1 - np.exp(-0.002)) * np.exp(0.3722 - 1)], 1e-5)


@pytest.mark.parametrize("process", PROCESSES)
def test_jumps_within_a_role(process):
    jumps = {"rate": [0, [[0, 0, 0], [0, 0, 0.4], [0, 0, 0]]], "fraction": 0.6}
    result, chain = two_roles(["logit", "replicator"], process, mutation=jumps)
    q = chain.generator(lambda state: chain.jumps(state, 1, 1, 2, 0.4, 0.6))
    assert_is_the_chain(result, chain, lambda law: law @ q)


def test_the_methods_for_many_states(monkeypatch):
    monkeypatch.setattr(exponential, "_implicit_cost", lambda *_: 0)
    monkeypatch.setattr(exponential, "_FEW_EVENTS", 0.5)
    monkeypatch.setattr(generations, "_MOST_KEPT", 0)
    assert_is_the_chain(*two_roles(["replicator", "smith"], "wright-fisher"))


@pytest.mark.long
def test_a_dirichlet_start_and_its_density_are_independent_between_roles():
    """With a uniform law, the pure counts get half as much as the others."""
    expected = np.outer([1, 2, 2, 2, 1], [1, 2, 2, 1]) / 48
    for start in ({"x": {"distribution": "dirichlet", "alpha": 1}}, {"density": 1}):
        result = metapop.solve(roles_of([1, 1], [1, 1], population__size=[4, 3], initial=start))
        assert result.grids["joint"][0].to_numpy() == pytest.approx(expected, abs=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("process", ["moran", "wright-fisher"])
def test_mixing_and_founders_act_within_each_role(process):
    keys = {"mixing__rate": 0.6, "turnover": {"colonisation": "a + 2*d", "founders": 2}}
    result, chain = two_roles(["replicator", "logit"], process, **keys)
    rate, founders = chain.x[:, 0] + 2 * chain.x[:, 3], Chain([], [2, 3], [2, 2])
    picked = np.array([founders.drawn(chain.shares(state)) for state in chain.states])
    founded = picked @ [chain.drawn(founders.shares(state)) for state in founders.states]

    def arrivals(role, new):
        def events(state):
            return ((shifted(state, role, old, new), n) for old, n in enumerate(state[role]) if n)

        return chain.generator(events)

    migrants = np.array([arrivals(role, new) for role, d in enumerate([2, 3]) for new in range(d)])

    def change(law):
        return 0.6 * (law @ chain.x) @ (law @ migrants) + (rate * law) @ founded - (rate @ law) * law

    assert_is_the_chain(result, chain, change, most=1e-4)


@pytest.mark.parametrize("process", PROCESSES[1:])
def test_a_negative_f_names_its_role_and_remedies_that_do(process):
    games, keys = ([1, 2], [[-3, 2], [0, 1]]), {"population__size": [3, 4], "population__process": process}
    with pytest.raises(metapop.RunError, match=r"population\.intensity: F = .* for c among") as caught:
        metapop.solve(roles_of(*games, **keys))
    intensity, baseline = re.search(
        r"to (\S+), or set game\[two\].baseline = (\S+)", str(caught.value)
    ).groups()
    metapop.solve(roles_of(*games, population__intensity=intensity, **keys))
    metapop.solve(roles_of(*games, **keys | {"game[two].baseline": baseline}))


def test_a_reviser_needs_the_fitness_of_an_absent_strategy():
    keys = {"population__size": 4, "game[two].dynamics": "smith"}
    with pytest.raises(metapop.RunError, match=r'game\[two\].fitness.*"c/c" is not finite for . among'):
        metapop.solve(
            roles_of([1, 1], ["c/c", 1], **keys | {"game[two].mutator": 0.1, "initial__x": [[1, 0], [0, 1]]})
        )


def test_too_many_joint_states():
    with pytest.raises(
        metapop.ScenarioError, match=r"population.size: .*4,004,001 states.*lower it to 1,448"
    ):
        metapop.solve(roles_of([1, 1], [1, 1], population__size=2000))


@pytest.mark.long
def test_a_simulation_agrees():
    result, _ = two_roles(["best-response", "replicator"], "wright-fisher")
    assert metapop.compare(metapop.simulate(result.scenario, agents=100_000), result).agree
