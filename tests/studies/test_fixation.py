"""What `fixation` says, refuses, draws and writes."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import assert_mean, game_of

import metapop
from metapop.cli.entry import run_command
from metapop.plots import plot_portrait
from metapop.plots.invasions import invasion_figure
from metapop.plots.portrait.figure import portrait_figure
from metapop.results.fixation_tables import power_text


def moran(game, size=10, **changes):
    return game_of(game, population={"size": size, "process": "moran"}, **changes)


def moran_chance(r, size):
    return 1 / (np.asarray(r, float)[..., None] ** -np.arange(size)).sum(axis=-1)


@pytest.mark.long
def test_the_command_writes_tables_and_figures(tmp_path, capsys):
    assert (
        run_command(
            ["fixation", "fixation_cline", "--at", "y=0.5", "--at", "N=20", "--out", str(tmp_path / "f")]
        )
        == 0
    )
    assert "Moran process, N = 20, w = 1, at y = 0.5" in capsys.readouterr().out
    pairs, along = (pd.read_csv(tmp_path / f"f/{name}.csv") for name in ("pairs", "pairs_along"))
    assert list(pairs.columns[:4]) == ["invader", "resident", "probability", "generations"]
    np.testing.assert_allclose(pairs["probability"], moran_chance([1.05, 1 / 1.05], 20))
    mutant = along.query("invader == 'mutant'")
    np.testing.assert_allclose(mutant["y"], np.linspace(-1, 1, 101), atol=1e-12)
    np.testing.assert_allclose(mutant["probability"], moran_chance(1 + 0.1 * mutant["y"], 20))
    shares = pd.read_csv(tmp_path / "f/long_run_along.csv").query("strategy == 'mutant'")
    np.testing.assert_allclose(shares["share"], 1 / (1 + (1 + 0.1 * shares["y"]) ** -19))
    figures = {path.name for path in (tmp_path / "f/figures").iterdir()}
    assert figures == {
        f"{name}.{kind}" for name in ("invasions", "fixation", "gradient") for kind in ("png", "pdf")
    }


@pytest.mark.long
@pytest.mark.parametrize("process", ["fermi", "moran", "wright-fisher"])
def test_a_run_fixes_as_often_and_as_soon(process):
    spec = game_of(
        [[4, 1], [1, 2]],
        population={"size": 8, "process": process, "intensity": 0.3},
        run={"agents": 40_000, "duration": 150, "seed": 1},
        record__frames=150,
    )
    exact = metapop.fixation(spec).pairs.iloc[0]
    summary = metapop.simulate(spec, overrides={"initial.x": [1 / 8, 7 / 8]}).summary
    assert_mean(summary.iloc[-1], "fixed_a", exact["probability"])
    waiting = 1 - summary["fixed_a_mean"] / summary["fixed_a_mean"].iloc[-1]
    time = waiting.sum() - 0.5 * (process != "wright-fisher")
    assert time == pytest.approx(exact["generations"], rel=0.04)


def test_a_baseline_that_varies_in_space_is_followed_and_held():
    found = metapop.fixation(moran([2, 1], game__baseline="y^2"), {"y": 2}, places=3)
    assert (found.axis, found.held) == ("y", {"y": 2})
    np.testing.assert_allclose(found.pairs["probability"][0], moran_chance(6 / 5, 10))
    np.testing.assert_allclose(found.pairs_along["probability"][::2], moran_chance([27 / 26, 2, 27 / 26], 10))


def test_places_with_no_answer_are_empty_and_named():
    found = metapop.fixation(moran(["2 + y", 1]), places=11)
    assert list(found.pairs_along["y"][found.pairs_along["probability"].isna()].unique()) == [-5, -4, -3]
    assert "3 of them are empty. At y = -5, population.intensity: is 1, so F" in repr(found)
    assert set(found.figure_files()) == {"invasions", "fixation", "gradient"}


@pytest.mark.may_warn("their fitness is negative")
def test_what_is_left_out_or_held_is_said():
    text = repr(
        metapop.fixation(
            "drift_mutation_mixing", overrides={"population.size": 10, "population.mutation": 0.1}, m=1
        )
    )
    assert "Left out: motion, mixing." in text
    both = {"population.size": 10, "turnover.extinction": "t + y^2"}
    assert "motion, mixing, turnover." in repr(metapop.fixation("drift_mutation_mixing", overrides=both, m=1))
    found = metapop.fixation(moran(["1 + t", 1]), {"t": 2}, axis="t", places=2)
    assert "held as they are at t = 2" in repr(found)
    np.testing.assert_allclose(found.pairs_along["probability"][::2], moran_chance([1, 2], 10))
    assert "A mixture can last" in repr(metapop.fixation(moran([[0, 3], [1, 2]], 500)))
    assert "Left out" not in repr(plain := metapop.fixation(moran([2, 1])))
    assert plain.pairs_along is None


def test_shares_that_cannot_be_known_get_a_warning():
    with pytest.warns(metapop.MetapopWarning, match="population.intensity: .* depend on the start"):
        assert metapop.fixation(moran([[1, 0], [0, 1]])).long_run["share"].isna().all()
    with pytest.warns(metapop.MetapopWarning, match="population.intensity: .* rounding"):
        metapop.fixation(game_of([[1, 0], [0, 1]], population={"size": 1000, "intensity": 1e12}))
    assert not metapop.fixation(game_of([2, 1], population={"size": 1000, "intensity": 1e12})).warnings


def test_one_way_mutation_ends_in_its_sink_and_two_sinks_leave_the_shares_open():
    found = metapop.fixation(moran([5, 1, 1], mutation={"rate": np.eye(3, k=1).tolist(), "fraction": 0.1}))
    assert list(found.long_run["share"]) == [0, 0, 1]
    forked = moran([5, 1, 1], mutation={"rate": [[0, 1, 1], [0, 0, 0], [0, 0, 0]], "fraction": 0.1})
    with pytest.warns(metapop.MetapopWarning, match=r"mutation\.rate: .* shares of b, c depend on the start"):
        np.testing.assert_array_equal(metapop.fixation(forked).long_run["share"], [0, np.nan, np.nan])


def test_a_rate_of_mutation_that_varies_in_space_is_followed():
    found = metapop.fixation(
        moran([1, 1], mutation={"rate": [[0, 1], ["exp(y)", 0]], "fraction": 0.1}), places=3
    )
    np.testing.assert_allclose(found.long_run_along["share"][::2], 1 / (1 + np.exp([5, 0, -5])))


def test_a_resident_with_negative_fitness_makes_no_jump_only_if_that_is_asked_for():
    spec = game_of([-1, 1], population={"size": 10}, mutation={"rate": 1, "fraction": 0.1})
    with pytest.raises(metapop.ScenarioError, match=r"a has the negative .* more than 1 to game\.baseline"):
        metapop.fixation(spec, overrides={"mutation.negative_fitness": "error"})
    with pytest.warns(metapop.MetapopWarning, match="where all play a, their fitness is negative"):
        clipped = metapop.fixation(spec, overrides={"mutation.negative_fitness": "clip"})
    assert list(clipped.long_run["share"]) == [1, 0]


@pytest.mark.parametrize("game", [[[1, -0.5, 1], [1, 1, 1], [1, -30, 1]], [[0, 0], [0, 0]]])
@pytest.mark.parametrize("baseline", [0, "0*y"])
def test_the_remedies_for_a_negative_fertility_work(game, baseline):
    spec = moran(game, game__baseline=baseline)
    with pytest.raises(metapop.ScenarioError, match=r"population\.intensity: is 1, so F") as caught:
        metapop.fixation(spec)
    w, added = re.search(r"lower it to ([\d.]+), or \D+([\d.]+)", str(caught.value)).groups()
    for change in ({"population.intensity": float(w)}, {"game.baseline": float(added)}):
        assert (metapop.fixation(spec, overrides=change).pairs["probability"] > 0).all()


@pytest.mark.parametrize(
    ("spec", "options", "words"),
    [
        (lambda: game_of([2, 1]), {}, r"population\.size: is infinite.*under \[population\]"),
        (lambda: moran(["1/a", 1]), {}, r"game\.fitness.*not finite for a among 1 a and 9 b .*a = 0"),
        (
            lambda: moran([2, 1], mutation={"rate": "a - 0.5", "fraction": 1}),
            {},
            "rate: is -0.5 where all are b",
        ),
        (
            lambda: moran([2, 1], mutation={"rate": 1, "fraction": "2*a"}),
            {},
            "fraction: is 2 where all are a",
        ),
        (lambda: moran([2, 1]), {"at": {"z": 1}}, 'at: "z" cannot be held'),
        (lambda: moran([2, 1]), {"axis": "y"}, "axis: .* leave it out"),
        (lambda: moran(["2 + y", 1]), {"places": 1}, "places: is 1"),
        (
            lambda: game_of([2, 1], population={"size": 10**9, "process": "wright-fisher"}),
            {},
            "up to 10,000,000",
        ),
        (
            lambda: game_of(["2 + sin(9000*a)", 1], population={"size": 10**5, "process": "wright-fisher"}),
            {},
            r"population\.size: .* vary too finely",
        ),
    ],
)
def test_refusals(spec, options, words):
    with pytest.raises(metapop.ScenarioError, match=words):
        metapop.fixation(spec(), **options)


def test_numbers_beyond_a_float_are_printed():
    powers = [-np.inf, np.nan, -2, -1000 + np.log10(2.5), 400 - 1e-9, -3e15]
    assert list(map(power_text, powers)) == ["0", "-", "0.01", "2.5e-1000", "1e+400", "10^(-3e+15)"]


def test_an_arrow_leads_to_the_invader_with_its_chance():
    found = metapop.fixation(moran([2, 1, 1, 1], 2))
    axes = invasion_figure(found.scenario, "", found.pairs, found.long_run).axes[0]
    discs, heads = axes.patches[:4], axes.patches[4:]
    nearest = [np.argmin([np.hypot(*(head.get_xy()[0] - disc.center)) for disc in discs]) for head in heads]
    assert nearest == [0, 0, 0]
    texts = [text.get_text() for text in axes.texts]
    assert (texts[:4], texts[8:]) == (["40%", "a", "20%", "b"], ["1.33"] * 3)


@pytest.mark.long
@pytest.mark.parametrize("d", [3, 9])
def test_a_users_text_is_drawn_as_text(d):
    spec = moran([f"{6 + k} + y" for k in range(d)], description=r"Costs $\nothing{$")
    assert set(metapop.fixation(spec, places=2).figure_files()) >= {"invasions", "fixation"}


def test_portraits_and_rest_points_say_that_they_are_not_the_flow(tmp_path, capsys):
    words = "replicator equation, not the flow of the Moran process"
    for command in ("portrait", "equilibria"):
        assert run_command([command, "fixation_cline", "--no-figures", "--out", str(tmp_path / command)]) == 0
        assert words in capsys.readouterr().out
    assert words in portrait_figure(moran([2, 1]), [{}]).get_suptitle().replace("\n", " ")
    assert "(N = ∞)" in plot_portrait(moran([2, 1]), ax=Figure().add_subplot()).get_title()
    assert "replicator" not in repr(metapop.equilibria(game_of([2, 1])))
