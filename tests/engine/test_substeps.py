"""Steps taken in substeps."""

import copy

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from support import assert_follows, assert_mean, assert_same, final, scenario, simulate

import metapop
from metapop.accuracy.plan import make_plan

pytestmark = pytest.mark.usefixtures("equal_steps")

PATCHY = {
    "game__fitness": ["where(y < 0, 2, 1)", 1],
    "space": {"range": [-1, 1], "boundary": "reflect"},
    "motion__diffusion": "where(y < 0, 0.8, 1)",
    "mutation": {"rate": 2, "fraction": 0.2},
    "run": {"agents": 5001, "duration": 1, "seed": 3, "steps": 256},
    "record": {"frames": 4, "tracked": 300},
}


@pytest.fixture(scope="module")
def patchy():
    assert make_plan(scenario(**PATCHY)).setup.in_substeps(256)
    return metapop.simulate(scenario(**PATCHY), threads=1)


def test_threads_change_no_bit(patchy):
    assert_same(metapop.simulate(patchy.scenario, threads=3), patchy)


def test_a_path_and_its_jumps_do_not_depend_on_the_others(patchy):
    jumper = int(patchy.mutations["AgentID"].max())
    alone = patchy.replay(jumper)
    for table in ("trajectories", "mutations"):
        own = getattr(patchy, table).query("AgentID == @jumper").reset_index(drop=True)
        assert len(own)
        pd.testing.assert_frame_equal(getattr(alone, table), own, check_exact=True)


def test_a_copy_goes_on_as_the_original(patchy):
    model = metapop.MetapopModel(patchy.scenario)
    model.step()
    model = copy.deepcopy(model)
    model.run_model()
    assert_same(model.result(), patchy)


@pytest.mark.long
def test_parts_keep_the_brownian_law_and_the_jumps():
    # The switch in σ is too slight to matter, and the pulse has every step near it cut.
    changes = {
        "game__fitness": ["1 + 100*exp(-((t - 0.5)/0.001)^2)", 1],
        "motion__diffusion": "where(y < 0, 1, 1 + 1e-9)",
        "mutation": {"rate": [[0, 3], [0, 0]], "fraction": 0.1},
        "run": {"agents": 50_000, "duration": 1, "seed": 1, "steps": 64},
    }
    model = metapop.MetapopModel(scenario(**changes))
    model.run_model()
    assert_follows(model.y[:, 0], stats.norm())
    assert_mean(model.result().summary.iloc[-1], "mutations", 3 * (1 + 0.1 * np.sqrt(np.pi)))


@pytest.mark.parametrize(
    ("gap", "integral"),
    [
        ("100*exp(-((t - 30.04)/0.005)^2)", np.sqrt(np.pi) / 2),
        ("1e6*exp(-((t - 30.04)/1e-6)^2)", np.sqrt(np.pi)),
        ("100*(30.04 < y < 30.05)", 1),
        ("100/cosh((y - 30.04)/0.005)^2", 1),
    ],
)
def test_a_pulse_between_two_steps_is_followed_without_shortening_the_others(gap, integral):
    result = simulate(game__fitness=[gap, 0], motion__drift=1, run__duration=100)
    assert result.summary["a_mean"].iloc[-1] == pytest.approx(expit(integral), abs=1e-4)
    assert result.info["steps"] <= 1024 and not result.warnings


def test_a_switch_at_the_seam_of_a_ring():
    row = final(
        game__fitness=["y < 0.3", 0],
        space={"range": [0, 1], "boundary": "periodic"},
        motion__drift=1,
        run__duration=4.7,
    )
    assert row["a_mean"] == pytest.approx(expit(1.5), abs=1e-4)


@pytest.mark.long
def test_slower_diffusion_holds_more():
    row = final(
        space={"range": [-1, 1], "boundary": "reflect"},
        motion__diffusion="where(y < 0, 0.5, 1)",
        observables={"slow": "y < 0"},
        run={"agents": 40_000, "duration": 8, "seed": 1},
    )
    assert_mean(row, "slow", 0.8, bias=0.004)


@pytest.mark.long
@pytest.mark.parametrize("centre", [0.01, 9.99])
def test_a_smooth_pulse_beside_the_seam_of_a_ring_is_met(centre):
    """Each of four laps adds the pulse's area over the speed, 1/4, to the log odds."""
    for start in (0.5, 0.7, 0.9):
        row = final(
            parameters={"c": centre},
            game__fitness=["100 * max(0, 1 - abs(y - c) / 0.01)", 0],
            space={"range": [0, 10], "boundary": "periodic"},
            motion__drift=4,
            initial__y=start,
            run__duration=10,
        )
        assert row["a_mean"] == pytest.approx(expit(1), abs=1e-3)
