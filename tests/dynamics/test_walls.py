"""Absorbing walls, corners, and places where the noise vanishes."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import erfc, expit
from support import assert_follows, assert_mean, assert_sd, final, scenario, simulate

from metapop import MetapopModel, RunError

pytestmark = pytest.mark.usefixtures("equal_steps")

MANY = 100_000
TO_A_WALL = {"space": {"range": [-20, 1], "boundary": "absorb"}, "observables": {"arrived": "y >= 1"}}


@pytest.mark.parametrize("scheme", ["heun", "euler"])
@pytest.mark.parametrize("steps", [1, 16])
def test_a_crossing_between_steps_counts(steps, scheme):
    row = final(**TO_A_WALL, motion__diffusion=1, run__agents=MANY, run__steps=steps, run__scheme=scheme)
    assert_mean(row, "arrived", erfc(0.5**0.5))


@pytest.mark.long
def test_steps_cut_by_jumps_count_crossings_too_and_jumps_go_on():
    jumping = {"game__fitness": [1, 1], "mutation": {"rate": 2, "fraction": 0.1}}
    row = final(**TO_A_WALL, **jumping, motion__diffusion=1, run__agents=MANY, run__steps=2)
    assert_mean(row, "arrived", erfc(0.5**0.5))
    assert_mean(row, "mutations", 4)


@pytest.mark.long
def test_the_gamblers_ruin():
    row = final(
        space={"range": [0, 1], "boundary": "absorb"},
        motion={"drift": 1, "diffusion": 1},
        initial__y=0.25,
        run={"agents": MANY, "duration": 100, "seed": 1},
    )
    assert_mean(row, "y", np.expm1(-0.5) / np.expm1(-2))


def test_absorption_stops_every_axis_but_not_selection():
    row = final(
        space={"axes": ["u", "v"], "range": [-1, 0.3], "boundary": ["absorb", "open"]},
        motion__drift=[1, 2],
        game__fitness=["u", 0],
    )
    assert (row["u_mean"], row["v_mean"]) == pytest.approx((0.3, 0.6), abs=1e-12)
    assert row["a_mean"] == pytest.approx(expit(0.3 - 0.3**2 / 2), abs=1e-6)


@pytest.mark.long
def test_where_brownian_motion_leaves_a_strip():
    # Its variance along the strip is the mean time that it takes, which is 1.
    row = final(
        space={"axes": ["u", "v"], "range": [-1, 1], "boundary": ["absorb", "open"]},
        motion__diffusion=1,
        run={"agents": MANY, "duration": 20, "seed": 2},
    )
    assert_sd(row, "v", 1, kurtosis=5)


@pytest.mark.long
def test_the_drift_need_not_be_defined_on_an_absorbing_wall():
    # A Bessel process of dimension 0 from 1 has reached 0 by t with the chance exp(-1 / 2t).
    row = final(
        space={"range": [0, 100], "boundary": "absorb"},
        motion={"drift": "-1/(2*y)", "diffusion": 1},
        initial__y=1,
        observables={"gone": "y <= 0"},
        run__agents=20_000,
    )
    assert_mean(row, "gone", np.exp(-0.5), bias=0.005)


@pytest.mark.long
def test_a_wall_that_fails_fellers_test_absorbs_none():
    result = simulate(
        space={"range": [0, 1000], "boundary": "absorb"},
        motion={"drift": 1, "diffusion": "sqrt(4/3*y)"},
        initial__y=1,
        observables={"gone": "y <= 0"},
        run={"agents": 40_000, "duration": 4, "seed": 1},
    )
    row = result.summary.iloc[-1]
    assert (row["gone_mean"], result.info["steps"]) == (0, 256) and not result.warnings
    assert_mean(row, "y", 5)


def test_a_start_on_the_wall_stays_there():
    row = final(**TO_A_WALL, motion={"drift": -1, "diffusion": 1}, initial__y=1, run__agents=10)
    assert (row["y_mean"], row["y_sd"]) == (1, 0)


@pytest.mark.long
@pytest.mark.parametrize("boundary", ["reflect", "absorb"])
def test_a_wall_does_not_push_where_the_noise_vanishes(boundary):
    row = final(
        space={"range": [0, 1], "boundary": boundary},
        motion__diffusion="sqrt(y*(1 - y))",
        initial__y=0.1,
        run={"agents": 40_000, "duration": 4, "seed": 3},
    )
    assert_mean(row, "y", 0.1)
    assert_sd(row, "y", 0.3 * np.sqrt(-np.expm1(-4)), kurtosis=9)


@pytest.mark.long
@pytest.mark.parametrize("sigma", ["sqrt(y)", "sqrt(abs(y))"])
def test_a_root_ends_an_open_axis(sigma):
    # Feller's diffusion dies out by t with the chance exp(-2 y / t).
    row = final(motion__diffusion=sigma, initial__y=0.5, observables={"gone": "y == 0"}, run__agents=40_000)
    assert_mean(row, "y", 0.5)
    assert_mean(row, "gone", np.exp(-1), bias=0.005)


def test_a_drift_out_of_a_roots_domain_is_an_error():
    with pytest.raises(RunError, match=r"motion\.diffusion.*not a number"):
        simulate(motion={"drift": -1, "diffusion": "sqrt(y)"}, initial__y=0.5, run__agents=100)


def test_axes_with_the_same_noise_are_pushed_together_in_a_corner():
    space = {"axes": ["u", "v"], "range": [0, 50], "boundary": "reflect"}
    model = MetapopModel(scenario(space=space, motion__diffusion=[[1, 0], [2, 0]], run__agents=2000))
    model.run_model()
    np.testing.assert_allclose(model.y[:, 1], 2 * model.y[:, 0], atol=1e-9)
    assert_follows(model.y[:, 0], stats.halfnorm())
