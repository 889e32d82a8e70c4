import numpy as np
import pytest

from metapop.formulas.bisection import bisect, narrow_down, split


def test_each_bracket_closes_on_its_own_root_from_below():
    squares = np.array([2.0, 3.0, 50.0])
    roots = bisect(lambda x: x * x > squares, np.zeros(3), squares, 50)
    assert roots == pytest.approx(np.sqrt(squares), rel=1e-12)
    assert (roots * roots <= squares).all()


def test_pieces_are_in_order_and_keep_the_ends_exactly():
    low, high = np.array([[0.1, 7.0], [1.0, -0.3]]), np.array([[0.7, 4.0], [1.0, 1e-20]])
    starts, ends = split(low, high, 3)
    assert starts[0] == pytest.approx([0.1, 0.3, 0.5, 7, 6, 5])
    assert np.array_equal(starts[:, ::3], low) and np.array_equal(ends[:, 2::3], high)
    assert np.array_equal(starts[:, [1, 2, 4, 5]], ends[:, [0, 1, 3, 4]])
    assert split(low[:, :0], high[:, :0])[0].shape == (2, 0)


def test_narrowing_down_follows_every_piece_that_is_kept():
    ends = np.array([1.0]), np.array([7.0])
    low, high = narrow_down(lambda low, high: np.sin(low) * np.sin(high) < 0, *ends, rounds=20, pieces=4)
    assert low == pytest.approx([np.pi, 2 * np.pi]) and high == pytest.approx(low)
    assert narrow_down(lambda low, high: low > high, *ends, rounds=3)[0].size == 0
