import math
from functools import reduce

import numpy as np
import pytest
from support import node_of

from metapop import ScenarioError
from metapop.formulas.arithmetic import FUNCTIONS, Evaluator
from metapop.formulas.expression import walk
from metapop.formulas.intervals import Interval, IntervalEvaluator


def value_of(text, y=0.0, **parameters):
    return float(Evaluator(x=[0.25, 0.75], y=[y], t=2.0)(node_of(text, **parameters)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1/2", 0.5),
        ("1 - 2 - 3", -4),
        ("8/4/2", 1),
        ("2 + 3*4", 14),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("(-2)^3", -8),
        ("1_000 + .5 + 1e-1 + 2.", 1002.6),
        ("0 < a < b < 1", 1),
        ("0 < b < a < 1", 0),
        ("3 > 2 > 1", 1),
        ("(a < b) + (a <= a) + (a == b) + (a != b)", 3),
        ("not a > b and t == 2", 1),
        ("0 and 1 or 5", 1),
        ("min(3, a, 2) + max(a, b)", 1),
        ("where(a > b, 10, 20)", 20),
        ("sign(-3) + floor(-0.5) + abs(-t)", 0),
        ("cos(pi)", -1),
        ("1 +\n 2", 3),
    ],
)
def test_grammar(text, expected):
    assert value_of(text) == pytest.approx(expected, abs=1e-15)


def test_names_with_a_meaning_elsewhere_are_ordinary():
    names = {"lambda": 2, "gamma": 3, "E": 5, "I": 7, "σ": 11, "exp": 13, "None": 17, "__class__": 19}
    assert value_of("*".join(names) + "*exp(0)", **names) == math.prod(names.values())


def test_parameters_come_in_any_order_and_may_vary():
    assert value_of("p", y=3.0, p="q*y + t", q="r + a", r="1/2") == 0.75 * 3 + 2


def test_parameters_that_double_each_other_stay_cheap():
    chain = {f"p{k + 1}": f"p{k} + p{k}" for k in range(200)}
    assert value_of("p200", y=1.0, p0="y", **chain) == 2.0**200


def test_a_long_sum_does_not_exhaust_the_stack():
    assert value_of("+".join(["y"] * 3000), y=1.0) == 3000


@pytest.mark.parametrize(
    "text", ["sqrt(y) > 1", "min(log(y), 1)", "max(1, log(y))", "not sqrt(y)", "1^sqrt(y)"]
)
def test_an_undefined_value_is_not_read_as_false(text):
    assert math.isnan(value_of(text, y=-1.0))


@pytest.mark.parametrize(
    "text", ["where(y > 0, log(y), 0)", "y > 0 and log(y) < 1", "not (y < 0 or sqrt(y) > 1)"]
)
def test_a_guard_sets_an_undefined_value_aside(text):
    assert value_of(text, y=-1.0) == 0


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("(1).__class__", 'unexpected "."'),
        ("__import__('os')", 'unknown function "__import__"'),
        ("[1][0]", 'unexpected "["'),
        ("1 if y else 2", "where(condition, a, b)"),
        ("2y", 'write "*"'),
        ("0,5", "decimals with a point"),
        ("y = 1", '"=="'),
        ("(y", 'expected ")"'),
        ("", "unexpected end"),
        ("sine(y)", 'did you mean "sin"?'),
        ("atan(y, 1)", "atan takes 1 argument, not 2"),
        ("1/0", "not a finite number"),
        ("9^9^9^9", "not a finite number"),
        ("(" * 500 + "y" + ")" * 500, "nested more than"),
        ("-" * 5000 + "y", "nested more than"),
    ],
)
def test_refusals(text, said):
    with pytest.raises(ScenarioError) as error:
        node_of(text)
    assert "observables.f: " in str(error.value)
    assert said in str(error.value)


def random_formula(rng, depth):
    if depth == 0:
        return rng.choice(["y", "y", "t", "a", "2", "0", "-1", "0.5", "3"])
    args = [random_formula(rng, rng.integers(depth)) for _ in range(3)]
    kind = rng.choice([*FUNCTIONS, *["+", "-", "*", "/", "^"] * 3, "<", ">=", "==", "!=", "and", "or", "not"])
    if kind in FUNCTIONS:
        return f"{kind}({', '.join(args[: FUNCTIONS[kind]])})"
    return f"(not {args[0]})" if kind == "not" else f"(({args[0]}) {kind} ({args[1]}))"


@pytest.mark.long
def test_intervals_enclose_random_formulas():
    rng, checked = np.random.default_rng(1), 0
    for _ in range(1500):
        text = f"{random_formula(rng, 4)} + 0*y"
        node = node_of(text)
        ends = np.sort(
            rng.choice([-1, 1], (2, 3, 20)) * rng.choice([0, 1, 0.3, 2, 9, 1e4], (2, 3, 20)), axis=0
        )
        shares = np.clip(rng.uniform(-0.2, 1.2, (50, 3, 20)), 0, 1)
        a, y, t = np.clip(ends[0] + (ends[1] - ends[0]) * shares, *ends).swapaxes(0, 1)
        boxes = [Interval(*ends[:, k]) for k in range(3)]
        low, high = IntervalEvaluator(x=boxes[:1], y=boxes[1:2], t=boxes[2])(node)
        point = Evaluator(x=[a], y=[y], t=t)
        values, defined = point(node), reduce(np.logical_and, map(np.isfinite, point.each(walk([node]))))
        with np.errstate(all="ignore"):
            slack = 1e-9 * (1 + np.abs(values))
            assert ((low - slack <= values) & (values <= high + slack))[defined].all(), text
        checked += (defined & np.isfinite(high)).sum()
    assert checked > 500_000


def test_the_cost_of_a_fight_is_bounded_on_the_whole_line():
    box = IntervalEvaluator(y=[Interval(-math.inf, math.inf)])
    assert [float(end) for end in box(node_of("3/2 * (1 + 2/pi * atan(y))"))] == pytest.approx(
        [0, 3], abs=1e-15
    )
