from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.markers import CARETLEFT, CARETRIGHT

import metapop
from metapop.plots.base.figure_layout import rendered
from metapop.plots.base.style import colour, house_style
from metapop.plots.fit import fitted_figure, profiles_figure, residuals_figure, sites_figure

# Read as mathematics, it would raise an error.
DOLLARS = r"$\nonsense$"


def game(*names):
    game = {"strategies": list(names), "fitness": [0] * len(names)}
    return metapop.load_scenario(
        {"game": game, "initial": {"x": [1 / len(names)] * len(names)}, "run": {"duration": 1}}
    )


def made_up(scenario, panels=("",), sites=1, times=12, top=0.9):
    """Samples around logistic curves. They have the columns of the curves too."""
    random = np.random.default_rng(1)
    levels = [panels, [f"well {k}" for k in range(sites)], np.linspace(0, 100, times), scenario.strategies]
    rows = pd.MultiIndex.from_product(levels, names=["panel", "site", "along", "strategy"]).to_frame(False)
    shift, order = (pd.factorize(rows[name])[0] for name in ("site", "strategy"))
    p = top / (1 + np.exp(3 - rows["along"] / 15 - np.sin(shift))) / (1 + order)
    size = random.integers(20, 500, len(rows))
    observed = random.binomial(size, p) / size
    residual = (observed - p) / np.sqrt(p * (1 - p) / size)
    return rows.assign(
        observed=observed, size=size, predicted=p, low=0.9 * p, high=1.1 * p, residual=residual
    )


def estimated(*rows):
    return pd.DataFrame(rows, columns=["parameter", "site", "estimate", "low", "high"]).assign(se=np.nan)


def profile(parameter, values, drops, site="", cutoff=1.92):
    return pd.DataFrame(
        {"parameter": parameter, "site": site, "value": values, "drop": drops, "cutoff": cutoff}
    )


def drawn(draw, *arguments):
    with house_style():
        figure = draw(*arguments)
    rendered([("figure", figure)])
    return figure


def parts(axes, kind):
    return [part for part in axes.collections if isinstance(part, kind)]


def marked(axes, marker):
    return [tuple(xy) for line in axes.lines if line.get_marker() == marker for xy in line.get_xydata()]


def test_of_two_strategies_the_first_is_drawn_over_its_own_range():
    scenario = game("rare", "common")
    samples = made_up(scenario, top=0.05)
    (axes,) = drawn(fitted_figure, scenario, samples, samples.assign(high=1), DOLLARS, DOLLARS, DOLLARS).axes
    (points,), first = parts(axes, PathCollection), samples[samples["strategy"] == "rare"]
    assert np.array_equal(points.get_offsets(), first[["along", "observed"]])
    assert np.array_equal(np.argsort(points.get_sizes()), np.argsort(first["size"]))
    assert axes.get_ylabel() == "frequency of rare"
    assert axes.get_legend() is None
    assert first["observed"].max() < axes.get_ylim()[1] < 0.15


def test_more_strategies_have_their_colours_and_a_legend():
    scenario = game("rock", "_paper", "scissors")
    samples = made_up(scenario).assign(size=np.nan)
    (axes,) = drawn(fitted_figure, scenario, samples, samples, "hours", "Title", "").axes
    shades = [tuple(points.get_facecolor()[0, :3]) for points in parts(axes, PathCollection)]
    assert shades == [to_rgb(colour(k, 3)) for k in range(3)]
    assert tuple(text.get_text() for text in axes.get_legend().get_texts()) == scenario.strategies


def test_panels_beyond_twelve_are_counted():
    scenario, names = game("a", "b"), [f"dose {k}" for k in range(14, 0, -1)]
    samples = made_up(scenario, names)
    figure = fitted_figure(scenario, samples, samples, "hours", "Title", "Curves")
    assert [axes.get_title() for axes in figure.axes] == names[:12]
    assert "first 12 of 14" in figure.get_suptitle()


@pytest.mark.parametrize(("sites", "bands"), [(3, 3), (36, 0)])
def test_each_site_has_a_curve_and_few_have_bands(sites, bands):
    scenario = game("a", "b")
    samples = made_up(scenario, sites=sites)
    figure = fitted_figure(scenario, samples, samples[::-1], "hours", "Title", "")
    (axes,) = figure.axes
    assert ("No bands" in figure.get_suptitle()) == (not bands)
    lines = parts(axes, LineCollection)[0].get_segments()
    assert len(lines) == sites
    assert all((np.diff(line[:, 0]) > 0).all() for line in lines)
    assert sum(len(part.get_paths()) for part in parts(axes, PolyCollection)) == bands


