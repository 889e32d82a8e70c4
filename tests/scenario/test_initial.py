import numpy as np
import pytest
from scipy import stats
from support import assert_follows, scenario

from metapop import ScenarioError

COUNT = 50_000
THREE = {"strategies": ["a", "b", "c"], "fitness": [0, 0, 0]}


def starts(count=COUNT, seed=3, **changes):
    law = scenario(**changes).initial
    return law.starts(seed, law.fair_ids(seed, count))


def test_named_laws():
    a, b, _, u, v = starts(
        game=THREE,
        space__axes=["u", "v"],
        initial__x={"distribution": "dirichlet", "alpha": [1, 2, 3]},
        initial__y={"distribution": "normal", "mean": [1, -2], "sd": 0.5},
    )
    assert_follows(a, stats.beta(1, 5))
    assert_follows(b, stats.beta(2, 4))
    assert_follows(u, stats.norm(1, 0.5))
    assert_follows(v, stats.norm(-2, 0.5))


def test_frequencies_follow_the_position():
    a, _, y = starts(initial={"x": ["y^2", "1 - y^2"], "y": {"distribution": "uniform", "low": 0, "high": 1}})
    assert_follows(y, stats.uniform())
    np.testing.assert_allclose(a, y**2)


def test_a_normal_law_is_mirrored_at_a_wall():
    y = starts(
        space={"range": [0, 50], "boundary": "reflect"},
        initial__y={"distribution": "normal", "mean": 0, "sd": 1},
    )[2]
    assert_follows(y, stats.halfnorm())


@pytest.mark.parametrize(
    ("density", "of_a", "of_y"),
    [
        ("a^2 * b * exp(-y^2)", stats.beta(3, 2), stats.norm(0, 0.5**0.5)),
        ("(y > 4.9) / sqrt(b)", stats.beta(1, 0.5), stats.uniform(4.9, 0.1)),
        ("7", stats.uniform(), stats.uniform(-5, 10)),
        (
            "exp(-((y - 1.234)/1e-5)^2/2 - ((a - 0.3)/1e-4)^2/2)",
            stats.norm(0.3, 1e-4),
            stats.norm(1.234, 1e-5),
        ),
        ("(1 < y < 1.001) / sqrt(a*b)", stats.beta(0.5, 0.5), stats.uniform(1, 0.001)),
    ],
)
def test_density_formulas(density, of_a, of_y):
    a, b, y = starts(initial={"density": density})
    assert_follows(a, of_a)
    assert_follows(y, of_y)
    np.testing.assert_allclose(a + b, 1)


def test_a_narrow_peak_beside_a_broad_one_gets_its_mass():
    y = starts(initial={"density": "exp(-y^2) + 1e6*exp(-((y - 4)*1e6)^2)"})[2]
    assert abs((y > 3.9).mean() - 0.5) < 4 * 0.5 / COUNT**0.5


def test_a_density_in_several_dimensions_is_against_the_flat_measure():
    a, _, c, _, v = starts(
        game=THREE, space__axes=["u", "v"], initial={"density": "a*c^2*exp(-(u^2 + v^2)/2)"}
    )
    assert_follows(a, stats.beta(2, 4))
    assert_follows(c, stats.beta(3, 3))
    assert_follows(v, stats.norm())


def test_mixture_weights_hold_from_the_first_id_on():
    parts = [{"x": [1, 0], "weight": 3}, {"density": "1", "weight": 1}, {"x": [0, 1], "weight": 0}]
    for count in (200, COUNT):
        a = starts(count, initial=parts)[0]
        assert abs((a == 1).mean() - 0.75) < 4 * (0.75 * 0.25 / count) ** 0.5
        assert a.min() > 0


def test_a_start_depends_on_the_seed_and_the_id_alone():
    initial = [{"density": "a*exp(-y^2)"}, {"x": {"distribution": "dirichlet", "alpha": 1}}]
    many = starts(9000, initial=initial)
    np.testing.assert_array_equal(starts(4100, initial=initial), many[:, :4100])
    assert not np.array_equal(starts(9000, seed=4, initial=initial), many)
    assert len(np.unique(many[0])) == 9000


@pytest.fixture
def sorted_table(tmp_path):
    path = tmp_path / "start.csv"
    path.write_text("y,note,b,a\n" + "".join(f"{k},row {k},0.75,0.25\n" for k in range(1000)))
    return {"file": str(path)}


def test_a_table_gives_one_subpopulation_a_row(sorted_table):
    assert scenario(initial=sorted_table, run__agents=None).run.agents == 1000
    np.testing.assert_array_equal(
        starts(1000, initial=sorted_table), [[0.25] * 1000, [0.75] * 1000, range(1000)]
    )


def test_other_sizes_sample_a_sorted_table_fairly(sorted_table):
    few, more = starts(200, initial=sorted_table)[2], starts(1200, initial=sorted_table)[2]
    for sample in (few, more[1000:]):
        assert len(set(sample)) == 200
        assert_follows(sample, stats.uniform(0, 1000))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("p,q\n1,0\n", 'no column named "a" or "b"'),
        ("a,b,y\n", "has no rows"),
        ("a,b,y\n1,0,0\n\n0.5,,0\n", "line 4: b is empty"),
        ("a,b,y\n1,0,nan\n", 'line 2: y is "nan"'),
        ("a,b,y\n0,5,0,5,0\n", "line 2 has 5 cells"),
        ("a,b,y\n1,0,0\n0.7,0.7,0\n", "line 3: the frequencies 0.7, 0.7 sum to 1.4"),
    ],
)
def test_faulty_tables(tmp_path, text, said):
    (tmp_path / "start.csv").write_text(text)
    with pytest.raises(ScenarioError, match=r"initial\.file: .*start\.csv") as error:
        scenario(initial={"file": str(tmp_path / "start.csv")})
    assert said in str(error.value)
