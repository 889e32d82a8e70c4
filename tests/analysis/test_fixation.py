"""Chances and times of fixation, against closed forms, the chain itself in many digits, and EGTtools."""

import decimal
import math
from decimal import Decimal

import numpy as np
import pytest
from individuals import Chain
from scipy import integrate, optimize, stats
from support import game_of

import metapop
from metapop.analysis.fixation import wright_fisher

PROCESSES = ["fermi", "moran", "wright-fisher"]
LN10 = math.log(10)


def fixation(game, size, process, intensity=1, baseline=0, **keys):
    population = {"size": size, "process": process, "intensity": intensity, **keys}
    return metapop.fixation(game_of(game, population=population, game__baseline=baseline))


def logs(found):
    """Natural logs of the chances of a and of b, and of their times."""
    return found.pairs[["log10_probability", "log10_generations"]].to_numpy().T.ravel() * LN10


def one_update(payoffs, size, count, process, w):
    """The law of the next count of the first strategy, from the rules in words."""
    counts, row = (count, size - count), [0 * w] * (size + 1)
    weights = [n * (1 - w + w * payoff) for n, payoff in zip(counts, payoffs, strict=True)]
    if process == "wright-fisher":
        p, q = (weight / sum(weights) for weight in weights)
        return [
            math.comb(size, k) * (p**k if k else 1) * (q ** (size - k) if k < size else 1)
            for k in range(size + 1)
        ]
    for old, new in ((0, 1), (1, 0)):
        if process == "moran":
            chance = weights[new] / sum(weights) * counts[old] / size
        else:
            copying = 1 / (1 + np.exp(-w * (payoffs[new] - payoffs[old])))
            chance = copying * counts[old] / size * counts[new] / (size - 1)
        row[count + old - new] = chance
    row[count] = 1 - sum(row)
    return row


def by_the_chain(payoffs_at, size, process, w, solve=np.linalg.solve):
    """As `logs`. `payoffs_at(count)` gives both strategies' payoffs."""
    steps = np.array([one_update(payoffs_at(n), size, n, process, w) for n in range(1, size)])
    system, chances, times = np.eye(size - 1, dtype=int) - steps[:, 1:-1], [], []
    for start, end in ((0, -1), (-1, 0)):
        fixing = solve(system, steps[:, end])
        chances.append(fixing[start])
        times.append(
            solve(system, fixing)[start] / fixing[start] / (1 if process == "wright-fisher" else size)
        )
    return [float(Decimal(value).ln()) for value in (*chances, *times)]


def in_a_matrix(matrix, size, own=0):
    def payoffs_at(n):
        (aa, ab), (ba, bb) = matrix
        first, second = aa * (n - 1 + own) + ab * (size - n), ba * n + bb * (size - n - 1 + own)
        return first / (size - 1 + own), second / (size - 1 + own)

    return payoffs_at


def gauss(system, right):
    table = np.column_stack([system, right])
    for k in range(len(table)):
        table[k] = table[k] / table[k, k]
        for row in np.flatnonzero(table[:, k]):
            if row != k:
                table[row, k:] = table[row, k:] - table[row, k] * table[k, k:]
    return table[:, -1]


@pytest.mark.parametrize("process", PROCESSES)
@pytest.mark.parametrize("size", [2, 3, 17])
@pytest.mark.parametrize("own", [False, True])
def test_every_pair_is_that_of_its_chain_and_the_shares_are_stationary(process, size, own):
    game = np.array([[3, -1, 2.5], [5, 1, 0.2], [2, 1.5, 3]])
    found = fixation(game.tolist(), size, process, 0.4, baseline=2, self_interaction=own)
    pairs, rates = found.pairs.set_index(["invader", "resident"]), np.zeros((3, 3))
    for i, j in np.argwhere(~np.eye(3, dtype=bool)):
        payoffs_at = in_a_matrix(2 + game[np.ix_([i, j], [i, j])], size, own)
        rates[j, i], _, time, _ = np.exp(by_the_chain(payoffs_at, size, process, 0.4))
        row = pairs.loc["abc"[i], "abc"[j]]
        assert [row["probability"], row["generations"]] == pytest.approx([rates[j, i], time], rel=1e-10)
        assert row["ratio_to_neutral"] == pytest.approx(size * rates[j, i])
    shares = found.long_run["share"].to_numpy()
    assert shares.sum() == pytest.approx(1)
    np.testing.assert_allclose(shares @ rates, shares * rates.sum(axis=1), rtol=1e-10)


