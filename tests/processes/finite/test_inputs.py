"""Keys, starts, bins and errors of finite subpopulations."""

import math
import pickle

import numpy as np
import pytest
from support import assert_mean, assert_same, final, game_of, roles_of, scenario, simulate

import metapop
from metapop.dynamics.least_fitness import fitness_candidates, least_fitness, with_the_player
from metapop.results.summary import fixed_names
from metapop.scenario.describe import describe, of_size, process_of
from metapop.scenario.grids import bin_states
from metapop.scenario.starts.rounding import whole_individuals

PENNIES = [[1, -1], [-1, 1]], [[-1, 1], [1, -1]]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"size": 2.5}, "population.size: is 2.5; give a whole number from 2 to 1,000,000,000, or inf"),
        ({"size": 1}, "population.size: is 1; give"),
        ({"size": 2e9}, "population.size: is 2000000000"),
        ({"size": [5, 6]}, "population.size: is a list of 2, but the game has one role; give one number"),
        ({"size": "10*y"}, "population.size: .* depends on y"),
        ({"size": 5, "process": "wright-fischer"}, "population.process: .*wright-fisher"),
        ({"size": 5, "intensity": -1}, "population.intensity: is -1; give 0 or more"),
        ({"size": 5, "mutation": 1.5}, "population.mutation: is 1.5; give a chance"),
        ({"size": 5, "self_interaction": "no"}, "population.self_interaction: .*false"),
    ],
)
def test_a_bad_key_is_named_with_its_remedy(keys, message):
    with pytest.raises(metapop.ScenarioError, match=message):
        scenario(population=keys)


@pytest.mark.parametrize("size", [math.inf, "inf", "Infinite", None])
def test_an_infinite_size_is_the_replicator_equation(size):
    loaded = scenario(population__process="moran", population__size=size)
    assert loaded.population is None and not loaded.observables
    assert loaded.notes[0].startswith("population.size: is infinite")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"population__size": [4, 5, 6]}, "population.size: is a list of 3; .* one each for one, two"),
        ({"population__size": [4, 1]}, r"population.size\[two\]: is 1; give a whole number"),
        ({"population__size": [4, "inf"]}, r"population.size\[two\]: is infinite, but roles are all finite"),
        ({"game[two].dynamics": "adjusted"}, r'game\[two\].dynamics: .* population.process = "moran"'),
        ({"game[one].dynamics": "discrete"}, r'game\[one\].dynamics: .* = "wright-fisher"'),
        ({"game[two].mutator": 0.1, "population__mutation": 0.1}, r"population.mutation: and game\[two\]"),
        ({"game[one].payoff": 3, "population__mutation": 0.1}, r"game\[one\].payoff: does not fit"),
    ],
)
def test_what_finite_roles_cannot_have_is_refused(changes, message):
    with pytest.raises(metapop.ScenarioError, match=message):
        roles_of(*PENNIES, **{"population__size": 5} | changes)


def test_roles_that_are_all_infinite_have_no_individuals():
    assert roles_of(*PENNIES, population__size=["inf", math.inf]).population is None


def test_the_process_is_idle_only_if_all_roles_revise():
    keys = {"population": {"size": [4, 6], "process": "wright-fisher", "intensity": 0.5}}
    one = roles_of(*PENNIES, **keys, **{"game[one].dynamics": "logit"})
    assert not one.notes and one.terms.has_generations
    assert (of_size(one), process_of(one)) == (
        " of N = 4 (one) and 6 (two)",
        "logit dynamics and Wright-Fisher process",
    )
    assert describe(one)["Population"][1] == "role two: 6 individuals each, by the Wright-Fisher process"
    both = roles_of(*PENNIES, **keys, game__dynamics="smith")
    assert [note.partition(",")[0] for note in both.notes] == [
        f"population.{key}: is idle" for key in ("process", "intensity")
    ]
    assert not both.terms.has_generations


