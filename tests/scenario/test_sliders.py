import pytest
from support import scenario

import metapop


def test_slider_ranges():
    parameters = {
        "big": 500,
        "low": -0.3,
        "none": 0,
        "third": "1/3",
        "share": 0.01,
        "own": 1,
        "derived": "2*big",
    }
    sliders = scenario(
        parameters=parameters | {"varying": "y"},
        mutation={"rate": 1, "fraction": "share"},
        sliders={"own": {"min": 0.5, "max": "big", "step": 0.5}},
    ).sliders
    assert {name: (slider.low, slider.high, slider.step) for name, slider in sliders.items()} == {
        "big": (0, 2000, 20),
        "low": (-2, 2, 0.05),
        "none": (0, 1, 0.01),
        "third": (0, 2, 0.02),
        "share": (0, 1, 0.01),
        "own": (0.5, 500, 0.5),
    }


@pytest.mark.parametrize(
    ("entry", "said"),
    [
        ({"g": {}}, 'did you mean "G"'),
        ({"G": {"mx": 1}}, 'did you mean "max"'),
        ({"G": {"min": 9}}, "a max above it"),
    ],
)
def test_faulty_sliders(entry, said):
    with pytest.raises(metapop.ScenarioError, match=said):
        scenario(parameters={"G": 1}, sliders=entry)