@pytest.mark.parametrize("process", PROCESSES)
def test_a_game_in_groups_with_a_baseline_that_reads_a_frequency(process):
    def payoffs_at(n):
        baseline = 1 + (n / 15) ** 2
        return [3 * stats.hypergeom.sf(1 + k, 14, n - 1 + k, 4) - 0.5 * (1 - k) + baseline for k in (0, 1)]

    game = [
        f"group_mean(3*({own} >= 3), k = a, among = 4) - {cost}" for own, cost in (("k + 1", 0.5), ("k", 0))
    ]
    found = fixation(game, 15, process, 0.7, baseline="1 + a^2")
    assert logs(found) == pytest.approx(by_the_chain(payoffs_at, 15, process, 0.7), abs=1e-10)


def with_mutation(game, size, process, rate, fraction, mu=0, **keys):
    population = {"size": size, "process": process, "intensity": 0.3, "mutation": mu}
    return metapop.fixation(
        game_of(game, population=population, mutation={"rate": rate, "fraction": fraction}, **keys)
    )


@pytest.mark.parametrize("process", PROCESSES)
def test_neutral_shares_follow_the_rates_of_mutation(process):
    found = with_mutation([1, 1], 20, process, [[0, 0.001], [0.009, 0]], 0.1)
    np.testing.assert_allclose(found.long_run["share"], [0.9, 0.1])


@pytest.mark.parametrize("process", PROCESSES)
@pytest.mark.parametrize("mu", [0, 1e-9])
def test_the_shares_are_those_of_the_whole_chain_when_mutations_are_rare(process, mu):
    payoff = np.array([[3, 0, 2.5], [5, 1, 0.2], [2, 1.5, 3]])
    rate, fraction = "1e-9*(1 + 3*a)", "0.2 + 0.8*b + 0.3*c"
    found = with_mutation(payoff.tolist(), 6, process, rate, fraction, mu, game__baseline="c")
    jumps = lambda x, t: (1e-9 * (1 + 3 * x[0]), 0.2 + 0.8 * x[1] + 0.3 * x[2])  # noqa: E731
    chain = Chain(3, lambda x, t: payoff @ x, 6, process, 0.3, mu, jumps=jumps, baseline=lambda x: x[2])
    rates = chain.generator(0)[:-1, :-1] + (chain.generation(0) if process == "wright-fisher" else 0)
    np.fill_diagonal(rates, 0)
    system = np.vstack([(rates - np.diag(rates.sum(axis=1))).T[1:], np.ones(len(rates))])
    law = np.linalg.solve(system, np.eye(len(rates))[-1])
    np.testing.assert_allclose(found.long_run["share"], law @ chain.x, rtol=1e-5)


@pytest.mark.parametrize("size", [2, 30, 200_000])
def test_a_jump_under_a_constant_advantage_has_a_closed_form(size):
    """With ρ_k = (1 − r^−k) / (1 − r^−N), the binomial mean is that of a power."""
    log_r, fractions = 3 / size, (0.4, 0.02)
    found = with_mutation([1 + log_r / 0.3, 1], size, "fermi", 1, [[0, fractions[1]], [fractions[0], 0]])
    to_a, to_b = (
        math.expm1(size * math.log1p(fraction * math.expm1(-gain))) / math.expm1(-size * gain)
        for fraction, gain in zip(fractions, (log_r, -log_r), strict=True)
    )
    shares = found.long_run["share"]
    assert shares[0] / shares[1] == pytest.approx(to_a / (to_b * (1 + log_r / 0.3)), rel=1e-8)


