"""At default settings each solver is within 1% of the spread, and within its stated error, or it warns."""

import os

import numpy as np
import pytest
from families import chance
from paper_reference import REFERENCE
from scipy.integrate import quad
from scipy.special import erf, erfc, expit, ndtr
from solvers.closed_forms import ALL, FAMILIES, MESHES, Draw, Model, faults_of, moments, normal
from support import document

import metapop

SEED = int(os.environ.get("METAPOP_TEST_SEED", 0))
EVEN = {"distribution": "uniform", "low": 0, "high": 1}
ABSORBING = {"range": [0, 1], "boundary": "absorb"}


def assert_right(equation, truth, **changes):
    model = Model(document(**({"record__frames": 4} | changes)), truth)
    result = metapop.solve(model.document, equation)
    assert not result.warnings
    assert not list(faults_of(model, result))
    return result


@pytest.mark.may_warn("may be off", "not to be trusted")
@pytest.mark.long
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_models_at_random_scales(family, tmp_path):
    warned = 0
    for number in range(3):
        model = family(Draw([SEED, number, FAMILIES.index(family)], tmp_path))
        result = metapop.solve(model.document, model.equations[number % len(model.equations)])
        warned += bool(result.warnings)
        assert result.warnings or not list(faults_of(model, result)), model
    assert warned <= 1


@pytest.mark.parametrize("equation", MESHES)
def test_the_reflection_principle(equation):
    space, truth = {"range": [-20, 1], "boundary": "absorb"}, {"hit": chance(erfc(0.5**0.5))}
    assert_right(equation, truth, space=space, motion__diffusion=1, observables={"hit": "y >= 1"})


def test_nothing_of_an_even_start_is_absorbed_at_first():
    left = sum(8 / (k * np.pi) ** 2 * np.exp(-((k * np.pi) ** 2) / 2) for k in (1, 3))
    settings = {"space": ABSORBING, "initial__y": EVEN, "observables": {"inside": "y > 0 and y < 1"}}
    result = assert_right("fokker-planck", {"inside": chance(left)}, motion__diffusion=1, **settings)
    assert result.summary["inside_mean"][0] == pytest.approx(1, abs=1e-12)


@pytest.mark.long
def test_selection_goes_on_at_an_absorbing_wall():
    """Three tenths end on the wall where a takes over."""
    settings = {"space": ABSORBING, "initial__y": 0.3, "game__fitness": ["y >= 1", 0], "run__duration": 40}
    assert_right("fokker-planck", {"a": (0.65, 0.21**0.5 / 2)}, motion__diffusion=1, **settings)


@pytest.mark.long
def test_a_wall_stops_every_axis():
    """v is a clock that runs until u reaches the wall."""
    mean, square = (quad(lambda t, k=k: k * t ** (k - 1) * erf((2 * t) ** -0.5), 0, 1)[0] for k in (1, 2))
    space = {"axes": ["u", "v"], "range": [[-20, 1], [-5, 5]], "boundary": ["absorb", "open"]}
    motion = {"drift": [0, 1], "diffusion": [1, 0]}
    assert_right("fokker-planck", {"v": (mean, (square - mean**2) ** 0.5)}, space=space, motion=motion)


@pytest.mark.parametrize("equation", ALL)
def test_a_path_that_only_grazes_a_wall_is_absorbed(equation):
    space = {"range": [-2, 0.9999], "boundary": "absorb"}
    assert_right(equation, {"y": (0.9999, 0)}, space=space, motion__drift="cos(t)", run__duration=3)


@pytest.mark.long
@pytest.mark.parametrize("equation", MESHES)
def test_root_noise_on_an_open_axis_stays_above_zero(equation):
    """Feller's diffusion has died out by t = 1 with the chance exp(-2 y)."""
    truth = {"y": (0.5, 0.5**0.5), "dead": chance(np.exp(-1))}
    assert_right(equation, truth, motion__diffusion="sqrt(y)", initial__y=0.5, observables={"dead": "y <= 0"})


def test_a_small_spread_far_from_zero():
    motion = {"drift": "3e5 - y", "diffusion": 0.02}
    assert_right(
        "fokker-planck", {"y": (3e5, 0.02 / 2**0.5)}, motion=motion, initial__y=3e5, run__duration=300
    )


