"""Conditions on the counts of a finite subpopulation, against arithmetic in whole numbers."""

import numpy as np
import pytest
from support import node_of, scenario

from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.intervals import Interval, IntervalEvaluator
from metapop.scenario.rereading import formula_in

A, B = np.array([(a, b) for a in range(101) for b in range(101 - a)]).T
C = 100 - A - B
X = np.array([A, B, C]) / 100
THREE = {"game": {"strategies": ["a", "b", "c"], "fitness": [0, 0, 0]}, "initial__x": [0.2, 0.3, 0.5]}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("100*a == 29", A == 29),
        ("N*a != 29", A != 29),
        ("N*a >= 29", A >= 29),
        ("N*a < 57", A < 57),
        ("N*a > 7", A > 7),
        ("14 >= N*a", A <= 14),
        ("a + b == 0.3", A + B == 30),
        ("1 - a - b > c", 0),
        ("a - b >= 0.1", A - B >= 10),
        ("a == rest", A == 1),
        ("a*b == 0.06", A * B == 600),
        ("a > 0 and a/(a + b) >= 0.6", (A > 0) & (2 * A >= 3 * B)),
        ("floor(N*a)", A),
        ("floor(-N*a/3)", -A // 3),
        ("sign(N*a - 29)", np.sign(A - 29)),
        ("where(N*a - 29, 2, 5)", np.where(A == 29, 5, 2)),
        ("not (N*a - 29) or not (b - 0.1 - 0.2)", (A == 29) | (B == 30)),
        ("max(N*a - 7, 0) > 0", A > 7),
        ("where(N*a >= 29, sqrt(N*a - 29), 0) >= 2", A >= 33),
        ("abs(1/(N*a - 29)) > 1e300", A == 29),
        ("(-1)^(N*a)", (-1) ** A),
        ("exp(log(a)) >= 0.35", A >= 35),
        ("log(a) >= log(b)", A >= B),
        ("atan(1e20*a) > 1", A > 0),
        ("min(1e30, a) > 0.5", A > 50),
        ("a^40 > 0", A > 0),
        ("sqrt(b) + 100*a == 29", (A == 29) & (B == 0) | (A == 28) & (B == 100)),
    ],
)
def test_rounding_decides_no_tie(text, expected):
    changes = {**THREE, "population__size": "N"}
    node = node_of(text, changes, N=100, rest="1000.01 - 1000")
    np.testing.assert_array_equal(Evaluator(x=X)(node), expected)


def test_neighbouring_counts_differ_in_a_billion():
    few, size = np.arange(5), 10**9
    point, changes = Evaluator(x=[(size - few) / size, few / size]), {"population__size": size}
    for text in ("1e9*(1 - a) == 2", "1e9*a == 999999998", "floor(1e9*a) == 999999998", "b^3 == 8e-27"):
        assert list(point(node_of(text, changes))) == [0, 0, 1, 0, 0]


def test_an_undefined_value_is_still_reported():
    node = node_of("sqrt(a - 0.5) >= 0", {"population__size": 10})
    np.testing.assert_array_equal(Evaluator(x=[np.array([0.4, 0.5])])(node), [np.nan, 1])


def test_intervals_agree_at_a_count_and_stay_sharp_elsewhere():
    node = node_of("100*a/(a + b) >= 29", {"population__size": 100})
    low, high = np.array([[0.29, 0.71], [0, 0.9]]).T, np.array([[0.29, 0.71], [0.1, 1]]).T
    box = IntervalEvaluator(x=list(map(Interval, low, high)))(node)
    assert list(box.low) == list(box.high) == [1, 0]


def test_a_formula_on_a_result_is_exact_and_an_infinite_subpopulation_keeps_its_arithmetic():
    finite = scenario(population__size="N", parameters={"N": 100, "count": "N*a"})
    assert Evaluator(x=[0.29, 0.71])(formula_in(finite, "condition", "count == 29").node) == 1
    assert Evaluator(x=[0.29, 0.71])(node_of("100*a == 29")) == 0
