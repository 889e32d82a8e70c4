import pytest

from metapop.formulas.expression import Node, number
from metapop.formulas.features import box_of, features_along
from metapop.scenario.base.axes import Axis
from metapop.scenario.base.state_space import StateSpace, Variable


@pytest.mark.parametrize("variables", [(), (Variable("u"),)])
def test_time_is_searched_as_the_last_coordinate_whatever_the_variables(variables):
    space = StateSpace((("a", "b"),), (Axis("y"),), variables)
    box = box_of(space, [(0.0, 1.0)] * len(space.coordinates), 10.0)
    found = features_along(space, [Node(">", Node("t"), number(3.21))], len(box) - 1, box)
    assert found.jumps == pytest.approx([3.21])
