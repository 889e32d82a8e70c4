"""The shipped experiments against an independent simulation."""

import numpy as np
import pytest
from paper_reference import REFERENCE
from support import assert_mean, assert_sd

import metapop


@pytest.mark.parametrize("name", REFERENCE)
def test_experiment(name):
    hawks, right, spread, outside = REFERENCE[name]
    row = metapop.simulate(name, overrides={"run.agents": 400_000, "record.frames": 1}).summary.iloc[-1]
    assert_mean(row, "hawk", hawks, bias=4e-4)
    assert_mean(row, "moved_right", right, bias=6e-4)
    assert_sd(row, "y", spread)
    assert abs(row["outside"] - outside) <= 4 * np.sqrt(outside * (1 - outside) / 400_000) + 6e-4


@pytest.mark.long
def test_those_that_have_not_mutated_sit_on_the_start():
    # Both fitnesses are 1/6 there, so the first jump comes at the rate 2 × 0.2 / 6.
    overrides = {"observables.at_start": "abs(y) < 1e-9", "record.frames": 1}
    row = metapop.simulate("mutation", overrides=overrides).summary.iloc[-1]
    assert_mean(row, "never_mutated", np.exp(-2))
    assert row["at_start_mean"] == pytest.approx(row["never_mutated_mean"], abs=1e-12)
