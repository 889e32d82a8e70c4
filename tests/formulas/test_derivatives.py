import numpy as np
import pytest
from support import node_of

from metapop.formulas.arithmetic import PRIMITIVES, Evaluator
from metapop.formulas.derivatives import Sloped, SlopeEvaluator

FORMULAS = [
    *(f"{name}(0.3 + a*b)" for name in PRIMITIVES),
    "-a / (1 + b) - b^2.5 + 2^a + a^b",
    "min(a, b) * max(a^2, 0.2) * sign(a - 0.5)",
    "where(a > 0.5 and not b > 0.3 or a < 0.2, a^2, b^3)",
    "where(a - 0.5, a, b) + (a == b)",
]


@pytest.mark.parametrize("text", FORMULAS)
def test_slopes_are_those_of_differences(text):
    node, a = node_of(text), np.linspace(0.06, 0.93, 12)
    value, slope = SlopeEvaluator(x=[Sloped(a, np.ones((1, 1))), Sloped(1 - a, -np.ones((1, 1)))])(node)
    ahead, here, behind = (Evaluator(x=[a + step, 1 - a - step])(node) for step in (1e-6, 0, -1e-6))
    np.testing.assert_allclose(value, here)
    np.testing.assert_allclose(slope + 0 * a, [(ahead - behind) / 2e-6], atol=1e-7)


def test_an_absent_strategy_under_a_root_has_no_slope():
    node = node_of("a + sqrt(b * a)")
    assert SlopeEvaluator(x=[Sloped(np.ones(1), np.ones((1, 1))), Sloped(np.zeros(1))])(node).slope == 1
