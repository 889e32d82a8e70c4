"""Each scenario of the gallery, small, against what theory says of it."""

import math
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from paper_reference import REFERENCE
from scipy import sparse, stats
from scipy.integrate import quad, solve_ivp
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import laplace
from scipy.optimize import root
from scipy.signal import find_peaks
from scipy.sparse.linalg import expm_multiply
from scipy.special import expit, logit
from support import assert_mean

import metapop
from metapop.scenario.shipped import copy_shipped


def summary(name, **changes):
    settings = {"run.agents": 5000} | {key.replace("__", "."): value for key, value in changes.items()}
    return metapop.simulate(name, overrides=settings).summary


@pytest.mark.long
def test_the_dilemma_settles_on_the_snowdrift_share_where_it_is_harsh_and_on_defection_elsewhere():
    last = summary("prisoners_dilemma", parameters__sigma=0, parameters__lambda=0).iloc[-1]
    gain = np.tanh(3 * np.linspace(0, 4, 10_001))
    assert_mean(last, "cooperate_east", np.mean(gain / (gain + 1)))
    assert last["cooperate_west_mean"] < 0.002
    with_mutation, without = (
        summary("prisoners_dilemma", parameters__lambda=rate).iloc[-1] for rate in (0.02, 0)
    )
    assert with_mutation["cooperate_mean"] - without["cooperate_mean"] > 8 * without["cooperate_se"]


@pytest.mark.may_warn("no standard errors")
@pytest.mark.long
def test_waves_keep_the_three_strategies_that_a_lone_subpopulation_loses():
    small = {"space__range": [0, 15], "initial__y__high": 15, "run__duration": 100}
    mixed, alone = (summary("rock_paper_scissors", parameters__m=m, **small).iloc[-1] for m in (2, 0))
    assert mixed["diversity_mean"] > 0.05
    assert alone["diversity_mean"] < 1e-10


@pytest.mark.long
def test_the_spiral_is_the_one_that_scipy_finds():
    payoff, (east, north) = np.array([[0, -1, 0.2], [0.2, 0, -1], [-1, 0.2, 0]]), np.mgrid[-31.5:32, -31.5:32]
    start = np.array([north > 0, (north < 0) & (east < 0), (north < 0) & (east > 0)], float)

    def slopes(_, state):
        x = state.reshape(start.shape)
        fitness = np.einsum("ij,jkl->ikl", payoff, x)
        # Over the sum, or rounding would grow away from the simplex where the mean fitness is negative.
        selection = x * (fitness - (x * fitness).sum(axis=0) / x.sum(axis=0))
        return (selection + 0.2 * np.array([laplace(one, mode="nearest") for one in x])).ravel()

    end = solve_ivp(slopes, (0, 200), start.ravel(), t_eval=[200], rtol=1e-6, atol=1e-14).y.reshape(3, -1)
    last = metapop.simulate("spirals").by_patch.isel(time=-1)
    np.testing.assert_allclose(
        [last[f"{name}_mean"] for name in ("rock", "paper", "scissors")], end, atol=0.01
    )


@pytest.mark.long
@pytest.mark.parametrize("m", [0.2, 0.8])
def test_the_spiral_grows_as_the_root_of_migration_and_keeps_its_pace(m):
    rock = (
        metapop.simulate("spirals", overrides={"m": m}).by_patch["rock_mean"].to_numpy().reshape(-1, 64, 64)
    )
    times, places = 2.5 * find_peaks(rock[:, 42, 32], 0.5)[0], find_peaks(rock[-1, :, 32], 0.5)[0]
    assert (times[-1] - times[-4]) / 3 == pytest.approx(32, abs=1)
    assert np.diff(places).mean() == pytest.approx(12 * math.sqrt(m / 0.2), rel=0.06)


def test_hawks_follow_weak_seasons_as_a_linear_filter_would():
    last_year = summary("seasons", parameters__swing=0.01, initial__y=1, motion__diffusion=0).iloc[-81:-1]
    # dx/dt = x (1 - x) (G - C x) / 2 near x = 1/2.
    relaxation, frequency = 0.25, 2 * math.pi / 20
    wave = (
        0.005
        * relaxation
        / (relaxation + 1j * frequency)
        * np.exp(1j * frequency * last_year["time"].to_numpy())
    )
    np.testing.assert_allclose(last_year["hawk_mean"], 0.5 + wave.imag, atol=2e-6)


