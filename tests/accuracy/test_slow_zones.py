"""Narrow zones of slow diffusion, and the ridges of maps by which they are found."""

import numpy as np
import pytest
from support import assert_mean, scenario, simulate

from metapop import RunError
from metapop.accuracy.narrow_zones import narrow_zones
from metapop.accuracy.plan import make_plan
from metapop.accuracy.setup import set_up
from metapop.formulas import array_ops
from metapop.formulas.interpolation import Field, field_node, with_ridges
from metapop.formulas.intervals import Interval

IN_A_BOX = {
    "space": {"range": [0, 1], "boundary": "reflect"},
    "initial__y": {"distribution": "uniform", "low": 0, "high": 1},
    "observables": {"middle": "0.4 < y < 0.6"},
}


def from_a_map(folder, points, values):
    (path := folder / "sigma.csv").write_text("y,s\n" + "".join(map("{},{}\n".format, points, values)))
    return {"fields": {"s": {"file": str(path)}}, "motion__diffusion": "s"}


@pytest.mark.parametrize("size", [0.03, 0.2, 1])
def test_a_box_knows_of_a_trench_between_its_corners(size):
    east, north = np.linspace(0, 1, 401), np.array([0, 0.1, 0.5, 2])
    values = np.add.outer(east + 2, 0 * north)
    values[120] = 0.5
    node = field_node(Field((0, 1), (east, north), values))

    def range_around(centre):
        box = [Interval(centre - size / 2, centre + size / 2), Interval(0.7, 0.7), *[Interval(0, 0)] * 2]
        return with_ridges(array_ops, node, box, 2 + box[0].low, 2 + box[0].high)

    for centre in 0.3 + size * np.array([-0.4, 0, 0.4]):
        assert range_around(centre)[0] < (0.5 + 2.3) / 2
    if size < 0.1:
        assert range_around(0.7) == pytest.approx((2.7 - size / 2, 2.7 + size / 2))


@pytest.mark.long
@pytest.mark.parametrize("is_map", [False, True])
def test_a_zone_that_every_trial_passes_over_is_refused(tmp_path, is_map):
    motion = {"motion__diffusion": "where(abs(y - 0.5) < 1e-4, 0.03, 1)"}
    if is_map:
        motion = from_a_map(tmp_path, [0, 0.4999, 0.49991, 0.50009, 0.5001, 1], [1, 1, 0.03, 0.03, 1, 1])
    with pytest.raises(RunError, match=r"run\.steps: .* pass over a narrow zone near y = 0\."):
        make_plan(scenario(**IN_A_BOX, **motion))


@pytest.mark.parametrize(
    ("zone", "changes", "matters"),
    [
        ("abs(y - 0.5) < 1e-4", {}, False),
        ("abs(y - 0.5) < 1e-4", {"observables": {"inside": "abs(y - 0.5) < 1e-4"}}, True),
        ("y < 1e-4", {"observables": {"inside": "y < 1e-4"}}, True),
        # It holds 6% of all, and not the 0.6% of its width.
        ("abs(y - 0.5) < 3e-3", {}, True),
    ],
)
def test_a_milder_zone_matters_if_it_is_observed_or_holds_many(zone, changes, matters):
    keys = IN_A_BOX | {"observables": {}, "motion__diffusion": f"where({zone}, 0.3, 1)"} | changes
    assert bool(narrow_zones(set_up(scenario(**keys)))) == matters


@pytest.mark.long
def test_a_zone_whose_error_falls_too_slowly_is_refused():
    changes = {
        "space": {"range": [0, 10], "boundary": "periodic"},
        "initial__y": {"distribution": "uniform", "low": 0, "high": 10},
        "motion__diffusion": "where(abs(y - 5) < 0.001, 0.02, 1)",
        "observables": {"inside": "abs(y - 5) < 0.001"},
    }
    with pytest.raises(RunError, match=r"run\.steps: .* are too coarse: the \w+ of inside"):
        make_plan(scenario(**changes, run__duration=20, record__frames=2), threads=2)


@pytest.mark.long
@pytest.mark.parametrize(
    "sigma", ["where(abs(y - 0.5) < 0.1, 0.1, 1)", "sqrt(abs(y - 0.5))", "y*(1 - y)", "sqrt(y + 1e-9)"]
)
def test_a_wide_zone_and_a_zero_are_not_taken_for_one(sigma):
    assert not narrow_zones(set_up(scenario(**IN_A_BOX, motion__diffusion=sigma)))


@pytest.mark.long
def test_a_steep_map_gives_the_stationary_law(tmp_path):
    points, values = [0, 0.5, 0.51, 1], [0.6, 0.6, 1, 1]
    y = (np.arange(100_000) + 0.5) / 100_000
    density = np.interp(y, points, values) ** -2
    result = simulate(
        **IN_A_BOX, **from_a_map(tmp_path, points, values), run={"agents": 10_000, "duration": 3, "seed": 1}
    )
    row = result.summary.iloc[-1]
    assert_mean(row, "y", np.average(y, weights=density), bias=0.01 * row["y_sd"])
    assert not result.warnings


def test_a_slit_does_not_reach_into_the_long_gaps_beside_it():
    points = np.array([0, 0.499, 0.4992, 0.5008, 0.501, 1])
    node = field_node(Field((0,), (points,), np.array([1, 1, 0.1, 0.1, 1, 1])))
    assert with_ridges(array_ops, node, [Interval(0.39, 0.41), *[Interval(0, 0)] * 2], 1, 1) == (1, 1)
