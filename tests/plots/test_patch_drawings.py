"""What the drawings of a network show."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver
from matplotlib.text import Text
from PIL import Image
from scipy.spatial.distance import pdist
from support import document

import metapop
from metapop import plots
from metapop.plots import figures
from metapop.plots.animation import density_animation
from metapop.plots.base.style import colour, ink
from metapop.plots.patches.colours import mix_colours
from metapop.plots.patches.layout import Cells, dot_places
from metapop.plots.patches.panel import patch_panel
from metapop.plots.portrait.figure import places_for
from metapop.results.frame import Frame
from metapop.results.intervals import band_of
from metapop.storage.redraw import redraw

THREE = {"game": {"strategies": ["a", "b", "c"], "fitness": [0, 0, 0]}, "initial__x": [1, 0, 0]}
PLANE = {"axes": ["u", "v"], "range": [[0, 4], [0, 2]]}
LINE = {"space__range": [0, 40], "initial__x": ["y < 4", "y >= 4"], "mixing__rate": 1}
LINE |= {"game": {"strategies": ["a", "b"], "fitness": [1, 0]}, "run__duration": 10}
ODD_NAMES = ["$\\frac{$", "<b>&", "_a"]


def on(network, **changes):
    return metapop.load_scenario(
        document(network=network, run={"duration": 1, "seed": 7}, record__frames=4, **changes)
    )


def lattice(*size):
    return {"shape": "lattice", "size": list(size)}


def new_axes():
    return Figure(layout="constrained").add_subplot()


def shown(scenario, x):
    panel = patch_panel(new_axes(), scenario)
    panel.show(Frame(0, 0, (), {}, np.zeros(0), np.asarray(x, float)))
    return panel


def strategies_at(axes, places, count):
    """By the pixels that are drawn at these places, or None for any other colour."""
    canvas = FigureCanvasAgg(axes.figure)
    canvas.draw()
    pixels, palette = (
        np.array(canvas.buffer_rgba())[::-1, :, :3] / 255,
        [colour(k, count) for k in range(count)],
    )
    found = [pixels[int(up), int(across)] for across, up in axes.transData.transform(places)]
    return [
        next((k for k, c in enumerate(palette) if np.allclose(to_rgb(c), f, atol=0.05)), None) for f in found
    ]


def drawn(result):
    parts = figures._of_grids, figures._of_means, figures._of_observables, figures._of_paths
    return dict(figure for part in parts for figure in part(result))


def words(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


@pytest.mark.parametrize("count", [2, 3, 5, 12])
def test_a_pure_patch_has_its_strategys_colour_an_even_one_grey_and_none_no_colour(count):
    x = np.column_stack([np.eye(count), np.full(count, 1 / count), np.full(count, np.nan)])
    colours = mix_colours(x, [colour(k, count) for k in range(count)])
    expected = [*(to_rgb(colour(k, count)) for k in range(count)), ink(0.13)]
    assert np.allclose(colours[:-1, :3], expected)
    assert colours[:, 3].tolist() == [1] * (count + 1) + [0]


def test_a_lattice_is_a_map_with_each_patch_in_its_place():
    scenario, winners = on(lattice(4, 2), space=PLANE, **THREE), [0, 1, 2, 2, 1, 0, 0, 2]
    panel = shown(scenario, np.eye(3)[:, winners])
    places = np.column_stack([scenario.network.columns[name] for name in "uv"])
    assert strategies_at(panel.axes, places, 3) == winners


def test_the_corners_of_the_key_have_the_colours_of_their_names():
    panel = shown(on(lattice(4, 2), space=PLANE, **THREE), np.eye(3)[:, [0] * 8])
    panel.add_key()
    (key,) = panel.axes.child_axes
    (left, right, bottom, top), image = key.images[0].get_extent(), key.images[0].get_array()
    for k, text in enumerate(key.texts):
        across, up = np.clip(text.get_position(), (left, bottom), (right, top)) / (right, top)
        assert text.get_text() == "abc"[k]
        assert np.allclose(image[round(95 * up), round(95 * across), :3], to_rgb(colour(k, 3)), atol=0.02)


def test_a_lattice_with_three_axes_shows_its_middle_slice():
    scenario = on(lattice(2, 2, 3), space={"axes": ["u", "v", "w"], "range": [0, 3]})
    cells = Cells(scenario, row=False)
    assert cells.means(np.arange(12.0)[None]).tolist() == [[[1, 4], [7, 10]]]
    assert "slice at w = 1.5" in cells.caption


def test_a_long_line_is_averaged_to_what_a_picture_can_hold():
    cells = Cells(on(lattice(6000)), row=True)
    assert np.array_equal(cells.means(np.arange(6000.0)[None])[0], np.arange(1, 6000, 3))
    assert "mean of several" in cells.caption


def test_patches_with_two_axes_are_dots_at_their_positions():
    patches = pd.DataFrame({"patch": list("PQR"), "u": [0, 3, 1], "v": [0, 0.5, 2]})
    scenario = on({"patches": patches, "edges": [["P", "Q"]]}, space=PLANE, **THREE)
    panel = shown(scenario, np.eye(3)[:, [2, 0, 1]])
    assert strategies_at(panel.axes, patches[["u", "v"]].to_numpy(), 3) == [2, 0, 1]


def test_links_have_their_widths_and_point_their_way():
    scenario = on({"edges": [["P", "Q", 1], ["R", "Q", 4]], "directed": True})
    axes = shown(scenario, np.full((2, 3), 0.5)).axes
    place = dict(zip(scenario.network.names, dot_places(scenario), strict=True))
    (links,), (heads,) = axes.findobj(LineCollection), axes.findobj(Quiver)
    ends = [(place[start], place["Q"]) for start in "PR"]
    assert np.allclose([curve[[0, -1]] for curve in links.get_segments()], ends)
    assert links.get_linewidths()[1] == pytest.approx(4 * links.get_linewidths()[0])
    assert np.allclose(np.column_stack([heads.U, heads.V]), [(b - a) / np.hypot(*b - a) for a, b in ends])


def test_a_link_that_goes_both_ways_is_drawn_once_with_no_arrow():
    axes = shown(on({"shape": "ring", "size": 5}), np.full((2, 5), 0.5)).axes
    assert len(axes.findobj(LineCollection)[0].get_segments()) == 5 and not axes.findobj(Quiver)


def test_a_layout_keeps_linked_patches_near_and_all_apart():
    chain, star = [[k, k + 1] for k in range(1, 8)], [[20, k] for k in range(21, 40)]
    scenario = on({"edges": chain + star})
    places, links = dot_places(scenario), scenario.network.incoming
    assert pdist(places).min() > 0.25
    assert np.hypot(*(places[links.owners] - places[links.others]).T).max() < 2


def test_too_many_patches_to_lay_out_are_set_in_rows():
    panel = shown(on({"shape": "star", "size": 890}), np.eye(2)[:, [0] + [1] * 889])
    assert strategies_at(panel.axes, [(0.5, 29.5), (1.5, 29.5), (19.5, 0.5), (20.5, 0.5)], 2) == [
        0,
        1,
        1,
        None,
    ]
    assert "too many to link" in panel.caption


def test_the_portrait_is_drawn_only_where_there_are_patches():
    scenario = on({"shape": "star", "size": 6}, game={"strategies": ["a", "b"], "fitness": ["degree", 3]})
    assert places_for(scenario) == [{"degree": 1}, {"degree": 5}]


@pytest.mark.long
def test_a_line_has_profiles_a_space_time_plot_and_nothing_of_chance():
    result = metapop.simulate(on(lattice(40), **LINE))
    made = drawn(result)
    assert list(made) == ["patches", "space_time", "f_st", "frequencies"]
    assert not [name for name in made if "interval" in words(made[name]) or "replicate" in words(made[name])]
    profile = plots.plot_patches(result, 5, ax=new_axes()).lines[0]
    assert np.allclose(profile.get_data(), [np.arange(40) + 0.5, result.by_patch["a_mean"].sel(time=5)])
    axes = plots.plot_space_time(result, ax=new_axes())
    assert strategies_at(axes, [(2, 0.5), (8, 0.5), (8, 9.5), (38, 9.5)], 2) == [0, 1, 0, 1]
    with Image.open(io.BytesIO(density_animation(result))) as film:
        assert film.n_frames == 5


@pytest.fixture(scope="module")
def islands():
    network = {"edges": [ODD_NAMES[:2], ODD_NAMES[1:]]}
    return metapop.simulate(on(network, population__size=4, mixing__rate=0.5, run__replicates=20))


@pytest.mark.long
def test_a_patch_and_f_st_have_their_curves_and_bands(islands):
    patch, summary, widening = islands.by_patch.sel(patch="_a"), islands.summary, band_of(islands.scenario)
    of_patch = plots.plot_patch_means(islands, "b", patches=["_a", "<b>&"], ax=new_axes())
    assert [text.get_text() for text in of_patch.get_legend().get_texts()] == ["_a", "<b>&"]
    for axes, mean, error in (
        (of_patch, patch["b_mean"], patch["b_se"]),
        (plots.plot_f_st(islands, ax=new_axes()), summary["F_ST"], summary["F_ST_se"]),
    ):
        assert np.array_equal(axes.lines[0].get_ydata(), mean)
        assert axes.patches[0].get_xy()[:, 1].max() == pytest.approx(float((mean + widening * error).max()))


@pytest.mark.long
def test_the_report_has_each_patch_by_a_name_that_stays_text(islands, tmp_path):
    folder = islands.save(tmp_path / "result", figures=False)
    files = {path.name for path in redraw(folder, "png", False, None)}
    assert {"patches.png", "patch_means.png", "f_st.png"} <= files and "density.png" not in files
    report, mean = (folder / "report.html").read_text(), islands.by_patch["a_mean"].sel(patch="<b>&")[-1]
    cell = report.partition("<th>&lt;b&gt;&amp;</th><td>")[2].partition(" ± ")[0]
    assert float(cell) == pytest.approx(float(mean), abs=0.006) and "<b>&" not in report


@pytest.mark.long
def test_no_f_st_is_drawn_without_diversity(islands):
    pure = replace(islands, summary=islands.summary.assign(F_ST=np.nan, F_ST_se=np.nan))
    assert "f_st" in drawn(islands) and "f_st" not in drawn(pure)


@pytest.mark.long
def test_plots_that_do_not_suit_say_what_would(islands):
    with pytest.raises(ValueError, match="needs a ring, or a lattice"):
        plots.plot_space_time(islands)
    with pytest.raises(ValueError, match='"_aa" is not a patch; did you mean "_a"'):
        plots.plot_patch_means(islands, patches=["_aa"])
    with pytest.raises(ValueError, match=r"give the scenario a \[network\]"):
        plots.plot_patches(metapop.simulate("plain"))