@pytest.mark.may_warn("no standard errors")
def test_the_cline_blurs_as_diffusion_does_unless_neighbours_mix():
    blurred = 0.3 * math.sqrt(2 * 100 / math.pi) / 20
    assert_mean(summary("cline").iloc[-1], "abroad", blurred)
    assert summary("cline", parameters__m=1).iloc[-1]["abroad_mean"] < blurred / 3


@pytest.mark.parametrize("m", [2, 8])
def test_the_cline_at_a_step_has_the_shape_and_the_width_that_diffusion_gives(m):
    last = metapop.simulate("two_habitats", overrides={"m": m}).by_patch.isel(time=-1)
    y, dark = last["y"].to_numpy(), last["dark_mean"].to_numpy()
    matching = 1.5 * np.tanh(abs(y) * math.sqrt(0.1 / m) / 2 + math.atanh(math.sqrt(2 / 3))) ** 2 - 0.5
    np.testing.assert_allclose(dark, np.where(y > 0, matching, 1 - matching), atol=0.003)
    assert 1 / np.diff(dark).max() == pytest.approx(math.sqrt(6 * m / 0.1), rel=0.02)


@pytest.mark.long
def test_climbers_reach_the_stationary_law_of_their_map():
    table = pd.read_csv(Path(__file__).parents[1] / "scenarios/two_hills.csv").pivot(
        index="east", columns="north"
    )
    places = (np.arange(400) + 0.5) / 40
    food = RegularGridInterpolator([table.index] * 2, table.to_numpy())(tuple(np.meshgrid(places, places)))
    expected = np.average(food, weights=np.exp(2 * 0.3 * food / 0.7**2))
    last = summary("two_hills", run__duration=300, run__agents=20_000).iloc[-1]
    assert_mean(last, "food_found", expected)
    assert_mean(last, "hawk", expected / 2.5)


@pytest.mark.long
@pytest.mark.may_warn("no standard errors")
def test_the_fourth_experiment_is_the_papers_at_a_rate_of_zero_and_doves_stay_ahead():
    table = metapop.sweep("drift_mutation_mixing", {"parameters.m": [0, 3]}, overrides={"run.agents": 20_000})
    assert table["hawk_mean"][0] == pytest.approx(
        summary("drift_mutation", run__agents=20_000, run__steps=int(table["steps"][0])).iloc[-1]["hawk_mean"]
    )
    assert table["dove_mean"][1] > 1 / 3 + 4 * table["dove_se"][0]


@pytest.mark.long
def test_mutants_fix_along_the_cline_as_morans_formula_says():
    last = summary("fixation_cline", run__agents=50_000).iloc[-1]
    y = (np.arange(1000) + 0.5) / 500 - 1
    chances = (1 - 1 / (1 + 0.1 * y)) / (1 - (1 + 0.1 * y) ** -50)
    assert_mean(last, "fixed_mutant", chances.mean())
    assert_mean(last, "fixed_west", (chances * (y < 0)).mean())


def fixation_on_a_graph(links, rate):
    """From a mutant in a random patch. `rate` is that of a link, given its ends' fitnesses and degrees."""
    size, degree = len(links), links.sum(axis=0)
    states = np.arange(2**size)
    is_mutant = states[:, None] >> np.arange(size) & 1
    fitness, generator = 1 + 0.1 * is_mutant, np.zeros((len(states),) * 2)
    for i, j in np.argwhere(links):
        copies = rate(fitness[:, i], fitness[:, j], degree[i], degree[j])
        generator[states, states & ~(1 << j) | is_mutant[:, i] << j] += copies
        generator[states, states] -= copies
    chances = np.linalg.solve(generator[1:-1, 1:-1], -generator[1:-1, -1])
    return chances[2 ** np.arange(size) - 1].mean()


STAR = np.not_equal.outer(np.arange(10) == 0, np.arange(10) == 0)
RING = np.isin(np.subtract.outer(np.arange(10), np.arange(10)) % 10, (1, 9))


