import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import final, game_of, scenario

import metapop


def last(**changes):
    return metapop.solve(scenario(**changes), "replicator-mutator").summary.iloc[-1]


def test_constant_fitness_gives_eigens_linear_model():
    """With f constant, x is proportional to exp(t Qᵀ diag f) x₀."""
    rng, names = np.random.default_rng(1), list("abcdef")
    fitness, rates, start = rng.uniform(1, 2, 6), rng.uniform(0, 1, (6, 6)), np.eye(6)[0]
    q = 0.1 * rates * (1 - np.eye(6))
    q += np.diag(1 - q.sum(axis=1))
    expected = expm(3 * q.T * fitness) @ start
    game, mutation = {"strategies": names, "fitness": fitness}, {"rate": rates, "fraction": 0.1}
    found = last(game=game, mutation=mutation, initial__x=start, run__duration=3)
    np.testing.assert_allclose(
        found[[f"{name}_mean" for name in names]], expected / expected.sum(), atol=1e-8
    )


@pytest.mark.long
def test_small_frequent_jumps_approach_it():
    """The gap is of first order in the fraction."""
    settings = {"game__payoff": [[4, 1], [3, 3]], "initial__x": [0.8, 0.2], "run__duration": 3}
    gaps = []
    for fraction in (0.4, 0.1, 0.025):
        mutation = {"rate": 0.04 / fraction, "fraction": fraction}
        jumps = final(mutation=mutation, run__agents=100_000, **settings)
        gaps.append(abs(jumps["a_mean"] - last(mutation=mutation, **settings)["a_mean"]))
        assert gaps[-1] > 5 * jumps["a_se"]
    assert gaps[0] > 2 * gaps[1] > 5 * gaps[2]


def test_a_rare_strategy_comes_back_after_a_switch():
    found = last(game__fitness=["where(t < 1, -200, 200)", 0], run__duration=2)
    assert found["a_mean"] == pytest.approx(0.5, abs=1e-6)


def test_a_drift_rests_on_a_wall_and_leaves_it():
    found = last(
        space={"range": [0, 1], "boundary": "reflect"},
        motion__drift="where(t < 2, 1, -1)",
        run__duration=2.25,
    )
    assert found["y_mean"] == pytest.approx(0.75, abs=1e-6)


@pytest.mark.may_warn("is left out")
def test_it_says_what_it_leaves_out():
    result = metapop.solve(
        scenario(motion__diffusion=1, observables={"n": "mutations"}), "replicator-mutator"
    )
    assert [text.split(":")[0] for text in result.warnings] == ["observables.n", "motion.diffusion"]


@pytest.mark.long
def test_a_blow_up_is_an_error():
    with pytest.raises(metapop.RunError, match=r"t = (0\.5|0\.4999)"):
        last(motion__drift="y^2", initial__y=2)


BOTH_KINDS_OF_PATHS = pytest.mark.parametrize("coupling", [{}, {"mixing__rate": 1}], ids=["apart", "coupled"])


@pytest.mark.long
@BOTH_KINDS_OF_PATHS
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mutation__rate": "0.5 - t"}, r"mutation.rate.*: is negative at t = 0\.5"),
        ({"mutation__fraction": "0.5 + t"}, r"mutation.fraction.*: is not from 0 to 1 at t = 0\.5"),
        ({"game__baseline": "sqrt(0.5 - t)"}, r"game.baseline: .* is not finite at t = 0\.5"),
        (
            {"game__baseline": "-2*t", "mutation__negative_fitness": "error"},
            r"fitness is negative at t = 0\.5",
        ),
    ],
)
def test_a_fault_of_mutation_has_its_key_and_its_time(changes, words, coupling):
    with pytest.raises(metapop.RunError, match=words):
        last(**{"game__fitness": [1, 1], "mutation": {"rate": 1, "fraction": 1}} | changes | coupling)


@pytest.mark.long
@BOTH_KINDS_OF_PATHS
def test_it_says_for_how_long_a_rate_was_clipped(coupling):
    mutation = {"rate": 1, "fraction": 1, "negative_fitness": "clip"}
    with pytest.warns(metapop.MetapopWarning, match="30(.0)?%"):
        found = last(game__fitness=["0.7 - t"] * 2, mutation=mutation, initial__x=[1, 0], **coupling)
    assert found["a_mean"] == pytest.approx((1 + np.exp(-0.49)) / 2, abs=1e-8)


@pytest.mark.long
def test_the_cycles_of_a_repeated_game_are_within_the_stated_error():
    payoff = np.array([[30, 1, 30], [50, 10, 14], [29.2, 8.3, 29.2]])
    spec = game_of(payoff.tolist(), mutation={"rate": 1e-4, "fraction": 1}, run__duration=200)
    summary, copies = metapop.solve(spec, "replicator-mutator").summary, 1e-4 + (1 - 3e-4) * np.eye(3)

    def change(t, x):
        return (births := x * (payoff @ x)) @ copies - x * births.sum()

    exact = solve_ivp(change, (0, 200), np.ones(3) / 3, "DOP853", summary["time"], rtol=1e-12, atol=1e-18)
    assert (np.abs(summary["a_mean"] - exact.y[0]) <= summary["a_error"]).all()
    assert summary["a_error"].max() < 1e-4
