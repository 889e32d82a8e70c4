"""The whole law of the counts, against the master equation."""

import numpy as np
import pandas as pd
import pytest
from individuals import Chain, assert_law, game_on_counts
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm
from support import assert_mean, assert_sd, final, simulate

PROCESSES = ["fermi", "moran", "wright-fisher"]
AGENTS = 60_000
PAYOFF = np.array([[1, 0.2, 3], [2, 1, 0.1], [0.3, 2.5, 1]])
long = pytest.mark.long


def run(chain, game, start, duration, **changes):
    population = {"size": chain.size, "process": chain.process, "intensity": chain.w, "mutation": chain.mu}
    return simulate(
        game={"strategies": list("abc"[: chain.d]), **game},
        population=population | {"self_interaction": chain.meets_itself},
        initial__x=[n / chain.size for n in start],
        run__duration=duration,
        run__agents=AGENTS,
        record={"times": [1, duration], "tracked": "all"},
        **changes,
    )


def matrix_game(x, _):
    return PAYOFF @ x


def only(chain, counts):
    return np.eye(len(chain.states))[chain.index[counts]]


def observed(chain, result, time):
    """How many subpopulations are in each state."""
    counts = result.trajectories.query("time == @time")[list("abc"[: chain.d])].to_numpy() * chain.size
    assert np.abs(counts - np.rint(counts)).max() < 1e-9
    places = [chain.index[tuple(n)] for n in np.rint(counts).astype(int).tolist()]
    return np.bincount(places, minlength=len(chain.states))


def assert_laws(chain, result, start, times):
    for time, law in zip(times, chain.laws(only(chain, start), times), strict=True):
        assert_law(observed(chain, result, time), law[:-1])


def each_generation(chain, place):
    return chain.generation(place) if chain.process == "wright-fisher" else np.eye(len(chain.states))


@pytest.mark.long
@pytest.mark.parametrize("process", PROCESSES)
@pytest.mark.parametrize(("size", "mutation"), [(2, 0), (7, 0), (7, 0.1), (5, 1), (30, 0.01)])
def test_three_strategies(process, size, mutation):
    chain, start = Chain(3, matrix_game, size, process, 0.8, mutation), (size - 1, 1, 0)
    result = run(chain, {"payoff": PAYOFF.tolist()}, start, 3.5)
    assert_laws(chain, result, start, [1, 3.5])
    assert not result.warnings


@long
@pytest.mark.parametrize("process", PROCESSES)
@pytest.mark.parametrize("self_interaction", [False, True])
def test_a_threshold_game_with_a_baseline(process, self_interaction):
    chain = Chain(2, lambda x, _: [3 * (x[0] >= 0.3), 1 + x[0] ** 2], 10, process, 1, 0.02)
    chain.meets_itself, chain.baseline = self_interaction, lambda x: x[1]
    result = run(chain, {"fitness": ["3*(a >= 0.3)", "1 + a^2"], "baseline": "b"}, (3, 7), 2)
    assert_laws(chain, result, (3, 7), [2])


@pytest.mark.long
@pytest.mark.parametrize("process", ["moran", *(pytest.param(name, marks=long) for name in PROCESSES[::2])])
def test_groups_counts_and_a_baseline_with_jumps(process):
    chain, game, mutation = game_on_counts(process)
    result = run(chain, game, (5, 5), 2, mutation=mutation, observables={"three": "10*(1 - b) == 3"})
    assert_laws(chain, result, (5, 5), [1, 2])
    law, last = chain.laws(only(chain, (5, 5)), [2])[0], result.summary.iloc[-1]
    assert_mean(last, "three", law[3])
    assert_mean(last, "mutations", law[-1])


@long
@pytest.mark.parametrize("process", PROCESSES)
def test_with_the_papers_jumps(process):
    # From a pure start, which only a jump can leave.
    chain = Chain(3, matrix_game, 6, process, 0.5, jumps=lambda x, t: (0.1, 0.4))
    result = run(chain, {"payoff": PAYOFF.tolist()}, (6, 0, 0), 4.5, mutation={"rate": 0.1, "fraction": 0.4})
    assert_laws(chain, result, (6, 0, 0), [4.5])
    jumps = result.mutations
    assert len(jumps) == pytest.approx(AGENTS * result.summary["mutations_mean"].iloc[-1])
    assert set(np.round(jumps["amount"] * 6, 9)) == set(range(7))
    # The first comes at the rate 2 λ Σ f, whether or not there is anybody to move.
    first = jumps.groupby("AgentID")["time"].min()
    assert (first < 2.5).sum() / AGENTS == pytest.approx(
        1 - np.exp(-2.5 * 0.2 * 3.3), abs=2 / np.sqrt(AGENTS)
    )