@pytest.mark.long
@pytest.mark.parametrize(
    ("shape", "links", "exact"), [("star", STAR, 0.18186292), ("ring", RING, 0.14795036)]
)
def test_a_star_amplifies_selection_and_a_ring_does_not(shape, links, exact):
    assert fixation_on_a_graph(links, lambda parent, _, degree, __: parent / degree) == pytest.approx(exact)
    result = metapop.simulate("amplifier", overrides={"network.shape": shape})
    assert not result.warnings
    assert result.info["mutant"]["undecided"] < 0.001
    assert_mean(result.summary.iloc[-1], "mutant", exact)


@pytest.mark.long
@pytest.mark.parametrize(
    ("turnover", "rate"),
    [
        ({"extinction": "mutant/r + resident"}, lambda _, dying, __, degree: 1 / (dying * degree)),
        ({"colonisation": "degree * (r*mutant + resident)"}, lambda parent, *_: parent),
    ],
    ids=["death-birth", "links"],
)
def test_the_recipes_for_other_updates_on_the_star_have_their_exact_chances(turnover, rate):
    result = metapop.simulate("amplifier", overrides={"turnover": turnover, "run.duration": 60})
    assert_mean(result.summary.iloc[-1], "mutant", fixation_on_a_graph(STAR, rate))


def hawks_in_groups_of(size, with_self):
    """The law of their number at T, from the Fermi process's master equation on a mesh of y."""
    y, n = np.linspace(-6, 6, 241)[:, None], np.arange(size + 1)
    own, cost = int(not with_self), 1.5 * (1 + 2 / np.pi * np.arctan(y))
    lead = ((n - own) * (1 - cost) / 2 + (size - n) - (size - n - own) / 2) / (size - own)
    up, down = ((n * (size - n) / (size - 1) / (1 + np.exp(w * lead))).ravel() for w in (-2, 2))
    hop = 0.2**2 / 2 / 0.05**2
    rates = sparse.diags([up[:-1], -up - down - 2 * hop, down[1:], hop, hop], [-1, 0, 1, -len(n), len(n)])
    start = np.outer(np.abs(y) < 0.01, np.maximum(0, 1 - np.abs(n - 2 * size / 3)))
    return expm_multiply(35 * rates.tocsr(), start.ravel()).reshape(start.shape).sum(axis=0)


@pytest.mark.long
@pytest.mark.parametrize(("size", "with_self"), [(10, False), (10, True), (50, False)])
def test_small_groups_turn_to_hawks_as_their_master_equation_says(size, with_self):
    changes = {"population__size": size, "population__self_interaction": with_self}
    last = summary("hawks_by_chance", run__agents=20_000, **changes).iloc[-1]
    law = hawks_in_groups_of(size, with_self)
    assert_mean(last, "hawk", law @ np.arange(size + 1) / size)
    assert_mean(last, "fixed_hawk", law[-1])
    assert_mean(last, "fixed_dove", law[0], bias=1e-4)


@pytest.mark.long
def test_large_groups_have_the_papers_share_of_hawks():
    assert_mean(
        summary("hawks_by_chance", population__size=1000).iloc[-1],
        "hawk",
        REFERENCE["random_motion"].hawk_mean,
        bias=0.002,
    )


def group_payoff(x):
    return 1.5 * x - x**2


def payoff_along_characteristics(strength, duration, theta=0.5):
    """A group follows the replicator equation, here in log odds, and is weighted by its descendants."""
    starts = np.linspace(-25, 60, 1701)

    def slopes(_, state):
        x = expit(state[: len(starts)])
        return np.append(-1 - x, strength * group_payoff(x))

    end = solve_ivp(slopes, (0, duration), np.append(starts, 0 * starts), rtol=1e-8, atol=1e-8).y[:, -1]
    odds, growth = np.split(end, 2)
    return np.average(
        group_payoff(expit(odds)), weights=expit(starts) * expit(-starts) ** theta * np.exp(growth)
    )


@pytest.mark.long
def test_two_levels_lose_cooperation_below_cooneys_threshold():
    rows = summary("two_levels", parameters__lambda=1, run__replicates=16, record__times=[3, 6]).iloc[1:]
    for _, row in rows.iterrows():
        assert_mean(row, "payoff", payoff_along_characteristics(1, row["time"]), bias=0.001)
    assert rows["payoff_mean"].iloc[1] < rows["payoff_mean"].iloc[0] / 3


