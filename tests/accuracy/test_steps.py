"""Choosing steps, estimating their error, and warning of coarse ones."""

import re

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from support import assert_mean, assert_same, assert_sd, final, scenario, simulate

import metapop
from metapop import MetapopModel, load_scenario
from metapop.accuracy import check
from metapop.accuracy.estimate import estimate
from metapop.accuracy.evidence import Evidence
from metapop.accuracy.plan import make_plan
from metapop.accuracy.tolerances import tolerances_of
from metapop.accuracy.trial import BY_FINER, FINER, Trial
from metapop.formulas.features import switch_times
from metapop.results.step_error import step_error, step_error_remark

pytestmark = pytest.mark.usefixtures("equal_steps")

LARGE_PAYOFFS = {"game__payoff": [[-750, 500], [0, 250]], "initial__x": [0.9, 0.1], "run__duration": 10}


@pytest.mark.parametrize("scheme", ["heun", "euler"])
def test_payoffs_in_the_hundreds(scheme):
    result = simulate(**LARGE_PAYOFFS, run__scheme=scheme)
    assert result.summary["a_mean"].iloc[-1] == pytest.approx(0.25, abs=1e-6)
    assert not result.warnings


@pytest.mark.long
def test_a_drift_that_long_steps_would_blow_up():
    row = final(motion__drift="-y^3", initial__y=40, run__duration=10)
    assert row["y_mean"] == pytest.approx((1 / 1600 + 20) ** -0.5, abs=1e-3)


def test_a_fast_return_to_the_mean_keeps_its_spread():
    assert_sd(final(motion={"drift": "-100*y", "diffusion": 1}, run__agents=40_000), "y", np.sqrt(1 / 200))


def test_a_season_that_every_default_step_would_skip():
    row = final(game__fitness=["cos(2*pi*t) / 100", 0], run__duration=512)
    assert row["a_mean"] == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize(
    ("gap", "integral"),
    [
        ("3*(t > 0.3)", 2.1),
        ("1000*(0.5004 < t < 0.5014)", 1),
        ("sign(sin(100*t))", 32 * np.pi / 100 - 1),
        ("floor(3*t)", 1),
    ],
)
def test_steps_are_cut_where_a_formula_switches_in_time(gap, integral):
    result = simulate(game__fitness=[gap, 0])
    assert result.summary["a_mean"].iloc[-1] == pytest.approx(expit(integral), abs=1e-8)
    assert result.info["steps"] <= 1024


@pytest.mark.parametrize("alpha", [0.1, 0.01])
def test_two_candidates_in_a_step_are_as_rare_as_alpha_asks(alpha):
    changes = {"game__fitness": [2, 2], "mutation": {"rate": 5, "fraction": 0.1}, "run__alpha": alpha}
    steps = make_plan(scenario(**changes)).steps
    assert stats.poisson.sf(1, 20 / steps) < alpha / 100 < stats.poisson.sf(1, 20 / (steps - 256))


@pytest.mark.parametrize("name", ["random_motion", "drift", "mutation", "drift_mutation"])
def test_the_papers_experiments_need_only_its_256_steps(name):
    plan = make_plan(load_scenario(name))
    assert (plan.steps, plan.warnings) == (256, ())


@pytest.mark.may_warn("steps are too coarse", "the step was too coarse")
@pytest.mark.parametrize(
    "changes",
    [
        {**LARGE_PAYOFFS, "run__steps": 10},
        {**LARGE_PAYOFFS, "run__steps": 256, "run__scheme": "euler"},
        {"motion": {"drift": "-30*y", "diffusion": 1}, "run__steps": 20},
        {"game__fitness": ["cos(2*pi*t)", 0], "run__duration": 8, "run__steps": 4},
    ],
)
def test_coarse_steps_are_reported(changes):
    assert any(re.match(r"run\.steps: .*too coarse", warning) for warning in simulate(**changes).warnings)


