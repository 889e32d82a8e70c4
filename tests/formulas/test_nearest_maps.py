"""Maps of classes, on which a place has the value of its nearest point."""

import itertools
import pickle

import numpy as np
import pytest
import xarray as xr
from lanes_support import vectorised
from scipy.interpolate import RegularGridInterpolator
from support import assert_mean, scenario, simulate

import metapop
from metapop.accuracy.narrow_zones import narrow_zones
from metapop.accuracy.setup import set_up
from metapop.dynamics.lowering import split_scenario
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.interpolation import Field, field_node
from metapop.formulas.intervals import Interval, IntervalEvaluator
from metapop.formulas.nearest import class_range, class_value
from metapop.formulas.sampling import averaged_in
from metapop.plots.landscape import field_figure
from metapop.vector import ops

UNIFORM = {"distribution": "uniform", "low": 0, "high": 1}
# Classes 1, 3, 2 and 3, with borders at 0.25, 0.6 and 0.6002.
STRIP = [1, 3, 3, 2, 3, 3], [0, 0.5, 0.5999, 0.6001, 0.6003, 1]


@pytest.fixture
def land(tmp_path):
    def sections(values, *points, boundary="reflect"):
        """On the unit cube, and by default with the points at the centres of equal cells."""
        axes = ["y"] if np.ndim(values) == 1 else ["east", "north"]
        points = points or [(np.arange(n) + 0.5) / n for n in np.shape(values)]
        array = xr.DataArray(np.array(values, float), list(zip(axes, points, strict=True)), name="land")
        array.to_netcdf(tmp_path / "land.nc")
        return {
            "space": {"axes": axes, "range": [0, 1], "boundary": boundary},
            "fields": {"land": {"file": str(tmp_path / "land.nc"), "interpolation": "nearest"}},
        }

    return sections


def random_map(shape, is_even, rng):
    points = [np.linspace(0, 1, n) if is_even else np.sort(rng.random(n)) for n in shape]
    values = rng.choice([0.1, 17, 210, -3], shape, p=[0.85, 0.05, 0.05, 0.05])
    return Field(tuple(range(len(shape))), tuple(points), values, nearest=True)


@pytest.mark.parametrize("is_even", [True, False])
@pytest.mark.parametrize("shape", [(2,), (70,), (33, 18), (5, 9, 2), (3, 4, 6, 5)])
def test_values_are_those_of_the_nearest_point_and_bounds_hold(shape, is_even):
    rng = np.random.default_rng(1)
    field = random_map(shape, is_even, rng)
    low = rng.uniform(-0.2, 1.1, (len(shape), 500))
    high = low + rng.random(low.shape) * 10 ** rng.uniform(-3, 0.3, 500)
    ends = np.array([points[[0, -1]] for points in field.points]).T
    expected = RegularGridInterpolator(field.points, field.values, "nearest")(low.T.clip(*ends))
    np.testing.assert_array_equal(Evaluator(y=low)(field_node(field)), expected)

    least, most = IntervalEvaluator(y=list(map(Interval, low, high)))(field_node(field))
    for k in range(500):
        cells = [np.abs(p[:, None] - [low[j, k], high[j, k]]).argmin(0) for j, p in enumerate(field.points)]
        within = field.values[tuple(slice(first, last + 1) for first, last in cells)]
        assert least[k] <= within.min() <= within.max() <= most[k]
        assert max(within.shape) > 2 or (least[k], most[k]) == (within.min(), within.max())


@pytest.mark.parametrize("is_even", [True, False])
def test_compiled_code_gives_the_same_bits(is_even):
    rng = np.random.default_rng(2)
    legend = random_map((9, 20, 3), is_even, rng).legend
    # Whole vectors, since a lane beyond them would have no addresses.
    low = np.hstack([rng.uniform(-0.2, 1.1, (3, 509)), np.tile([np.nan, -np.inf, np.inf], (3, 1))])
    high = low + rng.random(low.shape) ** 4

    def body(rows):
        box = [*map(Interval, rows[:3], rows[3:6]), *map(Interval, rows[6:], rows[6:])]
        return [class_value(ops, legend, [side.low for side in box]), *class_range(ops, legend, box)]

    addresses = [np.full(low.shape[1], table.ctypes.data) for table in legend.tables]
    node, box = field_node(legend.map), list(map(Interval, low, high))
    expected = [Evaluator(y=low)(node), *IntervalEvaluator(y=box)(node)]
    np.testing.assert_array_equal(vectorised(body, [*low, *high, *addresses], 3), expected)


def test_a_border_belongs_to_the_higher_cell():
    field = Field((0,), (np.arange(100) / 10 + 0.05,), np.arange(100.0), nearest=True)
    np.testing.assert_array_equal(Evaluator(y=[np.arange(100) / 10])(field_node(field)), np.arange(100))


def test_it_is_told_from_the_linear_map():
    linear, nearest = (Field((0,), (np.arange(2.0),), np.arange(2.0), kind) for kind in (False, True))
    assert linear.digest != nearest.digest


