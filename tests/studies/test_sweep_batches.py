"""Runs that go through the engine together give what each gives alone."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import erf
from support import assert_mean, game_of, scenario

import metapop
from metapop.accuracy import plan
from metapop.accuracy.gentleness import are_gentle
from metapop.engine import size
from metapop.runs.checkpoints import Checkpoints
from metapop.studies import sweep_rows, sweep_runs, sweep_steps
from metapop.studies.sweep_points import Point, Substitution
from metapop.vector import linking
from metapop.vector.memory import BLOCK

UNIFORM = {"distribution": "dirichlet", "alpha": 1}
MOVING = {"motion": {"drift": "g*a - y", "diffusion": "g"}, "space__range": [-1, 1]}
JUMPS = {"mutation": {"rate": "g", "fraction": "g/4", "negative_fitness": "clip"}}
KINDS = {
    "jumps": MOVING | JUMPS | {"run__agents": 700},
    "several blocks": MOVING | JUMPS | {"run__agents": BLOCK + 9, "mutation__clock": "pairwise"},
    "local bounds": MOVING | JUMPS | {"mutation__rate": "g*y^2"},
    "substeps": MOVING | JUMPS | {"motion__drift": "where(a > 0.5, g, -g)"},
    "mixing": MOVING | {"mixing": {"rate": 1, "cell": 0.3}, "run__agents": 700},
    "turnover": MOVING | {"turnover": {"colonisation": "9*g*a", "extinction": 1, "cell": 1, "founders": 3}},
    "finite": JUMPS | {"population": {"size": 7, "intensity": "g"}, "mixing__rate": 1},
    "generations": {"population": {"size": 9, "process": "wright-fisher", "intensity": "g/9"}},
    "adaptive": {},
    "one path": {"initial__x": [0.5, 0.5], "run__steps": 64, "run__agents": 10**9},
}
pytestmark = pytest.mark.may_warn("")


def model(**changes):
    game = {"game__payoff": [["-g/4", "2*g"], [1, 0.5]], "parameters": {"g": 1}, "initial__x": UNIFORM}
    return scenario(**(game | {"run__agents": 5, "run__duration": 2, "record__frames": 3} | changes))


@pytest.fixture
def batches(monkeypatch):
    """The sizes of those that are run from here on. Even a few points then go together."""
    sizes, together = [], sweep_rows._rows_together
    monkeypatch.setattr(sweep_steps, "_FEWEST_FOR_LANES", 2)
    monkeypatch.setattr(
        sweep_rows, "_rows_together", lambda *call: sizes.append(len(call[0])) or together(*call)
    )
    return sizes


def assert_as_alone(spec, table, keys=("parameters.g",)):
    for _, row in table.iterrows():
        changes = {key: row[key] for key in keys}
        alone = metapop.simulate(spec, overrides=changes, seed=row["seed"], steps=row["steps"])
        last = alone.summary.iloc[-1]
        np.testing.assert_array_equal(row[last.index].to_numpy(float), last)
        assert set(row["warnings"].splitlines()) <= set(alone.warnings)
        assert ("negative" in row["warnings"]) == any("negative" in text for text in alone.warnings)


@pytest.mark.long
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "adaptive"])
def test_a_row_has_the_bits_of_its_run_alone(kind, batches):
    spec, values = model(**KINDS[kind]), np.linspace(0.5, 1, 8)
    table = metapop.sweep(spec, {"g": values}, replicates=2, independent=True, threads=2)
    assert max(batches) > 4 and (table["error"] == "").all()
    assert_as_alone(spec, table.iloc[[0, 3, 5, 8, 15]])


@pytest.mark.long
@pytest.mark.parametrize("kind", ["jumps", "mixing", "turnover", "finite", "several blocks", "adaptive"])
def test_a_replicate_has_the_bits_of_its_run_alone(kind):
    result = metapop.simulate(model(**KINDS[kind]), replicates=30, threads=1)
    for _, rows in list(result.replicates.groupby("replicate"))[11::6]:
        alone = metapop.simulate(result.scenario, replicates=1, seed=rows["seed"].iloc[0]).replicates
        np.testing.assert_array_equal(rows.iloc[:, 2:], alone.iloc[:, 2:])
    each = result.replicates.groupby("time")
    np.testing.assert_allclose(result.summary["a_mean"], each["a_mean"].mean())
    np.testing.assert_allclose(result.summary["outside"], each["outside"].mean())
    threaded = metapop.simulate(result.scenario, threads=3)
    pd.testing.assert_frame_equal(threaded.summary, result.summary, check_exact=True)


@pytest.mark.long
def test_a_range_is_planned_at_its_corners_and_compiled_once(batches, monkeypatch):
    spec = model(**KINDS["jumps"], parameters__h=0.1, mutation__fraction="h")
    metapop.simulate(spec)
    monkeypatch.setattr(size, "_MOST_IN_A_BATCH", 5 * 700)
    plans, kernels = plan._plan.cache_info().misses, len(linking._kernels)
    metapop.sweep(spec, {"g": np.linspace(0.6, 0.9, 6), "h": np.linspace(0.11, 0.2, 6)})
    assert plan._plan.cache_info().misses == plans + 5
    assert len(linking._kernels) <= kernels + 4 and len(batches) == 8


@pytest.mark.long
def test_the_points_of_the_papers_model_seldom_need_plans_of_their_own():
    plans = plan._plan.cache_info().misses
    metapop.sweep("drift_mutation", {"G": np.linspace(0.5, 1.5, 200)}, agents=10)
    assert plan._plan.cache_info().misses - plans < 10


@pytest.mark.long
def test_a_point_between_the_representatives_gets_the_steps_that_it_needs(batches):
    """Only near g = 0.25 is the pull to 0 strong. The variance is that of Ornstein and Uhlenbeck."""
    motion = {"drift": "-(0.1 + 10*exp(-(100*(g - 0.25))^2))*y", "diffusion": 1}
    spec = model(game__payoff=[[0, 0], [0, 0]], motion=motion, run__duration=10, run__agents=2000)
    table = metapop.sweep(spec, {"g": np.linspace(0, 1, 21)})
    assert table["steps"][5] > table["steps"][0] and table["steps"].nunique() == 2
    assert table["y_sd"][5] == pytest.approx(np.sqrt(1 / 20.2), rel=4 / np.sqrt(4000))


@pytest.mark.long
def test_a_narrow_zone_that_only_a_few_paths_of_an_inner_point_meet(batches):
    """A twentieth starts in a trap, where the law is nearly normal, with the variance σ²/2k."""
    starts = [{"weight": weight, "x": [0.5, 0.5], "y": y} for weight, y in [(19, 9), (1, -2.5)]]
    motion = {"drift": "-300*(y - g)*exp(-((y - g)/0.2)^2)", "diffusion": 0.3}
    spec = model(motion=motion, observables={"near": "abs(y - g) < 0.02"}, run__agents=8000)
    spec = metapop.load_scenario(spec, {"initial": starts})
    row = metapop.sweep(spec, {"g": np.linspace(-5, 5, 9)}).iloc[2]
    assert_mean(row, "near", 0.05 * erf(0.02 * np.sqrt(300) / 0.3))


@pytest.mark.long
def test_a_wide_habitat_that_holds_a_few_at_an_inner_point_alone(batches):
    """Rock-paper-scissors keeps the product of the frequencies, however fast it goes there."""
    cycle = [[f"{k}*2*exp(-(y - g)^2)" for k in row] for row in [[0, -1, 1], [1, 0, -1], [-1, 1, 0]]]
    starts = [{"weight": weight, "x": [0.6, 0.2, 0.2], "y": y} for weight, y in [(9, 30), (1, -5)]]
    spec = game_of(cycle, parameters={"g": 0}, motion__diffusion=0.01, observables={"kept": "a*b*c"})
    changes = {"initial": starts, "run.duration": 100, "run.agents": 200}
    table = metapop.sweep(spec, {"g": np.linspace(-10, 10, 9)}, overrides=changes)
    np.testing.assert_allclose(table["kept_mean"], 0.024, rtol=1e-3)


@pytest.mark.parametrize(
    ("drift", "expected"),
    [
        ("g*atan(y) + a^3*sin(t)", [True, True]),
        ("exp(-(y/g)^2)", [True, False]),
        ("tanh(10*(a - 0.5)/g)", [True, False]),
        ("sin(t/g)", [True, False]),
        ("where(y > 1/g, 1, 2) + (t > 1)", [False, True]),
        ("-y*y*y/(100*g^2)", [True, False]),
    ],
)
def test_formulas_are_gentle_unless_a_step_could_pass_over_a_feature(drift, expected):
    points = [
        Point.of(metapop.load_scenario(model(motion={"drift": drift, "diffusion": 0.1}), g=g))
        for g in (2, 0.01)
    ]
    constants, extents = np.array([point.constants for point in points]), np.array([[[-5, 5]]] * 2)
    assert are_gentle(points[0].program, constants, extents, 256).tolist() == expected


@pytest.mark.long
def test_points_that_fail_or_have_no_noise_leave_the_others_as_they_are(batches):
    spec = model(motion={"drift": "sqrt(abs(g - 3) - t/9)", "diffusion": "g - 5"}, mixing__rate="0*sqrt(g)")
    table = metapop.sweep(spec, {"g": np.arange(-1.0, 20)}).set_index("parameters.g", drop=False)
    assert "mixing.rate" in table["error"][-1] and "motion.drift" in table["error"][3]
    assert (table["error"] != "").sum() == 2 and pd.isna(table["steps"][5])
    assert_as_alone(spec, table.loc[[0, 2, 4, 13]])


@pytest.mark.long
@pytest.mark.parametrize(
    "vary",
    [
        {"parameters.s": [0, 1], "parameters.r": [0, 1]},
        {"run.sampling": ["random", "sobol"], "run.agents": [32, 33], "run.duration": [1, 2]},
        {"mixing.rate": [0, 1, 2], "population.size": [4, 5]},
    ],
)
def test_points_that_differ_in_more_than_their_slots_go_apart(vary, batches):
    sections = {"motion__diffusion": "s", "mutation": {"rate": "r", "fraction": 0.5}, "game__baseline": 9}
    spec = model(parameters={"g": 1, "s": 1, "r": 1}, run__steps=64, population__intensity=0.1, **sections)
    table = metapop.sweep(spec, vary | {"g": [0.5, 1]})
    assert max(batches) == 2
    assert_as_alone(spec, table, [*vary, "parameters.g"])


def test_numbers_put_into_formulas_give_what_reading_does():
    fitness = ["group_mean(k*c - g, k = a, among = 3)", "c*y"]
    parameters = {"g": 1, "c": "exp(g)/3", "v": "g*y - c"}
    spec = scenario(
        game__fitness=fitness,
        game__baseline="c",
        parameters=parameters,
        motion__drift="v",
        mutation={"rate": "(g - 1)^2", "fraction": "g/4"},
    )
    read = {g: ({"parameters.g": g}, metapop.load_scenario(spec, g=g)) for g in (0.1, 0.9, 1.3, 1.0, 3.5)}
    substitution = Substitution.between([read[0.1], read[0.9], read[3.5]])
    found, expected = substitution.at(read[1.3][0]), Point.of(read[1.3][1])
    assert (found.program, found.constants.tolist()) == (expected.program, expected.constants.tolist())
    for part in ("terms", "parameters", "document"):
        assert getattr(found.scenario, part) == getattr(expected.scenario, part)
    # A rate of 0, and a fraction that is not valid.
    assert substitution.at(read[1.0][0]) is None and substitution.at({"parameters.g": 5}) is None
    others = [(settings, metapop.load_scenario(one, duration="g")) for settings, one in read.values()]
    assert Substitution.between(others[:2]) is None


@pytest.mark.long
def test_an_interrupted_sweep_goes_on_in_other_batches(batches, tmp_path, monkeypatch):
    spec, vary, of_batch = model(**KINDS["finite"]), {"g": np.linspace(0.5, 1, 12)}, sweep_runs.rows_of_batch
    options = {"replicates": 3, "figures": False, "out": tmp_path / "out"}
    expected = metapop.sweep(spec, vary, replicates=3)

    def until_the_third(*call):
        if len(batches) == 2:
            raise KeyboardInterrupt
        return of_batch(*call)

    batches.clear()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(size, "_MOST_INTERACTING", 5 * 7)
        patch.setattr(Checkpoints, "is_due", lambda *_: False)
        patch.setattr(sweep_runs, "rows_of_batch", until_the_third)
        metapop.sweep(spec, vary, **options)
    table = metapop.sweep(spec, vary, resume=True, **options)
    assert batches == [7, 7, 22]
    pd.testing.assert_frame_equal(table, expected, check_exact=True)
