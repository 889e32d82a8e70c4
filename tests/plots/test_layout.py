from itertools import pairwise

import pytest
from matplotlib.figure import Figure

import metapop
from metapop.plots import plot_means
from metapop.plots.base.figure_layout import rendered
from metapop.plots.base.style import house_style
from metapop.plots.snapshots import snapshots


@pytest.fixture(scope="module")
def spreading():
    game = {"strategies": ["cooperators", "defectors", "loners"], "fitness": [0, 1, 2]}
    return metapop.simulate(
        {
            "game": game,
            "space": {"axes": ["east", "north"]},
            "motion": {"diffusion": 1.6},
            "initial": {"x": [0.5, 0.3, 0.2]},
            "run": {"duration": 1, "agents": 2000, "seed": 1},
            "record": {"frames": 8},
        }
    )


def laid_out(result, kind):
    """The panels, without the colour bar."""
    with house_style():
        figure = snapshots(result, kind)
    rendered([(kind, figure)])
    return figure.axes[:-1]


def test_triangles_stand_in_columns(spreading):
    lefts = [axes.get_position().x0 for axes in laid_out(spreading, "simplex")]
    assert lefts[:3] == pytest.approx(lefts[3:])


def test_titles_with_a_name_and_the_share_outside_keep_apart(spreading):
    row = laid_out(spreading, "mean_frequency")[:4]
    assert "cooperators" in row[-1].get_title()
    assert "outside" in row[-1].get_title()
    for left, right in pairwise(axes.title.get_window_extent() for axes in row):
        assert left.x1 < right.x0


def test_a_strategy_alone_has_the_colour_that_it_has_among_all(spreading):
    def colours(names):
        return [line.get_color() for line in plot_means(spreading, names, ax=Figure().add_subplot()).lines]

    assert colours("defectors") == colours(None)[1:2]