def test_a_subpopulation_that_the_trial_never_saw_is_still_watched():
    model = MetapopModel(scenario(game__payoff=[["-750*y", "500*y"], [0, "250*y"]]))
    next(iter(model.agents)).y = 9
    with pytest.raises(metapop.RunError, match=r"run\.steps: 256 steps are too coarse .* set 1,024 or more"):
        model.run_model()


def with_a_rare_kind(strength, **changes):
    """One in 10,000 has payoffs that 256 steps cannot follow, and no path of the trial is one of them."""
    parts = [{"weight": weight, "x": [0.9, 0.1], "y": y} for weight, y in ((9999, 0), (1, strength))]
    keys = {
        "game__payoff": [["-3*y", "2*y"], [0, "y"]],
        "observables": {"rare": "y > 0", "its_a": "a*(y > 0)"},
    }
    return scenario(**keys, initial=parts, run__agents=30_000, record__frames=2, **changes)


def test_a_run_that_finds_its_chosen_steps_too_coarse_starts_again_with_more(tmp_path):
    spec = with_a_rare_kind(1500)
    assert make_plan(spec).steps == 256
    result = metapop.simulate(spec, out=tmp_path / "run", figures=False)
    last = result.summary.iloc[-1]
    assert last["its_a_mean"] / last["rare_mean"] == pytest.approx(1 / 4, abs=1e-6) and not result.warnings
    assert_same(metapop.simulate(result.scenario), result)


@pytest.mark.may_warn("the step was too coarse")
def test_if_more_do_not_help_it_is_refused_and_given_steps_are_warned_of(tmp_path):
    # The second finds what the first has saved.
    for _ in range(2):
        with pytest.raises(metapop.RunError, match=r"run\.steps: 16,384 steps are too coarse"):
            metapop.simulate(with_a_rare_kind(1e5), out=tmp_path / "run")
    assert "too coarse" in metapop.simulate(with_a_rare_kind(1e5, run__steps=256)).warnings[0]


FAR_FROM_ZERO = {"motion": {"drift": "300 - y", "diffusion": 0.02}, "initial__y": 300, "run__duration": 300}


def test_a_quantity_that_should_stay_at_zero_is_not_held_to_its_own_error():
    game = {"strategies": ["a", "b", "c"], "payoff": [[0, -1, 1], [1, 0, -1], [-1, 1, 0]]}
    changes = {"initial__x": [0.5, 0.3, 0.2], "observables": {"lost": "a*b*c - 0.03"}, "run__duration": 20}
    result = simulate(game=game, **changes)
    assert result.summary["lost_mean"].abs().max() < 1e-6 and result.info["steps"] <= 4096
    assert not result.warnings


def test_a_small_spread_far_from_zero():
    assert_sd(final(**FAR_FROM_ZERO, run__agents=40_000), "y", 0.02 / np.sqrt(2))


@pytest.mark.may_warn("steps are too coarse")
def test_given_steps_stay_and_the_warning_names_the_quantity_and_the_size():
    result = simulate(**FAR_FROM_ZERO, run__steps=1024)
    # The stationary variance of Heun's steps.
    h = 300 / 1024
    error = 0.02 * (0.5**0.5 - np.sqrt(h * (1 - h / 2) ** 2 / (1 - (1 - h + h * h / 2) ** 2)))
    size = float(re.search(r"^run\.steps: .* the spread of y is off by about (\S+)", result.warnings[0])[1])
    assert result.info["steps"] == 1024
    assert error < size < 2.5 * error


@pytest.mark.may_warn("steps are too coarse")
def test_an_observable_is_checked_though_the_axis_is_right():
    # Each axis alone is exact at any step. What Euler's steps get wrong is the lag between them.
    changes = {
        "space__axes": ["u", "v"],
        "motion": {"drift": ["cos(t)", 0], "diffusion": [[30, 0], [30, 0]]},
        "initial__y": {"distribution": "normal", "mean": 0, "sd": [0.1, 0]},
        "run": {"duration": 3, "steps": 64, "scheme": "euler", "agents": 10},
    }
    assert not simulate(**changes).warnings
    assert "the mean of gap is off" in simulate(**changes, observables={"gap": "u - v"}).warnings[0]


