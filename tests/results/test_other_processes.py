"""Questions about the rows of a process that the package does not know."""

import pytest
from drought import Drought
from support import scenario, simulate

import metapop
from metapop.scenario.base.process import registered


@pytest.fixture(autouse=True)
def plugged_in():
    registered().append(Drought())
    yield
    registered().pop()


def test_a_variable_has_no_marginal():
    with pytest.raises(ValueError, match='"water" is not a strategy or an axis'):
        simulate(drought={"rate": 1}, run__agents=2).marginal("water")


@pytest.mark.may_warn("was set during the run")
def test_bounds_on_a_passage_refuse_only_the_counters_that_have_no_table():
    model = metapop.MetapopModel(scenario(drought={"rate": 1}, run__agents=2, record__frames=4))
    next(iter(model.agents)).x = [0.3, 0.7]
    model.run_model()
    result = model.result()
    assert not result.first_passage("mutations > 0")["seen"].any()
    with pytest.raises(ValueError, match="droughts"):
        result.first_passage("droughts > 0")
