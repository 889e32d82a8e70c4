"""Standard errors where the draws agree, or nearly all do."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import final, from_rows, scenario, simulate

import metapop
from metapop.engine.sums.per_frame import Draws
from metapop.results.standard_errors import estimates_at
from metapop.results.sweep_table import by_point
from metapop.studies.step_study import study_steps

QUICK = {"run__steps": 4, "record": {"frames": 1, "tracked": 0, "x_bins": 2, "y_bins": 2}}
WANDER = QUICK | {"motion__diffusion": 1, "run__agents": 1000}
# Neutral drift keeps the mean of 0.1, and by then each metapopulation has fixed.
FIXING = QUICK | {
    "initial__x": [0.1, 0.9],
    "turnover": {"extinction": 1, "founders": 1},
    "run": {"agents": 2, "replicates": 8, "duration": 12, "steps": 48, "seed": 1},
}
LOST = FIXING | {"initial__x": [1e-9, 1 - 1e-9]}


def covered(table, name, truth, freedom=np.inf):
    return (abs(table[f"{name}_mean"] - truth) <= stats.t(freedom).ppf(0.975) * table[f"{name}_se"]).mean()


@pytest.mark.parametrize(("count", "are_replicates"), [(8, True), (30, True), (100, False), (10**5, False)])
def test_intervals_cover_any_chance(count, are_replicates):
    """By the binomial law. Its steps keep any interval from having just 95%."""
    spec, freedom = scenario(population__size=2), count - 1 if are_replicates else np.inf
    seen, halves = np.arange(min(count, 100) + 1), []
    for share in seen / count:
        sd = np.sqrt(share * (1 - share) * count / (count - 1))
        draws = Draws(count, [sd / count**0.5] * 6, [float(share == 1)] * 6, [float(share > 0)] * 6, freedom)
        error = estimates_at(spec, 1, count, [share] * 6, [sd] * 6, draws)[3].error
        halves.append(stats.t(freedom).ppf(0.975) * error)
    chances = np.linspace(0, min(0.5, 40 / count), 400)[1:, None]
    shares = (stats.binom.pmf(seen, count, chances) * (abs(seen / count - chances) <= halves)).sum(axis=1)
    assert shares.min() > 0.9 and shares.mean() > 0.94


@pytest.mark.long
@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_intervals_cover_rare_events(sampling):
    """A run expects 0.3 or 3.2 beyond the two places, and 3.2 jumps."""
    spec = scenario(
        **WANDER,
        game__fitness=[1, 1],
        mutation={"rate": [[0, 0.0032], [0, 0]], "fraction": 0.5},
        observables={"far": "y > 3.43", "near": "y > 2.727"},
        run__sampling=sampling,
    )
    table, freedom = metapop.sweep(spec, replicates=120), 15 if sampling == "sobol" else np.inf
    truths = {"far": stats.norm.sf(3.43), "near": stats.norm.sf(2.727), "a": 0.5 * np.exp(-0.0016)}
    for name, truth in (truths | {"mutations": 0.0032}).items():
        assert covered(table, name, truth, freedom) > 0.92, name
        assert table[f"{name}_se"].max() < 0.004


def test_a_spread_does_not_hide_that_no_jump_was_seen():
    start = {"distribution": "dirichlet", "alpha": 1e4}
    rare = {"game__fitness": [1, 1], "mutation": {"rate": 1e-9, "fraction": 1}}
    last = final(**QUICK, **rare, initial__x=start, run__agents=1000)
    assert 1.96 * last["a_se"] > 3 * 0.5 / 1000 > 1.96 * last["a_sd"] / np.sqrt(1000)


@pytest.mark.long
def test_intervals_cover_the_chance_of_fixation():
    table = metapop.sweep(scenario(**FIXING), replicates=30)
    assert (table["a_mean"] == 0).sum() > 5
    assert covered(table, "a", 0.1, 7) > 0.9
    assert table["a_se"].max() < 0.25


def test_a_sweep_pools_replicates_that_agree():
    lost = metapop.sweep(scenario(**LOST | {"run__replicates": 1, "initial__y": 0}), replicates=8)
    assert stats.t(7).ppf(0.975) * by_point(lost, "a")["se"][0] > 1 - 0.05 ** (1 / 8)
    assert by_point(lost, "y")["se"][0] == 0


@pytest.mark.may_warn("steps are too coarse", "the step was too coarse")
@pytest.mark.parametrize("duration", [15, 25, 800])
def test_values_that_only_nearly_agree_count_as_alike(duration):
    """One start in a thousand is beyond the watershed, and none of these 100."""
    result = final(
        game__fitness=["2*a", 1],
        initial__x={"distribution": "dirichlet", "alpha": [1, 10]},
        observables={"twice": "2*a"},
        run={"agents": 100, "duration": duration, "steps": 256, "seed": 1},
    )
    assert result["a_mean"] < 1e-6
    assert 1.96 * min(result["a_se"], result["b_se"], result["twice_se"] / 2) > 3 / 100


def test_a_rare_event_is_seen_in_any_block():
    rows = np.tile([0.5, 0.5, 0], (20_001, 1))
    rows[15_000] = 0.75, 0.25, 0
    last = final(**from_rows(rows) | QUICK | {"run__agents": 20_000})
    assert last["a_sd"] > 0
    assert 1.96 * last["a_se"] == pytest.approx(5 * 0.25 / 20_000, rel=0.01)


def test_what_cannot_vary_has_no_error():
    summary = simulate(
        **QUICK,
        game={"strategies": ["a", "b", "absent"], "fitness": [1, 2, "u"]},
        space__axes=["u", "v"],
        motion={"drift": [1, 0], "diffusion": [0, 1]},
        initial__x=[0.5, 0.5, 0],
        observables={"clock": "t", "never": "absent*v > 1", "rare": "v > 100"},
        run__agents=100,
    ).summary.filter(like="_se")
    assert not summary.iloc[0].any()
    assert list(summary.columns[summary.iloc[-1] > 0]) == ["v_se", "rare_se"]


def test_a_start_in_individuals_varies_only_if_it_is_rounded():
    starts = [
        simulate(**QUICK, population__size=5, initial__x=[a, 1 - a], run__agents=9) for a in (0.4, 1e-6)
    ]
    assert [result.summary["a_se"][0] > 0 for result in starts] == [False, True]


def test_replicates_of_one_table_have_no_error_without_chance():
    table = from_rows([[1, 0, 0], [0.5, 0.5, 0]])
    assert not final(**table | QUICK, mixing__rate=1, run__replicates=3).filter(like="_se").any()


@pytest.mark.may_warn("steps are too coarse")
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("y", {"motion": {"drift": "5 - y", "diffusion": 1e-11}}),
        ("small", {"observables": {"small": "1e-15*y"}}),
        ("a", {"game__fitness": ["1e-9*y", 0]}),
        ("a", {"game__fitness": ["y", 0], "initial__x": [1e-30, 1]}),
        ("a", {"game__fitness": [1, 1], "mutation": {"rate": 1, "fraction": 1e-9}}),
        ("right", {"observables": {"right": "y > 2"}}),
    ],
)
def test_a_real_spread_keeps_its_error_however_small(name, changes):
    last = final(**WANDER | changes)
    assert 0 < last[f"{name}_se"] == last[f"{name}_sd"] / np.sqrt(1000)


def test_replicates_that_hardly_interact_bound_a_rare_event_by_all_their_subpopulations():
    start = {"distribution": "dirichlet", "alpha": 1}
    last = final(
        **WANDER, initial__x=start, mixing__rate=0.1, observables={"rare": "a*y > 9"}, run__replicates=8
    )
    assert 1 / 8000 < last["rare_se"] < 10 / 8000


def test_the_model_has_the_same_errors():
    model = metapop.MetapopModel(spec := scenario(**WANDER, observables={"rare": "y > 9"}))
    model.run_model()
    errors = metapop.simulate(spec).summary["rare_se"].tolist()
    assert model.datacollector.model_vars["rare_se"] == errors
    assert model.summary["rare_se"] == errors[-1] > 0


@pytest.mark.long
@pytest.mark.may_warn("steps are too coarse")
def test_compare_allows_for_replicates_that_agree():
    results = [metapop.simulate(scenario(**FIXING), seed=seed) for seed in range(12)]
    ends = pd.Series([result.summary["a_mean"].iloc[-1] for result in results])
    first, second = results[ends.idxmin()], metapop.simulate(scenario(**FIXING), replicates=200)
    assert ends.min() == 0
    assert metapop.compare(first, second).means.query("quantity == 'a'")["agree"].all()


def test_converge_does_not_take_an_unseen_event_for_certain():
    study = study_steps(scenario(**WANDER, observables={"rare": "y > 9"}), 1, 1)
    assert study.gaps == {"rare": 1}
    assert study.error_of("rare")[0] > 0


def test_a_tolerance_waits_until_replicates_that_agree_have_excluded_it():
    # All have lost it from the start.
    lost = {"population__size": 2, "mixing__rate": 1, "initial__x": [1e-9, 1 - 1e-9], "run__agents": 50}
    result = simulate(**QUICK, **lost, run__replicates=200, run__tolerance=0.1)
    assert (1 - 2 * 0.1) ** result.info["replicates"] < 0.05
    assert result.summary.filter(like="_se").max(axis=None) < 0.1 and result.info["replicates"] < 30


@pytest.mark.long
def test_a_strategy_that_was_put_in_by_hand_can_vary():
    spec = scenario(population__size=10, initial={"x": [1, 0], "y": 0}, run__agents=3, run__duration=200)
    model = metapop.MetapopModel(spec)
    model.agents.set("x", [0.9, 0.1])
    model.run_model()
    for row in (model.summary, model.result().summary.iloc[-1]):
        assert (row["b_mean"], row["y_se"]) == (0, 0) and row["b_se"] > 0.1


@pytest.mark.long
@pytest.mark.parametrize(
    ("game", "has_two_basins"),
    [
        ({"game__payoff": [[3, 0], [5, 1]]}, False),
        ({"game__fitness": ["2*b - a", "b"]}, False),
        ({"game__payoff": [[4, 0], [3, 2]]}, True),
    ],
)
def test_replicates_that_converge_allow_for_another_basin_only_if_there_can_be_one(game, has_two_basins):
    start = {"distribution": "dirichlet", "alpha": [2, 2]}
    run = {"agents": 500, "replicates": 8, "duration": 50, "seed": 1}
    error = simulate(**game, initial__x=start, mixing__rate=1, run=run).summary["a_se"].iloc[-1]
    assert error > 0.1 if has_two_basins else 0 < error < 1e-3
