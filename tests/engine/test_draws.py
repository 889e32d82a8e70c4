import numba
import numpy as np
import pytest
from scipy import stats

from metapop.engine.blocks.draws import draw_clock, draw_noise
from metapop.vector.memory import BLOCK, new_table


@numba.njit
def noise(channel, index, ids, out):
    draw_noise(BLOCK, channel, ids, index, (1.0, 1.0, 1.0, 1.0), out, 1)


def normals(seed=1, channel=0, index=0, first=0, blocks=100):
    ids, out, parts = new_table(2), new_table(4), []
    ids[1].view(np.int64)[:] = seed
    for block in range(blocks):
        ids[0, :BLOCK] = first + block * BLOCK + np.arange(BLOCK)
        noise(channel, index, ids, out)
        parts.append(out[:, :BLOCK].copy())
    return np.hstack(parts)


@pytest.mark.long
def test_noise_is_standard_normal_into_its_tails():
    values = normals(blocks=1000).ravel()
    assert stats.kstest(values, "norm").pvalue > 1e-3
    for power, moment, next_moment in ((2, 1, 3), (4, 3, 105)):
        assert abs((values**power).mean() - moment) < 4 * np.sqrt((next_moment - moment**2) / len(values))
    expected = 2 * stats.norm.sf(4) * len(values)
    assert abs((np.abs(values) > 4).sum() - expected) < 4 * np.sqrt(expected)


def test_every_part_of_an_address_gives_independent_noise():
    changes = [
        {},
        {"seed": 2},
        {"seed": 2**32 + 1},
        {"channel": 1},
        {"index": 1},
        {"first": 1},
        {"first": 2**32},
    ]
    rows = np.vstack([normals(**change) for change in changes])
    for values in (rows, rows**2):
        assert np.abs(np.corrcoef(values) - np.eye(len(rows))).max() < 4.5 / np.sqrt(rows.shape[1])


def test_clocks_are_exponential_and_chances_uniform():
    table = new_table(5)
    table[0], table[2] = 1, np.arange(table.shape[1])
    numba.njit(lambda t: draw_clock(BLOCK, t[0], t[2], t[3], t[4]))(table)
    chance, clock = table[3:, :BLOCK]
    assert min(stats.kstest(chance, "uniform").pvalue, stats.kstest(clock, "expon").pvalue) > 1e-3
    assert stats.pearsonr(chance, clock).pvalue > 1e-3
