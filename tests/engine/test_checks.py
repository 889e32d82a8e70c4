import re
from contextlib import suppress

import numpy as np
import pytest
from support import everywhere, scenario, simulate

import metapop
from metapop import MetapopModel, RunError, ScenarioError


@pytest.mark.long
@pytest.mark.parametrize(
    ("changes", "key", "time"),
    [
        ({"game__payoff": [[0, 0], ["sqrt(1 - y)", 0]]}, r"game\.payoff\[b\]\[a\]", 1),
        ({"game__fitness": ["log(0.5 - t)", 0], "run__scheme": "euler"}, r"game\.fitness\[a\]", 0.5),
        ({"game__fitness": ["-exp(1000*(y > 1))", 0]}, r"game\.fitness\[a\]", 1),
        ({"motion__drift": "1 + y^2"}, r"motion\.drift", np.pi / 2),
        ({"motion__diffusion": "sqrt(1 - t)/1000"}, r"motion\.diffusion", 1),
        ({"observables": {"late": "sqrt(1 - y) > 0.5"}}, r"observables\.late", 1),
        ({"game__fitness": [1, 1], "mutation": {"rate": "1 - y", "fraction": 0.1}}, r"mutation\.rate", 1),
        ({"game__fitness": [1, 1], "mutation": {"rate": 200, "fraction": "y"}}, r"mutation\.fraction", 1),
        (
            {"game__payoff": everywhere("1e9*(t > 1)"), "mutation": {"rate": 1, "fraction": 0.1}},
            r"mutation\.rate",
            1,
        ),
    ],
)
def test_a_fault_ends_the_run_with_the_key_and_the_time(changes, key, time):
    with pytest.raises(RunError, match=f"^scenario: {key}") as error:
        simulate(**{"motion__drift": 1, "run__duration": 2, **changes})
    assert float(re.search(r"at t = ([0-9.]+)", str(error.value)).group(1)) == pytest.approx(time, abs=0.06)


def test_a_huge_position_without_motion_is_blamed_on_the_start():
    with pytest.raises(RunError, match=r"^scenario: initial\.y: gives a value past 1e\+140"):
        simulate(initial__y=1e150)


def test_a_failed_model_does_not_go_on():
    model = MetapopModel(scenario(motion__drift="sqrt(0.5 - t)"))
    with pytest.raises(RunError, match=r"motion\.drift"):
        for _ in range(256):
            model.step()
    with suppress(RunError):
        model.step()
    assert (model.running, model.t) == (False, 0.5)
    assert "only reached t = 0.5 of 1" in model.result().warnings[-1]
    assert np.isfinite(model.result().summary).all(axis=None)


def test_a_run_that_cannot_fit_is_refused_before_it_starts():
    with pytest.raises(ScenarioError, match=r"run\.agents: the run needs .* GB"):
        simulate(run__agents=10**12, motion__diffusion=1, mixing={"rate": 1, "cell": 1})


def test_warnings_reach_python_users():
    with pytest.warns(metapop.MetapopWarning, match="negative"):
        simulate(game__fitness=[-1, -1], mutation={"rate": 1, "fraction": 0.1, "negative_fitness": "clip"})
