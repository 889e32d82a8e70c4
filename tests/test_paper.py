"""The shipped experiments against an independent simulation of 4,000,000 paths of 512 steps."""

import numpy as np
import pytest
from support import assert_mean, assert_sd

import metapop

# Mean share of hawks, P(y > 1), sd of y, share outside [-5, 5]; all at T.
REFERENCE = {
    "random_motion": (0.7006, 0.1990, 1.183, 0.0000),
    "drift": (0.6773, 0.4961, 8.610, 0.9226),
    "mutation": (0.6447, 0.4090, 5.427, 0.4573),
    "drift_mutation": (0.6455, 0.5336, 8.343, 0.9114),
}


@pytest.mark.parametrize("name", REFERENCE)
def test_experiment(name):
    hawks, right, spread, outside = REFERENCE[name]
    row = metapop.simulate(name, overrides={"run.agents": 400_000, "record.frames": 1}).summary.iloc[-1]
    assert_mean(row, "hawk", hawks, bias=4e-4)
    assert_mean(row, "moved_right", right, bias=6e-4)
    assert_sd(row, "y", spread)
    assert abs(row["outside"] - outside) <= 4 * np.sqrt(outside * (1 - outside) / 400_000) + 6e-4


def test_those_that_have_not_mutated_sit_on_the_start():
    # Both fitnesses are 1/6 there, so the first jump comes at the rate 2 × 0.2 / 6.
    overrides = {"observables.at_start": "abs(y) < 1e-9", "record.frames": 1}
    row = metapop.simulate("mutation", overrides=overrides).summary.iloc[-1]
    assert_mean(row, "never_mutated", np.exp(-2))
    assert row["at_start_mean"] == pytest.approx(row["never_mutated_mean"], abs=1e-12)
