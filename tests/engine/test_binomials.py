from collections import namedtuple

import numba
import numpy as np
import pytest
from individuals import assert_law
from scipy import stats

from metapop.engine.blocks.binomials import DRAWN, HIT, ID, INDEX, MISS, TRIALS, draw_binomials
from metapop.processes.finite.sweeps import BIRTH_STREAM
from metapop.vector.memory import BLOCK, ROW_LENGTH, aligned_zeros

pytestmark = pytest.mark.long
Scratch = namedtuple("Scratch", "binomials columns due_bits")
compiled = numba.njit(lambda *arguments: draw_binomials(*arguments))


def drawn(trials, hit, miss, rounds=1, ids=None, first_index=0):
    ids = np.arange(BLOCK) if ids is None else ids
    tables, found = aligned_zeros(2, 8, ROW_LENGTH), []
    scratch = Scratch(tables, np.zeros((2, ROW_LENGTH), np.uint64), np.zeros(BLOCK // 64, np.int64))
    for row, values in {ID: ids, TRIALS: trials, HIT: hit, MISS: miss}.items():
        tables[0, row, : len(ids)] = values
    for index in range(rounds):
        tables[0, INDEX] = first_index + index
        compiled(scratch, len(ids), BIRTH_STREAM, 0)
        found.append(tables[0, DRAWN, : len(ids)].astype(int))
    return np.concatenate(found)


@pytest.mark.parametrize(
    ("trials", "chance"),
    [
        *[(1, 0.3), (2, 0.5), (19, 0.5), (20, 0.5), (21, 0.48), (100, 0.099), (100, 0.1), (100, 0.93)],
        *[(1000, 0.3), (10**6, 0.75), (10**9, 1e-9), (10**9, 9.9e-9), (10**9, 1.01e-8), (10**9, 0.4)],
    ],
)
def test_the_law_is_binomial(trials, chance):
    values, law = drawn(trials, 3 * chance, 3 * (1 - chance), rounds=2000), stats.binom(trials, chance)
    edges = np.unique(
        law.ppf(np.r_[1e-5, 1e-4, 1e-3, np.linspace(0.005, 0.995, 199), 0.999, 0.9999, 0.99999])
    )
    assert values.min() >= 0 and values.max() <= trials
    observed = np.bincount(np.searchsorted(edges, values), minlength=len(edges) + 1)
    assert_law(observed, np.diff([0, *law.cdf(edges), 1]))


def test_a_chance_that_rounds_to_one_keeps_its_failures():
    failures = 10**9 - drawn(10**9, 1, 1e-13, rounds=2000)
    assert abs(failures.mean() - 1e-4) < 4 * np.sqrt(1e-4 / len(failures))


def test_what_is_certain_happens():
    found = drawn([50, 50, 50, 0], [1, 0, 0, 1], [0, 1, 0, 1], ids=np.arange(4))
    assert found.tolist() == [50, 0, 0, 0]


def test_a_variable_does_not_depend_on_its_neighbours():
    rng = np.random.default_rng(1)
    trials, hit = np.floor(10 ** rng.uniform(0, 4, BLOCK)), rng.random(BLOCK)
    some = np.arange(0, BLOCK, 7)
    assert (
        drawn(trials, hit, 1 - hit)[some] == drawn(trials[some], hit[some], 1 - hit[some], ids=some)
    ).all()


def test_an_index_does_not_wrap_around():
    assert (drawn(1000, 1, 1) == drawn(1000, 1, 1, first_index=2**32)).mean() < 0.05