def test_population_size_and_fixed_stay_free_as_names():
    loaded = scenario(
        parameters={"population": 6, "size": 2},
        population={"size": "population*size"},
        observables={"fixed_a": "a"},
    )
    assert loaded.population.sizes == (12,)
    assert fixed_names(loaded) == ["fixed_a_", "fixed_b"] and loaded.observables["fixed_a"].text == "a"


def test_mutation_alone_is_that_of_the_population_where_it_is_written():
    loaded = metapop.load_scenario(scenario(population={"size": 5, "mutation": 0}), mutation=0.1)
    assert loaded.population.mutation == 0.1
    with pytest.raises(metapop.ScenarioError, match=r"write population\.mutation"):
        metapop.load_scenario(scenario(population={"size": 5}), mutation=0.1)


@pytest.mark.parametrize("size", [2, 3, 10, 49, 50, 75, 100, 149, 1000, 9000, 12345])
def test_bins_hold_equally_many_counts(size):
    x = np.arange(size + 1) / size
    grids = bin_states(scenario(population__size=size), np.array([x, 1 - x]), np.ones(size + 1))
    counts = grids["density"]
    assert counts.sum() == size + 1 and 0 < counts[-1] <= counts.max()
    assert counts[:-1].min() >= 0.995 * counts.max()


def test_a_run_counts_in_those_bins():
    result = simulate(population__size=49, run__agents=3000, record={"tracked": "all", "frames": 1})
    counts = np.rint(result.trajectories.query("time == 1")["a"] * 49).astype(int)
    shares = result.grids["density"].values[-1]
    assert shares == pytest.approx(np.bincount(counts, minlength=50) / 3000)


def test_a_start_is_rounded_up_or_down_and_keeps_its_mean():
    x, count = np.array([0.26, 0, 0.47, 0.27, 0]), 40_000
    counts = 10 * whole_individuals(
        np.tile(x[:, None], count), [range(len(x))], [10], [3], [np.arange(1, count + 1)]
    )
    assert (np.abs(counts - 10 * x[:, None]) < 1).all() and np.allclose(counts.sum(axis=0), 10)
    assert counts.mean(axis=1) == pytest.approx(10 * x, abs=2 / np.sqrt(count))


def test_each_role_is_rounded_to_its_own_size_by_a_chance_of_its_own():
    count, spans = 40_000, [range(2), range(2, 4)]
    x = whole_individuals(np.full((4, count), 0.5), spans, [3, 5], [3], [np.arange(1, count + 1)])
    pairs, times = np.unique(np.rint(x.T * [3, 3, 5, 5]), axis=0, return_counts=True)
    assert pairs.tolist() == [[1, 2, 2, 3], [1, 2, 3, 2], [2, 1, 2, 3], [2, 1, 3, 2]]
    assert times / count == pytest.approx(0.25, abs=2 / np.sqrt(count))


def test_a_whole_start_stays_as_it_is():
    x = np.array([[1 / 49], [29 / 49], [19 / 49]])
    assert (whole_individuals(np.tile(x, 5000), [range(len(x))], [49], [3], [np.arange(1, 5001)]) == x).all()


def test_an_agent_holds_whole_individuals_and_a_model_can_be_copied():
    model = metapop.MetapopModel(scenario(population__size=10, run__agents=50))
    model.step()
    for agent in model.agents:
        agent.x = [0.25, 0.75]
    assert {agent.a for agent in model.agents} == {0.2, 0.3}
    copy = pickle.loads(pickle.dumps(model))
    for each in (model, copy):
        each.run_model()
    assert_same(copy.result(), model.result())


def test_a_costly_run_says_so_and_a_fixed_one_ends_at_once(caplog):
    last = final(population__size=10**9, initial__x=[1, 0], run={"agents": 1000, "duration": 1e6, "seed": 1})
    assert last["fixed_a_mean"] == 1
    assert caplog.messages[-1].startswith("population.size: this run has 1.0e+18 updates")


