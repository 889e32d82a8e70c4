"""What mixing and turnover do between the ends of steps."""

import numpy as np
import pandas as pd
import pytest
from support import scenario

import metapop
from metapop.accuracy.narrow_zones import narrow_zones
from metapop.accuracy.setup import set_up

RING = {"space": {"range": [0, 1], "boundary": "periodic"}, "motion__drift": 1}


def steps_called_for(**changes):
    zones = narrow_zones(set_up(scenario(game__fitness=[0, 0], **changes)))
    return max((zone.steps for zone in zones), default=0)


@pytest.mark.long
@pytest.mark.parametrize("zone", ["y < 0.004", "y > 0.996", "abs(y - 0.5) < 0.002"])
def test_a_zone_on_a_ring_is_found_at_the_seam_too(zone):
    changes = {"turnover__extinction": f"10*({zone})", "initial__y": 0.3, "run__duration": 8}
    assert 8 / steps_called_for(**RING, **changes) < 0.004


@pytest.mark.long
def test_steps_of_whole_laps_are_not_taken_for_rest():
    changes = {"turnover__extinction": "0.002*(1 + cos(2*pi*y))", "initial__y": 0, "run__duration": 1024}
    assert steps_called_for(**RING, **changes) > 0


@pytest.mark.long
def test_a_season_that_leaves_the_total_rate_alone_is_followed():
    rates = {"colonisation": "a*(1 + cos(2*pi*t))/512", "extinction": "a*(1 - cos(2*pi*t))/512"}
    assert steps_called_for(turnover=rates, run__duration=1024) >= 4 * 1024


@pytest.mark.long
def test_two_rates_that_jump_at_one_place_add_up():
    rates = dict.fromkeys(("colonisation", "extinction"), "4*(y > 0.5003)")
    steps = steps_called_for(turnover=rates, motion__drift=1, run__duration=1)
    # Half a step of their sum may be miscounted, which the manual holds to 0.005.
    assert 8 / steps / 2 == pytest.approx(0.005, rel=0.01)


def test_a_season_is_not_taken_for_a_place():
    spec = scenario(game__fitness=[0, 0], turnover__colonisation="a*(1 + cos(2*pi*t))/80", run__duration=256)
    assert [zone.reason for zone in narrow_zones(set_up(spec))] == ["to follow the rates of turnover in time"]


@pytest.mark.long
def test_a_crowd_that_crosses_cells_is_left_to_the_trial():
    crowd = {
        "x": {"distribution": "dirichlet", "alpha": 1},
        "y": {"distribution": "normal", "mean": 0, "sd": 2},
    }
    changes = {"motion__drift": "a - b", "mixing": {"rate": 0.01, "cell": 0.1}, "run__duration": 100}
    assert steps_called_for(initial=crowd, **changes) == 0


@pytest.mark.may_warn("no standard errors")
@pytest.mark.long
def test_migrants_that_pass_through_a_cell_mix_for_as_long_as_they_are_in_it():
    result = metapop.simulate(
        scenario(
            game__fitness=[0, 0],
            motion__drift="a > 0.5",
            mixing={"rate": 2, "cell": 0.1},
            initial=pd.DataFrame({"a": [1, 0], "b": [0, 1], "y": [0.0031, 3.05]}),
            run={"duration": 50, "agents": 2, "seed": 1},
            record__frames=1,
        )
    )
    assert result.trajectories["a"].iloc[-1] == pytest.approx((1 - np.exp(-0.2)) / 2, rel=0.01)
