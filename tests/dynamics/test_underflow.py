"""Frequencies that fall far below what a float holds, and come back."""

import numpy as np
import pytest
from scipy.special import expit, logit
from support import final, game_of, simulate

import metapop

# The log odds of a fall by 2,000, and come back.
THERE_AND_BACK = {"game__fitness": ["where(t < 1, -2000, 2000)", 0], "run__duration": 2}
WANDERING = {"motion__diffusion": 1, "run__agents": 20}


@pytest.mark.long
@pytest.mark.parametrize("changes", [{"run__steps": 2**16}, WANDERING], ids=["given steps", "noise"])
def test_it_comes_back_on_time(changes):
    result = simulate(**THERE_AND_BACK, **changes, initial__x=[0.2, 0.8])
    assert result.summary["a_mean"].iloc[-1] == pytest.approx(0.2, abs=1e-4)
    assert result.summary["a_mean"].min() > 0
    assert not result.warnings


@pytest.mark.may_warn("steps are too coarse")
@pytest.mark.parametrize("steps", [2, 8, 16, 64])
def test_one_step_may_pass_the_floor_by_any_amount(steps):
    assert final(**THERE_AND_BACK, run__steps=steps)["a_mean"] == pytest.approx(0.5, abs=1e-6)


@pytest.mark.long
@pytest.mark.may_warn("steps are too coarse")
def test_eulers_factors_are_kept_too():
    row = final(game__fitness=[-1000, 0], run__steps=2048, run__scheme="euler", initial__x=[1e-305, 1])
    depth = 2**20 * (1e-300 / row["a_mean"] - 1)
    assert -depth == pytest.approx(np.log(1e-5) + 2048 * np.log1p(-1000 / 2048))


@pytest.mark.long
@pytest.mark.may_warn("steps are too coarse", "steps may be too coarse")
def test_jumps_between_two_that_are_below_the_floor_are_exact():
    """Both have one fitness, so jumps from a to b leave their sum as it would be, and each halves a."""
    rare, rate = "where(t < 1, -2000, 2000)", [[0, "where(abs(t - 1) < 0.5, 1e-3, 0)", 0], [0] * 3, [0] * 3]
    mutation = {"rate": rate, "fraction": 0.5}
    spec = game_of([rare, rare, 0], game__baseline=3000, mutation=mutation, run__duration=2, run__agents=50)
    paths = metapop.simulate(spec, overrides={"initial.x": [0.5, 0, 0.5], "run.steps": 512})
    end = paths.trajectories.query("time == 2").set_index("AgentID")
    jumps = paths.mutations.groupby("AgentID").size().reindex(end.index, fill_value=0)
    assert jumps.max() > 2
    np.testing.assert_allclose(logit(end["c"]), 0, atol=1e-5)
    np.testing.assert_allclose(end["a"], expit(0) * 0.5**jumps, rtol=1e-5)


@pytest.mark.long
@pytest.mark.may_warn("no standard errors", "steps are too coarse", "may take over earlier")
def test_with_mixing_a_return_is_refused_unless_it_has_no_time_to_matter():
    mixed = WANDERING | {"mixing__rate": 1, "initial__x": [1e-290, 1], "run__duration": 2}
    late = {"game__fitness": ["where(t < 1, -400, 400)", 0]}
    with pytest.raises(metapop.RunError, match=r"run\.duration: a frequency fell to 1e-300.*set run\.steps"):
        simulate(**mixed, **late)
    assert "may take over earlier" in simulate(**mixed, **late, run__steps=256).warnings[-1]
    with pytest.raises(metapop.RunError, match="may take over earlier"):
        simulate(**mixed, game__fitness=["where(t < 1.5, -3e4, 3e4)", 0])
    assert len(simulate(**mixed, game__fitness=["where(t < 1, -100, 100)", 0]).warnings) == 1


@pytest.mark.long
@pytest.mark.may_warn("no standard errors")
def test_with_mixing_a_loser_may_have_good_seasons_at_the_floor():
    seasons = {"game__fitness": ["-1 + 2*sin(t)", 0], "run__duration": 1000, "mixing__rate": 0.1}
    assert final(**seasons, **WANDERING)["a_mean"] < 1e-290


@pytest.mark.long
@pytest.mark.parametrize("changes", [{}, WANDERING], ids=["adaptive", "noise"])
def test_an_observable_that_reads_the_floor_is_refused(changes):
    falling = changes | {"game__fitness": [-10, 0], "run__duration": 100}
    with pytest.raises(metapop.RunError, match=r"run\.duration: .*1e-300"):
        simulate(**falling, observables={"depth": "log(a)"})
    row = final(**falling, observables={"entropy": "-a*log(a)", "depth": "log(max(a, 1e-100))"})
    assert row["entropy_mean"] < 1e-290 and row["depth_mean"] == pytest.approx(np.log(1e-100))


@pytest.mark.long
def test_a_ratio_of_two_that_are_dying_out_counts_unless_only_their_own_fitness_reads_it():
    ratio, noise = "a/(a + b)", {"motion__diffusion": 1, "run__agents": 20, "run__duration": 100}
    spec = game_of([f"{ratio} - 12", f"{ratio} - 11", 0], observables={"order": "b > a"}, **noise)
    assert metapop.simulate(spec).summary[["c_mean", "order_mean"]].iloc[-1].tolist() == [1, 1]
    with pytest.raises(metapop.RunError, match="got the wrong value"):
        metapop.simulate(spec, overrides={"observables.order": "b > 2*a"})