@pytest.mark.long
def test_a_brief_pulse_of_mutation():
    mutation = {"rate": [[0, "where(abs(t/0.7 - 0.4) < 1e-6, 1e6, 0)"], [0, 0]], "fraction": 0.5}
    mean, square = 0.5 * np.exp(-0.7), 0.25 * np.exp(-1.05)
    truth = {"a": (mean, (square - mean**2) ** 0.5)}
    assert_right("fokker-planck", truth, game__fitness=[1, 1], mutation=mutation)


def test_a_narrow_habitat_on_the_way():
    fitness = ["(y > 0.33)*(y < 0.33001)*1e5", 0]
    assert_right("replicator-mutator", {"a": (expit(1), 0)}, game__fitness=fitness, motion__drift=1)


def test_a_narrow_observable():
    mean, square = (1e-3 * np.exp(-1 / (2 + w)) / (k * (2 + w)) ** 0.5 for k, w in ((1, 1e-6), (2, 5e-7)))
    truth, observables = {"g": (mean, (square - mean**2) ** 0.5)}, {"g": "exp(-((y - 1)/0.001)^2)"}
    assert_right("fokker-planck", truth, motion__diffusion=1, observables=observables)


def test_a_tiny_spread_in_a_wide_window():
    settings = {"motion__diffusion": 1e-6, "observables": {"far": "y > 1e-6"}}
    assert_right("feynman-kac", {"far": chance(ndtr(-1))}, **settings)


@pytest.mark.long
def test_what_mutated_in_outlives_a_time_of_being_very_rare():
    """Half of a becomes b at first. Then the log odds of b fall by 900, and rise by 900."""
    game = {"strategies": ["a", "b"], "fitness": [1, "where(t < 1, 1, where(t < 2, -899, 901))"]}
    mutation = {"rate": [[0, "where(t < 1, log(2), 0)"], [0, 0]], "fraction": 1}
    settings = {"game": game, "mutation": mutation, "initial__x": [1, 0], "run__duration": 3}
    assert_right("replicator-mutator", {"b": (0.5, 0)}, **settings)


@pytest.mark.long
def test_a_mesh_brings_back_a_frequency_from_far_below_1e_30():
    """With noise in the fitness, the log odds at the end are normal."""
    truth = {"a": moments(lambda z: expit(20 * z / 3**0.5), normal, -9, 9, [0])}
    fitness = ["where(t < 0.5, -200, 200) + 20*y", 0]
    assert_right("fokker-planck", truth, game__fitness=fitness, motion__diffusion=1, record__frames=1)


@pytest.mark.may_warn("the mesh is too coarse", "the least that a mesh follows")
@pytest.mark.long
def test_a_frequency_too_rare_for_a_mesh_is_warned_of():
    mutation = {"rate": [[0, 1e-3], [0, 0]], "fraction": 0.1}
    settings = document(game__fitness=["where(t < 0.5, 0, 4000)", 2000], mutation=mutation, record__frames=4)
    assert any("1e-300" in text for text in metapop.solve(settings, resolution=32).warnings)


@pytest.mark.long
def test_a_frequency_that_vanishes_for_good_is_not_warned_of():
    settings = document(game__fitness=[2, 1], mutation={"rate": 0.05, "fraction": 0.001}, initial__x=[0, 1])
    assert not metapop.solve(settings, overrides={"run.duration": 40, "record.frames": 4}).warnings


@pytest.mark.long
def test_a_patch_that_few_starts_lie_in():
    share, gain = 2e-5, expit(10) - 0.5
    truth = {"a": (0.5 + share * gain, gain * chance(share)[1])}
    settings = {"game__fitness": ["where(abs(y - 0.3) < 1e-5, 10, 0)", 0], "initial__y": EVEN}
    assert_right("replicator-mutator", truth, **settings)


@pytest.mark.long
@pytest.mark.parametrize(("equation", "noise"), [("replicator-mutator", 0), ("fokker-planck", 0.1)])
def test_an_invader_that_is_seeded_in_a_small_patch(equation, noise):
    seeded, share, grown = "0.5*(abs(y - 0.3) < 1e-5)", 2e-5, expit(1)
    truth = {"a": (share * grown, grown * chance(share)[1])}
    initial = {"x": [seeded, f"1 - {seeded}"], "y": EVEN}
    assert_right(equation, truth, game__fitness=[2, 1], initial=initial, motion__diffusion=noise)


