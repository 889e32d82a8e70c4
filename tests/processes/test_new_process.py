"""A process that the package does not know gets all that its own have. drought.py defines it."""

import pickle

import numpy as np
import pytest
from drought import Drought
from scipy.integrate import quad, solve_ivp
from support import assert_mean, assert_same, assert_sd, final, scenario, simulate

import metapop
from metapop.app.entries import entries_of
from metapop.engine import ensemble
from metapop.runs.checkpoints import Checkpoints
from metapop.scenario.base.process import registered
from metapop.scenario.describe import describe

pytestmark = pytest.mark.may_warn("no standard errors")
# All of it at once, beside processes of the package.
BUSY = {
    "drought": {"rate": "1 + water", "noise": 0.2, "seepage": 0.5},
    "game__payoff": [["2 + tanh(water)", 1], [2, 2]],
    "mutation": {"rate": 0.3, "fraction": 0.5},
    "mixing": {"rate": 1},
    "run__agents": 30_000,
    "run__steps": 64,
    "record__frames": 4,
}


@pytest.fixture(autouse=True)
def plugged_in():
    registered().append(Drought())
    yield
    registered().pop()


@pytest.mark.parametrize(
    "others", [{}, {"population": {"size": 5}}, {"mutation": {"rate": 1, "fraction": 1}}]
)
def test_its_variable_and_its_jumps_have_their_law(others):
    """Water is the time since the last drought: exponential, and cut off at t."""
    last = final(drought={"rate": 2}, game__baseline=1, run__agents=20_000, run__duration=1.5, **others)
    assert_mean(last, "water", (1 - np.exp(-3)) / 2)
    assert_mean(last, "dry", 1 - np.exp(-2))
    assert_mean(last, "droughts", 3)
    assert_mean(last, "mutations", 3 * ("mutation" in others))


def test_formulas_read_its_rows():
    changes = {"game__payoff": [["sin(water)"] * 2, [0, 0]], "observables": {"both": "water + droughts"}}
    last = final(drought={"supply": 2}, run__duration=3, **changes)
    assert last["a_mean"] == pytest.approx(
        1 / (1 + np.exp(-quad(lambda t: np.sin(2 * t), 0, 3)[0])), abs=1e-4
    )
    assert last["both_mean"] == pytest.approx(6)


def test_its_variable_goes_on_where_a_wall_stops_the_position():
    walls = {"space": {"range": [-1, 1], "boundary": "absorb"}, "motion": {"drift": 2}}
    last = final(drought={"supply": 1}, run__duration=2, **walls)
    assert (last["y_mean"], last["water_mean"]) == pytest.approx((1, 2))


def test_its_kernel_acts_between_the_steps():
    def moments(t, m):
        return [1 - 2 * m[0], 2 * (1 + 3 * m[0]) * m[0] - (2 * 3 + 2) * m[1]]

    mean, square = solve_ivp(moments, (0, 1), [0, 0], rtol=1e-9).y[:, -1]
    last = final(drought={"rate": 2, "seepage": 3}, run__agents=5000, run__replicates=8)
    assert_mean(last, "water", mean)
    assert last["water_sd"] == pytest.approx(np.sqrt(square - mean**2), rel=0.02)


def test_the_steps_are_checked_for_it():
    fast = {
        "drought": {"supply": "100*(cos(40*t) - water)", "noise": 1},
        "run__agents": 4000,
        "run__duration": 4,
    }
    result = simulate(**fast)
    assert result.info["steps"] > 256
    assert_sd(result.summary.iloc[-1], "water", np.sqrt(1 / 200))
    with pytest.warns(metapop.MetapopWarning) as caught:
        simulate(**fast, run__steps=256)
    assert any("too coarse" in str(one.message) and "of water" in str(one.message) for one in caught)


@pytest.mark.may_warn("too coarse")
def test_threads_change_no_bit():
    assert_same(*(metapop.simulate(scenario(**BUSY), threads=threads) for threads in (1, 3)))


@pytest.mark.may_warn("too coarse")
def test_a_stopped_run_goes_on_and_is_stored(tmp_path, monkeypatch):
    spec, steps, run = scenario(**BUSY), [], ensemble.Ensemble._run
    unbroken = metapop.simulate(spec)

    def until_halfway(self, *call):
        steps.append(self.steps_taken)
        if len(steps) == 6:
            raise KeyboardInterrupt
        return run(self, *call)

    monkeypatch.setattr(ensemble, "_WORK_PER_CALL", 8 * 3 * 30_000)
    monkeypatch.setattr(Checkpoints, "is_due", lambda *_: True)
    monkeypatch.setattr(ensemble.Ensemble, "_run", until_halfway)
    with pytest.raises(KeyboardInterrupt):
        metapop.simulate(spec, out=tmp_path / "out", figures=False)
    metapop.simulate(spec, out=tmp_path / "out", figures=False, resume=True)
    # A new model tallies its start, and then takes up the saved state.
    assert 0 < steps[7] < 64
    assert_same(metapop.load_result(tmp_path / "out"), unbroken)


def test_mesa_s_agents_have_its_rows():
    model = metapop.MetapopModel(scenario(drought={"rate": 2}, run__agents=50))
    model.step()
    model = pickle.loads(pickle.dumps(model))
    model.run_model()
    last = model.result().summary.iloc[-1]
    assert np.mean([agent.water for agent in model.agents]) == pytest.approx(last["water_mean"])
    assert np.mean([agent.droughts for agent in model.agents]) == pytest.approx(last["droughts_mean"])


def test_it_is_described_and_has_its_box():
    spec = scenario(drought={"rate": 2})
    assert describe(spec)["Drought"] == ["droughts at the rate 2"]
    assert entries_of(spec, {"drought.rate": 3})["drought.rate"].texts == ["3"]


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"drought": {"rat": 1}}, 'drought.rat: unknown key; did you mean "rate"'),
        ({"drought": {}, "parameters": {"water": 1}}, 'parameters.water: "water" is already a variable'),
        ({"drought": {"supply": "droughts"}}, 'drought.supply: only observables can use "droughts"'),
        ({"drought": {"rate": "0.5 - water"}}, r"drought.rate: is -.* at t = 0.5.*water = 0.5"),
    ],
)
def test_its_mistakes_are_named(changes, said):
    with pytest.raises(metapop.MetapopError, match=said):
        simulate(**changes, run__agents=100, run__steps=64)


@pytest.mark.parametrize("equation", ["fokker-planck", "feynman-kac", "replicator-mutator"])
def test_a_solver_that_lacks_its_terms_refuses(equation):
    with pytest.raises(
        metapop.ScenarioError, match=rf"drought: the {equation} equation has no term for a variable"
    ):
        metapop.solve(scenario(drought={"rate": 2}), equation)