def assert_moments(result, chain, law):
    last, x = result.summary.iloc[-1], chain.x[:, 0]
    mean, sd = law @ x, np.sqrt(law @ x**2 - (law @ x) ** 2)
    assert_mean(last, "a", mean, bias=0.01 * sd)
    assert last["a_sd"] == pytest.approx(sd, rel=0.01 + 4 / np.sqrt(2 * AGENTS))
    assert_mean(last, "fixed_a", law[-1], bias=0.01 * np.sqrt(law[-1]))
    assert not result.warnings


@long
@pytest.mark.parametrize("process", PROCESSES)
@pytest.mark.parametrize("by_motion", [False, True])
def test_payoffs_that_change_on_the_way(process, by_motion):
    chain = Chain(2, lambda x, t: [2 + 1.5 * np.sin(2 * t), 1 + 3 * x[0] * (t > 2.3)], 8, process, 1, 0.02)
    clock = "y" if by_motion else "t"
    game = {"fitness": [f"2 + 1.5*sin(2*{clock})", f"1 + 3*a*({clock} > 2.3)"]}
    result = run(chain, game, (3, 5), 4, motion={"drift": int(by_motion)})
    assert_moments(result, chain, chain.laws(only(chain, (3, 5)), [4], switches=[2.3])[0, :-1])


