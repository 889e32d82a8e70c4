"""The points, and the laws of what is drawn from them."""

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.stats import qmc
from support import assert_follows, everywhere, scenario

import metapop
from metapop.engine.sobol.draws import _to_normals
from metapop.scenario.starts import sobol
from metapop.scenario.starts.inversion import sobol_starts
from metapop.scenario.starts.sobol import SCRAMBLES, first_coordinates, scrambled
from metapop.vector.memory import BLOCK, new_table

COUNT = 2**14
THREE = {"strategies": ["a", "b", "c"], "fitness": [0, 0, 0]}


def cube(seed, count, dimensions, first=0):
    return first_coordinates(seed, first + np.arange(1, count + 1), dimensions, np.random.default_rng(seed))


def starts(**changes):
    return sobol_starts(scenario(**changes).initial, 3, np.arange(1, COUNT + 1))


def assert_even(sample, law):
    """Independent draws are this near to their law less than once in a billion."""
    assert stats.kstest(sample, law.cdf).statistic < 0.2 / np.sqrt(len(sample))


def paths(**changes):
    return metapop.simulate(scenario(run__sampling="sobol", record__tracked="all", **changes))


def test_the_direction_numbers_are_scipys():
    engine, last = qmc.Sobol(80, scramble=False, bits=32), 0
    # In SciPy's order, by Gray's code, the point before each power of 2 is one direction number.
    for bit in range(20):
        engine.fast_forward(2 ** (bit + 1) - 1 - last) if bit else engine.random(1)
        expected, last = engine.random(1)[0], 2 ** (bit + 1)
        own = [int(f"{sobol._directions(dimension)[bit]:032b}"[::-1], 2) / 2**32 for dimension in range(80)]
        assert own == expected.tolist()