@pytest.mark.parametrize(
    ("text", "values", "bounds"),
    [
        ("land == 2", [0, 0, 1], (0, 0)),
        ("where(wet, 50, land)", [1, 3, 50], (1, 3)),
        ("where(land == 2, 50, 1) * a", [0.5, 0.5, 25], (0.5, 0.5)),
        ("sqrt(2 - land)", [1, np.nan, 0], (1, 1)),
    ],
)
def test_a_formula_is_bounded_by_the_classes_that_are_there(land, text, values, bounds):
    spec = scenario(**land([1, 3, 2]), parameters={"wet": "land == 2"}, observables={"f": text})
    node = pickle.loads(pickle.dumps(spec.observables["f"].node))
    np.testing.assert_array_equal(Evaluator(x=[0.5], y=[np.array([0.3, 0.4, 0.7])])(node), values)
    assert IntervalEvaluator(x=[0.5], y=[Interval(0.2, 0.5)])(node) == bounds


def test_two_maps_keep_their_own_classes(land, tmp_path):
    (soil := tmp_path / "soil.csv").write_text("y,soil\n0,5\n1,7\n")
    sections = land([1, 3, 2])
    sections["fields"]["soil"] = {"file": str(soil), "interpolation": "nearest"}
    node = scenario(**sections, observables={"f": "10*land + (soil == 7)"}).observables["f"].node
    np.testing.assert_array_equal(Evaluator(y=[np.array([0.1, 0.4, 0.6, 0.9])])(node), [10, 30, 31, 21])


def test_other_parameters_compile_nothing(land):
    formulas = {"motion__drift": "where(land == 2, p, 1)", "motion__diffusion": "where(land == 2, q, 1)"}
    specs = [scenario(**land([1, 3, 2]), **formulas, parameters={"p": p, "q": 1}) for p in (1, 2)]
    assert len({split_scenario(spec)[0].key for spec in specs}) == 1


def test_a_slope_is_refused(land):
    with pytest.raises(metapop.ScenarioError, match=r'motion.drift.*no slope.*interpolation = "linear"'):
        scenario(**land([1, 2]), motion__drift="slope(land, y)")


def test_a_rare_class_serves_as_the_start(land):
    values = np.random.default_rng(3).choice([1, 3], (400, 400))
    cells = [(7, 300), (200, 200), (399, 0)]
    values[tuple(np.transpose(cells))] = 2
    spec = scenario(**land(values), initial={"density": "land == 2"})
    found, counts = np.unique(
        np.floor(400 * spec.initial.starts(0, np.arange(1, 3001))[2:]), axis=1, return_counts=True
    )
    np.testing.assert_array_equal(found.T, cells)
    assert np.abs(counts - 1000).max() < 4 * np.sqrt(3000 * 2 / 9)


def crossing(land):
    """Log odds of 0.25 are gained in class 1, and 1 in the narrow class."""
    return land(*STRIP) | {
        "game": {"strategies": ["a", "b"], "fitness": ["where(land == 2, 5000, land == 1)", 0]},
        "motion__drift": 1,
        "initial__y": 0,
        "run__duration": 0.9,
        "observables": {"odds": "log(a / b)"},
    }


@pytest.mark.long
def test_a_drift_meets_a_class_that_a_step_would_skip(land):
    result = simulate(**crossing(land))
    assert result.summary["odds_mean"].iloc[-1] == pytest.approx(1.25, abs=1e-3)
    assert not result.warnings


@pytest.mark.long
@pytest.mark.parametrize("drift", [1, -1])
@pytest.mark.parametrize("habitat", ["land == 2", "0.0002 < y < 0.0004"])
def test_a_drift_meets_a_narrow_class_just_past_the_seam_of_a_ring(land, drift, habitat):
    changes = crossing(land) | {"motion__drift": drift, "initial__y": 0.5013}
    changes |= land([1, 1, 2, 1, 1], [0, 0.0001, 0.0003, 0.0005, 1], boundary="periodic")
    row = simulate(**changes, game__fitness=[f"where({habitat}, 5000, 1)", 0]).summary.iloc[-1]
    assert row["odds_mean"] == pytest.approx(0.9 + 0.9998, abs=1e-3)


@pytest.mark.parametrize(
    ("fitness", "odds"), [("where(land == 2, 5000, land == 1)", 1.25), ("1 + 0.04*(land == 2)", 0.900008)]
)
def test_a_solved_path_meets_it_too(land, fitness, odds):
    spec = scenario(**crossing(land), game__fitness=[fitness, 0])
    row = metapop.solve(spec, "replicator-mutator").summary.iloc[-1]
    assert abs(row["odds_mean"] - odds) <= row["odds_error"] < 1e-4


