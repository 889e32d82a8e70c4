import numpy as np
import pytest
from scipy import stats
from support import assert_follows, assert_mean, assert_sd, final, scenario, simulate

from metapop import MetapopModel

MANY = 100_000


def positions(**changes):
    model = MetapopModel(scenario(run__agents=MANY, record__frames=1, **changes))
    model.run_model()
    return model.y[:, 0]


def test_ornstein_uhlenbeck_is_gaussian():
    y = positions(motion={"drift": "-y", "diffusion": 0.5}, initial__y=3, run__duration=2)
    assert_follows(y, stats.norm(3 * np.exp(-2), np.sqrt(0.125 * (1 - np.exp(-4)))))


def test_the_covariance_is_sigma_times_its_transpose():
    row = final(
        space__axes=["u", "v"],
        motion__diffusion=[[1, 0], [2, 1]],
        observables={"uv": "u*v"},
        run__agents=MANY,
    )
    assert_sd(row, "u", 1)
    assert_sd(row, "v", np.sqrt(5))
    assert_mean(row, "uv", 2)


@pytest.mark.parametrize("scheme", ["heun", "euler"])
def test_noise_is_itos(scheme):
    row = final(
        motion__diffusion="y/2",
        initial__y=1,
        observables={"square": "y^2"},
        run__agents=MANY,
        run__scheme=scheme,
    )
    assert_mean(row, "y", 1)  # Stratonovich's mean is 1.133
    assert_mean(row, "square", np.exp(0.25))


@pytest.mark.may_warn("steps are too coarse")
def test_diffusion_may_depend_on_time_and_frequencies():
    row = final(motion__diffusion="2*a*t", run__agents=MANY, run__steps=16)
    assert_sd(row, "y", np.sqrt(1 / 3))


@pytest.mark.long
def test_cutting_steps_at_jumps_keeps_the_brownian_law():
    y = positions(
        motion__diffusion=1, game__fitness=[1, 1], mutation={"rate": 5, "fraction": 0.1}, run__steps=2
    )
    assert_follows(y, stats.norm())


def test_brownian_motion_between_walls_becomes_uniform():
    y = positions(
        space={"range": [0, 1], "boundary": "reflect"}, motion__diffusion=1, initial__y=0.1, run__duration=4
    )
    assert 0 <= y.min() <= y.max() <= 1
    assert_follows(y, stats.uniform())


@pytest.mark.parametrize("side", [1, -1])
def test_drift_against_a_wall_gives_the_exponential_law(side):
    space = {"range": sorted([0, 50 * side]), "boundary": "reflect"}
    y = positions(space=space, motion={"drift": -2 * side, "diffusion": 1}, run__duration=8, run__steps=32)
    assert_follows(side * y, stats.expon(scale=0.25))


def test_a_drift_without_noise_rests_on_the_wall():
    assert final(space__boundary="reflect", motion__drift=9)["y_mean"] == pytest.approx(5, abs=1e-12)


def test_each_axis_has_its_own_boundary():
    result = simulate(
        space={"axes": ["u", "v", "w"], "range": [0, 1], "boundary": ["periodic", "reflect", "open"]},
        motion__drift=[-2.3, 2.3, 2.3],
    )
    assert result.summary.iloc[-1][["u_mean", "v_mean", "w_mean"]].tolist() == pytest.approx([0.7, 1, 2.3])


def test_a_mode_decays_on_the_circle():
    row = final(
        space={"range": ["-pi", "pi"], "boundary": "periodic"},
        motion={"drift": 3, "diffusion": 1},
        observables={"wave": "cos(y)"},
        run__agents=MANY,
    )
    assert_mean(row, "wave", np.cos(3) * np.exp(-0.5))
    assert row["outside"] == 0