@pytest.mark.long
def test_two_levels_settle_on_cooneys_density_above_his_threshold():
    strength, theta = 6, 0.5
    last = summary("two_levels", parameters__lambda=strength, run__agents=50_000).iloc[-1]
    assert_mean(last, "payoff", 0.5 - 2 * theta / strength, bias=0.002)

    def moment(power):
        ends = {"weight": "alg", "wvar": (strength / 2 - 2 * theta - 1 + power, theta - 1)}
        return quad(lambda x: (1 + x) ** (theta - 1.5 * strength - 1), 0, 1, **ends)[0]

    assert_mean(last, "cooperate", moment(1) / moment(0), bias=0.003)


def timid_in_cohorts(founders, duration, step=0.05):
    """Haystacks founded in one step with one count of timid mice stay alike. Strang's splitting."""
    x, shares, counts = np.array([0.5]), np.array([1.0]), np.arange(founders + 1)

    def within(x):
        return 0.2 * (shares @ x - x) - x * (1 - x)

    def between(shares):
        founded = (shares * (x + 1)) @ stats.binom.pmf(counts, founders, x[:, None])
        return np.pad(founded, (len(x) - len(counts), 0)) - shares * founded.sum()

    def midpoint(slope, start, length):
        return start + length * slope(start + length / 2 * slope(start))

    for _ in range(round(duration / step)):
        x, shares = np.append(midpoint(within, x, step / 2), counts / founders), np.append(shares, 0 * counts)
        shares = midpoint(between, shares, step)
        x = midpoint(within, x, step / 2)
    return shares @ x


@pytest.mark.long
@pytest.mark.parametrize(("founders", "do_timid_gain"), [(2, True), (8, False)])
def test_timid_mice_gain_only_with_few_founders(founders, do_timid_gain):
    last = summary("haystacks", turnover__founders=founders, run__duration=5, run__replicates=16).iloc[-1]
    assert_mean(last, "timid", timid_in_cohorts(founders, 5), bias=0.002)
    assert (last["timid_mean"] > 0.5) == do_timid_gain


@pytest.mark.long
def test_haystacks_that_are_copied_exactly_follow_the_replicator_equation():
    rows = summary("haystacks", turnover__founders="inf", run__duration=5, run__agents=100)
    np.testing.assert_allclose(rows["timid_mean"], expit(-rows["time"]), atol=1e-3)


def test_the_snowdrift_game_of_the_plane_keeps_its_share():
    last = summary("dilemmas", parameters__S=0.9, parameters__T=1.6, run__duration=100).iloc[-1]
    assert last["cooperate_mean"] == pytest.approx(0.9 / 1.5, abs=1e-9)


def test_the_variants_table_is_what_its_script_writes(tmp_path):
    folder = Path(__file__).parents[1] / "scenarios"
    runpy.run_path(str(shutil.copy(folder / "variant.py", tmp_path)))
    assert (tmp_path / "variant.csv").read_text() == (folder / "variant.csv").read_text()


def test_the_variant_runs_along_the_logistic_curve():
    path = summary("variant")
    np.testing.assert_allclose(path["variant_mean"], expit(logit(0.02) + 0.05 * path["time"]), atol=1e-6)


@pytest.mark.long
def test_a_copy_of_the_variant_is_fitted_as_by_logistic_regression(tmp_path):
    scenario = copy_shipped("variant", tmp_path / "mine.toml")[-1]
    counts = pd.read_csv(tmp_path / "variant.csv", parse_dates=["date"])
    days = (counts["date"] - counts["date"].min()).dt.days
    design = np.column_stack([days, pd.get_dummies(counts["region"])]).astype(float)
    sizes = counts["variant"] + counts["other"]
    best = root(lambda b: design.T @ (counts["variant"] - sizes * expit(design @ b)), [0.05, -3, -3, -3, -3])
    (s,) = metapop.fit(scenario).estimates.itertuples()
    assert s.estimate == pytest.approx(best.x[0], abs=1e-5)
    assert s.low < 0.08 < s.high < s.low + 0.012