def test_rest_points_change_at_a_narrow_class(land):
    spec = scenario(**land(*STRIP), game={"strategies": ["a", "b"], "fitness": ["land == 2", 0.5]})
    np.testing.assert_allclose(metapop.equilibria(spec).changes["y"], [0.6, 0.6002], atol=1e-7)


def between_walls(land):
    """The stationary density is 1/σ²: 1, 1, 4 and 1 on the quarters."""
    return land([1, 3, 2, 3]) | {
        "motion__diffusion": "where(land == 2, 0.5, 1)",
        "initial__y": UNIFORM,
        "observables": {"slow": "land == 2"},
        "run__duration": 3,
    }


def test_the_mesh_gives_the_stationary_law(land):
    result = metapop.solve(scenario(**between_walls(land)))
    row = result.summary.iloc[-1]
    assert result.summary["slow_mean"].iloc[0] == pytest.approx(1 / 4, abs=1e-5)
    assert abs(row["slow_mean"] - 4 / 7) <= row["slow_error"] < 0.005
    assert not result.warnings


@pytest.mark.long
def test_a_simulation_gives_the_stationary_law(land):
    result = simulate(**between_walls(land), run__agents=10_000)
    assert_mean(result.summary.iloc[-1], "slow", 4 / 7, bias=0.005)
    assert not result.warnings


@pytest.mark.long
def test_a_border_between_two_fast_classes_is_no_slow_zone(land):
    spec = scenario(**land([1, 3, 1, 3, 2]), motion__diffusion="where(land == 2, 0.1, 1)", initial__y=UNIFORM)
    assert not narrow_zones(set_up(spec))


@pytest.mark.long
def test_a_path_slides_along_a_border(land):
    """From t = 0.25 on, it spends a third of its time in class 1."""
    spec = scenario(
        **land([[1, 1], [3, 3]]),
        game={"strategies": ["a", "b"], "fitness": ["land == 1", 0]},
        motion__drift=["where(land == 1, 2, -1)", "where(land == 1, 0.9, 0.3)"],
        initial__y=[0, 0],
        observables={"odds": "log(a / b)"},
    )
    row = metapop.simulate(spec).summary.iloc[-1]
    np.testing.assert_allclose(row[["east_mean", "north_mean", "odds_mean"]], [0.5, 0.6, 0.5], atol=2e-3)


@pytest.mark.long
def test_mutations_count_the_time_spent_in_a_class(land):
    """A uniform start stays uniform, so that time is the class's share of the area."""
    values = np.random.default_rng(4).choice([1, 2, 3], (40, 40), p=[0.49, 0.02, 0.49])
    spec = scenario(
        **land(values),
        game={"strategies": ["a", "b"], "fitness": [1, 1]},
        mutation={"rate": "where(land == 2, 30, 0.1)", "fraction": 0.1},
        motion__diffusion=0.2,
        initial__y=UNIFORM,
        run__agents=20_000,
    )
    expected = 2 * np.where(values == 2, 30, 0.1).mean()
    assert_mean(metapop.simulate(spec).summary.iloc[-1], "mutations", expected, bias=0.01)


def test_the_figure_has_the_cells_and_names_the_classes(land):
    values = [[11, 210], [17, 17], [11, 11]]
    axes, bar = field_figure(scenario(**land(values))).axes
    corners = axes.collections[0].get_coordinates().reshape(-1, 2)
    np.testing.assert_allclose(corners, [(e, n) for n, e in itertools.product([0, 0.5, 1], np.arange(4) / 3)])
    assert [label.get_text() for label in bar.get_yticklabels()] == ["11", "17", "210"]


@pytest.mark.parametrize(
    ("values", "points", "boundary", "places", "expected"),
    [
        ([1, 0, 0, 0], [0, 0.25, 0.5, 0.75], "periodic", [0.1, 0.8, 0.9], [1, 0, 1]),
        ([0, 1, 2, 0], [-0.25, 0.25, 0.75, 1.25], "absorb", [0, 0.5, 1], [1, 2, 2]),
        (np.float32([0.1, 0.2]), [0.25, 0.75], "open", [0, 1], [0.1, 0.2]),
    ],
    ids=["across a seam", "on a wall", "in single precision"],
)
def test_the_class_at_the_ends_is_that_which_people_expect(land, values, points, boundary, places, expected):
    first = scenario(**land(values, points, boundary=boundary)).fields["land"]
    assert Evaluator(y=[np.array(places, float)])(field_node(first)).tolist() == expected
    # As a result folder keeps it.
    again = scenario(**land(first.values, *first.points, boundary=boundary)).fields["land"]
    assert again.digest == first.digest


def test_a_group_mean_that_reads_classes_keeps_its_payoffs(land):
    fitness = "group_mean(land*k + 1, k = a, among = 3)"
    spec = scenario(**land([1, 2, 5]), game__fitness=[fitness, 0], initial__y=0.5)
    payoffs = averaged_in(spec.game.entries[0].node)
    assert sorted(Evaluator(y=[0.9])(payoff) for payoff in payoffs) == [1, 6, 11, 16]
