from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm
from support import document, simulate

import metapop
from metapop.results import overview
from metapop.results.overview import overview_of

# y is normal, with mean 8 t and variance 4 t.
LEAVING = {"motion": {"drift": 8, "diffusion": 2}, "run__agents": 20_000, "record__frames": 2}
ENDS = np.array([0, 2])


def test_the_whole_population_is_the_run_itself_with_the_cells_of_its_window():
    result = simulate(**LEAVING)
    whole = overview_of(result, ENDS)
    frame, ((low, high),) = whole.frame(1), whole.windows
    shares = frame.grids["density"].sum(axis=0)
    assert (whole.size, frame.outside, low) == (20_000, 0, -5)
    np.testing.assert_allclose(frame.grids["density"][:, :50], result.density[-1], atol=1e-12)
    below = norm.cdf(np.linspace(low, high, len(shares) + 1)[1:], 8, 2)
    assert np.abs(shares.cumsum() - below).max() < 2 / np.sqrt(20_000)


def test_a_large_run_is_sampled(monkeypatch):
    monkeypatch.setattr(overview, "_MOST_WORK", 3 * 256 * 3456)
    everyone = simulate(**LEAVING, record__tracked=3000).trajectories
    whole = overview_of(simulate(**LEAVING), ENDS)
    np.testing.assert_array_equal(whole.states[1, 2], everyone.loc[everyone["Step"] == 2, "y"])


@pytest.mark.may_warn("no standard errors")
def test_those_that_mix_are_run_again_whole_or_not_at_all(monkeypatch):
    result = simulate(**LEAVING, mixing={"rate": 1, "cell": 1})
    assert overview_of(result, ENDS).size == 20_000
    monkeypatch.setattr(overview, "_MOST_AGENTS", 10_000)
    whole = overview_of(result, ENDS)
    assert (whole.size, whole.was_run_again) == (200, False)


def test_a_scenario_that_does_not_give_the_summary_is_not_drawn():
    result = simulate(**LEAVING)
    edited = replace(result, scenario=metapop.load_scenario(result.scenario, {"motion.drift": 7}))
    assert not overview_of(edited, ENDS).was_run_again


def test_a_run_that_was_set_by_hand_has_only_its_tracked():
    model = metapop.MetapopModel(document(**LEAVING, record__tracked=0))
    next(iter(model.agents)).y = 3
    model.run_model()
    assert overview_of(model.result(), ENDS) is None


def test_a_few_that_run_away_do_not_squeeze_the_rest():
    starts = [{"x": [0.5, 0.5], "y": y, "weight": weight} for y, weight in ((9, 0.9995), (1e6, 0.0005))]

    whole = overview_of(simulate(initial=starts, run__agents=100_000, record__frames=2), ENDS)
    assert 9 < whole.windows[0][1] < 10
    assert whole.frame(1).outside == pytest.approx(0.0005, abs=0.0004)