@pytest.mark.may_warn("give the starts as a table")
@pytest.mark.long
def test_a_minor_mode_of_a_density_is_within_the_stated_error():
    density, share = "exp(-(y^2 + z^2)/2e-4) + 0.001*exp(-((y - 4)^2 + (z - 4)^2)/2e-4)", 1 / 1001
    settings = document(space={"axes": ["y", "z"]}, initial={"density": density}, record__frames=1)
    last = metapop.solve(settings, "replicator-mutator").summary.iloc[-1]
    assert abs(last["y_mean"] - 4 * share) < last["y_error"] < 1e-3
    assert abs(last["y_sd"] - np.hypot(0.01, 4 * chance(share)[1])) < last["y_sd_error"] < 0.01


@pytest.mark.long
def test_the_grain_of_a_sampled_density_is_stated():
    initial = {"x": {"distribution": "dirichlet", "alpha": [1, 1]}, "y": EVEN}
    settings = document(initial=initial, space={"range": [0, 1]}, record__frames=1)
    density = metapop.solve(settings, "replicator-mutator").density
    error = np.abs(density[-1] - 1 / density[-1].size).sum()
    assert density.attrs["l1_error"][-1] == pytest.approx(float(error), rel=0.2)
    assert error < 0.2


@pytest.mark.long
def test_a_spread_that_is_owed_to_rare_starts():
    """Those four standard deviations out end in the other well."""
    share, start = ndtr(-4), {"distribution": "normal", "mean": 0.4, "sd": 0.1}
    truth = {"y": (1 - 2 * share, 2 * chance(share)[1])}
    settings = {"motion__drift": "y - y^3", "initial__y": start, "run__duration": 25, "record__frames": 1}
    assert_right("replicator-mutator", truth, **settings)


@pytest.mark.long
@pytest.mark.may_warn("is left out")
def test_a_formula_may_fail_where_nobody_starts():
    def solved(mean):
        start = {"distribution": "normal", "mean": mean, "sd": 1}
        settings = document(initial__y=start, observables={"size": "log(y)"}, record__frames=1)
        return metapop.solve(settings, "replicator-mutator")

    assert not solved(10).warnings
    assert solved(5).warnings[0].startswith("initial: the last 1e-05")
    with pytest.raises(metapop.RunError, match=r"observables\.size"):
        solved(2)


@pytest.mark.long
def test_a_mixture_of_every_kind_of_start(tmp_path):
    (table := tmp_path / "starts.csv").write_text("a,b,y\n0.1,0.9,1\n0.3,0.7,2\n")
    parts = [
        {"weight": 0.1, "x": [1, 0], "y": 0},
        {"weight": 0.2, "file": str(table)},
        {"weight": 0.3, "density": "a*exp(-y^2)"},
        {"weight": 0.4, "x": ["y", "1 - y"], "y": EVEN},
    ]
    mean, square = np.array([[1, 0.2, 2 / 3, 1 / 2], [1, 0.05, 1 / 2, 1 / 3]]) @ [0.1, 0.2, 0.3, 0.4]
    assert_right("replicator-mutator", {"a": (mean, (square - mean**2) ** 0.5)}, initial=parts)


def test_the_backward_map_has_the_summary_at_the_start():
    """The two are computed from opposite ends of time."""
    motion, space = {"drift": "t - y^3", "diffusion": 0.5}, {"range": [-2.5, 2.5]}
    settings = document(motion=motion, space=space, record={"frames": 2, "y_bins": 5}, initial__y=1)
    result = metapop.solve(settings, "feynman-kac", resolution=32)
    np.testing.assert_allclose(result.grids["y_mean"].sel(y=1), result.summary["y_mean"], atol=1e-5)


@pytest.mark.may_warn("is left out")
@pytest.mark.long
def test_the_backward_equation_from_an_unstable_rest_point():
    """The reference has a standard error of 0.0002."""
    result = metapop.solve("mutation", "feynman-kac")
    assert result.summary["hawk_mean"].iloc[-1] == pytest.approx(REFERENCE["mutation"].hawk_mean, abs=6e-4)
    assert result.summary["hawk_error"].iloc[-1] < 1e-3
    assert not any("coarse" in text for text in result.warnings)
