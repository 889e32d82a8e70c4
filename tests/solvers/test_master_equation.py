import math
import re

import numpy as np
import pandas as pd
import pytest
from individuals import Chain, game_on_counts
from scipy.integrate import quad
from scipy.stats import beta, norm
from support import assert_covers, scenario

import metapop
from metapop.cli.entry import run_command
from metapop.solvers.common.lattice import Simplex
from metapop.solvers.master import exponential
from metapop.solvers.master.rounding import rounded_dirichlet

PROCESSES = ["fermi", "moran", "wright-fisher"]
PAYOFF = np.array([[4, 1, 0.5, 2], [1, 2, 3, 0], [2, 0.2, 1, 1], [0, 3, 1, 2]])
STARTS = {2: [0.33, 0.67], 3: [0.21, 0.45, 0.34], 4: [0.21, 0.15, 0.34, 0.3]}


def solved(game, x, size, process="moran", tolerance=None, **changes):
    keys = {"strategies": list("abcd"[: len(game)]), "payoff" if np.ndim(game) == 2 else "fitness": game}
    settings = {"population__size": size, "population__process": process, "record__frames": 4}
    settings |= {"initial__x": x} if x else {}
    return metapop.solve(scenario(game=keys, **(settings | changes)), tolerance=tolerance)


def assert_is_the_chain(result, chain, x, switches=None, most=1e-7):
    laws = chain.laws(chain.rounded(x), list(result.summary["time"]), switches)
    for name, values in zip("abcd", chain.x.T, strict=False):
        assert_covers(result, f"{name}_mean", laws[:, :-1] @ values, most)
        assert_covers(result, f"fixed_{name}_mean", laws[:, :-1] @ (values == 1), most)
    assert_covers(result, "mutations_mean", laws[:, -1], 100 * most)
    if chain.size < 70:
        by_count = [np.bincount(np.array(chain.states)[:, 0], law) for law in laws[:, :-1]]
        assert np.abs(result.marginal("a") - by_count).sum("a").max() < most


@pytest.mark.parametrize("process", PROCESSES)
@pytest.mark.parametrize(("d", "size", "meets_itself"), [(2, 9, False), (3, 6, True), (4, 3, False)])
def test_the_rules_with_all_that_they_allow(process, d, size, meets_itself):
    payoff, rules = PAYOFF[:d, :d], {"intensity": 0.7, "mutation": 0.03, "self_interaction": meets_itself}
    result = solved(
        payoff.tolist(),
        STARTS[d],
        size,
        process,
        game__baseline="0.5 + a",
        mutation={"rate": "0.1 + 0.2*b", "fraction": "0.2 + 0.8*a"},
        run__duration=3,
        record__frames=6,
        **{f"population__{key}": value for key, value in rules.items()},
    )
    jumps = lambda x, t: (0.1 + 0.2 * x[1], 0.2 + 0.8 * x[0])  # noqa: E731
    chain = Chain(
        d, lambda x, t: payoff @ x, size, process, **rules, jumps=jumps, baseline=lambda x: 0.5 + x[0]
    )
    assert_is_the_chain(result, chain, STARTS[d])


@pytest.mark.parametrize("process", PROCESSES)
def test_groups_counts_and_a_baseline_with_jumps(process):
    chain, game, mutation = game_on_counts(process)
    keys = {"game__baseline": game["baseline"], "mutation": mutation, "population__mutation": chain.mu}
    assert_is_the_chain(solved(game["fitness"], [0.5, 0.5], 10, process, **keys), chain, [0.5, 0.5])


def test_a_rate_of_turnover_that_reads_a_count():
    keys = {"turnover": {"colonisation": "100*a == 29"}, "run__duration": 0.5}
    result = solved([1, 1], [0.29, 0.71], 100, "wright-fisher", **keys)
    assert_covers(result, "replacements_mean", result.summary["time"], most=1e-4)


@pytest.mark.parametrize("process", PROCESSES)
@pytest.mark.long
def test_payoffs_and_jumps_that_change_and_switch_in_time(process):
    result = solved(
        ["2 + sin(3*t)*b", "where(t >= 1, 3, 1) + where(t > 0.53 + a, 1, 0)"],
        STARTS[2],
        3,
        process,
        population__self_interaction=True,
        mutation={"rate": 0.2, "fraction": "0.5 + 0.2*cos(t)"},
        run__duration=2,
    )
    chain = Chain(
        2,
        lambda x, t: [2 + math.sin(3 * t) * x[1], (3 if t >= 1 else 1) + (t > 0.53 + x[0])],
        3,
        process,
        self_interaction=True,
        jumps=lambda x, t: (0.2, 0.5 + 0.2 * math.cos(t)),
    )
    assert_is_the_chain(result, chain, STARTS[2], [1, *(0.53 + np.arange(4) / 3)], most=2e-6)