@pytest.mark.long
def test_what_sums_up_the_noise_has_its_spread_from_the_first_frame():
    changes = {"space__axes": ["u", "v"], "motion": {"drift": [0, "u"], "diffusion": [1, 0]}}
    for record in ({"frames": 256}, {"times": [1e-5, 1e-3]}):
        result = simulate(**changes, record=record, run__agents=200_000)
        assert result.info["steps"] == 256
        for _, row in result.summary.iloc[1:4].iterrows():
            assert_sd(row, "v", np.sqrt(row["time"] ** 3 / 3))


@pytest.mark.may_warn("steps may be too coarse")
@pytest.mark.long
def test_a_check_too_noisy_to_tell_has_not_passed(monkeypatch):
    # Paths of a stirred fluid part for good, so that only many of them can show anything.
    stirred = {
        "space": {"axes": ["u", "v", "w"], "range": [0, "2*pi"], "boundary": "periodic"},
        "motion__drift": ["sin(w) + cos(v)", "sin(u) + cos(w)", "sin(v) + cos(u)"],
        "initial__y": {"distribution": "uniform", "low": 0, "high": 6},
        "observables": {"plain_u": "u", "plain_v": "v", "plain_w": "w"},
        "run": {"duration": 150, "steps": 2048, "agents": 10},
    }
    assert not simulate(**stirred).warnings
    monkeypatch.setattr(check, "_MOST_WORK", 1e6)
    (warning,) = simulate(**stirred, description="on a small budget").warnings
    assert re.match(
        r"run\.steps: 2,048 steps may be too coarse: the \w+ of plain_[uvw] could be off", warning
    )


@pytest.mark.long
@pytest.mark.may_warn("steps are too coarse")
def test_chaos_from_one_point_is_refused_unless_the_steps_are_given():
    lorenz = {"drift": ["10*(v - u)", "u*(28 - w) - v", "u*v - 8/3*w"]}
    changes = {"space__axes": ["u", "v", "w"], "motion": lorenz, "initial__y": 1, "run__duration": 60}
    with pytest.raises(metapop.RunError, match=r"run\.steps: .* too coarse.*shorten run\.duration"):
        simulate(**changes)
    assert "too coarse" in simulate(**changes, run__steps=10_000).warnings[0]


@pytest.mark.may_warn("steps are too coarse")
def test_the_recorded_error_covers_the_true_one_and_is_said_to_be_the_larger():
    changes = {"motion": {"drift": "-y", "diffusion": 0.1}, "initial__y": 1, "run__steps": 8}
    # Enough for the sharper estimate. The first trial is so small that its bound is partly luck.
    result = simulate(**changes, run__agents=4_000_000)
    error, last = (1 - 1 / 8 + 1 / 128) ** 8 - np.exp(-1), result.summary.iloc[-1]
    assert error < step_error(result.info, "y", 1.0, "most") < 1.5 * error
    assert_mean(last, "y", np.exp(-1) + error)
    assert "is larger than the standard error for y" in step_error_remark(result.info, ["a", "y"], last)
    assert "is larger than the standard error" in result._repr_html_()
    few = simulate(**changes, run__agents=100)
    assert not step_error_remark(few.info, ["a", "y"], few.summary.iloc[-1])


def test_the_chosen_steps_written_down_give_the_same_run_and_the_same_estimate():
    chosen = simulate(**FAR_FROM_ZERO, run__agents=100)
    again = metapop.simulate(chosen.scenario)
    assert_same(again, chosen)
    assert again.info["step_error"] == chosen.info["step_error"]


def test_switches_are_found_whatever_the_rounding():
    for duration, middle in np.random.default_rng(1).uniform(0.1, 0.9, (40, 2)).tolist():
        spec = scenario(game__fitness=[f"abs(t/{duration} - {middle}) < 0.004", 0], run__duration=duration)
        found = switch_times(spec.terms.formulas(), duration)
        assert found == pytest.approx(duration * (middle + np.array([-0.004, 0.004])), rel=1e-12)