def test_each_start_goes_to_the_convention_that_scipy_finds():
    payoff, starts = (
        np.array([[6, 0, 0], [5, 7, 5], [0, 5, 8]]),
        np.random.default_rng(1).dirichlet([1] * 3, 60),
    )
    table = metapop.sweep(
        "conventions", pd.DataFrame({"poor_start": starts[:, 0], "best_start": starts[:, 2]})
    )
    ends = [
        solve_ivp(lambda t, x: x * (payoff @ x - x @ payoff @ x), (0, 30), x, rtol=1e-6).y[:, -1]
        for x in starts
    ]
    np.testing.assert_allclose(table[["poor_mean", "safe_mean", "best_mean"]], ends, atol=1e-4)
    assert set(np.argmax(ends, axis=1)) == {0, 1, 2}


def test_stag_hunting_ends_at_a_fold_of_the_logit_equilibria():
    # There x = expit(beta (4x - 3)), and its slope 4 beta x (1 - x) is 1.
    stag = root(lambda x: logit(x) - (4 * x - 3) / (4 * x * (1 - x)), 0.9).x[0]
    assert 1 / (4 * stag * (1 - stag)) == pytest.approx(3.589, abs=5e-4)
    below, above = (summary("logit", beta=beta, run__duration=500).iloc[-1] for beta in (3.58, 3.6))
    assert below["stag_mean"] < 1e-4 and stag < above["stag_mean"] < 0.95


@pytest.mark.long
def test_greater_harm_changes_the_parasites_and_not_the_hosts():
    for y in (2.5, 5, 10):
        last = summary("host_parasite", sigma=0, initial__y=y, run__duration=5000).iloc[-1]
        assert last["resistant_mean"] == pytest.approx(0.3, abs=0.015)
        assert last["virulent_mean"] == pytest.approx(1 - 0.1 / (0.08 * y), abs=0.02)


@pytest.mark.parametrize("bonus", [-0.5, 0, 0.5])
def test_the_commons_settle_or_cycle_or_crash_by_the_sign_of_the_bonus(bonus):
    """Without it, the log odds of the resource return each cycle, so a third cooperate on average."""
    late = summary("commons", parameters__bonus=bonus, run__duration=600, record__frames=6000).iloc[3000:]
    if bonus < 0:
        assert late["cooperate_mean"].to_numpy() == pytest.approx(1 / 3, abs=1e-3)
    elif bonus > 0:
        assert late["resource_mean"].min() < 1e-6
    else:
        peaks, _ = find_peaks(late["resource_mean"])
        assert np.ptp(late["resource_mean"].iloc[peaks]) < 1e-3
        assert late["cooperate_mean"].iloc[peaks[0] : peaks[-1]].mean() == pytest.approx(1 / 3, abs=1e-3)


def growth_of_a_bet_hedger(mu, changes):
    """The mean of the wet form while it is wet, under the stationary density of two switching flows."""

    def density(x):
        balance = (x * (1 - x) / ((1 - mu - x) * (x - mu))) ** (-changes / (1 - mu))
        return balance / (x * (1 - mu - x))

    return quad(lambda x: x * density(x), mu, 1 - mu)[0] / quad(density, mu, 1 - mu)[0]


@pytest.mark.long
@pytest.mark.parametrize(("mu", "changes"), [(0.01, 0.1), (0.1, 0.1), (0.2, 1)])
def test_the_bet_hedger_grows_at_the_rate_of_its_closed_form(mu, changes):
    table = summary("bet_hedging", parameters__mu=mu, parameters__changes=changes, record__frames=4)
    # From t = 50 on, when the start is forgotten.
    growth = (table["log_size_mean"].iloc[-1] - table["log_size_mean"].iloc[1]) / 150
    assert growth == pytest.approx(
        growth_of_a_bet_hedger(mu, changes), abs=4 * table["log_size_se"].iloc[-1] / 150
    )


@pytest.mark.long
def test_pauses_put_off_the_relapse_that_scipy_finds_under_steady_treatment():
    def slopes(_, cells):
        return cells * (0.03 * (1 - cells.sum()) * np.array([-0.5, 0.7]) - 0.008)

    steady = solve_ivp(slopes, (0, 2000), [0.594, 0.006], events=lambda _, cells: cells[1] - 0.3, rtol=1e-9)
    tables = (summary("adaptive_therapy", parameters__pause_at=at, run__agents=200) for at in (0, 0.5))
    never, at_half = (table.query("relapsed_mean > 0.5")["time"].min() for table in tables)
    assert 0 <= never - steady.t_events[0][0] < 2000 / 256
    assert at_half > 2.5 * never