def test_a_short_pulse_is_not_stepped_over():
    rate = [[0, "1000*exp(-((t - 0.3712)/1e-4)^2)"], [0, 0]]
    result = solved([1, 1], [1, 0], 5, mutation={"rate": rate, "fraction": 0.5})
    jumps = 0.1 * math.sqrt(math.pi) * (result.summary["time"] > 0.3712)
    assert_covers(result, "a_mean", np.exp(-0.5 * jumps), 1e-5)


@pytest.mark.parametrize(("d", "size"), [(2, 700), (3, 33)])
@pytest.mark.parametrize("mutation", [0, 0.01])
def test_generations_too_large_for_a_full_matrix(d, size, mutation):
    payoff, x = PAYOFF[:d, :d], [0.01, 0.99] if d == 2 else STARTS[3]
    result = solved(payoff.tolist(), x, size, "wright-fisher", population__mutation=mutation, run__duration=8)
    assert_is_the_chain(
        result, Chain(d, lambda x, t: payoff @ x, size, "wright-fisher", mutation=mutation), x
    )


@pytest.mark.parametrize(("d", "size", "rate"), [(2, 150, 0), (2, 60, 0.1), (3, 12, 0)])
@pytest.mark.parametrize(("kind", "duration"), [("implicit", 5), ("implicit", 1e4), ("explicit", 20)])
def test_the_krylov_spaces(d, size, rate, kind, duration, monkeypatch):
    monkeypatch.setattr(exponential, f"_{kind}_cost", lambda *_: 0)
    payoff, rules = (
        -PAYOFF[:d, :d] + 4.5,
        {"mutation": {"rate": rate, "fraction": 0.2}, "run__duration": duration},
    )
    result = solved(payoff.tolist(), STARTS[d], size, population__mutation=1e-4, **rules)
    chain = Chain(d, lambda x, t: payoff @ x, size, "moran", mutation=1e-4, jumps=lambda x, t: (rate, 0.2))
    laws = chain.laws(chain.rounded(STARTS[d]), list(result.summary["time"]))
    assert_covers(result, "a_mean", laws[:, :-1] @ chain.x[:, 0])
    assert_covers(result, "mutations_mean", laws[:, -1], 1e-7 * duration)


