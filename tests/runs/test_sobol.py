"""Whole runs on Sobol points: their errors, and their bits however they are cut."""

import copy

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_same, everywhere, scenario

import metapop
from metapop.engine import ensemble, size
from metapop.engine.sobol.draws import sobol_clocks, tie_noise
from metapop.model.shard_model import run_shard
from metapop.results.summary import scatter_remark
from metapop.runs.checkpoints import Checkpoints
from metapop.runs.sharded_run import ShardedRun
from metapop.vector import linking
from metapop.vector.memory import BLOCK

SOBOL = {"run.sampling": "sobol"}
# Selection is neutral, so a's mean obeys a linear equation.
MEANS = {"a": 0.5 + 0.3 * np.exp(-1), "y": 0.5, "mutations": 2.0, "square": 1.5, "right": stats.norm.sf(0)}


def busy(**changes):
    keys = {
        "game__payoff": everywhere(1),
        "mutation": {"rate": 1, "fraction": 0.5},
        "motion__diffusion": 1,
        "initial": {"x": [0.8, 0.2], "y": {"distribution": "normal", "mean": 0.5, "sd": 0.5}},
        "observables": {"square": "y^2", "right": "y > 0.5"},
        "run__steps": 16,
        "run__sampling": "sobol",
        "record": {"frames": 4, "tracked": 20, "x_bins": 4, "y_bins": 4},
    }
    return scenario(**keys | changes)


def ends(spec, seeds):
    return pd.DataFrame(metapop.simulate(spec.with_run(seed=seed)).summary.iloc[-1] for seed in range(seeds))


def assert_errors_match(rows, name, truth, caution=1):
    squares = (rows[f"{name}_mean"] - truth) ** 2
    doubt = np.sqrt(2 / len(rows) * (1 + 1 / 15))
    excess = np.log((rows[f"{name}_se"] ** 2).mean() / squares.mean())
    assert -3.5 * doubt < excess < 3.5 * doubt + 2 * np.log(caution), name
    assert abs(rows[f"{name}_mean"].mean() - truth) < 4 * np.sqrt(squares.mean() / len(rows)), name


@pytest.mark.long
@pytest.mark.parametrize(
    ("agents", "replicates", "seeds"),
    [
        (1000, 1, 100),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in [(50, 1, 300), (5000, 1, 200), (37, 3, 150)]
        ),
    ],
)
def test_the_errors_match_the_scatter_over_seeds(agents, replicates, seeds):
    rows = ends(busy(run__agents=agents, run__replicates=replicates), seeds)
    for name, truth in MEANS.items():
        # Of 50 squares, a few often make the spread, and the error then allows for more like them.
        assert_errors_match(rows, name, truth, caution=1.3 if (name, agents) == ("square", 50) else 1)
    # Otherwise the errors of independent paths would pass too.
    assert (rows["y_se"] / rows["y_sd"]).mean() < 0.8 / np.sqrt(agents * replicates)


@pytest.mark.parametrize("agents", [2, 15, 50, 2 * BLOCK + 7])
def test_the_error_is_from_the_groups_of_ids(agents):
    result = metapop.simulate(busy(run__agents=agents, record__tracked="all"))
    last = result.trajectories.query("time == 1")
    residuals = (last["a"] - last["a"].mean()).groupby(last["AgentID"] % 16)
    expected = np.sqrt((residuals.sum() ** 2 / (1 - residuals.size() / agents)).sum()) / agents
    farthest = (last["a"] - last["a"].mean()).abs().max()
    gap = farthest + last["a"].var() / farthest
    least = min(1.2 * gap / agents, last["a"].sem())
    assert result.summary["a_se"].iloc[-1] == pytest.approx(max(expected, least), rel=1e-9)
    assert result.summary["a_se"].iloc[0] == 0
    band = stats.t(min(agents, 16) - 1).ppf(0.975)
    assert f"{min(agents, 16)} scrambles, so a 95% interval is ± {band:.3g}" in scatter_remark(
        result.scenario, result.info
    )


