import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import scenario, simulate

import metapop
from metapop.cli.entry import run_command


def wander(**changes):
    return simulate(**({"motion__diffusion": 1, "run__agents": 20_000, "record__frames": 8} | changes))


def test_two_seeds_agree_at_the_times_they_share():
    comparison = metapop.compare(wander(), wander(run__seed=8, record__frames=12))
    assert comparison.agree
    assert list(comparison.densities["time"]) == [0, 0.25, 0.5, 0.75, 1]


def test_a_small_drift_is_told_apart():
    comparison = metapop.compare(wander(), wander(run__seed=8, motion__drift=0.1))
    assert list(comparison.means.query("not agree")["quantity"].unique()) == ["y"]
    assert "motion" in comparison.warnings[0]


def test_densities_tell_apart_what_means_cannot():
    comparison = metapop.compare(wander(), wander(run__seed=8, motion__diffusion=1.2))
    assert comparison.means["agree"].all()
    assert not comparison.agree


def test_other_grids_leave_the_means_to_compare():
    comparison = metapop.compare(wander(), wander(space__range=[-4, 4]))
    assert comparison.densities is None
    assert "not compared" in repr(comparison)


def test_no_shared_time_is_an_error():
    with pytest.raises(metapop.ResultError, match="share no recorded time"):
        metapop.compare(wander(), wander(run__duration=0.1))


@pytest.mark.long
def test_the_command(tmp_path, capsys):
    a, b = (str(wander(run__seed=seed).save(tmp_path / str(seed), figures=False)) for seed in (1, 2))
    assert run_command(["compare", a, b, "--out", a]) == 2
    assert run_command(["compare", a, b, "--out", str(tmp_path / "both")]) == 0
    assert "They agree" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "both/means.csv")["agree"].all()
    assert {path.stem for path in (tmp_path / "both/figures").iterdir()} == {
        "means",
        "differences",
        "densities",
    }
    with pytest.raises(metapop.ResultError, match="metapop compare"):
        metapop.load_result(tmp_path / "both")


SWEEP = {"game__fitness": [2, 1], "initial__x": [0.01, 0.99], "run__duration": 10}


@pytest.mark.long
@pytest.mark.may_warn("steps are too coarse")
@pytest.mark.parametrize("equation", ["fokker-planck", "feynman-kac", "replicator-mutator"])
def test_a_point_mass_agrees_with_each_solver_and_another_game_does_not(equation):
    solved = metapop.solve(scenario(**SWEEP), equation)
    assert metapop.compare(simulate(**SWEEP), solved).agree
    assert metapop.compare(simulate(**SWEEP, run__scheme="euler"), solved).agree
    assert not metapop.compare(simulate(**SWEEP, run__scheme="euler", run__steps=16), solved).agree
    assert not metapop.compare(simulate(**SWEEP | {"game__fitness": [2.002, 1]}), solved).agree


@pytest.mark.long
def test_a_spike_that_a_mesh_blurs_over_an_edge_is_no_difference():
    """Those that have not mutated yet all have one frequency."""
    settings = SWEEP | {"mutation": {"rate": 0.05, "fraction": 0.1}, "run__agents": 20_000}
    solved = metapop.solve(scenario(**settings))
    assert metapop.compare(simulate(**settings), solved).agree
    other = simulate(**settings | {"mutation": {"rate": 0.025, "fraction": 0.2}})
    assert not metapop.compare(other, solved).densities["agree"].all()


@pytest.mark.long
def test_a_rare_fixation_beside_the_master_equation_is_no_alarm():
    """So few fix on a that some samples have none."""
    few = {"population__size": 10, "initial__x": [0.1, 0.9], "run__agents": 2000, "run__duration": 4}
    solved = metapop.solve(scenario(**few))
    for seed in range(8):
        assert metapop.compare(simulate(**few, run__seed=seed), solved).agree
    assert not metapop.compare(simulate(**few | {"initial__x": [0.15, 0.85]}), solved).agree


def flock(replicates, seed, diffusion=0.0, **changes):
    """Strong mixing gathers each replicate at one frequency of its own, so it fills few cells."""
    return simulate(
        initial__x={"distribution": "dirichlet", "alpha": 1},
        mixing={"rate": 10},
        motion__diffusion=diffusion,
        run={"duration": 1, "agents": 400, "steps": 8, "replicates": replicates, "seed": seed},
        record={"frames": 4, "x_bins": 100},
        **changes,
    )


def test_replicates_allow_for_the_noise_of_subpopulations_that_interact():
    comparison = metapop.compare(flock(12, 1), flock(8, 2))
    assert comparison.agree
    assert not comparison.warnings
    last = comparison.means.query("quantity == 'a'").iloc[-1]
    of_a, of_b = stats.t.isf(stats.norm.sf(4), [11, 7]) * last[["a_error", "b_error"]]
    assert last["allowed"] == pytest.approx(np.hypot(of_a, of_b), rel=0.1)


@pytest.mark.long
@pytest.mark.may_warn("steps are too coarse")
def test_replicates_still_tell_means_and_densities_apart():
    one = flock(16, 1, diffusion=1)
    assert not metapop.compare(one, flock(16, 2, diffusion=1, game__fitness=[1, 0])).means["agree"].all()
    wider = metapop.compare(one, flock(16, 2, diffusion=2))
    assert wider.means["agree"].all()
    assert not wider.densities["agree"].all()


@pytest.mark.may_warn("no standard errors")
def test_too_few_replicates_are_named_and_one_gives_no_verdict():
    comparison = metapop.compare(flock(1, 1), flock(3, 2))
    assert not comparison.agree
    assert "A has mixing" in comparison.warnings[0]
    assert "--replicates 8" in comparison.warnings[0]
    assert "B has only 3" in comparison.warnings[1]
    assert "cannot be told" in repr(comparison)
    assert "nan" not in repr(comparison)
    assert "DIFFER" not in repr(comparison)


@pytest.mark.long
def test_turnover_agrees_with_its_equation_and_not_with_another_rate():
    def two_levels(rate):
        return scenario(
            game__fitness=[0, 1],
            initial__x={"distribution": "dirichlet", "alpha": 1},
            turnover__colonisation=f"{rate}*a",
            run={"duration": 1, "agents": 5000, "replicates": 12, "seed": 1},
            record__frames=4,
        )

    solved = metapop.solve(two_levels(3))
    assert metapop.compare(metapop.simulate(two_levels(3)), solved).agree
    assert not metapop.compare(metapop.simulate(two_levels(2.5)), solved).agree
