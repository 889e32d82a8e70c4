import numpy as np
import pytest
from scipy.linalg import expm
from support import final, scenario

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
