import pytest

from metapop.results.summary import with_error
from metapop.wording import percent


@pytest.mark.parametrize(
    ("share", "text"),
    [
        *[(0, "0%"), (-1e-17, "0%"), (1e-7, "under 0.001%"), (2.14e-5, "0.0021%"), (0.005, "0.5%")],
        *[(0.00999, "1%"), (0.1, "10%"), (2 / 3, "66.7%"), (0.999, "99.9%"), (0.9997, "99.97%")],
        *[(0.99996, "99.996%"), (1 - 1e-7, "over 99.999%"), (1 - 1e-16, "100%"), (1, "100%"), (12, "1200%")],
    ],
)
def test_a_percentage_is_as_people_write_it(share, text):
    assert percent(share) == text


@pytest.mark.parametrize(
    ("mean", "error", "text"),
    [
        (0.645724, 0.00097, "0.64572 ± 0.00097"),
        (12.34, 1.5, "12.3 ± 1.5"),
        (0.25, 0, "0.25"),
        (1.234e-100, 2e-102, "1.234e-100 ± 2.0e-102"),
    ],
)
def test_numbers_are_rounded_to_their_error(mean, error, text):
    assert with_error(mean, error) == text