def test_one_subpopulation_has_no_error_and_replicates_of_one_have_the_usual():
    alone = metapop.simulate(busy())
    assert alone.summary["a_se"].isna().all() and not any("replicate" in text for text in alone.warnings)
    last = metapop.simulate(busy(run__replicates=16)).summary.iloc[-1]
    assert last["a_se"] == pytest.approx(last["a_sd"] / 4)


def test_scrambles_that_agree_on_a_count_do_not_claim_to_be_exact():
    spec = busy(run__agents=1024, observables__right="y > 0.5005")
    # With two seeds in three, each scramble has just half of its starts there.
    starts = (metapop.simulate(spec.with_run(seed=seed)).summary.iloc[0] for seed in range(20))
    first = next(row for row in starts if row["right_mean"] == 0.5)
    assert first["right_se"] >= 2 * (0.5 - stats.norm.sf(0.001))


@pytest.mark.long
@pytest.mark.parametrize(
    ("start", "a"),
    [
        pytest.param([1, 0], 1, id="two values"),
        pytest.param({"distribution": "dirichlet", "alpha": [50, 50]}, 0.5, id="hidden by a spread"),
    ],
)
def test_intervals_cover_the_mean_where_all_scrambles_have_as_many_rare_jumps(start, a):
    # Each scramble expects 1.06 jumps, so often all have just one.
    rare = scenario(
        game__fitness=[1, 1],
        initial__x=start,
        mutation={"rate": [[0, 0.00104], [0, 0]], "fraction": 0.5},
        run={"duration": 1, "steps": 1, "agents": 2**14, "sampling": "sobol"},
        record={"frames": 1, "tracked": 0},
    )
    rows = ends(rare, 100)
    is_covered = abs(rows["a_mean"] - a * np.exp(-0.00052)) < stats.t(15).ppf(0.975) * rows["a_se"]
    assert is_covered.mean() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 100)


@pytest.mark.long
def test_the_error_of_a_circular_mean_matches_its_scatter():
    spec = scenario(
        space={"range": [0, 8], "boundary": "periodic"},
        initial__y=1,
        motion__diffusion=1,
        run={"agents": 200, "duration": 1, "steps": 4, "sampling": "sobol"},
    )
    assert_errors_match(ends(spec, 150), "y", 1)


@pytest.mark.parametrize("replicates", [1, 2])
def test_threads_and_shards_give_the_same_bits(monkeypatch, replicates):
    spec = busy(run__agents=5 * BLOCK + 5, run__replicates=replicates)
    whole = metapop.simulate(spec, threads=1)
    assert_same(metapop.simulate(spec, threads=3), whole)
    monkeypatch.setattr(size, "_MOST_BLOCKS", 2)
    assert_same(metapop.simulate(spec, threads=2), whole)


def test_a_model_copied_midway_and_a_replay_give_the_same_bits():
    spec = busy(run__agents=BLOCK + 50, run__steps=100, record__tracked="all")
    whole, model = metapop.simulate(spec), metapop.MetapopModel(spec)
    model.step()
    model = copy.deepcopy(model)
    model.run_model()
    assert_same(model.result(), whole)
    collected = model.datacollector.get_model_vars_dataframe()
    assert collected["a_se"].tolist() == whole.summary["a_se"].tolist()
    expected = whole.trajectories.query("AgentID == 2077").reset_index(drop=True)
    fewer = metapop.simulate(busy(run__agents=5000, run__steps=100))
    pd.testing.assert_frame_equal(fewer.replay(2077).trajectories, expected, check_exact=True)


def test_the_last_shard_of_the_largest_run_is_even():
    shard = run_shard(busy(run__agents=10**12), range(10**12 - BLOCK, 10**12))
    mean, squares = shard.blocks[-1, 0, 2, :2]
    assert abs(mean - MEANS["y"]) < 0.5 / np.sqrt(BLOCK)
    assert squares / BLOCK == pytest.approx(1.25, abs=4 * 1.25 * np.sqrt(2 / BLOCK))