@pytest.mark.may_warn("steps are too coarse", "the step was too coarse")
def test_steps_that_span_the_way_between_walls_are_reported():
    # Such steps, and ones a quarter as long, all give nearly the even law, and not the exponential one.
    box = {"space": {"range": [0, 1], "boundary": "reflect"}, "motion": {"drift": -1, "diffusion": 1}}
    assert any("too coarse" in text for text in simulate(**box, run__duration=1000, run__steps=16).warnings)


@pytest.mark.long
def test_an_error_that_lasts_for_a_few_frames_only():
    summary = simulate(
        motion={"drift": "(t > 160) - y", "diffusion": 0.01}, run={"duration": 300, "agents": 4000, "seed": 1}
    ).summary
    row = summary[summary["time"] > 160].iloc[0]
    assert_mean(row, "y", -np.expm1(160 - row["time"]), bias=0.01 * row["y_sd"])


def test_a_large_run_gets_a_sharper_estimate():
    changes = {"motion": {"drift": "-y", "diffusion": 1}, "run__steps": 16, "record__frames": 1}
    # The mean is 0 at any step, so all of its bound is the trial's noise.
    small, large = (simulate(**changes, run__agents=agents).info for agents in (100, 8_000_000))
    assert step_error(large, "y", 1.0, "most") < step_error(small, "y", 1.0, "most") / 2


@pytest.mark.may_warn("steps are too coarse")
def test_a_condition_that_only_long_steps_make_true():
    # Euler's steps overshoot 0, which true paths never reach.
    result = simulate(
        motion={"drift": "-2*y", "diffusion": "0.3*y"},
        initial__y=1,
        observables={"negative": "y < 0"},
        run={"duration": 4, "steps": 10, "scheme": "euler", "agents": 4000, "seed": 1},
    )
    assert step_error(result.info, "negative", 4.0, "most") > result.summary["negative_mean"].iloc[-1] > 0.1
    check_of = check.check_steps(make_plan(result.scenario).setup, 10, threads=1)
    assert check_of.seen[0, :, check_of.names.index("negative")].max() > 1


def test_paths_that_stop_early_tell_of_the_times_that_they_reach():
    setup = make_plan(scenario(motion={"drift": "-y", "diffusion": 1}, run__steps=16)).setup
    whole, early = (Trial(setup, setup.grid(16, [0, 0.25, 1]), FINER, threads=1) for _ in range(2))
    for trial, last in ((whole, 2), (early, 1)):
        trial.grow(64)
        trial.grow(4096, last)
    full, part = (estimate(t, BY_FINER, tolerances_of(setup.scenario, t, t, ease=1)) for t in (whole, early))
    np.testing.assert_allclose(part.most[:, 1], full.most[:, 1], rtol=1e-9, atol=1e-200)
    assert (early.paths, early.paths_by_time[1]) == (64, 4096) and early.spent < whole.spent / 3


@pytest.mark.long
def test_the_coarsest_steps_measure_an_error_of_order_one():
    changes = {"motion": {"drift": "-y", "diffusion": 0.1}, "initial__y": 1, "run__scheme": "euler"}
    evidence = Evidence(make_plan(scenario(**changes)).setup, 1024, threads=1)
    for trial in (evidence.coarser, evidence.coarsest):
        evidence.grow(trial, 512)
    row = evidence.judged().names.index("y")
    error = np.exp(-1) - (1 - 1 / 1024) ** 1024
    assert evidence.estimates[evidence.coarsest].likely[0, -1, row] == pytest.approx(error, rel=0.1)


@pytest.mark.long
def test_a_promise_that_costs_too_much_is_given_up_early():
    # The noise holds a layer at the switch that is far thinner than the shortest parts of steps can resolve.
    spec = scenario(
        motion={"drift": "where(y < 0, 3, -1)", "diffusion": 0.02}, initial__y=0.4, run__duration=2
    )
    with pytest.raises(metapop.RunError, match=r"too coarse: the \w+ of y .* of its spread") as refusal:
        make_plan(spec)
    assert int(re.search(r"([\d,]+) steps are", str(refusal.value))[1].replace(",", "")) <= 1024
