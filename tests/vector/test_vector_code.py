"""The emitted code against published answers, NumPy and SciPy."""

import numpy as np
import pytest
from lanes_support import vectorised
from support import scenario

from metapop.formulas.arithmetic import PRIMITIVES, Evaluator
from metapop.vector import ops as lane_ops
from metapop.vector import outlining
from metapop.vector.instructions import bits_to_whole, whole_to_bits
from metapop.vector.philox import philox


def test_philox_gives_the_known_answers():
    # From the known-answer file of Random123.
    given = [[0] * 6, [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344, 0xA4093822, 0x299F31D0]]

    def body(values):
        words = [whole_to_bits(value) for value in values]
        return [bits_to_whole(word, minus=0) for word in philox(words[:4], words[4:])]

    assert vectorised(body, np.transpose(given), 4).T.tolist() == [
        [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8],
        [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
    ]


def arguments():
    rng = np.random.default_rng(5)
    edges = [0, 5e-324, 1e-310, 1, 2, 708.5, 709.7, 710.4, 711, 745, 1e6, 1e22, 1.7e308, np.inf, np.nan]
    sizes = [
        edges,
        np.arange(200) * np.pi / 2,
        10 ** rng.uniform(-300, 300, 2000),
        10 ** rng.uniform(-3, 7, 5000),
    ]
    sizes = np.concatenate([*sizes, rng.uniform(0, 3, 5000)])
    return rng.permutation(np.concatenate([sizes, -sizes]))


@pytest.mark.parametrize("name", PRIMITIVES)
def test_functions_match_numpy_on_the_whole_line(name):
    values = arguments()
    (found,) = vectorised(lambda a: [getattr(lane_ops, name)(*a)], [values], 1)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, getattr(np, name)(values), rtol=1.5e-15, atol=1e-322)


@pytest.mark.parametrize("name", ["sin", "exp", "log", "atan"])
def test_a_function_that_is_used_often_becomes_a_call_with_the_same_bits(name):
    uses = outlining.MOST_IN_PLACE + 2
    found = vectorised(lambda a: [getattr(lane_ops, name)(*a) for _ in range(uses)], [arguments()], uses)
    np.testing.assert_array_equal(found[-1], found[0])


FORMULAS = [
    "y^t",
    "y^3 - y^-2",
    "where(y > 0, log(y), t)",
    "min(y, t) - max(y, sqrt(t))",
    "(sqrt(y) < t) + (y == t) + 2*(y != 1)",
    "y and not t or log(t) > 1",
    "sign(y) * floor(t)",
]


def test_formulas_match_numpy_whatever_the_vector_width():
    y = arguments()
    t = np.random.default_rng(6).choice([0, 1, 2, 3, -1, 0.5, -2.5, 17.3, np.inf], len(y))
    y[np.isnan(y)] = 1
    nodes = [
        formula.node
        for formula in scenario(observables={f"f{k}": f for k, f in enumerate(FORMULAS)}).observables.values()
    ]
    narrow, wide = (
        vectorised(lambda v: Evaluator(lane_ops, y=v[:1], t=v[1]).each(nodes), [y, t], len(nodes), width)
        for width in (4, 8)
    )
    np.testing.assert_array_equal(narrow, wide)
    np.testing.assert_allclose(narrow, Evaluator(y=[y], t=t).each(nodes), rtol=3e-13, atol=1e-300)
