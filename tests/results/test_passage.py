"""First-passage times, against closed forms and exact chains."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logit
from support import scenario, simulate

import metapop
from metapop import plots

MANY = 10_000
NEUTRAL = {"game__fitness": [1, 1], "run__agents": MANY}


def assert_share(flags, chance):
    assert abs(flags.mean() - chance) <= 4 * np.sqrt(chance * (1 - chance) / len(flags)), flags.mean()


def assert_mean_time(times, expected, bias=0.0):
    assert abs(times.mean() - expected) <= 4 * times.sem() + bias, times.mean()


def brownian(condition, duration=100, **changes):
    keys = {"motion__diffusion": 1, "run__duration": duration, "run__agents": MANY}
    return simulate(**keys | changes).first_passage(condition)


@pytest.mark.parametrize("duration", [100, 1e6])
def test_brownian_motion_follows_the_reflection_principle_however_long_the_steps(duration):
    passages = brownian("y > 1", duration)
    assert passages.index.tolist() == list(range(1, MANY + 1))
    for time in (0.2, 2.198, 100):
        assert_share(passages["time"] <= time, 2 * stats.norm.sf(time**-0.5))
    never = passages[passages["censored"]]
    assert len(never) and never["time"].isna().all() and set(never["watched_for"]) == {duration}


@pytest.mark.long
@pytest.mark.parametrize(
    "condition", ["y == 1", "abs(y - 1.001) < 0.001", "y > 1 and y < 1.002", "floor(y) > 0"]
)
def test_a_narrow_target_is_not_stepped_over(condition):
    assert_share(brownian(condition)["time"] <= 2.198, 0.5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("condition", "changes", "mean"),
    [
        ("abs(y) > 1", {}, 1),
        ("y >= 1", {"space": {"range": [0, 1], "boundary": "reflect"}}, 1),
        ("abs(y) >= 1", {"space": {"range": [-1, 1], "boundary": "absorb"}}, 1),
        # From 9.5, the target is 0.5 away across the seam, and 8.5 the other way.
        (
            "y < 1",
            {"space": {"range": [0, 10], "boundary": "periodic"}, "initial__y": 9.5, "duration": 300},
            4.25,
        ),
        ("u^2 + v^2 > 1", {"space__axes": ["u", "v"]}, 1 / 2),
        ("y > 1", {"motion__drift": 2, "run__sampling": "sobol"}, 1 / 2),
    ],
)
def test_the_mean_time_of_exit(condition, changes, mean):
    passages = brownian(condition, **changes)
    assert not passages["censored"].any()
    assert_mean_time(passages["time"], mean)


@pytest.mark.parametrize("advantage", [1, 1000])
def test_selection_crosses_at_the_logistic_time(advantage):
    result = simulate(
        game__fitness=[advantage, 0], initial__x=[1e-6, 1 - 1e-6], run__duration=30, run__agents=3
    )
    expected = (logit(0.9) - logit(1e-6)) / advantage
    np.testing.assert_allclose(result.first_passage("a > 0.9")["time"], [expected] * 3, rtol=1e-7)


@pytest.mark.long
def test_a_tie_is_no_passage_and_a_brief_peak_is_one():
    game = {"strategies": ["a", "b", "c"], "fitness": [0, 500, 1000]}
    result = simulate(game=game, initial__x=[1 - 2e-9, 1e-9, 1e-9], run__duration=10)
    assert result.first_passage("b > c")["censored"].all()
    # b is 1e-9 z / (1 + 1e-9 z^2) with z = exp(500 t), which peaks at 1.6e-5 within the second step.
    z = min(np.roots([1e-9 * 1e-5, 1e-9 * (1e-5 - 1), 1e-5]))
    assert result.first_passage("b > 1e-5")["time"].item() == pytest.approx(np.log(z) / 500, rel=1e-6)


@pytest.mark.long
def test_what_a_path_only_nears_is_never_met():
    assert simulate(game__fitness=[2, 1], run__duration=100).first_passage("a == 1")["censored"].all()
    feller = simulate(motion__diffusion="sqrt(y)", initial__y=0.5, run__agents=2000)
    assert feller.first_passage("y < 0")["censored"].all()
    assert_share(~feller.first_passage("y <= 0")["censored"], np.exp(-1))


@pytest.mark.long
def test_every_birth_of_a_moran_process_is_seen():
    population = {"size": 20, "process": "moran"}
    result = simulate(**NEUTRAL, population=population, initial__x=[0.1, 0.9], run__duration=1000)
    assert_share(~result.first_passage("a >= 0.3")["censored"], 1 / 3)
    # From k of N, given that it fixes: (N - k)/k times the sum of j/(N - j) to k, plus N - 1 - k.
    expected = 18 / 2 * (1 / 19 + 2 / 18) + 17
    fixed = result.first_passage("fixed_a")
    assert_mean_time(fixed["time"].dropna(), expected)
    assert (~fixed["censored"]).mean() == pytest.approx(result.summary["fixed_a_mean"].iloc[-1])


@pytest.mark.long
@pytest.mark.parametrize("jumps", [{}, {"mutation": {"rate": 0.1, "fraction": 0}}])
def test_every_generation_is_seen(jumps):
    population = {"size": 2, "process": "wright-fisher"}
    times = simulate(**NEUTRAL, **jumps, population=population, run__duration=2000).first_passage("a*b == 0")[
        "time"
    ]
    for generation in (1, 2, 3):
        assert_share(abs(times - generation) < 1e-9, 0.5**generation)


@pytest.mark.long
def test_a_condition_on_a_count_is_exact():
    result = simulate(game__fitness=[1, 1], population__size=100, initial__x=[0.3, 0.7], run__agents=500)
    times = result.first_passage("100*a == 29")["time"]
    assert times.count() > 250 and times.equals(result.first_passage("100*a < 29.5")["time"])


def test_a_jump_is_seen_at_its_own_time(small_result):
    second_jumps = small_result.mutations.groupby("AgentID").nth(1).set_index("AgentID")["time"].sort_index()
    found = small_result.first_passage("mutations >= 2", agents=200)["time"].dropna()
    np.testing.assert_allclose(found, second_jumps)


@pytest.mark.long
def test_a_visit_that_selection_undoes_at_once_is_seen():
    mutation = {"rate": [[0, 0.001], [0, 0]], "fraction": 0.5}
    result = simulate(game__fitness=[1000, 0], mutation=mutation, initial__x=[1, 0], run__agents=MANY)
    assert_share(result.first_passage("a < 0.6")["time"] < 0.5, -np.expm1(-0.5))


@pytest.mark.long
def test_no_tracked_path_is_seen_there_before_its_passage(small_result):
    passages = small_result.first_passage("moved_right")
    assert passages.equals(small_result.first_passage("y > G"))
    recorded = small_result.trajectories.query("y > 1.01").groupby("AgentID")["time"].min()
    assert len(recorded) > 50 and (passages["time"][recorded.index] <= recorded).all()


@pytest.mark.long
def test_all_replicates_that_turn_over_are_watched():
    result = simulate(
        turnover__extinction=2, run={"agents": 2500, "replicates": 4, "duration": 10, "seed": 1}
    )
    times = result.first_passage("replacements >= 2")["time"]
    assert times.index.names == ["replicate", "AgentID"] and len(times) == MANY
    assert_mean_time(times, 1)


@pytest.mark.may_warn("no standard errors")
@pytest.mark.long
def test_mixing_is_followed_between_the_steps_of_the_run():
    start = {"x": ["y < 0", "y >= 0"], "y": {"distribution": "uniform", "low": -1, "high": 1}}
    changes = {"space__range": [-1, 1], "mixing": {"rate": 1, "cell": 2}, "initial": start}
    result = simulate(**changes, run__agents=100, run__duration=100)
    mean = result.summary["a_mean"].iloc[0]
    assert result.first_passage("a == 0.2")["censored"].mean() == pytest.approx(mean)
    assert result.first_passage("a > 0.2")["time"].max() == pytest.approx(-np.log(1 - 0.2 / mean), abs=0.005)


@pytest.mark.may_warn("was set during the run")
def test_a_run_that_was_set_by_hand_gives_bounds():
    model = metapop.MetapopModel(scenario(motion__drift=1, run__agents=2, record__frames=4))
    next(iter(model.agents)).y = 0.5
    model.run_model()
    with pytest.warns(metapop.MetapopWarning, match="time_at_most"):
        bounds = model.result().first_passage("y > 1.1")
    assert list(bounds) == ["time_at_most", "seen"] and bounds["seen"].tolist() == [True, False]
    assert bounds["time_at_most"].iloc[0] == 0.75
    assert "lower bound" in plots.plot_first_passage(model.result(), "y > 1.1").lines[0].get_label()


def test_an_unfinished_run_is_watched_as_far_as_it_went():
    model = metapop.MetapopModel(scenario(motion__drift=1, record__frames=4))
    model.step()
    assert model.result().first_passage("y > 0.3")[["censored", "watched_for"]].iloc[0].tolist() == [
        True,
        0.25,
    ]


def test_faulty_conditions():
    result = simulate(motion__drift=-1, initial__y=0.5)
    with pytest.raises(metapop.ScenarioError, match="condition: "):
        result.first_passage("hwak > 0.9")
    with pytest.raises(ValueError, match=r"not a number for subpopulation 1 at t = 0\.5"):
        result.first_passage("sqrt(y) > 1")
