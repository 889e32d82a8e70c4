import numpy as np
import pytest
from support import scenario

import metapop

SETTINGS = {
    "motion": {"drift": "-y", "diffusion": 0.5},
    "initial__y": 2,
    "run__steps": 64,
    "run__agents": 10_000,
}


@pytest.fixture(scope="module", params=["euler", "heun"])
def study(request):
    return metapop.converge(scenario(run__scheme=request.param, **SETTINGS), repeats=6, tolerance=2e-4)


def test_the_size_study_is_the_papers(study):
    assert list(study.sizes["agents"]) == [100 * 2**k for k in range(10)]
    order, error = study.by_size.order
    assert abs(order - 0.5) < 4 * error < 0.4


def test_the_step_study_finds_the_order_and_the_error(study):
    """A step multiplies the mean by a known factor."""
    order, h = {"euler": 1, "heun": 2}[study.scenario.run.scheme], 1 / 64
    assert study.by_steps.order_of("y")[0] == pytest.approx(order, abs=0.1)
    true_error = abs(2 * (1 - h + (order - 1) * h * h / 2) ** 64 - 2 / np.e)
    assert true_error * 0.9 < study.advice.set_index("quantity").loc["y", "step_error"] < true_error * 1.3


def test_the_advice_reaches_the_tolerance(study):
    advice, is_heun = study.advice.set_index("quantity").loc["y"], study.scenario.run.scheme == "heun"
    h, variance = 1 / advice["steps"], 0.125 * (1 - np.exp(-2))
    bias = 2 * (1 - h + is_heun * h * h / 2) ** advice["steps"] - 2 / np.e
    assert 1.5e-4 < np.sqrt(bias**2 + variance / advice["agents"]) < 2.05e-4
    assert advice["dominant"] == ("sampling" if is_heun else "steps")


def test_a_deterministic_scenario_has_no_sampling_error(tmp_path):
    study = metapop.converge(scenario(game__payoff=[[3, 0], [5, 1]]), repeats=2)
    assert "no sampling error" in repr(study)
    assert "the steps dominate" in repr(study)
    assert (study.save(tmp_path / "study") / "figures/steps.png").exists()


@pytest.mark.long
def test_with_mixing_the_errors_come_from_replicates():
    """All end at the mean of 50 uniform starts, which has no spread within a replicate. y is as above."""
    mixing = {"initial__x": {"distribution": "dirichlet", "alpha": 1}, "mixing": {"rate": 50, "cell": 100}}
    spec = scenario(**SETTINGS | mixing | {"run__agents": 50, "run__replicates": 40, "run__scheme": "euler"})
    study = metapop.converge(spec, repeats=2, tolerance=0.01)
    advice = study.advice.set_index("quantity")
    assert advice.loc["a", "sampling_error"] == pytest.approx(np.sqrt(1 / 12 / 50 / 40), rel=4 / np.sqrt(78))
    assert advice.loc["a", "replicates"] == pytest.approx(
        2 * 40 * (advice.loc["a", "sampling_error"] / 0.01) ** 2, abs=1
    )
    true_error = abs(2 * (1 - 1 / 64) ** 64 - 2 / np.e)
    assert true_error * 0.9 < advice.loc["y", "step_error"] < true_error * 1.3
    assert "--replicates" in repr(study)


@pytest.mark.long
def test_random_starts_on_sobol_points_are_studied_in_equal_steps():
    starts = {"distribution": "dirichlet", "alpha": 1}
    spec = scenario(game__payoff=[[3, 0], [5, 1]], initial__x=starts, run__sampling="sobol")
    study = metapop.converge(spec, repeats=2)
    assert study.scenario.run.steps >= 256
    assert abs(study.by_size.order[0] - 0.5) < 0.25
