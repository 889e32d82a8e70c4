"""What cannot be fitted, and the command."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import tomli_w
from click.testing import CliRunner
from observed import advantage, counts, logistic

import metapop
from metapop.cli.commands import metapop as command

TIMES = np.arange(8)
DATA = pd.concat(
    counts(np.random.default_rng(k), logistic(0.2, 0.2 + 0.1 * k, TIMES), TIMES, site=k + 1) for k in range(3)
)
FERMI, FROM_START = {"size": 30, "intensity": "w"}, {"start": "initial"}


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        (advantage("1 + p - 2*q", ["p", "q"], p=0, q=0), "cannot tell p and q apart, and show only p - 2*q"),
        (advantage("1 + p/q", ["p", "q"], p=1, q=2), "show only p/q"),
        (advantage("1 + p*(1 + q)", ["p", "q"], p=1, q=2), "show only 1 combination of them"),
        (advantage("1 + s + p", ["s", "p"], {"per_site": ["p"]}, s=0, p=0), "cannot tell s and p apart"),
        (advantage(estimate=["s", "w"], s=0.1, w=1, population=FERMI), "show only s*w"),
        (advantage(estimate=["s", "p"], s=0, p=0.3, initial={"x": {"a": "p"}}), "the data say nothing of p"),
        (advantage(estimate=["z"]), 'fit.estimate: "z" is not a parameter'),
        (advantage(estimate=["s", "k"], s=0, k=1), 'nothing uses "k"'),
        (advantage(estimate={"s": 0.3}), 'fit.estimate.s: is "0.3"; give [low, high]'),
        (advantage(estimate={"s": [1, 0]}), "put the lower bound first"),
        (advantage("1 + s*k", fit={"per_site": ["k"]}, s=0, k=1), 'fit.per_site: "k" is not estimated'),
        (advantage("1.1", ["N"], N=50, population={"size": "N"}), '"N" is a whole number'),
        (advantage(mixing={"rate": 0.1}), "mixing: makes each site depend on subpopulations"),
        (advantage(fit=FROM_START), "initial: missing"),
        (
            advantage(fit=FROM_START, initial={"x": [0, 1]}),
            "fit.data: row 1: the model all but rules this sample out",
        ),
        (advantage(network={"shape": "ring", "size": 5}), "the data have only 3 of the 5 patches"),
        (advantage(network={"edges": [["P", "Q"]]}), 'the site "1" is no patch'),
        (advantage("1 + s*log(a - 2)"), "fit.estimate: the model fails at the first guess"),
    ],
)
def test_the_reason_is_given(scenario, words):
    with pytest.raises(metapop.ScenarioError, match=re.escape(words)):
        metapop.fit(scenario, DATA)


def test_a_shared_slope_is_not_told_from_each_sites_own_value():
    scenario = advantage("1 + s + k*dose", ["k", "s"], {"per_site": ["s"]}, s=0, k=0, dose=0)
    with pytest.raises(metapop.ScenarioError, match="cannot tell k from each site's own s"):
        metapop.fit(scenario, DATA.assign(dose=DATA.site**2))


def test_a_large_random_network_is_refused_before_any_filtering():
    more = {
        "network": {"shape": "ring", "size": 10_000},
        "population": {"size": 30},
        "initial": {"x": [0.5, 0.5]},
    }
    with pytest.raises(metapop.ScenarioError, match="512 copies of 10,000 patches"):
        metapop.fit(advantage(fit=FROM_START, **more), DATA)


def test_a_scenario_that_is_only_for_fitting_cannot_be_run():
    with pytest.raises(metapop.ScenarioError, match=r"initial: missing.*\n.*run.duration: missing"):
        metapop.simulate(advantage())


def test_the_command_writes_a_scenario_that_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.toml").write_text(tomli_w.dumps(advantage()))
    dates = pd.Timestamp("2024-02-25") + pd.to_timedelta(DATA.time, "D")
    DATA.assign(time=dates, site="=" + DATA.site.astype(str)).to_csv("seen.csv", index=False)
    done = CliRunner().invoke(command, ["fit", "mine.toml", "--data", "seen.csv"])
    assert done.exit_code == 0 and "95% interval" in done.output
    folder, expected = tmp_path / "outputs" / "mine_fit", metapop.fit(advantage(), DATA)
    assert pd.read_csv(folder / "estimates.csv").estimate[0] == pytest.approx(expected.estimates.estimate[0])
    assert pd.read_csv(folder / "predicted.csv").iloc[7, :2].tolist() == ["'=1", "2024-03-03"]
    assert json.loads((folder / "run.json").read_text())["aic"] == pytest.approx(expected.aic)
    assert {file.stem for file in (folder / "figures").iterdir()} == {
        "fit",
        "residuals",
        "profiles",
        "portrait",
    }
    forecast = metapop.simulate(folder / "scenario.toml", overrides={"record.times": [7]}).summary
    assert forecast.time.tolist() == [0, 7, 14]
    assert forecast.a_mean[1] == pytest.approx(expected.predicted.query("time == 7").a.mean(), abs=1e-4)


def test_check_reads_the_data_and_nothing_runs_on_what_was_left_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.toml").write_text(tomli_w.dumps(advantage(fit={"data": "seen.csv"})))
    DATA.to_csv("seen.csv", index=False)
    said = CliRunner().invoke(command, ["check", "mine.toml"]).output
    assert "24 samples at 3 sites" in said and "Start" not in said
    with pytest.raises(metapop.ScenarioError, match="initial: missing"):
        metapop.solve("mine.toml")
