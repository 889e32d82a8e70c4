"""What finite subpopulations show: cells of whole counts, and the shares fixed."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import assert_same, scenario, simulate

import metapop
from metapop import plots
from metapop.cli.entry import run_command
from metapop.cli.printing import print_outcome
from metapop.plots.figures import figure_files
from metapop.plots.single import plot_fixed
from metapop.results.cells import binning_error, cell_centres, frequency_edges
from metapop.results.sweep_table import read_sweep

NEUTRAL = {"process": "wright-fisher", "intensity": 0}
THREE = {"game": {"strategies": ["a", "b", "c"], "payoff": [[0] * 3] * 3}}


def new_axes():
    return Figure().add_subplot()


def with_counts(size, counts, **changes):
    """One subpopulation for each row of counts, which no generation has changed yet."""
    columns = dict(zip("abc", np.transpose(counts), strict=False))
    return simulate(
        population=NEUTRAL | {"size": size},
        initial={"file": pd.DataFrame(columns), "unit": "counts"},
        run__agents=len(counts),
        run__duration=0.5,
        record__frames=1,
        **changes,
    )


@pytest.mark.parametrize("size", [2, 10, 37, 100, 101, 1234])
@pytest.mark.parametrize("strategy", [0, 1])
def test_a_cell_is_centred_on_the_counts_between_its_edges(size, strategy):
    spec, x = scenario(population__size=size), np.arange(size + 1) / size
    edges, centres = frequency_edges(spec, strategy), cell_centres(spec, strategy)
    counts = np.histogram(x, edges)[0]
    np.testing.assert_allclose(counts, np.diff(edges) * size)
    np.testing.assert_allclose(centres, np.histogram(x, edges, weights=x)[0] / counts, atol=1e-12)
    assert np.abs(x - centres.repeat(counts)).max() == pytest.approx(binning_error(spec), abs=1e-15)


def test_the_cells_of_a_huge_subpopulation_are_those_of_an_infinite_one():
    np.testing.assert_array_equal(frequency_edges(scenario(population__size=10**9), 1), np.linspace(0, 1, 51))


@pytest.mark.long
@pytest.mark.parametrize("size", [10, 37, 100, 1234])
def test_even_counts_have_a_flat_density(size):
    result = with_counts(size, [(n, size - n) for n in range(size + 1)], space__range=[-1, 1])
    for name in "ab":
        heights, edges, _ = plots.plot_marginal(result, name, ax=new_axes()).patches[0].get_data()
        np.testing.assert_allclose(heights, size / (size + 1))
        np.testing.assert_allclose(edges[[0, -1]], [-0.5 / size, 1 + 0.5 / size])
        for plot in (plots.plot_density, plots.plot_distribution):
            mesh = plot(result, strategy=name, ax=new_axes()).collections[0]
            np.testing.assert_array_equal(mesh.get_coordinates()[:, 0, 1], edges)


def test_the_density_of_a_game_with_no_space_is_a_histogram():
    result = with_counts(4, [(1, 3), (1, 3), (4, 0)])
    heights = plots.plot_density(result, 0, ax=new_axes()).patches[0].get_data()[0]
    np.testing.assert_allclose(heights / 4, [0, 2 / 3, 0, 0, 1 / 3])


@pytest.mark.long
def test_frequencies_can_be_looked_up_and_those_fixed_lie_inside_zero_to_one():
    small = with_counts(10, [(3, 7)], space__range=[-1, 1])
    assert small.marginal("a").sel(time=0, a=0.3) == small.marginal("b").sel(time=0, b=0.7) == 1
    assert small.composition().attrs["binning_error"] == 0

    fixed = with_counts(100, [(100, 0)], space__range=[-1, 1])
    assert fixed.density.sel(time=0, a=slice(0.9, 1)).sum() == fixed.marginal("b").sel(time=0, b=0) == 1
    assert fixed.composition().sel(time=0).dropna("y").to_numpy().ravel().tolist() == [1, 0]


@pytest.mark.long
def test_the_simplex_has_a_hexagon_on_each_set_of_counts():
    hexagons = plots.plot_simplex(with_counts(10, [(6, 3, 1)], **THREE), ax=new_axes()).collections[0]
    shares = hexagons.get_array().filled(0)
    assert len(shares) == 11 * 12 / 2
    assert shares.max() == shares.sum() == 1
    np.testing.assert_allclose(hexagons.get_paths()[shares.argmax()].vertices[:6].mean(axis=0), [0.3, 0.6])


@pytest.mark.long
def test_the_shares_fixed_are_shown_together_and_the_folder_opens_again(tmp_path, capsys):
    result = simulate(population=NEUTRAL | {"size": 2}, run__agents=4000, run__duration=3)
    axes = plot_fixed(result, ax=new_axes())
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["a", "b"]
    # Half of the mixed pairs stay mixed in each generation.
    for line in axes.lines:
        assert line.get_ydata()[-1] == pytest.approx(7 / 16, abs=4 * np.sqrt(7 / 16 * 9 / 16 / 4000))

    print_outcome(result)
    heading, *lines = capsys.readouterr().out.splitlines()
    assert "4,000 subpopulations of N = 2, Wright-Fisher process, seed 7" in heading
    assert [line.split()[0] for line in lines] == ["Means", "a", "b", "Shares", "fixed_a", "fixed_b"]
    assert "step" not in "".join([heading, *lines])

    folder = result.save(tmp_path / "out")
    figures = {path.stem for path in folder.glob("figures/*")}
    assert "fixed" in figures and "observables" not in figures
    assert "fixed_a" in (folder / "report.html").read_text(encoding="utf-8")
    assert_same(result, again := metapop.load_result(folder))
    assert set(figure_files(again)) == figures


@pytest.mark.long
def test_where_nothing_fixes_one_line_says_so(capsys):
    result = simulate(population=NEUTRAL | {"size": 10**9}, run__agents=10)
    print_outcome(result)
    for text in (capsys.readouterr().out, result._repr_html_()):
        assert "No strategy has fixed" in text and "fixed_a" not in text
    assert "fixed" not in figure_files(result)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*is infinite")
def test_a_sweep_over_sizes_may_include_infinity(tmp_path):
    spec = scenario(population=NEUTRAL | {"size": 5}, run__agents=4000)
    sizes = {"size": ["infinite", 2, "1e2"]}
    table = metapop.sweep(spec, sizes, out=tmp_path / "out")
    assert table["population.size"].tolist() == [np.inf, 2, 100]
    # One binomial draw.
    np.testing.assert_allclose(
        table["a_sd"], np.sqrt(0.25 / table["population.size"]), rtol=4 / np.sqrt(8000)
    )
    assert table["fixed_a_mean"].isna().tolist() == [True, False, False]

    json.loads((tmp_path / "out/run.json").read_text(), parse_constant=pytest.fail)
    again = metapop.sweep(spec, sizes, out=tmp_path / "out", resume=True)
    axes = plots.plot_sweep(again, "a", ax=new_axes())
    assert axes.get_xscale() == "log"
    assert axes.get_xticklabels()[-1].get_text() == "∞"
    assert axes.containers[-1][0].get_xydata().tolist() == [[axes.get_xticks()[-1], 0.5]]


@pytest.mark.long
def test_a_range_of_sizes_is_whole_and_each_process_has_a_curve(tmp_path, capsys):
    vary = ["--vary", "size=2:12:4", "--vary", "population.process=fermi,wright-fisher"]
    settings = ["--set", "population.size=5", "--set", "game.baseline=2", "--set", "duration=1"]
    assert not run_command(
        ["sweep", "plain", *settings, *vary, "--agents", "50", "--out", str(tmp_path / "o")]
    )
    table = read_sweep(tmp_path / "o/sweep.csv")
    assert table["population.size"].unique().tolist() == [2, 5, 9, 12]
    assert "fixed_rock" in capsys.readouterr().out
    legend = plots.plot_sweep(table, "rock", ax=new_axes()).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["Fermi", "Wright-Fisher"]