def test_dates_keep_apart_and_a_panel_may_be_empty():
    scenario = game("a", "b")
    samples = made_up(scenario, [DOLLARS, "b", "empty"])
    samples["along"] = pd.Timestamp("2021-01-01") + pd.to_timedelta(samples["along"], "D")
    samples.loc[samples["panel"] == "empty", "observed"] = np.nan
    figure = drawn(fitted_figure, scenario, samples, samples, "date", "Title", "")
    for axes in figure.axes:
        labels = axes.get_xticklabels()
        assert "Feb" in [label.get_text() for label in labels]
        assert not any(a.overlaps(b) for a, b in combinations((x.get_window_extent() for x in labels), 2))


@pytest.mark.parametrize(("sites", "joined"), [(3, 3), (50, 0)])
def test_residuals_are_joined_by_site_and_set_against_normal_quantiles(sites, joined):
    scenario = game("a", "b")
    samples = made_up(scenario, sites=sites)
    samples.loc[0, "residual"] = np.nan
    along, _, normal = drawn(residuals_figure, scenario, samples, DOLLARS, DOLLARS).axes
    assert sum(len(lines.get_segments()) for lines in parts(along, LineCollection)) == joined
    assert [line.get_ydata()[0] for line in along.lines] == [-2, 0, 2]
    quantiles, residuals = np.array(normal.collections[0].get_offsets()).T
    assert len(residuals) == 12 * sites - 1
    assert np.corrcoef(quantiles, residuals)[0, 1] > 0.97


def test_a_parabola_comes_out_as_one():
    values = np.array([3, 1, 0.2, -2, 1.5, 5])
    points = profile(DOLLARS, values, (values - 1) ** 2, cutoff=4)
    (axes,) = drawn(profiles_figure, points, estimated((DOLLARS, "", 1, -1, 3))).axes
    x, y = axes.lines[0].get_data()
    assert y == pytest.approx((x - 1) ** 2)
    assert {line.get_linestyle(): line.get_ydata()[0] for line in axes.lines[-2:]} == {"--": 4, ":": 1.92}
    assert axes.get_ylim()[1] == pytest.approx(8, rel=0.1)


def test_a_flat_side_is_cut_and_ends_in_an_arrow():
    points = profile("k", [0, 0.5, 1, 2, 10, 1e3, 1e6], [np.inf, 5, 1.92, 0, 0.5, 0.6, 0.6])
    figure = drawn(profiles_figure, points, estimated(("k", "", 2, 1, np.inf)))
    (axes,) = figure.axes
    assert [x for x, _ in marked(axes, CARETRIGHT)] == [axes.get_xlim()[1]]
    assert 4 < axes.get_xlim()[1] < 20
    assert "Dotted" not in figure.get_suptitle()


def test_profiles_of_many_sites_are_counted():
    sites = [f"well {k}" for k in range(14)]
    points = pd.concat(profile("s", [-1, 0, 1], [3, 0, 3], site) for site in sites)
    figure = profiles_figure(points, estimated(*(("s", site, 0, -0.8, 0.8) for site in sites)))
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == sites[:12]
    assert "first 12 of 14 sites" in figure.get_suptitle()


def test_few_sites_are_named_and_infinite_ends_are_arrows():
    rows = [("shared", "", 0, -1, 1), ("s", "b", 2, 1, np.inf), ("s", DOLLARS, 1, -np.inf, 3)]
    (axes,) = drawn(sites_figure, estimated(*rows)).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["b", r"\$\nonsense\$"]
    left, right = axes.get_xlim()
    assert (marked(axes, CARETLEFT), marked(axes, CARETRIGHT)) == ([(left, 1)], [(right, 0)])


def test_many_sites_are_sorted_and_one_far_off_does_not_set_the_range():
    values = [*np.sin(np.arange(60)), 1e6]
    (axes,) = sites_figure(estimated(*(("s", f"w{k}", v, v - 1, v + 1) for k, v in enumerate(values)))).axes
    assert [x for x, _ in marked(axes, "o")] == sorted(values, reverse=True)
    assert not axes.get_yticklabels()
    assert axes.get_xlim()[1] < 3