@pytest.mark.parametrize("stop_at", ["shard_4096", "totals"])
def test_a_stopped_run_goes_on(tmp_path, monkeypatch, stop_at):
    spec, save = busy(run__agents=5 * BLOCK + 5, run__steps=100), Checkpoints.save
    whole = metapop.simulate(spec)
    monkeypatch.setattr(size, "_MOST_BLOCKS", 2)
    monkeypatch.setattr(ensemble, "_WORK_PER_CALL", 100_000)

    def save_and_stop(checkpoints, name, arrays):
        save(checkpoints, name, arrays)
        if name == stop_at:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoints, "is_due", lambda *_: True)
        patch.setattr(Checkpoints, "save", save_and_stop)
        metapop.simulate(spec, out=tmp_path / "out", figures=False)
    assert list(tmp_path.glob(f".out.progress/*/{stop_at}.npz"))
    metapop.simulate(spec, out=tmp_path / "out", figures=False, resume=True)
    assert_same(metapop.load_result(tmp_path / "out"), whole)


def test_a_tolerance_is_reached_with_fewer():
    result = metapop.simulate(busy(run__agents=10**9, run__tolerance=0.002))
    last = result.summary.iloc[-1]
    assert last.filter(like="_se").max() < 0.002
    assert result.scenario.run.agents < (last.filter(like="_sd").max() / 0.002) ** 2 / 8
    assert_same(metapop.simulate(result.scenario), result)


def test_a_sweep_knows_the_freedom_of_its_errors():
    table = metapop.sweep(busy(run__agents=100), {"run.sampling": ["random", "sobol"]})
    assert table["freedom"].tolist() == [np.inf, 15]


@pytest.mark.may_warn("no standard errors", "Sobol points cannot help")
@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({}, "nothing is random"),
        ({"motion__diffusion": 1, "mixing": {"rate": 1, "cell": 1}}, "with mixing"),
        ({"population__size": 10}, "finite subpopulations"),
        ({"initial": pd.DataFrame({"a": [0.2, 0.6], "b": [0.8, 0.4]})}, "table of starts"),
    ],
)
def test_where_the_points_cannot_help_the_run_is_random_and_says_why(changes, reason):
    plain, asked = (
        metapop.simulate(scenario(run__agents=50, run__steps=4, run__sampling=sampling, **changes))
        for sampling in ("random", "sobol")
    )
    (note,) = set(asked.warnings) - set(plain.warnings)
    assert note.startswith("run.sampling: ") and reason in note
    assert asked.info["sampling"] == "random"
    pd.testing.assert_frame_equal(asked.summary, plain.summary, check_exact=True)


@pytest.mark.long
@pytest.mark.parametrize(("name", "gain"), [("drift_mutation", 3), ("random_motion", 300)])
def test_the_papers_experiments_agree_with_their_equation_and_gain(name, gain):
    result = metapop.simulate(name, overrides=SOBOL | {"run.agents": 2**19, "record.frames": 8})
    assert metapop.compare(result, metapop.solve(result.scenario, "fokker-planck")).agree
    last = result.summary.iloc[-1]
    assert (last["hawk_sd"] / last["hawk_se"]) ** 2 / 2**19 > gain


@pytest.mark.long
def test_the_advised_size_reaches_the_tolerance():
    study = metapop.converge(busy(run__agents=1000), tolerance=0.002, repeats=4)
    advice = study.advice.set_index("quantity").loc["y"]
    assert advice["agents"] < 1.25 * 2 / 0.002**2 / 8
    rows = ends(busy(run__agents=int(advice["agents"])), 30)
    assert np.sqrt(np.mean((rows["y_mean"] - MEANS["y"]) ** 2)) < 0.002 / np.sqrt(2) * (1 + 3 / np.sqrt(60))


def test_its_drivers_are_compiled_before_the_run_is_timed(monkeypatch):
    ready, finish = [], ShardedRun.finish
    monkeypatch.setattr(ShardedRun, "finish", lambda run: ready.extend(linking._drivers) or finish(run))
    metapop.simulate("drift_mutation", agents=10)
    others = {key: code for key, code in linking._drivers.items() if key not in (sobol_clocks, tie_noise)}
    monkeypatch.setattr(linking, "_drivers", others)
    ready.clear()
    metapop.simulate("drift_mutation", overrides={"run.agents": 10, "run.sampling": "sobol"})
    assert {sobol_clocks, tie_noise} <= set(ready)