@pytest.mark.parametrize(
    "game", [[1.05, 1], [[1, 3], [2, 2.2]], [[4, 1], [1, 2]], ["where(a < 0.2, -7/3, 2)", 1]]
)
@pytest.mark.parametrize("fraction", [1e-3, 0.3, 1])
def test_wright_fisher_jumps_by_passages_are_those_by_elimination(game, fraction, monkeypatch):
    def log_shares():
        rates = [[0, 1], [2, 0]]
        return with_mutation(game, 260, "wright-fisher", rates, fraction).long_run["log10_share"]

    found = log_shares()
    monkeypatch.setattr(wright_fisher, "SMALL", 260)
    np.testing.assert_allclose(found, log_shares(), rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize("process", PROCESSES[1:])
def test_a_jump_passes_the_counts_at_which_an_invader_is_barren(process):
    # F is 0 for a lone invader of either kind, and the game is symmetric.
    found = with_mutation([[1, "-7/3"], ["-7/3", 1]], 12, process, [[0, 1], [3, 0]], 0.4)
    assert list(found.pairs["probability"]) == [0, 0]
    np.testing.assert_allclose(found.long_run["share"], [0.75, 0.25])


def test_values_from_egttools():
    # EGTtools 0.1.14.2: PairwiseComparison(30, Matrix2PlayerGameHolder(3, game)), with beta = 0.2;
    # calculate_fixation_probability, and the stationary law of calculate_transition_and_fixation_matrix_sml.
    found = fixation([[3, 0, 3], [5, 1, 1.4], [2.8, 0.9, 2.8]], 30, "fermi", 0.2)
    chances = [2.7609518195701775e-05, 0.05611081292696791, 0.3337543677274968]
    chances += [0.0018155124320474727, 0.01758996445069347, 0.06257512028537719]
    assert list(found.pairs["invader"] + found.pairs["resident"]) == ["ab", "ac", "ba", "bc", "ca", "cb"]
    np.testing.assert_allclose(found.pairs["probability"], chances, rtol=1e-11)
    shares = [0.07829798178801381, 0.4316425582834212, 0.490059459928565]
    np.testing.assert_allclose(found.long_run["share"], shares, rtol=1e-11)


@pytest.mark.parametrize("process", PROCESSES[:2])
def test_a_coordination_game_of_twenty(process):
    game = [[4, 1], [1, 2]]
    chance = math.exp(by_the_chain(in_a_matrix(game, 20), 20, process, 0.1)[0])
    assert fixation(game, 20, process, 0.1).pairs["probability"][0] == pytest.approx(chance, abs=1e-10)


@pytest.mark.parametrize("process", PROCESSES)
@pytest.mark.parametrize("rest_point", [0.32, 0.345])
def test_the_one_third_law(process, rest_point):
    found = fixation([[1 - rest_point, 0], [0, rest_point]], 2000, process, 1e-5)
    assert (found.pairs["ratio_to_neutral"][0] > 1) == (rest_point < 1 / 3)


@pytest.mark.parametrize("size", [2, 65_537, 65_538, 10**6])
def test_neutral_drift(size):
    for process, time in (("moran", size - 1), ("fermi", 2 * (size - 1) ** 2 / size)):
        expected = np.log([1 / size, 1 / size, time, time])
        assert logs(fixation([1, 1], size, process)) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(("process", "fitness", "log_r"), [("moran", 3, math.log(3)), ("fermi", 1001, 1000)])
def test_a_constant_advantage_in_a_million(process, fitness, log_r):
    found, gain = fixation([fitness, 1], 10**6, process), math.log1p(-math.exp(-log_r))
    assert logs(found)[:2] == pytest.approx([gain, gain - (10**6 - 1) * log_r], rel=1e-14, abs=1e-14)
    assert list(found.long_run["share"]) == [1, 0]
    if process == "fermi":
        # No step is ever taken back, and the one from j comes at the rate j (N − j) / (N − 1).
        time = 2 * (1 - 1e-6) * math.fsum(1 / np.arange(1, 10**6))
        np.testing.assert_allclose(found.pairs["generations"], time, rtol=1e-12)


@pytest.mark.parametrize(
    ("process", "size", "w", "game"),
    [
        ("fermi", 40, 100, [[0, 3], [1, 2]]),
        ("fermi", 40, 100, [[4, 1], [1, 2]]),
        ("moran", 30, 1, [[1e-30, 1e30], [1e20, 1e-40]]),
        ("wright-fisher", 24, 1, [[1e-9, 1], [1e-12, 1e-30]]),
        ("wright-fisher", 24, 1, [[1e12, 1e-3], [1, 1e9]]),
    ],
)
def test_strong_selection_against_arithmetic_in_many_digits(process, size, w, game):
    with decimal.localcontext(prec=900):
        exact = [[Decimal(str(entry)) for entry in row] for row in game]
        expected = by_the_chain(in_a_matrix(exact, size), size, process, Decimal(w), gauss)
    assert logs(fixation(game, size, process, w)) == pytest.approx(expected, rel=1e-13, abs=1e-11)


def test_long_run_shares_where_every_invasion_is_all_but_impossible():
    # The chain is reversible, and the log shares are w (N − 1) / 2 times the diagonal.
    size, diagonal = 10**5, np.array([40, 40 + 2e-5, 40 - 4e-5])
    found = fixation(np.diag(diagonal).tolist(), size, "fermi", self_interaction=True)
    assert found.pairs["log10_probability"].max() < -4e5
    weights = np.exp((size - 1) / 2 * (diagonal - 40))
    np.testing.assert_allclose(found.long_run["share"], weights / weights.sum(), rtol=1e-7)


@pytest.mark.parametrize(
    ("process", "size"), [*((name, 12) for name in PROCESSES[1:]), ("wright-fisher", 300)]
)
def test_an_invader_with_no_fertility_has_no_chance(process, size):
    # 1 − 0.3 + 0.3 × (−7/3) is 0 only on paper.
    found = fixation([[5, "-7/3"], [1, 1]], size, process, 0.3)
    assert found.pairs["probability"][0] == 0
    assert np.isnan(found.pairs["generations"][0])
    assert list(found.long_run["share"]) == [0, 1]
    nearby = fixation([[5, "-7/3 + 1e-11"], [1, 1]], size, process, 0.3)
    assert logs(found)[1::2] == pytest.approx(logs(nearby)[1::2], abs=1e-8)


def test_an_absent_strategy_is_never_asked():
    # c has no payoff where it is absent.
    found = fixation([2, 1, "1 + 0*log(c)"], 10, "moran", self_interaction=True)
    assert found.pairs["probability"][0] == pytest.approx(0.5 / (1 - 0.5**10))
    found = fixation([[2, 2, "1 + 0*log(c)"], [1, 1, 1], [1, 1, 1]], 10, "moran")
    assert found.pairs["probability"][0] == pytest.approx(0.5 / (1 - 0.5**10))


def test_wright_fisher_on_some_of_the_counts_is_the_chain_on_all():
    game, size = [[1, 1.03], [1.02, 1]], 350
    expected = by_the_chain(in_a_matrix(game, size), size, "wright-fisher", 1.0)
    assert logs(fixation(game, size, "wright-fisher")) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    "game",
    [
        [50, 1],
        [[0, 3], [1, 2]],
        [[4, 1], [1, 2]],
        ["where(a < 0.2, 0, 2)", 1],
        ["1 + 3*(abs(a - 0.4) < 0.003)", 1],
        ["exp(sin(15*a))", 1],
        ["exp(12*(0.3 - a))", 1],
    ],
    ids=["sweep", "mixture", "barrier", "barren", "spike", "three mixtures", "cycle"],
)
def test_wright_fisher_by_passages_is_elimination_in_logs(game, monkeypatch):
    found = logs(fixation(game, 260, "wright-fisher"))
    monkeypatch.setattr(wright_fisher, "SMALL", 260)
    np.testing.assert_allclose(found, logs(fixation(game, 260, "wright-fisher")), rtol=1e-12, atol=1e-9)


