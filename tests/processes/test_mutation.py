import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm
from support import assert_follows, assert_mean, assert_sd, everywhere, final, scenario, simulate

import metapop
from metapop import MetapopModel, RunError
from metapop.runs.cost import estimate_cost

MANY = 100_000
ONE_WAY = [[0, 1], [0, 0]]

clocks = pytest.mark.parametrize("clock", ["single", "pairwise"])


@clocks
@pytest.mark.parametrize("steps", [1, None])
def test_neutral_mutation_follows_a_linear_system_with_any_number_of_jumps_a_step(clock, steps):
    rate = np.array([[0, 0.3, 0.1], [0.2, 0, 0.5], [0.4, 0, 0]])
    fraction = np.array([[0, 0.2, 0.6], [0.1, 0, 0.3], [0.5, 0.4, 0]])
    row = final(
        game={"strategies": ["a", "b", "c"], "payoff": np.full((3, 3), 2)},
        initial__x=[0.7, 0.2, 0.1],
        mutation={"rate": rate, "fraction": fraction, "clock": clock},
        run={"agents": MANY, "duration": 3, "seed": 1, "steps": steps},
    )
    flow = 2 * rate * fraction
    expected = np.array([0.7, 0.2, 0.1]) @ expm(3 * (flow - np.diag(flow.sum(axis=1))))
    for name, mean in zip("abc", expected, strict=True):
        assert_mean(row, name, mean)
    assert_mean(row, "mutations", 9)
    assert_sd(row, "mutations", 3, kurtosis=3 + 1 / 9)


@clocks
def test_each_pair_jumps_at_the_fitness_of_its_source(clock):
    # With nothing moved and b absent, the fitnesses stay 3 and 1, below their bounds of 9 and 5.
    result = simulate(
        game__payoff=[[3, 9], [1, 5]],
        initial__x=[1, 0],
        mutation={"rate": 1, "fraction": 0, "clock": clock},
        run__agents=20_000,
        record={"frames": 1, "tracked": "all"},
    )
    for source, rate in (("a", 3), ("b", 1)):
        times = result.mutations.loc[result.mutations["from"] == source, "time"]
        assert abs(len(times) - 20_000 * rate) < 4 * np.sqrt(20_000 * rate)
        assert_follows(times, stats.uniform())


@pytest.mark.long
@clocks
@pytest.mark.parametrize("steps", [3, None])
def test_a_rate_with_no_global_bound(clock, steps):
    changes = {
        "game__payoff": everywhere("1 + y^2"),
        "motion__drift": 1,
        "space__range": [-1, 1],
        "mutation": {"rate": ONE_WAY, "fraction": 0.1, "clock": clock},
        "run": {"agents": MANY, "duration": 3, "seed": 2, "steps": steps},
    }
    model = MetapopModel(scenario(**changes))
    model.run_model()
    assert model.plan.bound is None
    assert_mean(model.summary, "mutations", 12)
    assert_sd(model.summary, "mutations", np.sqrt(12), kurtosis=3 + 1 / 12)
    assert not model.warnings


@pytest.mark.long
@pytest.mark.parametrize("steps", [2, None])
def test_a_rate_driven_by_noise(steps):
    # E exp(-∫ W²) is Cameron and Martin's formula.
    result = simulate(
        game__payoff=everywhere("y^2"),
        motion__diffusion=1,
        initial__x=[1, 0],
        mutation={"rate": ONE_WAY, "fraction": 1},
        run__agents=MANY,
        run__steps=steps,
    )
    assert_mean(result.summary.iloc[-1], "mutations", 0.5)
    assert_mean(result.summary.iloc[-1], "a", np.cosh(np.sqrt(2)) ** -0.5)
    assert not result.warnings


def test_a_rate_that_starts_at_zero():
    row = final(
        game__payoff=everywhere("y"),
        motion__drift=1,
        initial__x=[1, 0],
        mutation={"rate": ONE_WAY, "fraction": 1},
        run__agents=MANY,
        run__duration=2,
    )
    assert_mean(row, "a", np.exp(-2))


@pytest.mark.long
@pytest.mark.parametrize("variable", ["t", "y"])
def test_a_pulse_shorter_than_a_step_is_not_missed(variable):
    row = final(
        game__payoff=everywhere(f"2e5 * (0.50101 < {variable} < 0.50102)"),
        motion__drift=1,
        mutation={"rate": ONE_WAY, "fraction": 0.1},
        run__agents=4000,
    )
    assert_mean(row, "mutations", 2)