@long
@pytest.mark.parametrize("process", PROCESSES)
def test_motion_that_depends_on_the_counts_between_walls(process):
    chain, cells = Chain(2, lambda x, y: [2 + 1.5 * y, 2 - x[0]], 4, process, 1, 0.05), 101
    width, places = 2 / cells, np.linspace(-1, 1, 2 * cells + 1)[1::2]
    generator = block_diag(*(chain.generator(y)[:-1, :-1] for y in places))
    for state, (count, _) in enumerate(chain.states):
        drift, here = 2 * (count / 4 - 0.5), np.arange(cells - 1) * 5 + state
        for source, target, sign in ((here, here + 5, 1), (here + 5, here, -1)):
            rate = 0.7**2 / 2 / width**2 + sign * drift / 2 / width
            generator[source, target] += rate
            generator[source, source] -= rate
    law = np.kron(np.eye(cells)[cells // 2], only(chain, (2, 2)))
    law = law @ np.linalg.matrix_power(
        expm(generator) @ block_diag(*(each_generation(chain, y) for y in places)), 4
    )
    result = run(
        chain,
        {"fitness": ["2 + 1.5*y", "2 - a"]},
        (2, 2),
        4,
        motion={"drift": "a - b", "diffusion": 0.7},
        space={"range": [-1, 1], "boundary": "reflect"},
    )
    assert_moments(result, chain, law.reshape(cells, -1).sum(axis=0))
    assert_mean(result.summary.iloc[-1], "y", law.reshape(cells, -1).sum(axis=1) @ places, bias=0.005)


@pytest.mark.may_warn("no standard errors")
@long
@pytest.mark.parametrize("process", PROCESSES)
def test_mixing_under_selection(process):
    chain, rate = Chain(3, matrix_game, 4, process), 0.7
    one = np.eye(3, dtype=int)
    own, arrivals = chain.generator(0)[:-1, :-1], np.zeros((3, *[len(chain.states)] * 2))
    for k, n in enumerate(chain.states):
        for new in range(3):
            for old in np.flatnonzero(n):
                arrivals[new, k, chain.index[tuple(n - one[old] + one[new])]] += rate * n[old]
                arrivals[new, k, k] -= rate * n[old]

    def change(_, law):
        return law @ (own + np.tensordot(law @ chain.x, arrivals, 1))

    law = only(chain, (2, 1, 1))
    for _ in range(3):
        law = solve_ivp(change, (0, 1), law, rtol=1e-8, atol=1e-10).y[:, -1] @ each_generation(chain, 0)
    result = run(chain, {"payoff": PAYOFF.tolist()}, (2, 1, 1), 3, mixing={"rate": rate, "cell": 100})
    # The cell's own mean wanders, which widens the scatter of all shares.
    assert np.abs(observed(chain, result, 3) / AGENTS - law).max() < 6 * np.sqrt(law.max() / AGENTS)


@pytest.mark.may_warn("no standard errors")
@long
@pytest.mark.parametrize("rate", [0.04, 2])
def test_wrights_islands(rate):
    last = final(
        population={"size": 20, "process": "moran", "intensity": 0},
        mixing={"rate": rate, "cell": 100},
        run={"agents": 20_000, "duration": 60, "seed": 7},
    )
    share = last["a_mean"]
    spread = np.sqrt(share * (1 - share) * (1 / 20 + (1 - 1 / 20) / (1 + 20 * rate)))
    assert last["a_sd"] == pytest.approx(spread, rel=4 / np.sqrt(2 * 20_000))


@pytest.mark.may_warn("no standard errors")
@long
def test_islands_in_pairs_on_two_axes(tmp_path):
    # Two individuals of one island, or of both, differ with these chances. Either is replaced at the rate m.
    size, rate, pairs = 5, 1.5, 10_000
    within = [-2 / size - 2 * rate + rate * (size - 1) / size, rate]
    between = [rate * (size - 1) / size, -rate]
    differ = expm(4 * np.array([within, between])) @ [2 * 2 * 3 / (5 * 4), 2 * 0.4 * 0.6]
    cells = np.repeat(np.arange(pairs), 2)
    pd.DataFrame({"a": 0.4, "b": 0.6, "u": cells % 100 + 0.5, "v": cells // 100 + 0.5}).to_csv(
        tmp_path / "pairs.csv", index=False
    )
    last = final(
        population={"size": size, "process": "moran", "intensity": 0},
        space={"axes": ["u", "v"], "range": [0, 100]},
        mixing={"rate": rate, "cell": 1},
        initial={"file": str(tmp_path / "pairs.csv")},
        observables={"differ": "2*a*b*5/4"},
        run={"duration": 4, "seed": 7},
    )
    assert last["differ_mean"] == pytest.approx(differ[0], abs=4 * last["differ_sd"] / np.sqrt(pairs))


@pytest.mark.parametrize(("process", "size"), [("fermi", 10**5), ("moran", 10**5), ("wright-fisher", 10**9)])
def test_large_subpopulations_follow_their_limits(process, size):
    def flow(_, x):
        payoffs = PAYOFF @ x
        if process == "fermi":
            return x * (np.tanh(0.8 * (payoffs[:, None] - payoffs) / 2) @ x)
        return x * (0.2 + 0.8 * payoffs) / (0.2 + 0.8 * x @ payoffs) - x

    x = np.array([0.6, 0.3, 0.1])
    last = final(
        game={"strategies": list("abc"), "payoff": PAYOFF.tolist()},
        population={"size": size, "process": process, "intensity": 0.8},
        initial__x=x.tolist(),
        run={"agents": 64, "duration": 3, "seed": 7},
    )
    for _ in range(3):
        x = x + flow(0, x) if process == "wright-fisher" else solve_ivp(flow, (0, 1), x, rtol=1e-9).y[:, -1]
    for name, expected in zip("abc", x, strict=True):
        assert_mean(last, name, expected, bias=3 / size)
    assert 0.1 < last["a_sd"] * np.sqrt(size) < 3


def test_one_mutant_in_a_billion_survives_as_in_a_branching_process():
    last = final(
        game={"strategies": ["a", "b"], "fitness": [1.5, 1]},
        population={"size": 10**9, "process": "wright-fisher"},
        initial__x=[1e-9, 1 - 1e-9],
        run={"agents": 50_000, "duration": 200, "seed": 7},
    )
    survives = 1.0
    for _ in range(200):
        survives = -np.expm1(-1.5 * survives)
    assert_mean(last, "fixed_a", survives)
    assert last["fixed_a_mean"] + last["fixed_b_mean"] == pytest.approx(1)


def test_the_stationary_law_of_hawks_and_doves_is_that_of_egttools():
    # The mean and spread of the stationary distribution of EGTtools' PairwiseComparison.
    last = final(
        game__payoff=[[-0.5, 2], [0, 1]],
        population={"size": 100, "mutation": 0.001},
        run={"agents": 20_000, "duration": 100, "seed": 7},
    )
    assert_mean(last, "a", 0.688083)
    assert_sd(last, "a", 0.086154)
