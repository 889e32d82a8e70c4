"""What the figures show, and what they leave out."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager, style
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image
from support import document, simulate

import metapop
from metapop import plots
from metapop.plots import figures
from metapop.plots.animation import density_animation
from metapop.plots.base import fonts
from metapop.plots.base.figure_layout import panels, titled_figure

MUTATING = {"game__baseline": 1, "mutation": {"rate": 2, "fraction": 0.3}, "run__agents": 500}


def drawn(result):
    parts = figures._of_grids, figures._of_means, figures._of_observables, figures._of_paths
    return dict(figure for part in parts for figure in part(result))


def words(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


def test_one_path_without_space_has_one_figure():
    (name, figure), *others = drawn(metapop.simulate("plain")).items()
    assert (name, others) == ("frequencies", [])
    assert "nothing is random" in words(figure)
    assert not {"y", "subpopulations", "band:", "mean"} & set(words(figure).lower().split())


def test_a_random_game_without_space_shows_its_distribution_over_time():
    result = simulate(**MUTATING, record={"times": [0.2], "tracked": "all", "x_bins": 7})
    made = drawn(result)
    assert list(made) == ["density", "frequencies", "observables", "trajectories"]
    assert not {"y", "window", "outside"} & {word for f in made.values() for word in words(f).split()}
    (mesh,) = made["density"].axes[0].collections
    counts = [np.histogram(rows["a"], 7, (0, 1))[0] for _, rows in result.trajectories.groupby("Step")]
    np.testing.assert_allclose(mesh.get_array().filled(0).T, np.array(counts) / 500)
    np.testing.assert_allclose(mesh.get_coordinates()[0, :, 0], [0, 0.1, 0.6, 1])


def test_the_whole_population_stands_beside_the_window(small_result):
    figure = figures.snapshots(small_result, "density")
    window, whole = figure.axes[5], figure.axes[11]
    assert window.collections[0].get_array().sum() < 0.15
    assert whole.collections[0].get_array().sum() == pytest.approx(1)
    assert whole.get_title() == "t = 30, the whole population"
    alone = plots.plot_density(small_result, whole=True, ax=Figure().add_subplot())
    assert alone.collections[0].get_array().sum() == pytest.approx(1)


def test_a_result_with_nobody_to_draw_outside_says_what_to_do():
    solved = metapop.solve(document(motion__drift=9, record__frames=2), "replicator-mutator")
    assert "widen space.range" in words(drawn(solved)["density"])
    with pytest.raises(ValueError, match="widen"):
        plots.plot_density(solved, whole=True, ax=Figure().add_subplot())


@pytest.mark.long
@pytest.mark.parametrize("count", [4, pytest.param(14, marks=pytest.mark.long)])
def test_every_strategy_is_in_every_figure_of_strategies(count):
    names = [f"kind{k}x" for k in range(count)]
    result = simulate(
        game={"strategies": names, "fitness": list(range(count))},
        initial={"x": [1 / count] * count},
        space={"axes": ["east", "north"], "range": [[-4, 4], [-1, 1]], "boundary": "reflect"},
        motion__diffusion=0.2,
        run__agents=20,
        record__frames=1,
    )
    made = drawn(result)
    for name, figure in made.items():
        assert name == "occupancy" or all(strategy in words(figure) for strategy in names), name
        assert "outside" not in words(figure)
    for name in ("occupancy", "mean_frequency"):
        made[name].draw_without_rendering()
        box = made[name].axes[0].get_window_extent()
        assert box.width / box.height == pytest.approx(4)
    assert "outside" not in result._repr_html_().lower()


def test_panels_that_are_left_out_are_counted():
    figure, places = panels("title", [f"n{k}" for k in range(85)], "Means.")
    assert len(places) == 80
    assert "The last 5 are only in the tables" in figure.get_suptitle()


def swept(means, errors, replicates=1):
    keys = pd.MultiIndex.from_product([range(5), range(4), range(replicates)], names=["p", "q", "replicate"])
    table = keys.to_frame(index=False).assign(time=1.0, a_mean=means, a_se=errors)
    return plots.plot_sweep(
        table[["p", "q", "time", "a_mean", "a_se", "replicate"]], ax=Figure().add_subplot()
    )


def test_a_heat_map_says_when_it_shows_only_noise():
    noise, trend = np.random.default_rng(1).normal(0.5, 0.01, 80), np.linspace(0, 0.05, 80)
    assert "within the noise (± 0.01)" in swept(noise[:20], 0.01).get_title()
    assert swept(noise[:20] + trend[::4], 0.01).get_title() == "a"
    assert "within the noise" in swept(noise, np.nan, replicates=4).get_title()
    assert swept(noise + trend, np.nan, replicates=4).get_title() == "a"
    assert "noise unknown" in swept(noise[:20], np.nan).get_title()
    assert "numerical noise" in swept(0.5 + 1e-9 * noise[:20], 0.0).get_title()
    assert swept(noise[:20], 0.0).get_title() == "a"


@pytest.fixture
def font_with_a_hawk(tmp_path, monkeypatch):
    """Installed since matplotlib listed the fonts. Its one letter is in no common font."""
    pen, builder, letter = TTGlyphPen(None), FontBuilder(1000), "\U0002a6d6"
    pen.moveTo((0, 0))
    for corner in ((0, 700), (700, 700)):
        pen.lineTo(corner)
    pen.closePath()
    glyphs = dict.fromkeys([".notdef", "hawk"], pen.glyph())
    builder.setupGlyphOrder(list(glyphs))
    builder.setupCharacterMap({ord(letter): "hawk"})
    builder.setupGlyf(glyphs)
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (800, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Hawk Sans", "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(file := str(tmp_path / "hawk.ttf"))
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [file])
    monkeypatch.setattr(font_manager.fontManager, "ttflist", list(font_manager.fontManager.ttflist))
    fonts._installed.cache_clear()
    yield letter
    fonts._installed.cache_clear()
    fonts._families_for.cache_clear()


def test_another_script_gets_a_font_that_has_it(font_with_a_hawk):
    figure = titled_figure(font_with_a_hawk * 99, 6, 4, "ä")
    plots.plot_means(simulate(game__strategies=[font_with_a_hawk, "b"]), ax=figure.add_subplot())
    fonts.lend_fonts(figure)
    assert figure.get_suptitle().startswith(font_with_a_hawk * 28 + "...")
    with warnings.catch_warnings(action="error"):
        figure.savefig(io.BytesIO())


def test_outlines_show_on_a_dark_background():
    result = metapop.simulate("plain", overrides={"record.frames": 1})
    with style.context("dark_background"):
        axes = plots.plot_simplex(result, ax=Figure().add_subplot())
    assert to_rgb(axes.patches[0].get_edgecolor()) == (1, 1, 1)


@pytest.mark.long
@pytest.mark.parametrize("changes", [{"game__payoff": [[1, 1], [0, 0]]}, MUTATING])
def test_a_game_without_space_is_animated(changes):
    assert Image.open(io.BytesIO(density_animation(simulate(**changes, record__frames=4)))).n_frames == 5