@pytest.mark.long
def test_rate_and_fraction_may_vary_in_space_and_time():
    row = final(
        game__fitness=[1, 1],
        motion__drift=1,
        initial__x=[1, 0],
        mutation={"rate": [[0, "3*y"], [0, 0]], "fraction": "t", "clock": "pairwise"},
        run__agents=MANY,
    )
    assert_mean(row, "mutations", 1.5)
    assert_mean(row, "a", np.exp(-1))


def test_fair_jumps_of_one_half_end_in_the_uniform_law():
    changes = {"game__fitness": [1, 1], "initial__x": [1, 0], "mutation": {"rate": 1, "fraction": 0.5}}
    model = MetapopModel(scenario(**changes, run__agents=20_000, run__duration=20))
    model.run_model()
    assert_follows(model.x[:, 0], stats.uniform())


@pytest.mark.may_warn("steps are too coarse", "above its bound")
def test_a_rate_above_its_bound_is_reported():
    # The drift is 0 at both ends of the step and at no time between, so the path leaves the bounded box.
    result = simulate(
        game__fitness=["1 + y^2", "1 + y^2"],
        motion__drift="10*sin(pi*t)",
        mutation={"rate": ONE_WAY, "fraction": 0.1},
        run__agents=1000,
        run__steps=1,
    )
    assert any("above its bound" in warning for warning in result.warnings)


NEGATIVE_LATER = {"game__payoff": everywhere("1 - t"), "run__duration": 4, "run__agents": MANY}


@pytest.mark.may_warn("fitness was negative")
def test_negative_fitness_gives_no_jumps_and_is_counted():
    result = simulate(
        **NEGATIVE_LATER, mutation={"rate": ONE_WAY, "fraction": 0.1, "negative_fitness": "clip"}
    )
    assert_mean(result.summary.iloc[-1], "mutations", 0.5)
    assert "negative in 75% of" in result.warnings[0]


@pytest.mark.long
@pytest.mark.may_warn("fitness was negative")
@pytest.mark.parametrize("population", [{}, {"population": {"size": 10}}])
@pytest.mark.parametrize(
    "run", [metapop.simulate, metapop.solve, estimate_cost, lambda spec: MetapopModel(spec).run_model()]
)
def test_fitness_that_is_negative_for_over_a_tenth_of_the_time_is_refused(run, population):
    changes = {
        "game__payoff": everywhere("1 - t"),
        "mutation": {"rate": ONE_WAY, "fraction": 0.1},
        **population,
    }
    run(scenario(**changes, run__duration=1.09))
    with pytest.raises(RunError, match=r"game\.baseline: .* set game\.baseline = 0\.14 .*clip"):
        run(scenario(**changes, run__duration=1.14))


@pytest.mark.may_warn("fitness was negative")
def test_negative_fitness_is_counted_by_time_and_not_by_steps():
    changes = {"game__payoff": everywhere("t - 0.07"), "record__times": np.geomspace(1e-6, 1, 200).tolist()}
    result = simulate(**changes, mutation={"rate": ONE_WAY, "fraction": 0.1})
    assert "negative in 7% of" in result.warnings[0]


def test_negative_fitness_can_be_an_error():
    with pytest.raises(
        RunError, match=r"mutation\.negative_fitness: a has the negative fitness .* at t = 1[.,]"
    ):
        simulate(**NEGATIVE_LATER, mutation={"rate": ONE_WAY, "fraction": 0.1, "negative_fitness": "error"})


def test_negative_fitness_of_a_strategy_that_does_not_mutate_is_no_concern():
    assert not simulate(game__fitness=[1, -1], mutation={"rate": ONE_WAY, "fraction": 0.1}).warnings


def test_the_events_account_for_every_change():
    result = simulate(
        game__fitness=[1, 1], mutation={"rate": 20, "fraction": 0.3}, run__agents=200, run__steps=4
    )
    jumps, ends = result.mutations, result.trajectories.groupby("AgentID")["a"].last()
    gained = (jumps["amount"] * np.where(jumps["to"] == "a", 1, -1)).groupby(jumps["AgentID"]).sum()
    np.testing.assert_allclose(ends, 0.5 + gained, atol=1e-12)
    assert len(jumps) == round(200 * result.summary["mutations_mean"].iloc[-1])