@pytest.mark.long
@pytest.mark.parametrize("process", ["moran", "wright-fisher"])
def test_a_negative_f_names_a_baseline_that_does(process):
    keys = {
        "game__payoff": [[-3, 2], [0.5, 1]],
        "population": {"size": 10, "process": process, "intensity": 0.5},
    }
    keys |= {"run__agents": 500, "run__duration": 5}
    message = r"population.intensity: a has the negative F .* set game.baseline = 2 "
    with pytest.raises(metapop.RunError, match=message):
        simulate(**keys)
    assert 0 < final(**keys, game__baseline=2)["a_mean"] < 0.5


@pytest.mark.parametrize(
    ("fitness", "baseline", "least"),
    [
        # A lone a meets no a, while the baseline sees one in ten.
        (["10*a - 4", 0], "10*a", -3),
        (["group_mean(k, k = a, among = 9) - 4", 0], "10*a", -3),
        (["-2*(9*(1 - b) == 3)", 0], 0, -2),
    ],
)
def test_the_baseline_that_would_do_is_that_of_the_individuals(fitness, baseline, least):
    spec = game_of(fitness, game__baseline=baseline, population={"size": 10, "process": "moran"})
    (role,) = spec.terms.played_game.roles
    added = {k: with_the_player(spec, role.baseline.node, k) for k in role.own}
    assert least_fitness(spec, fitness_candidates(role, added), False) == pytest.approx(least, rel=2e-3)


@pytest.mark.long
def test_somebody_must_be_a_parent_unless_all_are_alike():
    with pytest.raises(metapop.RunError, match=r"population.intensity: nobody can be a parent"):
        simulate(population={"size": 10, "process": "moran"})
    assert final(population={"size": 10, "process": "moran"}, initial__x=[1, 0])["fixed_a_mean"] == 1


@pytest.mark.long
@pytest.mark.parametrize("process", ["fermi", "moran"])
def test_a_payoff_need_only_be_defined_where_it_is_earned(process):
    keys = {
        "game": {"strategies": ["a", "b"], "fitness": ["a/a", 1]},
        "run__agents": 4000,
        "run__duration": 30,
    }
    keys["population"] = {"size": 4, "process": process}
    assert_mean(final(**keys, population__self_interaction=True), "a", 0.5)
    with pytest.raises(metapop.RunError, match=r"game.fitness\[a\]: .*population.self_interaction"):
        simulate(**keys)


@pytest.mark.may_warn("fitness was negative")
@pytest.mark.long
def test_jumps_meet_negative_fitness_as_in_infinite_subpopulations():
    keys = {"game__payoff": [[-1, -1], [1, 1]], "population__size": 10, "run__agents": 100}
    keys["mutation"] = {"rate": 1, "fraction": 0.5}
    result = simulate(**keys, mutation__negative_fitness="clip")
    assert set(result.mutations["from"]) == {"b"} and "fitness was negative" in result.warnings[0]
    with pytest.raises(metapop.RunError, match=r"mutation.negative_fitness: a has the negative fitness -1"):
        simulate(**keys, mutation__negative_fitness="error")


@pytest.mark.long
@pytest.mark.parametrize(
    ("second", "changes", "message"),
    [
        (
            ["a - 3", 1],
            {"population__process": "moran"},
            r"c has the negative F .* game\[two\].baseline = 3 ",
        ),
        (
            ["sqrt(c - 0.1)", 0],
            {"game__dynamics": "logit"},
            r"fitness\[c\]: .* among the others that one c meets",
        ),
        (["sqrt(-a)", *[0] * 6], {"game__dynamics": "logit"}, r"game\[two\].fitness\[c\]: .* not a number"),
        (["1/(a - 0.5)", 0], {"game__dynamics": "smith"}, r'game\[two\].fitness\[c\]: "1/.*" is infinite'),
        (
            ["1e12*(2*c - 1)", 0],
            {"game__dynamics": "smith"},
            r"game\[two\].fitness: makes players revise too",
        ),
    ],
)
def test_a_fault_names_its_role(second, changes, message):
    with pytest.raises(metapop.RunError, match=message):
        metapop.simulate(roles_of([1, 1], second, population__size=2, run__agents=50, **changes))
