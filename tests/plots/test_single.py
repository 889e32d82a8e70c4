import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import simulate

from metapop import plots

matplotlib.use("agg")


@pytest.fixture(scope="module")
def one_point():
    return simulate(
        game={"strategies": ["a", "b", "c"], "fitness": [0, 0, 0]},
        space={"axes": ["u", "v"], "range": [[-5, 5], [0, 1]]},
        initial={"x": [0.71, 0.21, 0.08], "y": [-3.1, 0.91]},
        record={"frames": 1, "y_bins": [50, 25]},
    )


def filled_cell(axes):
    """The centre of the only cell that is drawn, in the axes' own coordinates, and its value."""
    (mesh,) = axes.collections
    ((row, column),) = np.argwhere(~np.ma.getmaskarray(np.ma.masked_invalid(mesh.get_array())))
    centre = mesh.get_coordinates()[row : row + 2, column : column + 2].mean(axis=(0, 1))
    return (*(mesh.get_transform() - axes.transData).transform(centre), mesh.get_array()[row, column])


@pytest.mark.parametrize(
    ("plot", "keywords", "expected"),
    [
        (plots.plot_density, {}, (-3.1, 0.71, 1)),
        (plots.plot_density, {"strategy": "b"}, (-3.1, 0.21, 1)),
        (plots.plot_simplex, {}, (0.21 + 0.71 / 2, 0.71 * np.sqrt(3) / 2, 1)),
        (plots.plot_occupancy, {}, (-3.1, 0.9, 1)),
        (plots.plot_mean_frequency, {"strategy": "c"}, (-3.1, 0.9, 0.08)),
    ],
)
def test_a_point_is_drawn_where_it_is_on_the_given_axes(one_point, plot, keywords, expected):
    axes = Figure().add_subplot()
    assert plot(one_point, ax=axes, **keywords) is axes
    assert filled_cell(axes) == pytest.approx(expected)


def test_the_second_of_two_strategies_is_the_mirror_image():
    axes = plots.plot_density(simulate(initial={"x": [0.71, 0.29], "y": 0.1}), strategy="b", tracked=True)
    assert filled_cell(axes) == pytest.approx((0.1, 0.29, 1))
    assert axes.lines[0].get_xydata().tolist() == [[0.1, 0.29]]
    assert axes.get_ylabel() == "frequency of b"


@pytest.mark.long
def test_curves_show_the_results_own_numbers(small_result):
    values, edges, _ = plots.plot_marginal(small_result, "y", 22.5).patches[0].get_data()
    assert values @ np.diff(edges) == pytest.approx(
        1 - small_result.summary.set_index("time")["outside"][22.5]
    )
    arrived = plots.plot_first_passage(small_result, "y > 1").lines[0].get_ydata()
    assert arrived[[0, -1]] == pytest.approx([0, 1 - small_result.first_passage("y > 1")["censored"].mean()])
    drawn = plots.plot_composition(small_result, 15).lines[1].get_ydata()
    np.testing.assert_array_equal(drawn, small_result.composition().sel(time=15, strategy="dove"))
    replay = small_result.replay(1000)
    np.testing.assert_array_equal(
        plots.plot_trajectories(replay, "y").lines[0].get_ydata(), replay.trajectories["y"]
    )


def test_what_cannot_be_drawn_says_why(small_result):
    for call, said in [
        (lambda: plots.plot_simplex(small_result), "three strategies"),
        (lambda: plots.plot_density(small_result, 31), "from 0 to 30"),
        (lambda: plots.plot_means(small_result, "hwak"), 'did you mean "hawk"'),
    ]:
        with pytest.raises(ValueError, match=said):
            call()