@pytest.mark.parametrize(("process", "chance"), [("fermi", 0.0577688402), ("moran", 0.0570306226)])
def test_fixation_as_egttools_and_nowak_have_it(process, chance):
    result = solved([[4, 1], [1, 2]], [0.05, 0.95], 20, process, population__intensity=0.1, run__duration=1e5)
    assert result.summary["fixed_a_mean"].iloc[-1] == pytest.approx(chance, abs=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("process", ["moran", "wright-fisher"])
@pytest.mark.parametrize(("x", "size", "duration"), [([0.3, 0.7], 10**5, 50), ([0.3, 0.2, 0.5], 450, 4)])
def test_1e5_states_lose_their_diversity_at_the_neutral_rate(process, x, size, duration):
    result = solved([1] * len(x), x, size, process, run__duration=duration, record__frames=2)
    t = result.summary["time"]
    kept = np.exp(-2 * t / size) if process == "moran" else (1 - 1 / size) ** t
    assert_covers(result, "a_mean", 0.3)
    assert_covers(result, "a_sd", np.sqrt(0.21 * (1 - kept)), 1e-5)


@pytest.mark.long
def test_jumps_among_too_many_states_to_factorise(monkeypatch):
    monkeypatch.setattr(exponential, "_implicit_cost", lambda *_: 0)
    result = solved([1, 1], [0.8, 0.2], 2600, mutation={"rate": [[0, 0.5], [0, 0]], "fraction": 0.3})
    assert_covers(result, "a_mean", 0.8 * np.exp(-0.15 * result.summary["time"]))
    assert_covers(result, "mutations_mean", 0.5 * result.summary["time"])


@pytest.mark.long
def test_a_narrow_law_among_many_states_follows_selection_that_changes():
    """Its mean is within some 1 / N of the limit, in which the logit grows by tanh(gain / 2) = t."""
    gain = "log((1 + t)/(1 - t))"
    result = solved([gain, 0], [0.5, 0.5], 10**5, "fermi", run__duration=0.5, record__frames=16)
    limit = 1 / (1 + np.exp(-(result.summary["time"] ** 2) / 2))
    assert abs(result.summary["a_mean"] - limit).max() < 2e-6


def test_a_record_at_a_whole_time_shows_the_new_generation():
    times = [0.999, 1, 1.5, "0.3/0.1"]
    result = solved([1, 1], [0.5, 0.5], 4, "wright-fisher", record={"times": times}, run__duration=3.5)
    assert_covers(result, "a_sd", np.sqrt(0.25 * (1 - 0.75 ** np.array([0, 0, 1, 1, 3, 3]))), 1e-6)


def test_a_start_that_is_all_but_whole_is_whole():
    assert solved([1, 1], [0.30000001, 0.69999999], 10).summary["a_sd"][0] == 0


def test_a_mixture_and_a_table_of_places():
    starts = [(0.33, -1.0), (0.5, -1.0), (0.91, 2.0)]
    mixture = [{"weight": 1, "x": [a, 1 - a], "y": y} for a, y in starts]
    table = pd.DataFrame([{"a": a, "b": 1 - a, "y": y} for a, y in starts])
    for initial in (mixture, table):
        result = solved(["2 + y*b", 1], None, 6, initial=initial, observables={"both": "a*y + t"})
        times, expected = list(result.summary["time"]), 0
        for a, y in starts:
            chain = Chain(2, lambda x, t, y=y: [2 + y * x[1], 1], 6, "moran")
            expected += chain.laws(chain.rounded([a, 1 - a]), times)[:, :-1] @ chain.x[:, 0] * y / 3
        assert_covers(result, "both_mean", expected + times)
        assert result.marginal("y")[-1, [20, 35]].to_numpy() == pytest.approx([2 / 3, 1 / 3])


@pytest.mark.parametrize(
    "start", [{"x": {"distribution": "dirichlet", "alpha": [0.5, 2]}}, {"density": "a^-0.5 * b"}]
)
def test_a_continuous_start_is_shared_between_the_nearest_counts(start):
    result = solved([1, 1], None, 5, initial=start)
    ends = [np.clip([(n - 1) / 5, (n + 1) / 5], 0, 1) for n in range(6)]
    law = [
        quad(lambda a, n=n: beta.pdf(a, 0.5, 2) * (1 - abs(5 * a - n)), *ends[n], points=[n / 5])[0]
        for n in range(6)
    ]
    assert np.abs(result.marginal("a")[0] - law).sum() < result.density.attrs["l1_error"][0] < 0.01
    assert_covers(result, "a_mean", 0.2, 2e-3)


def test_a_dirichlet_start_of_three_is_that_of_rounded_draws():
    rng, lattice, alpha = np.random.default_rng(1), Simplex(3, 3), [0.3, 2, 1]
    marks = np.floor(3 * np.cumsum(rng.dirichlet(alpha, 10**6), axis=1)[:, :2] + rng.random((10**6, 1)))
    counts = np.diff(marks, prepend=0, append=3)
    shares = np.array([(counts == state).all(axis=1).mean() for state in lattice.counts.T])
    assert (abs(rounded_dirichlet(lattice, alpha, 32) - shares) < 4 * np.sqrt(shares / 10**6)).all()


@pytest.mark.parametrize("boundary", ["open", "absorb", "reflect"])
def test_a_spread_of_positions(boundary):
    result = solved(
        ["exp(y) * where(y > 0.123, 2, 1)", 1],
        [0.2, 0.8],
        5,
        initial__y={"distribution": "normal", "mean": 0, "sd": 0.3},
        space={"range": [-1, 0.5], "boundary": boundary},
        run__duration=200,
        record__frames=1,
    )

    def fixes(y):
        y = {"open": y, "absorb": np.clip(y, -1, 0.5), "reflect": 0.5 - abs((y + 1) % 3 - 1.5)}[boundary]
        return 1 / sum((math.exp(y) * (1 + (y > 0.123))) ** -k for k in range(5))

    chance = quad(lambda y: fixes(y) * norm.pdf(y, 0, 0.3), -3, 3, points=[-1, 0.123, 0.5, 0.877])[0]
    assert_covers(result, "fixed_a_mean", [0, chance], 1e-4)
    assert result.summary["outside"][1] == pytest.approx(
        (norm.sf(5 / 3) + norm.sf(10 / 3)) * (boundary == "open")
    )


@pytest.mark.parametrize("process", PROCESSES)
def test_an_absent_strategy_may_have_no_payoff(process):
    plain = {"population__self_interaction": True, "run__duration": 3}
    result = solved(["2*a/a", "b/b"], STARTS[2], 6, process, **plain)
    assert_is_the_chain(result, Chain(2, lambda x, t: [2, 1], 6, process), STARTS[2])


@pytest.mark.parametrize("process", PROCESSES[1:])
def test_a_negative_f_is_an_error_with_remedies_that_do(process):
    game = [[-3, 2], [0, 1]]
    with pytest.raises(metapop.RunError, match=r"population\.intensity: F = .* for a among") as caught:
        solved(game, [0.2, 0.8], 10, process, population__mutation=0.01)
    intensity, baseline = re.search(
        r"intensity to (\S+), or set game.baseline = (\S+)", str(caught.value)
    ).groups()
    assert (float(intensity), float(baseline)) == pytest.approx((0.25, 3), rel=0.01)
    solved(game, [0.2, 0.8], 10, process, population__intensity=intensity)
    solved(game, [0.2, 0.8], 10, process, game__baseline=baseline)


@pytest.mark.parametrize("process", PROCESSES[1:])
def test_states_that_cannot_be_reached_may_fail(process):
    solved([1, 2, -5], [0.5, 0.5, 0], 6, process)
    # One a has no children, so there are never two.
    solved([[-1, 0], [1, 1]], [0.1, 0.9], 10, process)
    with pytest.raises(metapop.RunError, match="-5 for c"):
        solved([1, 2, -5], [0.5, 0.5, 0], 6, process, mutation={"rate": 1e-9, "fraction": 0.1})


@pytest.mark.parametrize("process", PROCESSES[1:])
def test_f_may_be_0_for_all_only_in_a_pure_state(process):
    assert_covers(solved([0, 0], [1, 0], 6, process), "fixed_a_mean", 1)
    with pytest.raises(metapop.RunError, match="0 for all among 3 a and 3 b"):
        solved([0, 0], [0.5, 0.5], 6, process)


def test_negative_fitness_is_clipped_or_refused():
    jumps = {"rate": 0.5, "fraction": 0.5, "negative_fitness": "clip"}
    with pytest.warns(metapop.MetapopWarning, match="negative for 100%"):
        result = solved([-1, 2], STARTS[2], 4, "fermi", mutation=jumps)
    assert_is_the_chain(
        result, Chain(2, lambda x, t: [-1, 2], 4, "fermi", jumps=lambda x, t: (0.5, 0.5)), STARTS[2]
    )
    with pytest.raises(metapop.RunError, match=r"mutation\.negative_fitness"):
        solved([-1, 2], STARTS[2], 4, "fermi", mutation=jumps | {"negative_fitness": "error"})


@pytest.mark.long
@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"motion__diffusion": 1}, {}, "motion.diffusion: .*stay in place.*metapop run"),
        ({"motion__drift": 1}, {}, "motion.drift: "),
        ({"population__size": 10**9}, {}, "population.size: .*1,000,000,001 states.*lower it to 2,099,999"),
        (
            {"population__size": 10**6, "mutation": {"rate": 1, "fraction": 0.5}},
            {},
            "population.size: .*jumps",
        ),
        ({}, {"equation": "feynman-kac"}, "population.size: .*no term for a finite.*solve master"),
        ({}, {"equation": "replicator-mutator"}, "population.size: .*no term for a finite.*solve master"),
        ({}, {"resolution": 32}, "resolution: "),
        ({"population__size": "inf"}, {"equation": "master"}, "population.size: is infinite"),
    ],
)
def test_what_is_refused(changes, options, words):
    with pytest.raises(metapop.ScenarioError, match=words):
        metapop.solve(scenario(**{"population__size": 10} | changes), **options)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"game__baseline": "log(a - 0.2)"}, r'game.baseline: "log\(a - 0.2\)" is not finite for . among'),
        ({"mutation": {"rate": 1, "fraction": "2*a"}}, "mutation.fraction: .* is not from 0 to 1 among"),
        ({"observables": {"odds": "a/b"}}, "observables.odds: .* is not finite for"),
    ],
)
def test_a_formula_that_fails_is_named(changes, words):
    with pytest.raises(metapop.RunError, match=words):
        solved([3, 3], [0.5, 0.5], 4, "moran", **changes)


def test_the_command(tmp_path, capsys):
    path, out = tmp_path / "few.toml", tmp_path / "out"
    path.write_text(
        '[game]\nstrategies = ["a", "b"]\nfitness = [1, 1]\n[initial]\nx = [0.5, 0.5]\n'
        "[population]\nsize = 10\n[run]\nduration = 1\n"
    )
    assert run_command(["solve", str(path), "--out", str(out), "--no-figures"]) == 0
    assert "master equation on 11 " in capsys.readouterr().out
    assert metapop.load_result(out).equation == "master"
