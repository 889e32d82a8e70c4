"""Paths that slide along a switch. Filippov's shares of time are those with which the pushes cancel."""

import numpy as np
import pytest
from scipy.special import expit
from support import assert_mean, assert_same, assert_sd, final, scenario, simulate

import metapop
from metapop.accuracy.check import check_steps
from metapop.accuracy.plan import make_plan

# Pushed up by 3 and down by 1, a path is below the switch for a quarter of the time.
BEST_RESPONSE = {"game__fitness": ["1 + 3*(a < 0.5)", "1 + (a >= 0.5)"]}
# This one arrives at t = 0.2.
TO_A_LINE = {"motion__drift": "where(y < 0, 3, -1)", "initial__y": 0.2}


def counting(rate, d=2):
    """Jumps of the first strategy that move nothing."""
    return {"rate": [[0, rate] + [0] * (d - 2)] + [[0] * d] * (d - 1), "fraction": 0}


@pytest.mark.long
def test_a_path_arrives_and_stays(either_steps):
    row = final(game__fitness=["sign(0.7 - a)", 0], run__duration=3)
    assert row["a_mean"] == pytest.approx(0.7, abs=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("up", [0.3, 1, 3])
def test_selection_has_its_share_of_each_side(up, either_steps):
    changes = {"parameters": {"up": up}, "motion__drift": "where(y < 0, up, -1)", "initial__y": 0.2}
    result = simulate(**changes, game__fitness=["y < 0", 0])
    assert result.summary["a_mean"].iloc[-1] == pytest.approx(expit(0.8 / (1 + up)), abs=1e-4)
    assert not result.warnings


@pytest.mark.long
def test_the_work_of_a_slide_grows_only_as_the_steps_do():
    setup = make_plan(scenario(**TO_A_LINE, game__fitness=["y < 0", 0], run__steps=256)).setup
    few, many = (check_steps(setup, steps, threads=1).work_per_path for steps in (256, 1024))
    assert many < 5 * few


@pytest.mark.long
@pytest.mark.parametrize(
    ("changes", "jumps"),
    [
        (BEST_RESPONSE | {"mutation": counting("a < 0.5")}, 4 / 4),
        (BEST_RESPONSE | {"mutation": counting("a < 0.5"), "run__scheme": "euler"}, 4 / 4),
        ({"game__fitness": ["1 + (a < 0.5)", "1 + (a >= 0.5)"], "mutation": counting("a < 0.5")}, 2 / 2),
        (
            TO_A_LINE
            | {"motion__drift": "1 - 2*tanh(1e9*y)", "game__fitness": [1, 1]}
            | {"mutation": counting("2 - 2*tanh(1e9*y)")},
            4 * 0.8 / 4,
        ),
        (
            # Three switches meet. Each strategy gains in one region, and all gain alike.
            {
                "game__strategies": ["a", "b", "c"],
                "game__fitness": [
                    "1 + (b >= a and b >= c)",
                    "1 + 2*(c > a and c > b)",
                    "1 + 4*(a > b and a >= c)",
                ],
                "initial__x": [1 / 3] * 3,
                "mutation": counting("b >= a and b >= c", d=3),
            },
            2 * 4 / 7,
        ),
    ],
)
def test_a_rate_has_its_share_of_each_side(changes, jumps):
    assert_mean(final(**changes, run__agents=8000, run__steps=256), "mutations", jumps)


@pytest.mark.may_warn("steps may be too coarse")
@pytest.mark.long
def test_motion_has_its_share_of_each_side():
    row = final(
        **BEST_RESPONSE, motion={"drift": "a < 0.5", "diffusion": "a < 0.5"}, run__agents=8000, run__steps=256
    )
    assert_mean(row, "y", 1 / 4)
    assert_sd(row, "y", np.sqrt(1 / 4))


@pytest.mark.long
def test_a_sliding_path_depends_neither_on_threads_nor_on_the_others():
    changes = {"mutation": {"rate": 0.5, "fraction": 0.2}, "motion__diffusion": 1, "record__tracked": 10}
    result = metapop.simulate(scenario(**BEST_RESPONSE, **changes, run__agents=4500), threads=1)
    assert_same(metapop.simulate(result.scenario, threads=2), result)
    own = result.trajectories.query("AgentID == 7").reset_index(drop=True)
    assert result.replay(7).trajectories.equals(own)


@pytest.mark.long
@pytest.mark.parametrize(
    ("changes", "formula"),
    [
        (BEST_RESPONSE, "a < 0.5"),
        (BEST_RESPONSE | {"mutation": counting(1), "run__steps": 256}, "b + 3*sign(a - b)"),
        (TO_A_LINE, "y > 0"),
        (BEST_RESPONSE | {"motion__diffusion": 1}, "a < 0.5 and y > 0"),
        # It begins to slide long after y has.
        (BEST_RESPONSE | TO_A_LINE | {"initial__x": [0.06, 0.94]}, "a < 0.5"),
    ],
)
def test_an_observable_that_jumps_on_the_switch_is_refused(changes, formula):
    with pytest.raises(metapop.RunError, match=r"observables\.side: .* has no value there"):
        simulate(**changes, observables={"side": formula})


@pytest.mark.long
def test_one_with_a_kink_there_or_a_jump_elsewhere_has_its_value(either_steps):
    observables = {"kink": "where(y < 0, -y, y)", "near": "abs(y) < 0.01", "grown": "a > 0.55"}
    row = final(**TO_A_LINE, game__fitness=["y < 0", 0], observables=observables, run__duration=2)
    assert [row[f"{name}_mean"] for name in observables] == pytest.approx([0, 1, 1], abs=1e-4)