@pytest.mark.long
def test_wright_fisher_in_a_million_is_a_branching_process_at_first():
    survival = optimize.brentq(lambda p: p + math.expm1(-1.5 * p), 0.1, 1)
    found = fixation([1.5, 1], 10**6, "wright-fisher")
    assert found.pairs["probability"][0] == pytest.approx(survival, rel=1e-5)
    # Kimura's exp(−2Ns), with s = log 1.5, is right in the exponent only roughly.
    assert logs(found)[1] == pytest.approx(-2e6 * math.log(1.5), rel=0.01)


@pytest.mark.long
def test_wright_fisher_under_weak_selection_is_kimuras_diffusion():
    size, alpha = 10**5, 4.0
    found = fixation([1 + alpha / 2 / size, 1], size, "wright-fisher")
    chances = [a / size / -math.expm1(-a) for a in (alpha, -alpha)]
    np.testing.assert_allclose(found.pairs["probability"], chances, rtol=2e-4)
    stay = integrate.quad(lambda x: math.expm1(-alpha * x) * math.expm1(alpha * (x - 1)) / x / (1 - x), 0, 1)[
        0
    ]
    time = 2 * size * stay / alpha / -math.expm1(-alpha)
    np.testing.assert_allclose(found.pairs["generations"], time, rtol=2e-4)