@pytest.mark.parametrize("first", [0, 2**12 * 10**5, 2**12 * 2 * 10**8])
def test_each_scramble_has_one_point_in_each_box(first):
    points = cube(1, 256 * SCRAMBLES, 2, first).reshape(2, 256, SCRAMBLES)
    for columns in 2 ** np.arange(9):
        boxes = np.floor(points[0] * columns) * (256 // columns) + np.floor(points[1] * (256 // columns))
        assert (np.sort(boxes, axis=0) == np.arange(256)[:, None]).all()


def test_a_point_is_uniform_and_the_scrambles_are_independent():
    draws = np.array([cube(seed, 3, 3, first=5 * SCRAMBLES).ravel() for seed in range(2000)])
    assert_follows(draws.ravel(), stats.uniform())
    assert np.abs(np.corrcoef(draws.T) - np.eye(9)).max() < 4 / np.sqrt(len(draws))


def test_the_scramble_has_the_variance_of_owens():
    """That of one independent point in each of n cells: 1 / 12n³. A shift alone gives n times as much."""
    means = np.array([cube(seed, 64 * SCRAMBLES, 1).reshape(64, -1).mean(axis=0) for seed in range(100)])
    assert np.mean((means - 0.5) ** 2) * 12 * 64**3 == pytest.approx(1, abs=4 * np.sqrt(2 / means.size))


def test_vector_code_scrambles_alike_and_inverts_the_normal_law_into_its_tails():
    entries = np.random.default_rng(1).integers(2**64, size=2**21, dtype=np.uint64)
    entries = entries[np.argsort(scrambled(entries))]
    entries = np.concatenate([entries[:512], entries[::2048], entries[-512:]])
    table = new_table(1)
    table[0, :BLOCK] = entries.view(float)
    numba.njit(lambda rows: _to_normals(BLOCK, rows[0], 1.0))(table)
    np.testing.assert_allclose(
        table[0, :BLOCK], special.ndtri((scrambled(entries) + 0.5) / 2**32), rtol=2e-10
    )


def test_named_starts_are_even():
    a, b, c, u, v = starts(
        game=THREE,
        space__axes=["u", "v"],
        initial__x={"distribution": "dirichlet", "alpha": [1, 2, 3]},
        initial__y={"distribution": "normal", "mean": [1, -2], "sd": 0.5},
    )
    assert_even(a, stats.beta(1, 5))
    assert_even(b / (b + c), stats.beta(2, 3))
    assert_even(u, stats.norm(1, 0.5))
    assert_even(v, stats.norm(-2, 0.5))
    assert np.abs(np.corrcoef([a, b / (b + c), u, v]) - np.eye(4)).max() < 4 / np.sqrt(COUNT)
    a, _, y = starts(
        initial={"x": ["y^2", "1 - y^2"], "y": {"distribution": "uniform", "low": 0.5, "high": 1}}
    )
    assert_even(y, stats.uniform(0.5, 0.5))
    np.testing.assert_allclose(a, y**2)


def test_a_rare_strategy_is_not_rounded_away():
    for row in starts(initial__x={"distribution": "dirichlet", "alpha": 0.02})[:2]:
        assert (row < 1e-30).mean() == pytest.approx(stats.beta(0.02, 0.02).cdf(1e-30), abs=0.002)
        assert (row < 1e-60).mean() == pytest.approx(stats.beta(0.02, 0.02).cdf(1e-60), abs=0.002)


def test_a_mixture_of_a_point_a_density_and_a_table(tmp_path):
    pd.DataFrame({"a": 0, "b": 1, "y": [7, 8, 9]}).to_csv(tmp_path / "start.csv")
    parts = [
        {"x": [1, 0], "y": 6, "weight": 1},
        {"density": "a^2 * b * exp(-y^2)", "weight": 4},
        {"file": str(tmp_path / "start.csv"), "weight": 3},
    ]
    a, _, y = starts(initial=parts)
    assert [(y == place).mean() for place in (6, 7, 8, 9)] == pytest.approx([1 / 8] * 4, abs=0.002)
    assert_follows(a[y < 6], stats.beta(3, 2))
    assert_follows(y[y < 6], stats.norm(0, 0.5**0.5))


@pytest.mark.parametrize("steps", [1, 5, 77])
def test_paths_are_brownian_on_and_between_the_knots_of_an_uneven_grid(steps):
    times = [0, 0.001, 0.01, 0.3, 0.31, 0.32, 1, 1.7, 2]
    found = paths(
        space__axes=["u", "v"],
        motion__diffusion=1,
        run__agents=COUNT,
        run__duration=2,
        run__steps=steps,
        record__times=times,
    )
    places = found.trajectories[["u", "v"]].to_numpy().reshape(len(times), COUNT, 2).transpose(2, 0, 1)
    normals = (np.diff(places, axis=1) / np.sqrt(np.diff(times))[:, None]).reshape(-1, COUNT)
    assert np.abs(np.cov(normals) - np.eye(len(normals))).max() < 4 * np.sqrt(2 / COUNT)
    assert_follows(normals.ravel(), stats.norm())
    for ends in places[:, -1]:
        assert_even(ends, stats.norm(0, np.sqrt(2)))


def test_jumps_are_a_poisson_process_beyond_those_that_the_points_cover():
    found = paths(
        game__payoff=everywhere(1),
        mutation={"rate": [[0, 10], [20, 0]], "fraction": 0},
        motion__diffusion=1,
        run__agents=4096,
        run__steps=8,
    )
    jumps, last = found.mutations, found.summary.iloc[-1]
    assert_follows(jumps["time"], stats.uniform())
    assert_even(jumps.groupby("AgentID")["time"].min(), stats.expon(scale=1 / 30))
    assert abs((jumps["from"] == "a").mean() - 1 / 3) < 4 * np.sqrt(2 / 9 / len(jumps))
    assert abs(last["mutations_mean"] - 30) < 4 * np.sqrt(30 / 4096)
    assert abs(last["mutations_sd"] ** 2 - 30) < 4 * 30 * np.sqrt(2 / 4096)
    ends = found.trajectories.query("time == 1")["y"]
    assert abs(np.corrcoef(ends, jumps.groupby("AgentID").size())[0, 1]) < 4 / np.sqrt(4096)
